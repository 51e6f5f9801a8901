"""Observations and their times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpf.base.alignment import axes_of, matched
from jaxpf.base.checks import layout
from jaxpf.base.columns import one_particle
from jaxpf.base.display import describe, html_table
from jaxpf.base.records import PyTree, is_traced, length_of, rows
from jaxpf.series import frames
from jaxpf.series.by_name import ByName
from jaxpf.series.clock import Clock, Times, make_clock, times_and_labels, with_covariates
from jaxpf.series.covariates import Covariates
from jaxpf.series.matching import (
    column_order,
    headers_of,
    on_same_rows,
    reordered,
    rows_in_one_order,
    rows_of,
)

SEVERAL_SERIES = "Several independent series go in a pf.Panel({name: data})."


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
        interpolation: How such a frame is interpolated, as in `Covariates`. By default it is
            ``"backward"``: a row's value acts on the step to that row.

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
        index = rows_of(values)
        if axes_of(times) and rows_of(times) is not None:
            times = matched(times, index, "The data and `times`")
        numbers, labels = times_and_labels(values, length, times, unit, epoch, gaps)
        own = headers_of(values)
        orders = {place: column_order(header, own[place], "the data") for place, header in labels.headers}
        observed = reordered(observed, orders)
        labels = labels.noting(are_counts=not is_traced(observed) and are_whole(jax.tree.leaves(observed)))
        if len(numbers) != length:
            raise ValueError(f"The series has {length} observations but {len(numbers)} times.")
        clock, positions = make_clock(numbers, labels, t0, gaps)
        self._clock = with_covariates(clock, positions, covariates, interpolation, index)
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
    """The clock of the times 1, 2, ... It is cached, since it takes as long to make as ten small steps."""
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


def as_observations(values: PyTree) -> PyTree:
    """Numeric arrays that share a first axis."""
    if isinstance(values, ByName):
        raise TypeError(
            f"This takes one series, and was given a pf.{type(values).__name__} of {len(values)} units. "
            "Pick one by its name, or for coupled places join a panel's with side_by_side()."
        )
    if isinstance(values, Mapping):
        values = on_same_rows(values, "components")
        tree: PyTree = {name: as_observations(component) for name, component in values.items()}
    elif _holds_components(values):
        if isinstance(values, tuple):
            parts = on_same_rows(dict(enumerate(values)), "components").values()
            values = type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)
        tree = jax.tree.map(as_observations, values, is_leaf=lambda node: node is not values)
    else:
        tree = jax.numpy.asarray(values) if is_traced(values) else _as_numbers(values)
        if tree.ndim == 0:
            raise ValueError("The data need a time axis: for a single observation y, pass [y].")
    lengths = {len(leaf) for leaf in jax.tree.leaves(tree)}
    if len(lengths) > 1:
        raise ValueError(f"The components of the data must have one length, but have {sorted(lengths)}.")
    if not any(lengths):
        raise ValueError("The data are empty: at least one observation is needed.")
    return tree


def are_whole(arrays: Iterable[np.ndarray]) -> bool:
    """Whether every value that is not missing is a whole number."""
    return not any(array.dtype.kind == "f" and (np.floor(array) < array).any() for array in arrays)


def spread_over(values: PyTree, positions: np.ndarray) -> PyTree:
    """The observations moved to these rows, with NaN in the rows between."""

    def spread(component: np.ndarray) -> np.ndarray:
        full = np.full((positions[-1] + 1, *component.shape[1:]), np.nan)
        full[positions] = component
        full.flags.writeable = False
        return full

    return jax.tree.map(spread, values) if positions[-1] >= length_of(values) else values


def _holds_components(values: PyTree) -> bool:
    """Whether this is a pytree of components. A list, or a tuple of numbers, holds rows instead."""
    if type(values) is tuple:
        return bool(values) and all(isinstance(part, Mapping) or getattr(part, "ndim", 0) for part in values)
    return not isinstance(values, list | None) and not jax.tree_util.all_leaves([values])


def _stacked(values: PyTree) -> np.ndarray:
    if not isinstance(values, list | tuple):
        return np.array(values)
    if values and hasattr(values[0], "t0"):
        raise TypeError(f"The data are a list of pf.Series, where one is wanted. {SEVERAL_SERIES}")
    try:
        np.shape(values)
    except ValueError:
        sizes = sorted({len(row) if hasattr(row, "__len__") else 1 for row in values})
        lengths = f", with lengths {sizes}" if len(sizes) > 1 else ""
        raise ValueError(
            f"A list holds one row for each time, but these differ in shape{lengths}. Use NaN for a missing "
            f"value. {SEVERAL_SERIES}"
        ) from None
    return np.array(rows_in_one_order(values))


def _as_numbers(values: PyTree) -> np.ndarray:
    array = _stacked(values)
    try:
        if np.ma.is_masked(values):
            array = np.ma.filled(values.astype(float), np.nan)
        elif array.dtype.kind == "O" and hasattr(values, "to_numpy"):
            array = np.array(values.astype("Float64").to_numpy(float, na_value=np.nan))
        elif array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must be numbers, with NaN for missing values: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The data must be numbers, with NaN for missing values, not {array.dtype}.")
    working = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind != "b":
        limits = np.finfo(working) if array.dtype.kind == "f" else np.iinfo(working)
        outside = (array < limits.min) | (array > limits.max)
        if outside.any() and array.ndim:
            position = tuple(np.argwhere(outside)[0])
            raise ValueError(
                f"Observation {position[0]} holds {array[position]}, which is outside the range of "
                f"{working}. Use NaN for a missing value, and floats for large counts."
            )
    array.flags.writeable = False
    return array
