"""The one way from a caller's times or dates to the numbers that a model sees.

`make_clock` settles the unit, the gaps and ``t0`` once. The `Clock` keeps what turns the numbers back.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxpf.base.alignment import is_pandas
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, is_traced
from jaxpf.series.calendar import (
    Times,
    are_dates,
    as_times,
    make_calendar,
    period_of,
    sorted_dates,
    spell,
    typical_gap,
)
from jaxpf.series.covariates import (
    Covariates,
    covariate_headers,
    noting_filled,
    of_rows,
    require_coverage,
    timed_columns,
    with_columns_as,
)
from jaxpf.series.labels import Labels
from jaxpf.series.matching import has_dates, headers_of, in_one_order
from jaxpf.series.skips import grid_positions


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """Everything about a series but its values. Equal clocks share compiled programs."""

    times: np.ndarray
    t0: float
    covariates: Covariates | None
    labels: Labels

    @property
    def index(self) -> np.ndarray:
        """The owner's dates or times."""
        return self.labels.at(self.times)

    @property
    def time_name(self) -> str:
        """The owner's name for the time."""
        return self.labels.time_name

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The owner's names for the observations' entries."""
        return self.labels.columns

    @functools.cached_property
    def _content(self) -> tuple[object, ...]:
        return self.times.tobytes(), self.t0, self.labels, self.covariates and self.covariates._content()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Clock) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


def make_clock(times: np.ndarray, labels: Labels, t0: Times | None, gaps: str | None) -> tuple[Clock, Any]:
    """A clock without covariates, and the position on it of each of the data's rows."""
    if gaps not in (None, "fill", "steps"):
        raise ValueError(f"{option('gaps')} must be 'fill' or 'steps', not {gaps!r}.")
    length = len(times)
    positions = grid_positions(times, labels) if gaps == "fill" else np.arange(length)
    if added := int(positions[-1]) + 1 - length:
        times = np.interp(np.arange(length + added), positions, times)
        labels = labels.noting(f"Filled {added:,} skipped time{'s' * (added > 1)} with missing values.")
    if gaps == "steps":
        labels = labels.with_rows(labels.at(times))
        labels = labels.noting("Each row counts as one step, whatever its time.", are_gaps_settled=True)
        times = np.arange(1.0, length + 1)
    times.flags.writeable = False
    given = times[0] - typical_gap(times) if t0 is None else labels.times_of(t0)
    start = float(as_times([given], option("t0"))[0])
    if start > times[0]:
        raise ValueError(f"{option('t0')} ({start:.15g}) is after the first observation ({times[0]:.15g}).")
    return Clock(times, start, None, labels), positions


def with_covariates(
    clock: Clock, positions: np.ndarray, table: object, interpolation: str | None, rows: Any
) -> Clock:
    """The clock with `Series`' covariates. A frame's rows are at ``positions``, unless it has dates."""
    times, labels = clock.times, clock.labels
    if not isinstance(table, Covariates | None):
        own_times, columns = timed_columns(table, labels, times[positions], rows)
        # Only a table that begins with the data is held back, so one that begins late is refused.
        first = clock.t0 if own_times[0] <= times[0] else own_times[0]
        table = of_rows(own_times, columns, first, interpolation or "backward", labels)
        if np.array_equal(own_times, times[positions]):
            labels = noting_filled(labels, table, own_times, times)
    elif interpolation is not None:
        raise ValueError("`interpolation` goes with covariates that are a frame or a dict of columns.")
    if table is not None:
        remedy = "Extend them, or change t0."
        require_coverage(table, clock.t0, times[-1], "the series, with its t0,", remedy, labels)
        table = with_columns_as(in_one_order(covariate_headers(table), dict(labels.headers).values()), table)
    return Clock(times, clock.t0, table, labels)


def times_and_labels(
    data: PyTree, length: int, times: Times | None, unit: str | None, epoch: Times | None, gaps: str | None
) -> tuple[np.ndarray, Labels]:
    """The times of a caller's rows as numbers, and what turns those back into dates and names."""
    dated_by = data.index[:1] if times is None and is_pandas(data) else times
    labels = Labels(headers=tuple(in_one_order(headers_of(data)).items()), period=period_of(dated_by))
    if is_pandas(data):
        names = getattr(data, "columns", [] if getattr(data, "name", None) is None else [data.name])
        columns = tuple(map(str, names)) or None
        labels = labels.noting(time_name=str(data.index.name or "time"), columns=columns)
        if times is None and has_dates(data):
            if unit is None and epoch is None and gaps is None:
                return np.arange(1.0, length + 1), labels.with_rows(sorted_dates(data.index))
            times = data.index
    if times is None or is_traced(times) or not are_dates(times):
        if unit is not None or epoch is not None:
            subject = f"{option('unit')} and {option('epoch')}"
            raise ValueError(f"{subject} turn dates into numbers, and these times are not dates.")
        return as_times(np.arange(1, length + 1) if times is None else times, "The series' times"), labels
    dates = sorted_dates(times)
    calendar = make_calendar(dates, unit, epoch)
    since = "" if calendar.unit == "year" else f" since {spell(np.datetime64(calendar.epoch))}"
    notes = [] if gaps == "steps" else [f"Time is in {calendar.unit}s{since}."]
    labels = labels if is_pandas(data) else labels.noting(time_name="date")
    return calendar.times_of(dates), labels.noting(*notes, calendar=calendar, is_unit_guessed=unit is None)
