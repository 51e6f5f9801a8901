"""The conditional filter: one particle follows a given path, and a new path is drawn from the swarm.

That leaves the smoothing law invariant for any number of particles (Andrieu, Doucet and
Holenstein 2010). Backward sampling lets the new path leave the old one at every time, so that
few particles are enough (Whiteley 2010).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.columns import assemble, disassemble
from jaxpf.base.records import PyTree, record, row
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.step import Status
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.smoothing.ffbs import exact_backward, generation, trace_back
from jaxpf.statespace.dynamics import LastStep, advance, reset_accumulators
from jaxpf.statespace.observations import any_observed, density_or_zero, stand_ins


class Path(NamedTuple):
    """The state at ``t0``, and those at the observations."""

    initial: PyTree
    states: PyTree


@record
class _Conditional(Bootstrap):
    path: Path
    has_path: Array

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        return Start(self._pinned(super().start(seed, params, num_particles).particles, self.path.initial))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        y, index = inputs
        particles = advance(seed, self.model, params, self.timeline, index, particles)
        particles = self._pinned(particles, row(self.path.states, index))
        return Move(particles, self.weigh(particles, params, inputs), any_observed(y))

    def _pinned(self, particles: PyTree, x: PyTree) -> PyTree:
        def pin(leaf: Array, value: Array) -> Array:
            first = (jnp.arange(len(leaf)) == 0) & self.has_path
            return jnp.where(jnp.expand_dims(first, range(1, leaf.ndim)), value, leaf)

        return jax.tree.map(pin, particles, disassemble(jax.tree.map(lambda leaf: leaf[None], x), particles))


def blank_path(problem: Any, params: PyTree) -> Path:
    """Zeros shaped like a path."""
    x = jax.eval_shape(lambda: problem.model.initial(jax.random.key(0), params, problem.timeline.start))
    return Path(
        *(
            jax.tree.map(lambda leaf, n=n: jnp.zeros((*n, *leaf.shape), leaf.dtype), x)
            for n in ((), (problem.length,))
        )
    )


def next_path(root: Seed, problem: Any, params: PyTree, path: Path, has_path: Array) -> tuple[Path, Array]:
    """A new path, and the `Status` of drawing it. Without ``has_path``, the old one is ignored."""
    model = _Conditional(problem.model, problem.timeline, stand_ins(problem.values), path, has_path)
    settings = dataclasses.replace(
        problem.settings, pinned=True, resampling="multinomial", schedule="always", ess_threshold=1.0
    )
    inputs = problem.values, problem.timeline.observations.index
    last, _, generations = follow(root, model, inputs, params, settings, Forgetful(generation))
    reparent = exact_backward(problem.model, params, problem.timeline)
    traced = trace_back(seed_for(root, Purpose.SMOOTH), generations, last, 1, reparent)
    initial, states = (
        jax.tree.map(lambda leaf: leaf[0], traced.initial),
        jax.tree.map(lambda leaf: leaf[:, 0], traced.states),
    )
    status = jnp.where(traced.invalid.any() & (last.status == Status.OK), Status.INVALID, last.status)
    return assemble(Path(initial, states)), status


def path_log_density(problem: Any, params: PyTree, path: Path, with_initial: bool) -> Array:
    """The joint log density of a path and the data."""
    model, timeline = problem.model, problem.timeline
    earlier = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), *path)

    def term(y: PyTree, ctx: Any, x: PyTree, before: PyTree) -> Array:
        last, swarm = LastStep(model, params, timeline, ctx.index), jax.tree.map(lambda leaf: leaf[None], x)
        moved = jnp.where(last.taken, last.log_density(x, reset_accumulators(timeline, ctx.index, before)), 0)
        return moved + density_or_zero(model, y, stand_ins(problem.values), swarm, params, ctx)(x)

    total = jax.vmap(term)(problem.values, timeline.observations, path.states, earlier).sum()
    return total + (model.log_initial(path.initial, params, timeline.start) if with_initial else 0)
