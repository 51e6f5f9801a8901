"""Real data that ship with the package. ``data/CREDITS.md`` gives their sources."""

from pathlib import Path

import numpy as np

from jaxpf.base.names import suggestion
from jaxpf.places import gravity, great_circle
from jaxpf.series.covariates import Covariates
from jaxpf.series.frames import DataFrame
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series
from jaxpf.statespace.panels.each import Each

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

_NATION = "US"
_SCHOOL_AGE = 4
_SHARES = {"S_0": "S0", "E_0": "E0", "I_0": "I0", "R_0": "R0init"}
_FOLDER = Path(__file__).parent / "data"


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


def flusight() -> Panel:
    """FluSight's weekly influenza hospital admissions in the United States, from February 2022 to 2024-04-27.

    The counts have the revisions that the season's forecasts were scored on.

    Returns:
        A `Panel` of 50 states, the District of Columbia and Puerto Rico, by their FIPS codes, with time in
        weeks. ``path("flusight_locations.csv")`` has their names.

    >>> len(flusight()), len(flusight()["06"])
    (52, 116)
    """
    # Imported here because it is slow to load.
    from jaxpf.io.panels import read_panel

    return _without_nation(read_panel(path("flusight_admissions_2024-04-27.csv"), "location", unit="week"))


def flusight_releases() -> dict[str, Panel]:
    """The admissions of `flusight` as forecasters saw them, each week from 2023-10-07 on.

    Returns:
        ``{date: Panel}``. A release ends on its own date, a week before the forecast's reference date.

    >>> next(iter(flusight_releases()))
    '2023-10-07'
    """
    from jaxpf.io.panels import read_releases

    releases = read_releases(path("flusight_admissions_as_of.csv"), "as_of", "location", unit="week")
    return {date: _without_nation(panel) for date, panel in releases.items()}


def _without_nation(panel: Panel) -> Panel:
    return panel.select(sorted(name for name in panel if name != _NATION))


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

    return {town: covariates(own) for town, own in _towns_table("demography").groupby("town")}


def twenty_towns_params() -> dict[str, Each]:
    """The published estimates for `twenty_towns` under `pf.models.measles`, with log-likelihood -40345.7.

    Returns:
        ``{name: Each}``, with a value for each town.

    >>> twenty_towns_params()["R0"]["London"]
    56.8
    """
    estimates = (
        _towns_table("parameters").drop(columns=["loglik", "loglik_se", "delay"]).rename(columns=_SHARES)
    )
    return {name: Each(column.to_dict()) for name, column in estimates.items()}


def twenty_towns_gravity() -> np.ndarray:
    """`pf.places.gravity` of the towns' mean populations and their distances, in the order of `twenty_towns`.

    Returns:
        The matrix of couplings, with a row and a column for each town.

    >>> twenty_towns_gravity().shape
    (20, 20)
    """
    places = _towns_table("coordinates")
    sizes = _towns_table("demography").query("1950 <= year < 1964").groupby("town")["pop"].mean()
    return gravity(sizes[places.index], great_circle(places["long"], places["lat"]))


def _towns_table(name: str) -> DataFrame:
    import pandas as pd

    return pd.read_csv(path(f"twenty_towns_{name}.csv"), index_col="town")


def path(name: str) -> Path:
    """Find a bundled file, so that it can be read as one of your own.

    Args:
        name: The file's name, as ``data/CREDITS.md`` lists it.

    Returns:
        The file's path.

    >>> path("nile.csv").read_text().splitlines()[0]
    'year,flow'
    """
    names = [file.name for file in _FOLDER.iterdir()]
    if name not in names:
        raise ValueError(f"No bundled file is called {name!r}. {suggestion(name, names)}")
    return _FOLDER / name
