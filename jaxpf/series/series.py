"""Observations and their times."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpf.base.checks import layout
from jaxpf.base.records import PyTree, describe, is_traced, length_of
from jaxpf.series import frames
from jaxpf.series.calendar import are_dates, as_dates, make_calendar, spell
from jaxpf.series.covariates import Covariates, require_coverage
from jaxpf.series.labels import Labels
from jaxpf.series.skips import fill_skips
from jaxpf.series.times import as_times, typical_gap
from jaxpf.series.values import as_observations


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """Everything about a series but its values. Equal clocks share compiled programs."""

    times: np.ndarray
    t0: float
    covariates: Covariates | None
    labels: Labels | None = None

    @property
    def index(self) -> np.ndarray:
        """The owner's dates or times."""
        return self.times if self.labels is None else self.labels.at(self.times)

    @property
    def time_name(self) -> str:
        """The owner's name for those."""
        return (self.labels or Labels()).time_name

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The owner's names for the observations' entries."""
        return (self.labels or Labels()).columns

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        table = self.covariates
        if table is None:
            return self.times.tobytes(), self.t0, self.labels
        columns = tuple((name, column.shape, column.tobytes()) for name, column in table.values.items())
        return self.times.tobytes(), self.t0, self.labels, table.times.tobytes(), table.interpolation, columns

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Clock) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@jax.tree_util.register_pytree_node_class
class Series:
    """Observations at given times. NaN is a missing value.

    Args:
        values: An array with time as its first axis, a pandas object, or a dict or tuple of arrays.
        times: Numbers or dates in increasing order; 1, 2, ... by default.
        t0: The time of the initial state; by default, one median gap before the first time.
        covariates: `Covariates` that cover ``t0`` to the last time.
        unit: For dates, the unit of time: ``"second"``, ``"minute"``, ``"hour"``, ``"day"``, ``"week"``,
            ``"month"``, ``"quarter"`` or ``"year"``. It also makes a pandas index of dates the times.
        epoch: The date of time 0; by default the first. Years are decimal years instead.
        gaps: For skipped times, ``"fill"`` adds missing values, and ``"steps"`` counts each row as one step.

    A series is a pytree of its values, so it can be an argument of a jitted function.

    >>> Series([3.0, float("nan"), 5.0], times=[10, 17, 24])
    Series(3 observations of float32[], from 10 to 24, t0=3)
    """

    def __init__(
        self,
        values: Any,
        times: Any = None,
        t0: Any = None,
        covariates: Covariates | None = None,
        *,
        unit: str | None = None,
        epoch: Any = None,
        gaps: str | None = None,
    ) -> None:
        if gaps not in (None, "fill", "steps"):
            raise ValueError(f"`gaps` must be 'fill' or 'steps', not {gaps!r}.")
        self._values = as_observations(values)
        length = length_of(self._values)
        times, labels = _times_and_labels(values, times, length, unit, epoch, gaps)
        if len(times) != length:
            raise ValueError(f"The series has {length} observations but {len(times)} times.")
        if gaps == "fill":
            self._values, times, labels = fill_skips(self._values, times, labels or Labels())
        elif gaps == "steps":
            labels = (labels or Labels()).with_rows(times if labels is None else labels.at(times))
            labels = labels.noting("Each row counts as one step, whatever its time.", are_gaps_settled=True)
            times = np.arange(1.0, length + 1)
        times.flags.writeable = False
        t0 = times[0] - typical_gap(times) if t0 is None else (labels or Labels()).times_of(t0)
        t0 = float(as_times([t0], "`t0`")[0])
        if t0 > times[0]:
            raise ValueError(f"`t0` ({t0:.15g}) is after the first observation ({times[0]:.15g}).")
        if covariates is not None:
            if not isinstance(covariates, Covariates):
                raise TypeError("`covariates` must be a pf.Covariates(times, {name: values}).")
            require_coverage(
                covariates, t0, times[-1], "the series, with its t0,", "Extend them, or change t0."
            )
        self._clock = Clock(times, t0, covariates, labels)

    @property
    def values(self) -> PyTree:
        """The observations, time being the first axis."""
        return self._values

    @property
    def times(self) -> np.ndarray:
        """The observations' times, in float64."""
        return self._clock.times

    @property
    def t0(self) -> float:
        """The time of the initial state."""
        return self._clock.t0

    @property
    def covariates(self) -> Covariates | None:
        """The covariates, if any."""
        return self._clock.covariates

    @property
    def dates(self) -> np.ndarray | None:
        """The observations' dates, if they have any."""
        index = self._clock.index
        return index if index.dtype.kind == "M" else None

    @property
    def unit(self) -> str | None:
        """The unit of time, if the times stand for dates."""
        calendar = (self._clock.labels or Labels()).calendar
        return None if calendar is None else calendar.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data on the way in, and what was assumed."""
        return (self._clock.labels or Labels()).notes

    def to_dataframe(self) -> Any:
        """The observations as a pandas table."""
        return frames.by_time(self._clock, frames.entries(self._values, "y", names=self._clock.columns))

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        row = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), layout(self._values)
        )
        table = "" if self.covariates is None else f", covariates={list(self.covariates.values)}"
        span = f"from {self.times[0]:.10g} to {self.times[-1]:.10g}, t0={self.t0:.10g}"
        return f"Series({len(self)} observations of {describe(row)}, {span}{table})"

    def tree_flatten(self) -> tuple[tuple[PyTree], Clock]:
        """The values and the rest, for JAX."""
        return (self._values,), self._clock

    @classmethod
    def tree_unflatten(cls, clock: Clock, children: tuple[PyTree]) -> "Series":
        """The inverse of `tree_flatten`."""
        series = object.__new__(cls)
        series._values, series._clock = children[0], clock
        return series


def as_series(data: Any) -> Series:
    """A series as it is; anything else as observations at times 1, 2, ..."""
    return data if isinstance(data, Series) else Series(data)


def clock_of(series: Series) -> Clock:
    """A series' times and covariates."""
    return series.tree_flatten()[1]


def without_first(series: Series, count: int) -> Series:
    """The rest of a series, whose ``t0`` is the last time left out."""
    if count >= len(series):
        raise ValueError(f"The series needs more than {count} observations.")
    clock = dataclasses.replace(
        clock_of(series), times=series.times[count:], t0=float(series.times[count - 1])
    )
    return Series.tree_unflatten(clock, (jax.tree.map(lambda leaf: leaf[count:], series.values),))


def _times_and_labels(
    values: Any, times: Any, length: int, unit: str | None, epoch: Any, gaps: str | None
) -> tuple[np.ndarray, Labels | None]:
    index = getattr(values, "index", None) if hasattr(values, "to_numpy") else None
    labels = None
    if index is not None:
        names = getattr(values, "columns", [] if getattr(values, "name", None) is None else [values.name])
        labels = Labels(time_name=str(index.name or "time"), columns=tuple(map(str, names)) or None)
    is_dated = index is not None and index.inferred_type in ("datetime64", "datetime", "date", "period")
    if times is None and is_dated and (unit or gaps or epoch is not None):
        times = index
    if times is None or is_traced(times) or not are_dates(times):
        if unit is not None or epoch is not None:
            raise ValueError("`unit` and `epoch` turn dates into numbers, and these times are not dates.")
        if times is None and labels is not None and is_dated:
            labels = labels.with_rows(_sorted_dates(index))
        return as_times(np.arange(1, length + 1) if times is None else times, "The series' times"), labels
    dates = _sorted_dates(times)
    calendar = make_calendar(dates, unit, epoch)
    since = "" if calendar.unit == "year" else f" since {spell(np.datetime64(calendar.epoch))}"
    notes = [] if gaps == "steps" else [f"Time is in {calendar.unit}s{since}."]
    labels = (labels or Labels(time_name="date")).noting(
        *notes, calendar=calendar, is_unit_guessed=unit is None
    )
    return calendar.times_of(dates), labels


def _sorted_dates(given: Any) -> np.ndarray:
    dates = as_dates(given)
    if dates.ndim != 1:
        raise ValueError(f"The series' dates must be a vector, not of shape {dates.shape}.")
    if (backwards := dates[1:] < dates[:-1]).any():
        row = backwards.argmax()
        raise ValueError(
            f"The series' dates must be sorted in increasing order, but {spell(dates[row + 1])} comes after "
            f"{spell(dates[row])}."
        )
    return dates
