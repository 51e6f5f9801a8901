"""Real data that ship with the package. ``data/CREDITS.md`` gives their sources."""

from importlib import resources

import numpy as np

from jaxpf.series.covariates import Covariates
from jaxpf.series.series import Series

__all__ = ["dacca_cholera", "london_measles", "nile", "sonar"]


def nile() -> Series:
    """The annual flow of the Nile at Aswan, 1871 to 1970 (Cobb 1978; public domain).

    >>> nile()
    Series(100 observations of float32[], from 1871 to 1970, t0=1870)
    """
    table = _read("nile.csv")
    return Series(table["flow"], times=table["year"])


def london_measles() -> Series:
    """Weekly measles reports in London, 1950 to 1963, with the covariates ``pop`` and ``birthrate``.

    From He, Ionides and King (2010); digitised by B. Grenfell and colleagues. Time is in years.
    """
    cases, table = _read("london_measles.csv"), _read("london_covariates.csv")
    covariates = Covariates(table["time"], {name: table[name] for name in ("pop", "birthrate")})
    return Series(cases["cases"], cases["time"], t0=cases["time"][0] - 7 / 365.25, covariates=covariates)


def dacca_cholera() -> Series:
    """Monthly cholera deaths in Dacca, 1891 to 1940. Time is in years.

    From King, Ionides, Pascual and Bouma (2008); data from M. Bouma. The covariates are ``pop``,
    ``dpopdt``, ``trend``, and the periodic cubic B-splines ``seas_1`` to ``seas_6``.
    """
    # Imported here because it is slow to load.
    from scipy import interpolate

    deaths, table = _read("dacca_cholera.csv"), _read("dacca_population.csv")
    times = np.linspace(1891, 1941.16, 5017)
    columns = {name: interpolate.CubicSpline(table["time"], table[name])(times) for name in ("pop", "dpopdt")}
    columns["trend"] = times - 1916.08
    bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    for k in range(6):
        columns[f"seas_{k + 1}"] = np.nan_to_num(bump((6 * times - k + 2.5) % 6 - 3))
    return Series(deaths["deaths"], deaths["time"], t0=1891, covariates=Covariates(times, columns))


def sonar() -> tuple[np.ndarray, np.ndarray]:
    """208 sonar echoes in 60 bands, and a label of 0 or 1 for each: rock or metal cylinder.

    From Gorman and Sejnowski, in the UCI repository. The labels are theirs.
    """
    table = _read("sonar.csv")
    return np.column_stack([table[f"x{band}"] for band in range(1, 61)]), table["y"]


def _read(name: str) -> np.ndarray:
    with resources.files(__name__).joinpath("data", name).open() as file:
        return np.genfromtxt(file, delimiter=",", names=True)
