"""Ready-made models. Each is a function that returns a `Model`."""

from jaxpf.models.dacca import DACCA_CHOLERA_PARAMS, cholera
from jaxpf.models.drifting_growth import growth, reproduction_number
from jaxpf.models.epidemics import outbreak, outbreak_by_age, seir, sir
from jaxpf.models.linear import ar1, local_level
from jaxpf.models.london import LONDON_MEASLES_PARAMS, coupled_measles, measles
from jaxpf.models.volatility import stochastic_volatility
from jaxpf.statespace.families.conditionally_linear import conditionally_linear
from jaxpf.statespace.families.finite import finite_state
from jaxpf.statespace.families.linear import linear_gaussian
from jaxpf.statespace.families.renewal import renewal

__all__ = [
    "DACCA_CHOLERA_PARAMS",
    "LONDON_MEASLES_PARAMS",
    "ar1",
    "cholera",
    "conditionally_linear",
    "coupled_measles",
    "finite_state",
    "growth",
    "linear_gaussian",
    "local_level",
    "measles",
    "outbreak",
    "outbreak_by_age",
    "renewal",
    "reproduction_number",
    "seir",
    "sir",
    "stochastic_volatility",
]
