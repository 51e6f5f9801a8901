"""Observations and their times."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpf.engine.records import PyTree, describe, is_traced
from jaxpf.engine.shapes import layout
from jaxpf.statespace.covariates import Covariates
from jaxpf.statespace.times import as_times, typical_gap


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """Everything about a series but its values. Equal clocks share compiled programs."""

    times: np.ndarray
    t0: float
    covariates: Covariates | None

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        table = self.covariates
        if table is None:
            return self.times.tobytes(), self.t0
        columns = tuple((name, column.shape, column.tobytes()) for name, column in table.values.items())
        return self.times.tobytes(), self.t0, table.times.tobytes(), table.interpolation, columns

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Clock) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@jax.tree_util.register_pytree_node_class
class Series:
    """Observations at given times. NaN is a missing value.

    Args:
        values: An array with time as its first axis, a pandas object, or a dict or tuple of arrays.
        times: Numbers in increasing order; 1, 2, ... by default.
        t0: The time of the initial state; by default, one median gap before the first time.
        covariates: `Covariates` that cover ``t0`` to the last time.

    A series is a pytree of its values, so it can be an argument of a jitted function.

    >>> Series([3.0, float("nan"), 5.0], times=[10, 17, 24])
    Series(3 observations of float32[], from 10 to 24, t0=3)
    """

    def __init__(
        self, values: Any, times: Any = None, t0: float | None = None, covariates: Covariates | None = None
    ) -> None:
        self._values = as_observations(values)
        length = len(jax.tree.leaves(self._values)[0])
        times = as_times(np.arange(1, length + 1) if times is None else times, "The series' times")
        if len(times) != length:
            raise ValueError(f"The series has {length} observations but {len(times)} times.")
        if t0 is None:
            t0 = times[0] - typical_gap(times)
        t0 = float(as_times([t0], "`t0`")[0])
        if t0 > times[0]:
            raise ValueError(f"`t0` ({t0:.15g}) is after the first observation ({times[0]:.15g}).")
        if covariates is not None:
            if not isinstance(covariates, Covariates):
                raise TypeError("`covariates` must be a pf.Covariates(times, {name: values}).")
            covariates.require_coverage(
                t0, times[-1], "the series, with its t0,", "Extend them, or change t0."
            )
        self._clock = Clock(times, t0, covariates)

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


def as_observations(values: Any) -> PyTree:
    """Numeric arrays that share a first axis."""
    if isinstance(values, Mapping):
        tree: PyTree = {name: as_observations(stream) for name, stream in values.items()}
    elif _holds_streams(values):
        tree = jax.tree.map(as_observations, values, is_leaf=lambda node: node is not values)
    else:
        tree = _as_array(values)
    lengths = {len(leaf) for leaf in jax.tree.leaves(tree)}
    if len(lengths) > 1:
        raise ValueError(f"The streams of the data must have one length, but have {sorted(lengths)}.")
    if not any(lengths):
        raise ValueError("The data are empty: at least one observation is needed.")
    return tree


def _holds_streams(values: Any) -> bool:
    """Whether this is a pytree of streams. A list, or a tuple of numbers, holds rows instead."""
    if type(values) is tuple:
        return bool(values) and all(isinstance(part, Mapping) or getattr(part, "ndim", 0) for part in values)
    return not isinstance(values, list | None) and not jax.tree_util.all_leaves([values])


def _as_array(values: Any) -> Any:
    array = values if isinstance(values, jax.core.Tracer) else _as_numbers(values)
    if array.ndim == 0:
        raise ValueError("The data need a time axis: for a single observation y, pass [y].")
    return array


def _as_numbers(values: Any) -> Any:
    if is_traced(values):
        return jax.numpy.asarray(values)
    array = np.array(values)
    try:
        if np.ma.is_masked(values):
            array = np.ma.filled(values.astype(float), np.nan)
        elif array.dtype.kind == "O":
            is_pandas = hasattr(values, "to_numpy")
            array = (
                np.array(values.astype("Float64").to_numpy(float, na_value=np.nan))
                if is_pandas
                else array.astype(float)
            )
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
