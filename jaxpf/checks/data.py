"""Data, times and covariates that the model would read otherwise than their owner may mean.

Broadcasting lets data of the wrong shape through. Several series in a list are the usual case: each is read
as one step with many components. Repeated measurements of one state look the same and are right, so that is
a note and no problem. Times and covariates are noted only if the model's trace shows that it reads them.

Whether the times or the whole numbers are too coarse for a part of the model depends on values, which a
compiled program does not show. So `resolution_findings` judges that on the host, after a run.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import layout
from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import option
from jaxpf.base.programs import handle_of
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.checks.findings import Case, Finding
from jaxpf.series.series import SEVERAL_SERIES
from jaxpf.series.skips import Skip, are_even, skip_remedy
from jaxpf.statespace.curves import PERIOD
from jaxpf.statespace.families.waiting import delays_by_shares
from jaxpf.statespace.integrators import FAILURE
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.parameters import rounding_message
from jaxpf.tracing.jaxprs import largest_intermediate, reads_argument, tags_in

# So few values are no series, and may well be repeated measurements.
_FEW_VALUES = 4
# A share of a population is seldom whole, so only a size of a person or two can change by this much.
_HARMFUL_ROUNDING = 0.25
_SAME_PHASE = 1e-3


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


def _first_density(model: Model, params: PyTree, ctx: Context, y: PyTree) -> PyTree:
    """The log density of an observation at an initial state, for a check to trace."""
    return model.log_observation(y, model.initial(jax.random.key(0), params, ctx), params, ctx)


def _shape_findings(case: Case, y: PyTree) -> Iterator[Finding]:
    model, params, timeline, _ = case
    key, ctx = jax.random.key(0), timeline.start
    length = len(timeline.num_steps) if timeline.is_whole else None

    density = functools.partial(_first_density, model, params, ctx)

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


def resolution_findings(case: Case) -> Iterator[Finding]:
    """Initial sizes that are rounded away, seasons that never change, and shares at uneven times.

    An online filter has no whole series, and asks for each as its observations come.
    """
    model, params, timeline, values = case
    if not timeline.is_whole or is_traced((timeline.observations, timeline.stop)):
        return
    yield from size_findings(model, params, timeline.start)
    if not (delays_by_shares(model) or any(_periods(model, params, timeline.start, values))):
        return
    gaps = np.asarray(timeline.observations.dt)[: timeline.stop]
    remedy = f"Build the series with {option('gaps', 'fill')}, and with missing values back to `t0`."
    yield from share_findings(model, gaps, remedy)
    yield from season_findings(model, params, timeline.start, values, gaps)


def share_findings(model: Model, gaps: np.ndarray, remedy: str) -> Iterator[Finding]:
    """A delay by shares moves on at each observation, and so follows the time only if the gaps are even."""
    if (names := delays_by_shares(model)) and not are_even(gaps):
        message = (
            f"The `shares` of the delay {names[0]!r} are one for each observation, but the times are from "
            f"{gaps[gaps > 0].min():.6g} to {gaps.max():.6g} apart, so reports come at the wrong times. "
            f"{remedy} Or give the delay a `mean`."
        )
        yield Finding("data", "problem", message)


def season_findings(
    model: Model, params: PyTree, ctx: Context, values: PyTree, gaps: np.ndarray
) -> Iterator[Finding]:
    """A seasonal curve that every step, or every observation, reads at the same phase."""
    steps = gaps / np.maximum(np.ceil(gaps / (model.max_dt or np.inf) - _SAME_PHASE), 1)
    # The first gap, from t0, lies between no two readings of an observation.
    for periods, lengths in zip(_periods(model, params, ctx, values), (steps, gaps[1:]), strict=True):
        for period in periods:
            cycles = lengths[lengths > 0] / period
            if len(cycles) > 1 and np.abs(cycles - np.maximum(np.round(cycles), 1)).max() < _SAME_PHASE:
                message = (
                    f"pf.seasonal is a constant here: its period is {period:g}, and it is read at times "
                    f"{cycles.min() * period:.6g} apart. Give `period` in the series' unit of time, as 12 "
                    "for months; or, in a transition, shorten the steps with `max_dt`."
                )
                yield Finding("data", "problem", message)


def _periods(model: Model, params: PyTree, ctx: Context, values: PyTree) -> list[list[float]]:
    """The periods of the seasonal curves in the transition, and of those in the observation's density."""
    if "periods" not in (notes := handle_of(model).notes):
        found = transition_tags(model, params, ctx), _observation_tags(model, params, ctx, values)
        notes["periods"] = [
            sorted(float(tag.removeprefix(PERIOD)) for tag in own if tag.startswith(PERIOD)) for own in found
        ]
    return notes["periods"]


def transition_tags(model: Model, params: PyTree, ctx: Context) -> set[str]:
    """The tags that curves and integrators leave in the trace of a model's transition."""
    return tags_in(lambda params, ctx: first_step(model, params, ctx, ctx), params, ctx)


def failure_causes(model: Model, params: PyTree, ctx: Context) -> str:
    """What the parts of a model's transition say of why they may give NaN."""
    tags = sorted(transition_tags(model, params, ctx))
    return " ".join(tag.removeprefix(FAILURE) for tag in tags if tag.startswith(FAILURE))


def _observation_tags(model: Model, params: PyTree, ctx: Context, values: PyTree) -> set[str]:

    # A simulation never calls the density, which may need more than was simulated.
    with contextlib.suppress(Exception):
        return tags_in(functools.partial(_first_density, model), params, ctx, rows(values, 0))
    return set()


def size_findings(model: Model, params: PyTree, ctx: Context) -> Iterator[Finding]:
    """A compartment whose initial size, as a function gives it, is much changed by rounding."""
    names = getattr(getattr(model.initial, "__self__", None), "rounded_functions", ())
    if not names or is_traced((params, ctx)) or is_traced(sizes := _sizes(model, params, ctx)):
        return
    sizes = jax.device_get(sizes)
    grain = np.spacing(max(np.max(size, initial=0) for size in sizes.values()))
    for name in names:
        # What is left of a population after subtracting its parts may be a few of its last bits.
        with np.errstate(invalid="ignore"):
            is_residue = (sizes[name] <= 2 * grain) & (sizes[name] % (grain / 8) == 0)
        if message := rounding_message(f"{name!r} starts at", sizes[name][~is_residue], _HARMFUL_ROUNDING):
            yield Finding("data", "problem", message)


@unoptimised_jit()
def _sizes(model: Model, params: PyTree, ctx: Context) -> dict[str, Array]:
    return model.initial.__self__.unrounded_sizes(params, ctx)  # type: ignore[attr-defined]
