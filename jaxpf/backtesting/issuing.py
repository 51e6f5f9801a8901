"""Making the forecasts. A filter has seen nothing later than its time, so one pass serves many origins.

Each forecast is summarised at once, and only the summaries are kept.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf import scores
from jaxpf.base.checks import call_traced, has_same_shapes
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision, tuned_jit
from jaxpf.base.records import PyTree, record, row, static
from jaxpf.engine import step as engine
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.exact.kalman import KalmanResult
from jaxpf.exact.solving import LaidOut
from jaxpf.filters.problem import Problem
from jaxpf.statespace.dynamics import advance
from jaxpf.statespace.gaussian import GaussianState
from jaxpf.statespace.observations import draw_like
from jaxpf.tracing.keys import Purpose, Seed, child_seed, root_seed, seed_for


class Issued(NamedTuple):
    """One component's forecast, and its CRPS."""

    mean: Array
    lower: Array
    upper: Array
    crps: Array
    probability: Array
    quantiles: Array


@record
class Query:
    """What is asked of every forecast."""

    level: float
    levels: PyTree
    threshold: float | None
    event: Callable[[PyTree], PyTree] | None = static()
    horizon: int = static()
    num_paths: int = static()
    recursion: Callable[..., PyTree] | None = static()

    @property
    def has_event(self) -> bool:
        """Whether there is an event to give the probability of."""
        return self.event is not None or self.threshold is not None

    def happens(self, ys: PyTree) -> PyTree:
        """Whether each observation along a first axis is an event; all false if there is no event."""
        if self.event is None:
            threshold = jnp.inf if self.threshold is None else self.threshold
            return jax.tree.map(lambda leaf: leaf > threshold, ys)
        flags = call_traced("event", jax.vmap(self.event), ys)
        if not has_same_shapes(flags, ys) or any(leaf.dtype != bool for leaf in jax.tree.leaves(flags)):
            raise TypeError("`event` must give true or false for each component, shaped like an observation.")
        return flags

    def summarise(self, draws: Array, flags: Array, value: Array) -> Issued:
        """What is kept of one component's draws, of which ``flags`` marks the events."""
        ordered = jnp.sort(jnp.moveaxis(draws.astype(float), 0, -1), axis=-1)
        levels = jnp.append(jnp.array([1 - self.level, 1 + self.level]) / 2, self.levels)
        quantiles = ordered[..., jnp.round((self.num_paths - 1) * levels).astype(int)]
        mean = jnp.where(invalid_particles(draws).any(), jnp.nan, ordered.mean(axis=-1))
        crps, probability = scores.crps_of_sorted(value, ordered), flags.mean(axis=0, dtype=float)
        return Issued(mean, quantiles[..., 0], quantiles[..., 1], crps, probability, quantiles[..., 2:])


@tuned_jit()
@full_precision
def issue_all(
    key: Array, problem: Problem, params: PyTree, truth: PyTree, first: Array, query: Query
) -> PyTree:
    """A run's status and failed step, and the forecasts from its row ``first`` up to its timeline's ``stop``.

    Those have axes (row, horizon), and are zeros at the other rows.
    """
    root, count = root_seed(key), query.num_paths
    model, timeline = problem.bootstrap.model, problem.bootstrap.timeline

    def issue(origin: Array, draw: Callable[[Seed], PyTree]) -> PyTree:
        seed = seed_for(root, Purpose.FORECAST, origin + 1)

        def move_on(paths: PyTree, ahead: Array) -> tuple[PyTree, PyTree]:
            index = jnp.minimum(origin + 1 + ahead, problem.length - 1)
            paths = advance(seed_for(seed, Purpose.MOVE, ahead), model, params, timeline, index, paths)
            y, ctx = row((truth, timeline.observations), index)
            observe = partial(draw_like, y, model, params=params, ctx=ctx)
            drawn = assemble(map_particles(observe, seed_for(seed, Purpose.OBSERVE, ahead), count, paths))
            return paths, jax.tree.map(query.summarise, drawn, query.happens(drawn), y)

        def forecast() -> PyTree:
            steps = jnp.arange(query.horizon, dtype=jnp.int32)
            return lax.scan(move_on, draw(child_seed(seed, 0)), steps)[1]

        is_due = (origin >= first) & (True if problem.stop is None else origin < problem.stop)
        return lax.cond(is_due, forecast, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(forecast)))

    if query.recursion is not None:
        result = query.recursion(problem.model, params, LaidOut(problem.values, timeline))
        _require_filtered(result)

        def from_moments(origin: Array) -> PyTree:
            law = row(GaussianState(result.mean, result.covariance), origin)
            return issue(origin, lambda seed: map_without_keys(lambda x: x, law.draw(seed, count)))

        failed = ~jnp.isfinite(result.conditional_log_likelihoods)
        issued = lax.map(from_moments, jnp.arange(problem.length, dtype=jnp.int32))
        return failed.any() * engine.Status.INVALID, failed.argmax(), issued

    def from_particles(before: engine.FilterState, after: engine.FilterState, info: engine.Info) -> PyTree:
        particles, weights = states_of(after.particles), after.weights.scaled
        origin = before.steps_taken
        return issue(origin, lambda seed: take_particles(particles, systematic(seed, weights, count)))

    last, issued = problem.run(root, params, from_particles)
    return last.status, last.failed_step, issued


def _require_filtered(result: object) -> None:
    if not isinstance(result, KalmanResult):
        raise TypeError(
            f"`recursion` must be a Gaussian filter of pf.exact, but gave a {type(result).__name__}."
        )
    if result._is_smoothed:
        raise ValueError("A smoother has seen the future, so it cannot be backtested: use its filter.")
