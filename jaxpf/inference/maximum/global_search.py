"""Iterated filtering from many starts: running it, ranking the ends, and judging the best."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.engine.keys import Purpose, root_seed, seed_for
from jaxpf.inference.checkpoints import Invocation
from jaxpf.inference.long_run import Monitor, run_long
from jaxpf.inference.maximum.fit import Continuation, Estimate, Fit, Searches, make_trace
from jaxpf.inference.maximum.if2 import (
    Iterate,
    IteratedFiltering,
    averaged_iterations,
    final_points,
    make_walk,
)
from jaxpf.inference.maximum.starts import Box, draw_starts, ranking, replicate_at
from jaxpf.inference.maximum.verdict import Verdict, refusal
from jaxpf.inference.target import Target

DEFAULT_COOLING = 0.5
_STARTS_IN_A_BOX = 10
# In log-likelihood: differences smaller than this change no conclusion.
_NEGLIGIBLE = 0.5
_COSTLY = 2.0
_LEAST_JUDGED_ITERATIONS = 20


class Plan(NamedTuple):
    """The options of `mle` that belong to iterated filtering."""

    box: Box | None
    num_starts: int | None
    perturbation: float | Mapping[str, float] | None
    cooling: float | None
    initial_only: Sequence[str] | None
    num_iterations: int | None
    resume: Fit | None
    checkpoint: FilePath | None

    @property
    def given(self) -> list[str]:
        """The names of those that the caller set."""
        return [name for name, value in self._asdict().items() if value is not None]


def run_if2(
    key: Array, target: Target, plan: Plan, monitor: Monitor, held: dict[str, np.ndarray]
) -> tuple[Continuation, bool]:
    """Every search's iterates, and whether Ctrl-C ended them. ``held`` fixes parameters by search."""
    if (kind := target.problem.filter.kind) and not kind.particlewise:
        raise ValueError(
            "Iterated filtering gives each particle its own parameters, so it needs a `kind` that sets "
            "particlewise = True. pf.mle's method='derivative_free' takes any."
        )
    total = require_count(_or(plan.num_iterations, 100), "num_iterations")
    before = _resumed(target, plan) if plan.resume is not None else _fresh(key, target, plan)
    walk = before.walk, before.walk.initial_only
    # These names and shapes are in the checkpoints.
    identity = {"box or starts": before.swarms, "perturbation, cooling or initial_only": walk}
    if held:
        identity = {"values": held, "box or starts": before.starts, "perturbation or cooling": walk}
    earlier = np.int32(len(before.iterates.point))
    job = IteratedFiltering(root_seed(key), target, before.walk, before.swarms, held, earlier)
    run = run_long(job, total, monitor, Invocation(key, target, identity))
    iterates = jax.tree.map(lambda *parts: np.concatenate(parts), before.iterates, run.kept)
    return dataclasses.replace(before, swarms=run.state, iterates=iterates), run.done < total


def search_globally(key: Array, target: Target, plan: Plan, replicates: int, monitor: Monitor) -> Estimate:
    """Run IF2, and take the end with the highest likelihood."""
    root = root_seed(key)
    continuation, interrupted = run_if2(key, target, plan, monitor, {})
    iterates = continuation.iterates
    ends = final_points(iterates.point)
    try:
        values, errors = replicate_at(seed_for(root, Purpose.OBSERVE), target, ends, {}, replicates)
    except KeyboardInterrupt:
        values, errors, interrupted = iterates.log_likelihood[-1], np.full(len(ends), np.nan), True
    if np.isnan(values).all():
        target.refuse_nan(root, continuation.starts[0])

    order = ranking(values)
    paths = Iterate(*(np.swapaxes(field, 0, 1)[order] for field in iterates))
    start, end = (
        target.like_params(target.free_values(points[order])) for points in (continuation.starts, ends)
    )
    searches = Searches(
        start, end, jnp.asarray(values[order]), jnp.asarray(errors[order]), make_trace(target, paths)
    )
    path = Iterate(paths.point[0], paths.log_likelihood[0])
    verdict = _judge(values[order], errors[order], path)

    best = order[0]
    return Estimate(
        "iterated_filtering",
        ends[best],
        values[best],
        errors[best],
        verdict,
        path,
        searches,
        continuation,
        interrupted,
    )


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _fresh(key: Array, target: Target, plan: Plan) -> Continuation:
    count = require_count(_or(plan.num_starts, _STARTS_IN_A_BOX if plan.box else 1), "num_starts")
    starts = draw_starts(root_seed(key), target, plan.box or {}, count)
    walk = make_walk(target, starts, plan.perturbation, _or(plan.cooling, DEFAULT_COOLING), plan.initial_only)
    nothing = Iterate(np.zeros((0, *starts.shape), starts.dtype), np.zeros((0, count), starts.dtype))
    return Continuation(starts, starts[:, None], nothing, walk, target.transform.names)


def _resumed(target: Target, plan: Plan) -> Continuation:
    before = getattr(plan.resume, "_continuation", None)
    if before is None:
        raise ValueError(
            "`resume` takes a pf.Fit made by iterated filtering. Start others from its `params`."
        )
    for name in set(plan.given) - {"resume", "num_iterations", "checkpoint"}:
        raise ValueError(
            f"A resumed search keeps its starts and its cooling: leave out `{name}`, or start a new search "
            "from the fit's `params`."
        )
    if before.names != target.transform.names or before.starts.shape[1] != len(target.start()):
        raise ValueError(
            f"The fit to resume has the free parameters {list(before.names)}: pass the same `free`."
        )
    held = before.swarms.shape[1]
    rows = np.arange(target.num_particles) * held // target.num_particles
    return Continuation(
        before.starts, np.asarray(before.swarms)[:, rows], before.iterates, before.walk, before.names
    )


def _judge(values: np.ndarray, errors: np.ndarray, path: Iterate) -> Verdict:
    """Without the curvature, the evidence is that searches have stopped climbing at the same height."""
    size, trace = path.point.shape[-1], path.log_likelihood
    if not np.isfinite(values[0]):
        return refusal("No search ended at a positive likelihood. pf.particle_filter there says why.", size)
    stretch = averaged_iterations(len(trace))
    late, early = trace[-stretch:], trace[-2 * stretch : -stretch]
    if len(trace) < _LEAST_JUDGED_ITERATIONS or not np.isfinite([early, late]).all():
        return refusal("The search is too short, or its filters fail too often, to tell.", size)
    noise = np.sqrt((late.var(ddof=1) + early.var(ddof=1)) / stretch)
    if (climb := late.mean() - early.mean()) > _NEGLIGIBLE + 3 * noise:
        return refusal(f"The log-likelihood was still rising, by {climb:.1f}. Go on with `resume`.", size)
    if not errors[0] <= 2 * _NEGLIGIBLE:
        return refusal("The log-likelihood is too noisy to compare searches. Use more particles.", size)
    # Large steps can also raise it, by following the data as a state would.
    if (cost := abs(values[0] - late.mean() - late.var() / 2)) > _COSTLY + 3 * np.hypot(noise, errors[0]):
        return refusal(
            f"The perturbations still change the log-likelihood by {cost:.1f}. Go on with `resume`, or lower "
            "`cooling`.",
            size,
        )
    close = int(np.sum(values[0] - values <= _NEGLIGIBLE + 2 * np.minimum(errors, errors[0]) * np.sqrt(2)))
    message = f"{close} of {len(values)} searches ended at the best log-likelihood."
    if close < 2:
        return refusal(f"{message} It takes two to confirm a maximum: raise `num_starts`.", size)
    return refusal(message, size)._replace(converged=True)
