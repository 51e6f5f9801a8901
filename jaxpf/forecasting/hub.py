"""Forecasts in the long table that forecasting hubs take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpf.base.checks import require_choice, require_count
from jaxpf.base.errors import option
from jaxpf.base.names import suggestion
from jaxpf.filters.recorder import as_levels
from jaxpf.forecasting.results import Forecast
from jaxpf.scores import HUB_LEVELS
from jaxpf.series import frames
from jaxpf.series.by_name import listed
from jaxpf.series.calendar import Times, as_dates, spell
from jaxpf.series.series import are_whole
from jaxpf.statespace.panels.by_member import ByMember

_OUTPUT_TYPES = ["quantile", "sample"]


def hub_table(
    forecast: Forecast | ByMember,
    *,
    target: str,
    reference_date: Times | None = None,
    location: str | None = None,
    output_type: str = "quantile",
    quantiles: Sequence[float] = HUB_LEVELS,
    num_samples: int = 100,
    name: str | None = None,
    whole: bool | None = None,
) -> frames.DataFrame:
    """A forecast of the observations, as a hub's table. Write it with ``to_csv(path, index=False)``.

    As hubs ask, no value is below zero. If the data gave years and weeks, or pandas periods, each period is
    dated by its last day.

    Args:
        forecast: The `Forecast` of a series with dates. Each unit of a panel is a location, and so is
            each column of a series with several.
        target: The hub's name for what is forecast, such as ``"wk inc flu hosp"``.
        reference_date: The date of horizon 0. By default it is the first that is forecast, as at FluSight.
        location: The name of a single series' place.
        output_type: ``"quantile"``, or ``"sample"`` for whole paths.
        quantiles: The levels; by default, the hubs' 23.
        num_samples: The paths for each location.
        name: The one entry of the observations to give, if the others are not locations.
        whole: Whether to give whole numbers. By default it does if the model draws them, and for sample paths
            also if the data were counts.

    Returns:
        A pandas table of ``reference_date``, ``target``, ``horizon``, ``target_end_date``, ``location``,
        ``output_type``, ``output_type_id`` and ``value``. The id is the level, or the path's name.

    >>> import jax, jaxpf as pf
    >>> data = pf.Series([5.0, 6.0], ["2024-01-06", "2024-01-13"])
    >>> ahead = pf.forecast(jax.random.key(0), pf.models.ar1(), {"phi": 0.9}, data, 2)
    >>> print(*pf.hub_table(ahead, target="cases", location="US").iloc[-1, :7])
    2024-01-20 cases 1 2024-01-27 US quantile 0.99
    """
    # Imported here because it is slow to load.
    import pandas as pd

    require_choice(output_type, "output_type", _OUTPUT_TYPES)
    places = _places(forecast, location, name)
    dates = {place: _dates(own) for place, (own, _) in places.items()}
    if reference_date is None and len(firsts := {own[0] for own in dates.values()}) > 1:
        fault = f"The forecasts start on different dates, from {spell(min(firsts))}"
        raise ValueError(f"{fault}: give {option('reference_date')}.")
    reference = next(iter(dates.values()))[0] if reference_date is None else as_dates(reference_date)[()]
    if whole is None:
        drawn = [paths for _, paths in places.values()]
        # Shares that have all been 0 so far are no counts.
        are_counts = all(own._clock.labels.are_counts for own, _ in places.values())
        whole = are_whole(drawn) or (output_type == "sample" and are_counts and max(map(np.max, drawn)) > 1)
    tables = []
    for place, (own, paths) in places.items():
        ids: Any
        if output_type == "quantile":
            # A hub matches levels exactly, and arithmetic leaves 0.15 as 0.15000000000000002.
            ids = pd.unique(np.array([f"{level:.6g}" for level in np.asarray(as_levels(quantiles))], float))
            values = np.quantile(paths, ids, axis=0, method="inverted_cdf" if whole else "linear")
        elif require_count(num_samples, "num_samples") > len(paths):
            raise ValueError(f"The forecast has {len(paths)} paths, fewer than `num_samples`.")
        else:
            ids = np.array([f"{place}-{number + 1}" for number in range(num_samples)])
            values = paths[:num_samples]
        start, end = _period_around(reference, own)
        if reference not in (start, end):
            fault = f"{spell(reference)} is inside a period of the data, which ends on {spell(end)}."
            raise ValueError(f"{fault} Give that as {option('reference_date')}.")
        columns = {
            "reference_date": np.datetime_as_string(end, "D"),
            "target": target,
            "horizon": np.repeat(_horizons(own, start), len(ids)),
            "target_end_date": np.repeat(np.datetime_as_string(dates[place], "D"), len(ids)),
            "location": place,
            "output_type": output_type,
            "output_type_id": np.tile(ids, len(own.times)),
            "value": np.maximum(np.round(values).astype(np.int64) if whole else values, 0).T.ravel(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _places(
    forecast: Forecast | ByMember, location: str | None, name: str | None
) -> dict[str, tuple[Forecast, np.ndarray]]:
    """Each location's forecast, and its paths with axes (path, time)."""
    if isinstance(forecast, ByMember):
        if location is not None:
            raise ValueError(f"A panel's units are the locations: leave out {option('location')}.")
        if failed := list(forecast.failures):
            raise ValueError(f"The table would lack {listed(failed)}, whose forecasts failed.")
        return {str(unit): _places(own, str(unit), name)[str(unit)] for unit, own in forecast.items()}
    if forecast.observations is None:
        raise ValueError(
            "A hub takes forecasts of the observations, which need the model's `sample_observation`."
        )
    paths = frames.entries(forecast.observations.paths, "y", 2, forecast._clock.columns)
    if name is not None and name not in paths:
        raise ValueError(f"The observations have no entry {name!r}. {suggestion(name, paths)}")
    paths = paths if name is None else {name: paths[name]}
    if location is not None and len(paths) > 1:
        raise ValueError(f"One location has one series: choose among {listed(list(paths))} with `name`.")
    if location is None and (len(paths) == 1 or forecast._clock.columns is None):
        raise ValueError(
            f"Give the {option('location')}; or for several, name the data's columns after them."
        )
    return {location or place: (forecast, own.astype(float)) for place, own in paths.items()}


def _dates(forecast: Forecast) -> np.ndarray:
    if (dates := forecast._clock.index).dtype.kind != "M":
        raise ValueError("A hub's table needs dates, and the data have numbers for times.")
    ends = _period_around(dates, forecast)[1]
    if len(np.unique(ends.astype("datetime64[D]"))) < len(ends):
        raise ValueError("A hub's table has one time in a day or a period, and the forecast has several.")
    return ends


def _period_around(dates: np.ndarray, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """The first and last days of the data's periods that hold these dates. A plain date is both."""
    import pandas as pd

    if (period := forecast._clock.labels.period) is None:
        return dates, dates
    periods = pd.DatetimeIndex(np.ravel(dates)).to_period(period)
    start, end = as_dates(np.array([periods.start_time, periods.end_time.normalize()]))
    return start.reshape(np.shape(dates))[()], end.reshape(np.shape(dates))[()]


def _horizons(forecast: Forecast, reference: np.ndarray) -> np.ndarray:
    """The steps from the reference date, a step being the data's, or any shorter one of the forecast's."""
    clock = forecast._clock
    step = min(forecast._usual_gap, np.diff(clock.times, prepend=clock.t0).min())
    steps = (clock.times - clock.labels.times_of(reference)) / step
    if not np.allclose(steps, np.round(steps), atol=0.05):
        raise ValueError(f"The forecast's dates are no whole number of steps from {spell(reference)}.")
    return np.round(steps).astype(int)
