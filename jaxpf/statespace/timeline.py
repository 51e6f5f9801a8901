"""Every ``ctx`` of a run, worked out on the host in float64 before it starts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import DataWarning, option, warn
from jaxpf.base.records import PyTree, record, row, rows, static
from jaxpf.series.clock import Clock
from jaxpf.series.covariates import read_at
from jaxpf.series.grid import Accumulators, Grid, make_grid, power_of_two
from jaxpf.series.skips import Skip, find_skip
from jaxpf.statespace.model import Context, Model
from jaxpf.tracing.loops import repeat, repeat_up_to

# Covariates at some times: those of observations if the flag is set, and else the starts of steps.
CovariatesAt: TypeAlias = Callable[[np.ndarray, bool], dict[str, np.ndarray]]


@record
class Timeline:
    """Tables of contexts. An observation's interval takes consecutive rows of ``steps``."""

    observations: Context
    steps: Context
    first_step: Array | np.ndarray
    num_steps: Array | np.ndarray
    start: Context
    resets: dict[str, np.ndarray | None]
    """For each accumulator, which intervals zero it; None if all do."""
    max_steps: int = static()
    regular: bool = static()
    """Whether every interval has ``max_steps`` steps."""
    skip: Skip | None = static(default=None)
    is_whole: bool = static(default=True)
    """Whether this is all of a series, unlike an online filter's."""
    stop: Array | np.int32 | None = None
    """The number of observations, if padding follows them, as in a panel of unequal lengths."""
    may_lag: bool = static(default=False)
    """Whether a step sees the covariates of the row before, without the owner's having chosen that."""
    has_unlike_epochs: bool = static(default=False)
    """Whether this is of a panel whose units count their times from different dates."""
    has_idle_dates: bool = static(default=False)
    """Whether dates only label the rows, without the owner's having chosen that."""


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
        return repeat(body, carry, timeline.max_steps - but_last)
    return repeat_up_to(body, carry, num_steps - int(but_last), timeline.max_steps)


def stage_of(timeline: Timeline, stage: Array, count: int) -> Timeline:
    """The timeline whose intervals are one of so many nearly equal parts of these, and reset nothing."""
    first, last = (timeline.num_steps * part // count for part in (stage, stage + 1))
    steps: PyTree = {"first_step": timeline.first_step + first, "num_steps": last - first}
    most, is_even = -(-timeline.max_steps // count), timeline.regular and timeline.max_steps % count == 0
    return dataclasses.replace(timeline, **steps, resets={}, max_steps=most, regular=is_even)


def make_timeline(clock: Clock, model: Model) -> Timeline:
    """The timeline of a series, for a model's longest step and its accumulators."""
    if model.max_dt is not None and clock.labels.calendar and clock.labels.is_unit_guessed:
        warn(
            f"The model's rates and `max_dt` are taken to be in {clock.labels.calendar.unit}s, the spacing "
            f"of the dates. Give the series its {option('unit')} to confirm or change that.",
            DataWarning,
        )
    if model.max_dt is not None and clock.labels.rows and (skip := find_skip(clock.times, clock.labels)):
        warn(
            f"The dates {skip.where}, but each row counts as one unit of the model's time. Build a pf.Series "
            f"with a {option('unit')} to go by the dates, or with {option('gaps', 'steps')} to go by the "
            "rows.",
            DataWarning,
        )
    return _make_timeline(clock, model.max_dt, model.accumulators, jnp.result_type(float))


@functools.lru_cache(maxsize=8)
def _make_timeline(
    clock: Clock, max_dt: float | None, accumulators: Accumulators, dtype: np.dtype
) -> Timeline:
    grid = make_grid(np.concatenate([[clock.t0], clock.times]), max_dt, accumulators)
    timeline = lay_out(grid, functools.partial(read_at, clock.covariates))
    is_idle = clock.labels.rows is not None and not clock.labels.are_gaps_settled
    skip = None if max_dt else find_skip(clock.times, clock.labels)
    may_lag = not max_dt and clock.covariates is not None and clock.covariates._is_assumed
    return dataclasses.replace(timeline, skip=skip, may_lag=may_lag, has_idle_dates=is_idle)


def lay_out(grid: Grid, covariates_at: CovariatesAt, first_index: int = 0) -> Timeline:
    """The tables of a grid whose first observation has the given number."""
    edges, counts, starts, intervals, resets = grid
    dtype = jnp.result_type(float)

    def contexts(times: np.ndarray, dt: np.ndarray, indices: np.ndarray, ending: bool = False) -> Context:
        t = times.astype(dtype)
        index = (first_index + indices).astype(np.int32)
        covariates = {name: column.astype(dtype) for name, column in covariates_at(times, ending).items()}
        fields: PyTree = (t, dt.astype(dtype), index, covariates, (times - t).astype(dtype))
        return Context(*fields)

    steps = contexts(starts, grid.step_lengths[intervals], intervals)
    regular = bool(counts.min() == counts.max() > 0)
    max_steps = int(counts.max())
    if not regular:
        # Rounded up, so that series with slightly different times share a compiled program.
        max_steps = power_of_two(max_steps)
        steps = padded(steps, power_of_two(len(intervals)))
    return Timeline(
        observations=contexts(edges[1:], np.diff(edges), np.arange(len(counts)), ending=True),
        steps=steps,
        first_step=(np.cumsum(counts) - counts).astype(np.int32),
        num_steps=counts,
        start=rows(contexts(edges[:1], grid.step_lengths[:1], np.zeros(1)), 0),
        resets=resets,
        max_steps=max_steps,
        regular=regular,
    )


def padded(table: PyTree, length: int, mode: Any = "constant", library: Any = np, **options: Any) -> PyTree:
    """Every array of a table lengthened at its end, by ``pad`` of NumPy or JAX."""

    def pad(column: Array) -> Array:
        widths = [(0, length - len(column))] + [(0, 0)] * (column.ndim - 1)
        return library.pad(column, widths, mode, **options)

    return jax.tree.map(pad, table)
