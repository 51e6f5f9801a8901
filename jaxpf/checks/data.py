"""Data, times and covariates that the model would read otherwise than their owner may mean.

Broadcasting lets data of the wrong shape through. Several series in a list are the usual case: each is read
as one step with many components. Repeated measurements of one state look the same and are right, so that is
a note and no problem. Times and covariates are noted only if the model's trace shows that it reads them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxpf.base.checks import layout
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, describe
from jaxpf.checks.findings import Case, Finding
from jaxpf.series.series import SEVERAL_SERIES
from jaxpf.series.skips import Skip, skip_remedy
from jaxpf.statespace.model import Context, Model
from jaxpf.tracing.jaxprs import largest_intermediate, reads_argument

# So few values are no series, and may well be repeated measurements.
_FEW_VALUES = 4


def data_findings(case: Case, y: PyTree | None) -> Iterator[Finding]:
    """The findings on a series whose first observation is ``y``."""
    model, params, timeline, _ = case
    ctx = timeline.start

    def reads_covariate(name: str) -> bool:
        def step(value: jax.Array) -> PyTree:
            return first_step(model, params, ctx, replace(ctx, covariates=ctx.covariates | {name: value}))

        return reads_argument(step, ctx.covariates[name])

    def at_time(t: jax.Array) -> PyTree:
        at = replace(ctx, t=t)
        x = first_step(model, params, at, at)
        return x, None if y is None else model.log_observation(y, x, params, at)

    if y is not None:
        yield from _shape_findings(case, y)
    yield from skip_findings(timeline.skip, model, params, ctx)
    if (timeline.has_unlike_epochs or timeline.has_idle_dates) and reads_argument(at_time, ctx.t):
        unlike = (
            "the panel's units count from different dates, so their seasons would not agree. Give them one "
            f"{option('epoch')}; or numbers for times, if each is to have its own clock."
        )
        idle = (
            f"is 1, 2, ... here, since the dates only label the rows. Build a pf.Series with a "
            f"{option('unit')} to go by the dates, or with {option('gaps', 'steps')} to confirm."
        )
        reason = unlike if timeline.has_unlike_epochs else idle
        yield Finding("times", "note", f"The model reads the time, which {reason}")
    if timeline.may_lag and (names := list(filter(reads_covariate, ctx.covariates))):
        message = (
            f"`transition` reads {names} at the start of its step, which is the row before. Read the file "
            f"with {option('interpolation', 'backward')} for the row that the step leads to, or with "
            f"{option('interpolation', 'linear')} to confirm."
        )
        yield Finding("times", "note", message)


def skip_findings(
    skip: Skip | None, model: Model, params: PyTree, ctx: Context, remedy: str = ""
) -> Iterator[Finding]:
    """A skip in the times that the model would not notice."""
    if skip is not None and not notices_gaps(model, params, ctx):
        remedy = remedy or skip_remedy()
        message = f"The times {skip.where}, but the model takes one step for a gap of any length. {remedy}"
        yield Finding("times", "problem" if skip.is_error else "note", message)


def notices_gaps(model: Model, params: PyTree, ctx: Context) -> bool:
    """Whether the model has sub-steps, or its transition reads ``ctx.dt``."""
    if model.max_dt is not None:
        return True
    return reads_argument(lambda dt: first_step(model, params, ctx, replace(ctx, dt=dt)), ctx.dt)


def first_step(model: Model, params: PyTree, start: Context, ctx: Context) -> PyTree:
    """The state after one transition from an initial one, for a check to trace."""
    key = jax.random.key(0)
    return model.transition(key, model.initial(key, params, start), params, ctx)


def _shape_findings(case: Case, y: PyTree) -> Iterator[Finding]:
    model, params, timeline, _ = case
    key, ctx = jax.random.key(0), timeline.start
    length = len(timeline.num_steps) if timeline.is_whole else None

    def density(y: PyTree) -> PyTree:
        return model.log_observation(y, model.initial(key, params, ctx), params, ctx)

    if sample := model.sample_observation:
        drawn = _shapes_or_none(lambda: sample(key, model.initial(key, params, ctx), params, ctx))
        is_unlike = _is_broadcast(density, y, length, drawn)
        reason = f"`sample_observation` returns {describe(drawn)}"
    else:
        is_unlike = length is not None and _looks_transposed(density, y, length)
        reason = "nothing in the model has that shape"
    if is_unlike:
        count = "" if length is None else f"{length:,} "
        message = (
            f"The data are read as {count}observations of {describe(layout(y))}, but {reason}. Time is the "
            f"first axis, and a list holds rows. {SEVERAL_SERIES} If each row is meant as one observation, "
            "give the model a `sample_observation` of that shape."
        )
        yield Finding("data", "note", message)


def _is_broadcast(density: Callable[[PyTree], PyTree], y: PyTree, length: int | None, drawn: PyTree) -> bool:
    """Whether the data have more values than a draw, or the density stretches them to fit one."""
    # The data may hold more than is simulated, such as a number of trials.
    given = dict(jax.tree.leaves_with_path(y))
    pairs = [(given[path], leaf) for path, leaf in jax.tree.leaves_with_path(drawn) if path in given]
    unlike = [(real, draw) for real, draw in pairs if real.shape != draw.shape]
    if not unlike:
        return False
    if surplus := [real.size for real, draw in unlike if real.size > draw.size]:
        return length is None or max(length, *surplus) > _FEW_VALUES
    own_bytes = max(leaf.size for leaf in given.values()) * jnp.result_type(float).itemsize
    return largest_intermediate(density, y) > own_bytes


def _looks_transposed(density: Callable[[PyTree], PyTree], y: PyTree, length: int) -> bool:
    """Whether there are more values at a time than times, for a density that would take any number."""

    def is_wide(leaf: jax.Array) -> bool:
        return leaf.ndim > 0 and len(leaf) > max(length, _FEW_VALUES)

    def widened(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        shape = (len(leaf) + 1, *leaf.shape[1:]) if is_wide(leaf) else leaf.shape
        return jax.ShapeDtypeStruct(shape, leaf.dtype)

    if not any(map(is_wide, jax.tree.leaves(y))):
        return False
    return _shapes_or_none(density, jax.tree.map(widened, y)) is not None


def _shapes_or_none(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The run makes no such call, so a failure is no fault of the model's."""
    try:
        return jax.eval_shape(function, *arguments)
    except Exception:
        return None
