"""Drawing whole paths from a filter's stored swarms, from the last observation backwards.

Following each particle's parents needs nothing of the model, but few lines of descent go far
back. Backward sampling lets a path change to another parent, by a Metropolis step whose
proposal is drawn by weight (Bunch and Godsill 2013). That costs one transition density a path,
where an exact draw would cost one for every particle.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree
from jaxpf.engine.keys import Seed, child_seed, particle_keys
from jaxpf.engine.resampling.points import uniforms
from jaxpf.engine.resampling.schemes import take, take_particles, unsorted_draws
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import Info, SwarmState
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.options import Filter, refuse
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.statespace.model import Model
from jaxpf.statespace.timeline import Timeline
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.loops import repeat


class Generation(NamedTuple):
    """A weighted swarm, and where in it the particles of the next one came from."""

    particles: PyTree
    weights: Array
    children_from: Array


def generation(before: SwarmState, after: SwarmState, info: Info) -> Generation:
    """What to save of a step. The first is the swarm at ``t0``, and the last swarm is not among them."""
    return Generation(states_of(before.particles), before.weights.scaled, info.selection.ancestors)


# (seed, index, generation, the paths' next states, their parents) -> (new parents, any invalid density)
Reparent: TypeAlias = Callable[[Seed, Array, Generation, PyTree, Array], tuple[Array, Array]]


class Traced(NamedTuple):
    """Paths with axes (time, path), at the observations' times, and their states at ``t0``."""

    initial: PyTree
    states: PyTree
    positions: Array
    invalid: Array
    """Where the transition's density from the previous state was unusable."""


def trace_back(
    seed: Seed, generations: Generation, last: SwarmState, count: int, reparent: Reparent | None
) -> Traced:
    """Draw ``count`` paths. Without ``reparent``, they are ancestral."""
    length = len(generations.weights)
    positions = unsorted_draws(child_seed(seed, length), lax.stop_gradient(last.weights.scaled), count)

    def step_back(later: tuple[PyTree, Array], inputs: tuple[Array, Generation]) -> tuple[PyTree, PyTree]:
        (states, positions), (index, earlier) = later, inputs
        parents, invalid = materialise(take(earlier.children_from, positions)), jnp.array(False)
        if reparent is not None:
            parents, invalid = reparent(child_seed(seed, index), index, earlier, states, parents)
        return (take_particles(earlier.particles, parents), parents), (states, positions, invalid)

    start = take_particles(states_of(last.particles), positions), positions
    (initial, _), saved = lax.scan(
        step_back, start, (jnp.arange(length, dtype=jnp.int32), generations), reverse=True
    )
    return Traced(initial, *saved)


def metropolis(model: Model, params: PyTree, timeline: Timeline, num_steps: int) -> Reparent:
    """Backward sampling, by so many Metropolis steps from each path's own parent."""

    def reparent(seed: Seed, index: Array, earlier: Generation, states: PyTree, parents: Array) -> PyTree:
        last = LastStep(model, params, timeline, index)
        earlier, states = lax.stop_gradient((earlier, states))
        paths = jnp.arange(len(parents), dtype=jnp.int32)

        def log_densities(candidates: Array) -> Array:
            origins = reset_accumulators(timeline, index, take_particles(earlier.particles, candidates))
            return materialise(map_without_keys(last.log_density, states, origins))

        def try_another(number: Array, chain: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            parents, current, invalid = chain
            draws, tests = materialise((child_seed(seed, 2 * number), child_seed(seed, 2 * number + 1)))
            candidates = materialise(unsorted_draws(draws, earlier.weights, len(paths)))
            proposed = log_densities(candidates)
            accepted = last.taken & (uniforms(tests, paths, 0)[0] < jnp.exp(proposed - current))
            invalid |= ~(proposed < jnp.inf).all()
            return jnp.where(accepted, candidates, parents), jnp.where(accepted, proposed, current), invalid

        own = log_densities(parents)
        parents, _, invalid = repeat(try_another, (parents, own, ~jnp.isfinite(own).all()), num_steps)
        return materialise(parents), invalid & last.taken

    return reparent


def exact_backward(model: Model, params: PyTree, timeline: Timeline) -> Reparent:
    """Backward sampling of one path, among all the particles. The state at ``t0`` stays with its child."""

    def reparent(seed: Seed, index: Array, earlier: Generation, states: PyTree, parents: Array) -> PyTree:
        last, x = (
            LastStep(model, params, timeline, index),
            assemble(jax.tree.map(lambda leaf: leaf[0], states)),
        )
        origins = reset_accumulators(timeline, index, earlier.particles)
        densities = map_without_keys(lambda origin: last.log_density(x, origin), origins)
        scores = jnp.where(earlier.weights > 0, jnp.log(earlier.weights) + densities, -jnp.inf)
        drawn = jax.random.categorical(particle_keys(seed, 0), scores).astype(parents.dtype)
        active = last.taken & (index > 0)
        return jnp.where(active, drawn, parents), active & ~jnp.isfinite(scores.max())

    return reparent


def require_true_parents(filter: Filter, caller: str) -> None:
    """Refuse the filters whose stored swarms do not make paths."""
    mixing = ["kind"] if filter.kind and not filter.kind.particlewise else []
    reason = f"{caller} needs each particle's stored parent to be the state that it came from"
    refuse(filter, ["move", "rao_blackwellised", *mixing], reason)


def count_distinct(positions: Array, num_particles: int) -> Array:
    """How many particles of each swarm the paths pass through."""
    return lax.map(
        lambda used: jnp.zeros(num_particles, bool).at[used].set(True).sum(dtype=jnp.int32), positions
    )
