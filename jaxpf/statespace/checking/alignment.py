"""Times and covariates that the model would read otherwise than their owner may mean."""

import dataclasses
import warnings

import jax

from jaxpf.base.errors import DataWarning, option
from jaxpf.base.records import PyTree
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.timeline import Timeline
from jaxpf.tracing.jaxprs import reads_argument


def check_alignment(model: Model, params: PyTree, timeline: Timeline, y: PyTree | None) -> None:
    """Warn only if the model reads what is in doubt."""
    ctx = timeline.start
    if timeline.has_unlike_epochs and _reads_time(model, params, ctx, y):
        warnings.warn(
            "The model reads the time, which the panel's members count from different dates, so their "
            f"seasons would not agree. Give them one {option('epoch')}; or numbers for times, if each is to "
            "have its own clock.",
            DataWarning,
            stacklevel=2,
        )
    elif timeline.has_idle_dates and _reads_time(model, params, ctx, y):
        warnings.warn(
            "The model reads the time, which is 1, 2, ... here, since the dates only label the rows. Build a "
            f"pf.Series with a {option('unit')} to go by the dates, or with {option('gaps', 'steps')} to "
            "confirm.",
            DataWarning,
            stacklevel=2,
        )
    if timeline.may_lag and (
        names := [name for name in ctx.covariates if _step_reads(model, params, ctx, name)]
    ):
        warnings.warn(
            f"`transition` reads {names} at the start of its step, which is the row before. Read the file "
            f"with {option('interpolation', 'backward')} for the row that the step leads to, or with "
            f"{option('interpolation', 'linear')} to confirm.",
            DataWarning,
            stacklevel=2,
        )


def _reads_time(model: Model, params: PyTree, ctx: Context, y: PyTree | None) -> bool:
    key = jax.random.key(0)

    def run(t: jax.Array) -> PyTree:
        at = dataclasses.replace(ctx, t=t)
        x = model.transition(key, model.initial(key, params, at), params, at)
        return x, None if y is None else model.log_observation(y, x, params, at)

    return reads_argument(run, ctx.t)


def _step_reads(model: Model, params: PyTree, ctx: Context, covariate: str) -> bool:
    key = jax.random.key(0)

    def step(value: jax.Array) -> PyTree:
        at = dataclasses.replace(ctx, covariates=ctx.covariates | {covariate: value})
        return model.transition(key, model.initial(key, params, ctx), params, at)

    return reads_argument(step, ctx.covariates[covariate])
