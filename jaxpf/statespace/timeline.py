"""Every ``ctx`` of a run, worked out on the host in float64 before it starts."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import DataWarning
from jaxpf.base.records import PyTree, record, row, static
from jaxpf.series.resets import resets_at
from jaxpf.series.series import Clock
from jaxpf.series.skips import Skip, find_skip
from jaxpf.series.times import written_precision
from jaxpf.statespace.model import Context, Model
from jaxpf.tracing.loops import repeat, repeat_up_to

_MOST_STEPS = 10**8
_STEP_TOLERANCE = 1e-6
_MOST_STRETCH = 0.05

# Covariates at some times: those of observations if the flag is set, and else the starts of steps.
CovariatesAt: TypeAlias = Callable[[np.ndarray, bool], dict[str, np.ndarray]]


@record
class Timeline:
    """Tables of contexts. An observation's interval takes consecutive rows of ``steps``."""

    observations: Context
    steps: Context
    first_step: Any
    num_steps: Any
    start: Context
    resets: dict[str, Any]
    """For each accumulator, which intervals zero it; None if all do."""
    most_steps: int = static()
    regular: bool = static()
    """Whether every interval has ``most_steps`` steps."""
    skip: Skip | None = static(default=None)


def over_interval(
    timeline: Timeline,
    index: Array,
    take_step: Callable[[Array, Context, PyTree], PyTree],
    carry: PyTree,
    but_last: bool = False,
) -> PyTree:
    """Apply ``take_step(step, ctx, carry)`` over the interval that ends at observation ``index``."""
    first_step, num_steps = row((timeline.first_step, timeline.num_steps), index)

    def body(step: Array, carry: PyTree) -> PyTree:
        return take_step(step, row(timeline.steps, first_step + step), carry)

    if timeline.regular:
        return repeat(body, carry, timeline.most_steps - but_last)
    return repeat_up_to(body, carry, num_steps - int(but_last), timeline.most_steps)


def make_timeline(clock: Clock, model: Model) -> Timeline:
    """The timeline of a series, for a model's longest step and its accumulators."""
    if model.max_dt is not None and (labels := clock.labels) and labels.calendar and labels.is_unit_guessed:
        warnings.warn(
            f"The model's rates and `max_dt` are taken to be in {labels.calendar.unit}s, the spacing of the "
            "dates. Give the series its `unit` to confirm or change that.",
            DataWarning,
            stacklevel=2,
        )
    return _make_timeline(clock, model.max_dt, model.accumulators, jnp.result_type(float))


class Grid(NamedTuple):
    """Intervals cut into steps, in float64."""

    edges: np.ndarray
    counts: np.ndarray
    starts: np.ndarray
    """Those of the steps."""
    intervals: np.ndarray
    """The interval of each step."""
    resets: dict[str, np.ndarray | None]

    @property
    def step_lengths(self) -> np.ndarray:
        """For each interval."""
        return np.diff(self.edges) / np.maximum(self.counts, 1)


def make_grid(edges: np.ndarray, max_dt: float | None, accumulators: Any) -> Grid:
    """Cut each interval between ``edges`` into equal steps."""
    gaps = edges[1:] - edges[:-1]
    scheduled = {name: schedule for name, schedule in accumulators.items() if schedule is not None}
    resets = dict.fromkeys(accumulators)
    if max_dt is None and not scheduled:
        intervals = np.flatnonzero(gaps)
        return Grid(edges, (gaps > 0).astype(np.int32), edges[intervals], intervals, resets)
    # A week in years is not quite 7 days once written down, and must not get an eighth step.
    slack = _STEP_TOLERANCE * gaps + max(written_precision(edges[1:]), written_precision(edges))
    for name, schedule in scheduled.items():
        resets[name] = resets_at(name, schedule, edges, np.minimum(slack, _MOST_STRETCH * gaps))
    counts = (gaps > 0).astype(np.int32) if max_dt is None else _count_steps(edges, max_dt, slack)
    intervals = np.repeat(np.arange(len(gaps)), counts)
    position = np.arange(len(intervals)) - (np.cumsum(counts) - counts)[intervals]
    starts = edges[intervals] + position * (gaps / np.maximum(counts, 1))[intervals]
    return Grid(edges, counts, starts, intervals, resets)


def _count_steps(edges: np.ndarray, max_dt: float, slack: np.ndarray) -> np.ndarray:
    gaps = np.diff(edges)
    counts = np.maximum(np.ceil((gaps - np.minimum(slack, _MOST_STRETCH * max_dt)) / max_dt), gaps > 0)
    if counts.sum() > _MOST_STEPS:
        raise ValueError(
            f"`max_dt` = {max_dt:g} cuts the times from {edges[0]:.15g} to {edges[-1]:.15g} into "
            f"{counts.sum():.3g} steps, and the limit is {_MOST_STEPS:.0e}. Are they in the same unit?"
        )
    return counts.astype(np.int32)


@functools.lru_cache(maxsize=8)
def _make_timeline(clock: Clock, max_dt: float | None, accumulators: Any, dtype: np.dtype) -> Timeline:
    grid = make_grid(np.concatenate([[clock.t0], clock.times]), max_dt, accumulators)
    timeline = lay_out(grid, lambda times, _: {} if clock.covariates is None else clock.covariates.at(times))
    return timeline if max_dt else dataclasses.replace(timeline, skip=find_skip(clock.times, clock.labels))


def lay_out(grid: Grid, covariates_at: CovariatesAt, first_index: int = 0) -> Timeline:
    """The tables of a grid whose first observation has the given number."""
    dtype, (edges, counts, starts, intervals, resets) = jnp.result_type(float), grid

    def contexts(times: np.ndarray, lengths: np.ndarray, indices: np.ndarray, ending: bool = False) -> Any:
        rounded = times.astype(dtype)
        fields: tuple[Any, ...] = (
            rounded,
            lengths.astype(dtype),
            (first_index + indices).astype(np.int32),
            {name: column.astype(dtype) for name, column in covariates_at(times, ending).items()},
            (times - rounded).astype(dtype),
        )
        return Context(*fields)

    steps = contexts(starts, grid.step_lengths[intervals], intervals)
    regular = bool(counts.min() == counts.max() > 0)
    most_steps = int(counts.max())
    if not regular:
        # Rounded up, so that series with slightly different times share a compiled program.
        most_steps = power_of_two(most_steps)
        padding = power_of_two(len(intervals)) - len(intervals)
        steps = jax.tree.map(
            lambda column: np.pad(column, [(0, padding)] + [(0, 0)] * (column.ndim - 1)), steps
        )
    return Timeline(
        observations=contexts(edges[1:], np.diff(edges), np.arange(len(counts)), ending=True),
        steps=steps,
        first_step=(np.cumsum(counts) - counts).astype(np.int32),
        num_steps=counts,
        start=jax.tree.map(lambda column: column[0], contexts(edges[:1], grid.step_lengths[:1], np.zeros(1))),
        resets=resets,
        most_steps=most_steps,
        regular=regular,
    )


def power_of_two(count: int) -> int:
    """The least that is at least ``count``, and at least 2."""
    return 1 << max(count - 1, 1).bit_length()
