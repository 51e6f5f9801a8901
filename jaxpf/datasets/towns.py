"""Measles in twenty towns of England and Wales, 1950 to 1963."""

import numpy as np

from jaxpf.datasets.files import path
from jaxpf.places import gravity, great_circle
from jaxpf.series.covariates import Covariates
from jaxpf.series.frames import DataFrame
from jaxpf.series.panel import Panel
from jaxpf.statespace.panels.each import Each

_SCHOOL_AGE = 4
_SHARES = {"S_0": "S0", "E_0": "E0", "I_0": "I0", "R_0": "R0init"}


def twenty_towns() -> Panel:
    """Weekly measles reports in twenty towns, 1950 to 1963, with the covariates ``pop`` and ``birthrate``.

    B. Grenfell and colleagues digitised the counts. As in the paper, London's week of 1955-08-26 is set to
    76, and two weeks of Liverpool's and one of Nottingham's are missing.

    Returns:
        A `Panel` for `pf.models.measles`, with time in years. Its ``side_by_side()`` is for
        `coupled_measles`.

    References:
        He, Ionides and King (2010). Plug-and-play inference for disease dynamics: measles in large and
            small populations as a case study. Journal of the Royal Society Interface 7.

    >>> len(twenty_towns()), len(twenty_towns()["Leeds"])
    (20, 730)
    """
    # Imported here because it is slow to load.
    from jaxpf.io.panels import read_panel

    cases = read_panel(path("twenty_towns_cases.csv"), by="town", unit="year", epoch="1950-01-01")
    return cases.with_covariates(twenty_towns_covariates())


def twenty_towns_covariates() -> dict[str, Covariates]:
    """Each town's ``pop`` and ``birthrate``: natural splines through the yearly figures.

    ``birthrate`` is in births a year. A year's births are placed at its middle, and lagged by four years.

    Returns:
        ``{town: Covariates}``, with time in years.

    >>> int(twenty_towns_covariates()["London"].at([1964.0])["pop"][0])
    3184600
    """
    from scipy.interpolate import CubicSpline

    times = np.arange(1949 * 12 + 10, 1964 * 12 + 1) / 12

    def covariates(own: DataFrame) -> Covariates:
        pop = CubicSpline(own["year"], own["pop"], bc_type="natural")(times)
        births = CubicSpline(own["year"] + 0.5, own["births"], bc_type="natural")(times - _SCHOOL_AGE)
        return Covariates(times, {"pop": pop, "birthrate": births})

    return {town: covariates(own) for town, own in _read("demography").groupby("town")}


def twenty_towns_params() -> dict[str, Each]:
    """The paper's estimates, for `pf.models.measles`. Their log-likelihoods sum to -40345.7.

    Returns:
        ``{name: Each}``, with a value for each town.

    >>> twenty_towns_params()["R0"]["London"]
    56.8
    """
    estimates = _read("parameters").drop(columns=["loglik", "loglik_se", "delay"]).rename(columns=_SHARES)
    return {name: Each(column.to_dict()) for name, column in estimates.items()}


def twenty_towns_gravity() -> np.ndarray:
    """`pf.places.gravity` of the towns' mean populations and their distances, in the order of `twenty_towns`.

    Returns:
        The matrix of couplings, with a row and a column for each town.

    >>> twenty_towns_gravity().shape
    (20, 20)
    """
    places = _read("coordinates")
    sizes = _read("demography").query("1950 <= year < 1964").groupby("town")["pop"].mean()
    return gravity(sizes[places.index], great_circle(places["long"], places["lat"]))


def _read(name: str) -> DataFrame:
    import pandas as pd

    return pd.read_csv(path(f"twenty_towns_{name}.csv"), index_col="town")
