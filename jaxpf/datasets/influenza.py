"""Weekly hospital admissions with influenza in the United States, from the CDC's FluSight hub."""

from jaxpf.datasets.files import path
from jaxpf.series.panel import Panel

_NATION = "US"


def flusight() -> Panel:
    """The admissions from February 2022 to 2024-04-27, with the revisions that the season was scored on.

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
