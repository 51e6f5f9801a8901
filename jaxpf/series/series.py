"""Observations and their times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpf.base.checks import layout
from jaxpf.base.columns import one_particle
from jaxpf.base.notebook import html_table
from jaxpf.base.records import PyTree, describe, length_of, rows
from jaxpf.series import frames
from jaxpf.series.clock import Clock, Times, make_clock
from jaxpf.series.covariates import Covariates
from jaxpf.series.values import as_observations, spread_over


@jax.tree_util.register_pytree_node_class
class Series:
    """Observations at given times, with NaN for a missing value.

    Every algorithm takes one as its ``data``. A plain array in its place is observed at times 1, 2, ...

    Args:
        values: An array with time as its first axis, a pandas object, or a dict or tuple of arrays.
        times: Numbers or dates in increasing order; 1, 2, ... by default.
        t0: The time of the initial state; by default, one median gap before the first time.
        covariates: A frame or a dict of columns, with the data's rows or with dates; or `Covariates` that
            cover ``t0`` to the last time.
        unit: For dates, the unit of time: ``"second"``, ``"minute"``, ``"hour"``, ``"day"``, ``"week"``,
            ``"month"``, ``"quarter"`` or ``"year"``. It also makes a pandas index of dates the times.
        epoch: The date of time 0; by default the first. Years are decimal years instead.
        gaps: For skipped times, ``"fill"`` adds missing values, and ``"steps"`` counts each row as one step.
        interpolation: For such a frame, as in `Covariates`. By default it is ``"backward"``: a row's value
            acts on the step to that row.

    A series is a pytree of its values, so it can be an argument of a jitted function.

    >>> Series([3.0, float("nan"), 5.0], times=[10, 17, 24])
    Series(3 observations of float32[], from 10 to 24, t0=3)
    """

    def __init__(
        self,
        values: PyTree,
        times: Times | None = None,
        t0: Times | None = None,
        covariates: Covariates | Mapping[str, PyTree] | frames.DataFrame | None = None,
        *,
        unit: str | None = None,
        epoch: Times | None = None,
        gaps: str | None = None,
        interpolation: str | None = None,
    ) -> None:
        observed = as_observations(values)
        length = length_of(observed)
        self._clock, positions = make_clock(
            values, length, times, t0, covariates, interpolation, unit, epoch, gaps
        )
        self._values = spread_over(observed, positions)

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
        calendar = self._clock.labels.calendar
        return None if calendar is None else calendar.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data on the way in, and what was assumed."""
        return self._clock.labels.notes

    def to_dataframe(self) -> frames.DataFrame:
        """The observations as a pandas table, with a column for each entry and the times or dates as index.

        >>> Series({"cases": [3, 5]}, times=[10, 17]).to_dataframe()["cases"].to_dict()
        {10.0: 3, 17.0: 5}
        """
        return frames.by_time(self._clock, frames.entries(self._values, "y", names=self._clock.columns))

    def __len__(self) -> int:
        return len(self.times)

    def _repr_html_(self) -> str | None:
        return html_table(self, notes=self.notes)

    def __repr__(self) -> str:
        row = one_particle(layout(self._values))
        table = "" if self.covariates is None else f", covariates={list(self.covariates.values)}"
        span = f"from {self.times[0]:.10g} to {self.times[-1]:.10g}, t0={self.t0:.10g}"
        return f"Series({len(self)} observations of {describe(row)}, {span}{table})"

    def tree_flatten(self) -> tuple[tuple[PyTree], Clock]:
        """The values and the rest, for JAX."""
        return (self._values,), self._clock

    @classmethod
    def tree_unflatten(cls, clock: Clock, children: tuple[PyTree]) -> Series:
        """The inverse of `tree_flatten`."""
        series = object.__new__(cls)
        (series._values,) = children
        series._clock = clock
        return series


def as_series(data: Series | PyTree) -> Series:
    """A series as it is; anything else as observations at times 1, 2, ..."""
    if isinstance(data, np.ndarray | jax.Array):
        values = as_observations(data)
        return Series.tree_unflatten(_counting_clock(len(values)), (values,))
    return data if isinstance(data, Series) else Series(data)


@functools.lru_cache(maxsize=8)
def _counting_clock(length: int) -> Clock:
    """Remembered, since making it takes as long as a small filter's first ten steps."""
    return clock_of(Series(np.zeros(length)))


def clock_of(series: Series) -> Clock:
    """A series' times and covariates."""
    return series._clock


def reclocked(series: Series, values: PyTree = None, **changes: Any) -> Series:
    """A series with other fields in its `Clock`, and with other values if given. Nothing is checked."""
    clock = dataclasses.replace(series._clock, **changes)
    return Series.tree_unflatten(clock, (series.values if values is None else values,))


def without_first(series: Series, count: int) -> Series:
    """The rest of a series, whose ``t0`` is the last time left out."""
    if count >= len(series):
        raise ValueError(f"The series needs more than {count} observations.")
    rest = rows(series.values, slice(count, None))
    return reclocked(series, rest, times=series.times[count:], t0=float(series.times[count - 1]))
