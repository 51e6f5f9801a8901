"""Forward filtering, backward sampling (FFBS), and genealogy tracing: paths from a filter's history.

Genealogy tracing follows each particle's parents. It needs nothing of the model, but few lines
of descent go far back. FFBS draws each parent afresh, in proportion to W_t^i p(x_t+1 | x_t^i)
(Godsill, Doucet and West 2004). An exact draw costs a transition density for every particle. A
Metropolis step whose proposal is drawn by weight costs just one (Bunch and Godsill 2013).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.invalid import highest
from jaxpf.engine.resampling.schemes import take, take_particles, uniforms, unsorted_draws
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.filters.options import Filter, refuse
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import Seed, child_seed, particle_keys
from jaxpf.tracing.loops import repeat


class Generation(NamedTuple):
    """One step's weighted particles, and which of them those of the next step came from."""

    particles: PyTree
    weights: Array
    children_from: Array


def generation(before: FilterState, after: FilterState, info: Info) -> Generation:
    """What to save of a step. The first holds the particles at ``t0``, and the last ones are left out."""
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
    seed: Seed, generations: Generation, last: FilterState, count: int, reparent: Reparent | None
) -> Traced:
    """Draw ``count`` paths. Without ``reparent``, this is genealogy tracing."""
    length = len(generations.weights)
    positions = unsorted_draws(child_seed(seed, length), lax.stop_gradient(last.weights.scaled), count)

    def step_back(later: tuple[PyTree, Array], inputs: tuple[Array, Generation]) -> tuple[PyTree, PyTree]:
        states, positions = later
        index, earlier = inputs
        parents = materialise(take(earlier.children_from, positions))
        invalid = jnp.array(False)
        if reparent is not None:
            parents, invalid = reparent(child_seed(seed, index), index, earlier, states, parents)
        return (take_particles(earlier.particles, parents), parents), (states, positions, invalid)

    start = take_particles(states_of(last.particles), positions), positions
    indices = jnp.arange(length, dtype=jnp.int32)
    (initial, _), saved = lax.scan(step_back, start, (indices, generations), reverse=True)
    return Traced(initial, *saved)


def metropolis_backward(bootstrap: Bootstrap, params: PyTree, num_steps: int, trusted: Array) -> Reparent:
    """Backward sampling, by Metropolis steps from each path's parent, if the density is trusted."""
    timeline = bootstrap.timeline

    def reparent(seed: Seed, index: Array, earlier: Generation, states: PyTree, parents: Array) -> PyTree:
        last = LastStep(bootstrap.model, params, timeline, index)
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
            accepted = trusted & last.taken & (uniforms(tests, paths, 0)[0] < jnp.exp(proposed - current))
            invalid |= ~(proposed < jnp.inf).all()
            return jnp.where(accepted, candidates, parents), jnp.where(accepted, proposed, current), invalid

        own = log_densities(parents)
        parents, _, invalid = repeat(try_another, (parents, own, ~jnp.isfinite(own).all()), num_steps)
        return materialise(parents), invalid & last.taken & trusted

    return reparent


def exact_backward(bootstrap: Bootstrap, params: PyTree) -> Reparent:
    """Backward sampling of one path, among all the particles. The state at ``t0`` stays with its child."""

    def reparent(seed: Seed, index: Array, earlier: Generation, states: PyTree, parents: Array) -> PyTree:
        last = LastStep(bootstrap.model, params, bootstrap.timeline, index)
        x = assemble(rows(states, 0))
        origins = reset_accumulators(bootstrap.timeline, index, earlier.particles)
        densities = map_without_keys(lambda origin: last.log_density(x, origin), origins)
        scores = jnp.where(earlier.weights > 0, jnp.log(earlier.weights) + densities, -jnp.inf)
        drawn = jax.random.categorical(particle_keys(seed, 0), scores).astype(parents.dtype)
        active = last.taken & (index > 0)
        return jnp.where(active, drawn, parents), active & ~jnp.isfinite(highest(scores))

    return reparent


def require_true_parents(filter: Filter, caller: str) -> None:
    """Refuse the filters whose stored particles do not make paths."""
    mixing = ["kind"] if filter.kind and not filter.kind.particlewise else []
    reason = f"{caller} needs each particle's stored parent to be the state that it came from"
    refuse(filter, ["move", "rao_blackwellised", *mixing], reason)


def count_distinct(positions: Array, num_particles: int) -> Array:
    """How many different particles are among these positions, which may be in any order."""
    return jnp.zeros(num_particles, bool).at[positions].set(True).sum(dtype=jnp.int32)
