"""Every ``ctx`` of a run, worked out on the host in float64 before it starts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.engine.loops import repeat, repeat_up_to
from jaxpf.engine.records import PyTree, record, static
from jaxpf.statespace.model import Context
from jaxpf.statespace.series import Clock
from jaxpf.statespace.times import written_precision

_MOST_STEPS = 10**8
_STEP_TOLERANCE = 1e-6
_MOST_STRETCH = 0.05


@record
class Timeline:
    """Tables of contexts. An observation's interval takes consecutive rows of ``steps``."""

    observations: Context
    steps: Context
    first_step: Any
    num_steps: Any
    start: Context
    most_steps: int = static()
    regular: bool = static()
    """Whether every interval has ``most_steps`` steps."""


def row(table: PyTree, index: Array | int) -> PyTree:
    """One row of every array in a pytree."""
    return jax.tree.map(lambda column: jax.lax.dynamic_index_in_dim(column, index, keepdims=False), table)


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


def make_timeline(clock: Clock, max_dt: float | None) -> Timeline:
    """The timeline of a series, for a model with the given longest step."""
    return _make_timeline(clock, max_dt, jnp.result_type(float))


def count_steps(edges: np.ndarray, max_dt: float | None) -> np.ndarray:
    """How many equal steps each interval between ``edges`` gets."""
    gaps = np.diff(edges)
    if max_dt is None:
        return (gaps > 0).astype(np.int32)
    # A week in years is not quite 7 days once written down, and must not get an eighth step.
    slack = np.minimum(_STEP_TOLERANCE * gaps + written_precision(edges[1:]), _MOST_STRETCH * max_dt)
    counts = np.maximum(np.ceil((gaps - slack) / max_dt), gaps > 0)
    if counts.sum() > _MOST_STEPS:
        raise ValueError(
            f"`max_dt` = {max_dt:g} cuts the times from {edges[0]:.15g} to {edges[-1]:.15g} into "
            f"{counts.sum():.3g} steps, and the limit is {_MOST_STEPS:.0e}. Are they in the same unit?"
        )
    return counts.astype(np.int32)


@functools.lru_cache(maxsize=8)
def _make_timeline(clock: Clock, max_dt: float | None, dtype: np.dtype) -> Timeline:
    edges = np.concatenate([[clock.t0], clock.times])
    gaps, counts = np.diff(edges), count_steps(edges, max_dt)
    first_step = np.cumsum(counts) - counts
    step_lengths = gaps / np.maximum(counts, 1)
    interval = np.repeat(np.arange(len(gaps)), counts)
    starts = edges[interval] + (np.arange(len(interval)) - first_step[interval]) * step_lengths[interval]

    def contexts(times: np.ndarray, lengths: np.ndarray, indices: np.ndarray) -> Any:
        covariates = {} if clock.covariates is None else clock.covariates.at(times)
        rounded = times.astype(dtype)
        fields: tuple[Any, ...] = (
            rounded,
            lengths.astype(dtype),
            indices.astype(np.int32),
            {name: column.astype(dtype) for name, column in covariates.items()},
            (times - rounded).astype(dtype),
        )
        return Context(*fields)

    steps = contexts(starts, step_lengths[interval], interval)
    regular = bool(counts.min() == counts.max() > 0)
    most_steps = int(counts.max())
    if not regular:
        # Rounded up, so that series with slightly different times share a compiled program.
        most_steps = _power_of_two(most_steps)
        padding = _power_of_two(len(interval)) - len(interval)
        steps = jax.tree.map(
            lambda column: np.pad(column, [(0, padding)] + [(0, 0)] * (column.ndim - 1)), steps
        )
    return Timeline(
        observations=contexts(clock.times, gaps, np.arange(len(gaps))),
        steps=steps,
        first_step=first_step.astype(np.int32),
        num_steps=counts,
        start=jax.tree.map(lambda column: column[0], contexts(edges[:1], step_lengths[:1], np.zeros(1))),
        most_steps=most_steps,
        regular=regular,
    )


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 1).bit_length()
