"""Real data that ship with the package. ``data/CREDITS.md`` gives their sources."""

import numpy as np

from jaxpf.datasets.files import path
from jaxpf.datasets.influenza import flusight, flusight_releases
from jaxpf.datasets.towns import (
    twenty_towns,
    twenty_towns_covariates,
    twenty_towns_gravity,
    twenty_towns_params,
)
from jaxpf.series.covariates import Covariates
from jaxpf.series.series import Series

__all__ = [
    "dacca_cholera",
    "flusight",
    "flusight_releases",
    "london_measles",
    "nile",
    "path",
    "sonar",
    "twenty_towns",
    "twenty_towns_covariates",
    "twenty_towns_gravity",
    "twenty_towns_params",
]


def nile() -> Series:
    """The annual flow of the Nile at Aswan, 1871 to 1970, which is in the public domain.

    Returns:
        A `Series` with time in years, for `pf.models.local_level`.

    References:
        Cobb (1978). The problem of the Nile: conditional solution to a changepoint problem. Biometrika
            65.

    >>> nile()
    Series(100 observations of float32[], from 1871 to 1970, t0=1870)
    """
    table = _read("nile.csv")
    return Series(table["flow"], times=table["year"])


def london_measles() -> Series:
    """Weekly measles reports in London, 1950 to 1963, with the covariates ``pop`` and ``birthrate``.

    B. Grenfell and colleagues digitised the counts. The week of 1955-08-26, recorded as 0, is set to 76
    as in the paper. ``birthrate`` is in births a year, and is lagged by four years.

    Returns:
        A `Series` for `pf.models.measles`, with time in years and ``t0`` a week before the first report.

    References:
        He, Ionides and King (2010). Plug-and-play inference for disease dynamics: measles in large and
            small populations as a case study. Journal of the Royal Society Interface 7.

    >>> list(london_measles().covariates.values)
    ['pop', 'birthrate']
    """
    cases = _read("london_measles.csv")
    table = _read("london_covariates.csv")
    covariates = Covariates(table["time"], {name: table[name] for name in ("pop", "birthrate")})
    return Series(cases["cases"], cases["time"], t0=cases["time"][0] - 7 / 365.25, covariates=covariates)


def dacca_cholera() -> Series:
    """Monthly cholera deaths in Dacca, 1891 to 1940, from M. Bouma.

    The covariates are the population ``pop``, its rate of change ``dpopdt``, ``trend`` = t - 1916.08, and
    the periodic cubic B-splines ``seas_1`` to ``seas_6``.

    Returns:
        A `Series` for `pf.models.cholera`, with time in years.

    References:
        King, Ionides, Pascual and Bouma (2008). Inapparent infections and cholera dynamics. Nature 454.

    >>> len(dacca_cholera())
    600
    """
    # Imported here because it is slow to load.
    from scipy import interpolate

    deaths = _read("dacca_cholera.csv")
    table = _read("dacca_population.csv")
    times = np.linspace(1891, 1941.16, 5017)
    columns = {name: interpolate.CubicSpline(table["time"], table[name])(times) for name in ("pop", "dpopdt")}
    columns["trend"] = times - 1916.08
    bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    for k in range(6):
        columns[f"seas_{k + 1}"] = np.nan_to_num(bump((6 * times - k + 2.5) % 6 - 3))
    return Series(deaths["deaths"], deaths["time"], t0=1891, covariates=Covariates(times, columns))


def sonar() -> tuple[np.ndarray, np.ndarray]:
    """208 sonar echoes in 60 bands, and a label of 0 or 1 for each: rock or metal cylinder.

    The data are from the UCI repository, and the labels are the authors'. A logistic regression on them
    is a standard hard target for `pf.samplers.tempering`.

    Returns:
        The echoes, with a row for each, and the labels.

    References:
        Gorman and Sejnowski (1988). Analysis of hidden units in a layered network trained to classify
            sonar targets. Neural Networks 1.

    >>> echoes, labels = sonar()
    >>> echoes.shape, labels.shape
    ((208, 60), (208,))
    """
    table = _read("sonar.csv")
    return np.column_stack([table[f"x{band}"] for band in range(1, 61)]), table["y"]


def _read(name: str) -> np.ndarray:
    with path(name).open(encoding="utf-8") as file:
        return np.genfromtxt(file, delimiter=",", names=True)
