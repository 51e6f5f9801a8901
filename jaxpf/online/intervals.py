"""The time between two observations, in a form whose shape does not depend on its length."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, dtypes

from jaxpf.base.records import record, row, static
from jaxpf.series.covariates import Covariates, read_at
from jaxpf.series.grid import make_grid, power_of_two
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.timeline import Timeline

# Only a gap of more sub-steps than this compiles another program.
_USUAL_ROOM = 1024
_TIME, _LENGTH, _REMAINDER, _COUNT, _COVARIATES = range(5)


@record
class Interval:
    """The times and covariates of the steps from one observation to the next.

    `interval` makes it, and `init` and `step` take it. It is a pytree with no public field.
    """

    # One array, since each is sent to the device apart. The first row is the observation's.
    _table: np.ndarray
    _resets: dict[str, np.ndarray | None]
    _covariates: tuple[tuple[str, tuple[int, ...]], ...] = static()


def interval(model: Model, start: float, end: float, covariates: Covariates | None = None) -> Interval:
    """Lay out the steps from one observation to the next, for `init` and `step`.

    The work is done on the host in float64, so call it outside ``jit``. Intervals of up to 1,024
    sub-steps have one shape, so they share a compiled program and can be stacked for ``scan``.

    Args:
        model: Its ``max_dt`` sets the sub-steps, and its accumulators the resets.
        start: The time of the previous observation, or ``t0``.
        end: The time of the new one.
        covariates: A table that covers those times, if the model reads any.

    Returns:
        An `Interval`, which is a pytree.

    >>> import jaxpf as pf
    >>> pf.online.interval(pf.models.ar1(), 0.0, 1.0)
    Interval()
    """
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ValueError(f"Times must be finite, not {start} and {end}.")
    if end < start:
        raise ValueError(f"Time cannot go backwards: {end:.15g} is before {start:.15g}.")
    grid = make_grid(np.array([start, end], float), model.max_dt, model.accumulators)
    count = len(grid.starts)
    times = np.concatenate([[end], grid.starts if count else [end]])
    at_end, in_steps = read_at(covariates, times[:1], True), read_at(covariates, times[1:], False)
    columns = {name: np.concatenate([at_end[name], in_steps[name]]) for name in at_end}
    room = 1 if model.max_dt is None else max(power_of_two(count), _USUAL_ROOM)
    width = _COVARIATES + sum(column[0].size for column in columns.values())
    table = np.zeros((1 + room, width), dtypes.canonicalize_dtype(float))
    used = table[: len(times)]
    used[:, _TIME] = times
    used[:, _REMAINDER] = times - used[:, _TIME]
    used[:, _LENGTH] = (end - start) / max(count, 1)
    table[0, _LENGTH] = end - start
    table[0, _COUNT] = count
    if columns:
        used[:, _COVARIATES:] = np.hstack([column.reshape(len(times), -1) for column in columns.values()])
    return Interval(table, grid.resets, tuple((name, column.shape[1:]) for name, column in columns.items()))


def timeline_of(interval: Interval, index: Array) -> Timeline:
    """The timeline of one observation, which has the given number."""
    table = jnp.asarray(interval._table)

    def contexts(rows: Array) -> Context:
        covariates = {}
        first = _COVARIATES
        for name, shape in interval._covariates:
            covariates[name] = rows[:, first : first + math.prod(shape)].reshape(len(rows), *shape)
            first += math.prod(shape)
        indices = jnp.full(len(rows), index, jnp.int32)
        return Context(rows[:, _TIME], rows[:, _LENGTH], indices, covariates, rows[:, _REMAINDER])

    steps = contexts(table[1:])
    return Timeline(
        observations=contexts(table[:1]),
        steps=steps,
        first_step=jnp.zeros(1, jnp.int32),
        num_steps=table[:1, _COUNT].astype(jnp.int32),
        start=row(steps, 0),
        resets=interval._resets,
        max_steps=len(table) - 1,
        regular=False,
        is_whole=False,
    )
