"""Resampling schemes: from weights to sorted ancestor indices.

Every scheme gives particle i M W_i offspring on average, and they differ in the variance of that number
(Chopin and Papaspiliopoulos 2020). Each lays a random pattern of M points on the line of `offspring`, counts
the points below each particle's end, and expands those counts into ancestors. No point is sorted or stored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree
from jaxpf.engine.resampling.offspring import Position, cumulative_offspring, end_positions
from jaxpf.engine.resampling.prefix_sums import count_up_to, counting_type, prefix_counts, scan_particles
from jaxpf.tracing.flat.axes import entry_by_entry
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import Seed, child_seed, particle_keys, threefry
from jaxpf.tracing.platforms import by_platform

Scheme: TypeAlias = Callable[[Seed, Array, int], Array]
Expansion: TypeAlias = Callable[[Array, int], Array]

_RESIDUAL_GRID = 256


def ancestors_by_search(cumulative: Array, num_offspring: int) -> Array:
    """Each offspring's parent, by a binary search of the cumulative counts."""
    offspring = jnp.arange(num_offspring, dtype=jnp.int32)
    # Each level of the search reads the counts, and must not work them out again.
    cumulative = lax.optimization_barrier(materialise(cumulative))

    def search(method: str) -> Array:
        return jnp.searchsorted(cumulative, offspring, side="right", method=method).astype(jnp.int32)

    # The forms that JAX recommends for each.
    return by_platform(
        cpu=partial(search, "scan"), accelerator=partial(search, "scan_unrolled"), tpu=partial(search, "sort")
    )


def ancestors_by_counting(cumulative: Array, num_offspring: int) -> Array:
    """Each offspring's parent, in linear time: offspring k's is the number of counts up to k."""
    return count_up_to(cumulative, num_offspring)


def ancestors_by_scatter(cumulative: Array, num_offspring: int) -> Array:
    """Each parent writes its number at its first offspring, and a running maximum spreads it."""
    parents = jnp.arange(len(cumulative), dtype=jnp.int32)
    firsts = jnp.pad(cumulative[:-1], (1, 0))
    # The childless write beyond the end, each to a place of its own. So no write need be atomic.
    places = jnp.where(cumulative > firsts, firsts, num_offspring + parents)
    marks = jnp.zeros(num_offspring, jnp.int32).at[places]
    options: dict[str, Any] = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
    return scan_particles(lax.max, marks.set(parents, **options))


def ancestors_for_device(cumulative: Array, num_offspring: int) -> Array:
    """The parents by counting on a CPU, and by a scatter on a GPU. A TPU scatters slowly, so it searches."""
    counting, scatter, search = (
        partial(form, num_offspring=num_offspring)
        for form in (ancestors_by_counting, ancestors_by_scatter, ancestors_by_search)
    )
    return by_platform(cumulative, cpu=counting, accelerator=scatter, tpu=search)


def one_uniform(seed: Seed) -> Array:
    """The offset of a systematic pattern."""
    return materialise(jax.random.uniform(particle_keys(seed, 0), dtype=jnp.float32))


def systematic_offspring(uniform: Array, weights: Array, num_offspring: int | Array) -> Array:
    """Cumulative counts for the points ``uniform + (0, 1, 2, ...)``, with ``uniform`` in [0, 1)."""
    return cumulative_offspring(
        weights, num_offspring, lambda whole, fraction: whole + (fraction > uniform).astype(jnp.int32)
    )


def systematic(
    seed: Seed, weights: Array, num_offspring: int, expand: Expansion = ancestors_for_device
) -> Array:
    """Systematic resampling: particle i gets M W_i offspring, rounded up or down."""
    return expand(systematic_offspring(one_uniform(seed), weights, num_offspring), num_offspring)


def stratified(seed: Seed, weights: Array, num_offspring: int) -> Array:
    """Stratified resampling: one independent point in each unit of the line."""

    def points_below(whole: Array, fraction: Array) -> Array:
        return whole + (fraction > uniforms(seed, whole, 0)[0]).astype(jnp.int32)

    return ancestors_for_device(cumulative_offspring(weights, num_offspring, points_below), num_offspring)


def multinomial(seed: Seed, weights: Array, num_offspring: int) -> Array:
    """Multinomial resampling: independent draws, in sorted order."""
    ends = end_positions(weights, num_offspring)
    cumulative = independent_points_below(seed, ends, num_offspring, num_offspring)
    return ancestors_for_device(cumulative, num_offspring)


def residual(seed: Seed, weights: Array, num_offspring: int) -> Array:
    """Residual resampling: floor(M W_i) offspring for certain, and multinomial draws for the rest."""
    whole, fraction = end_positions(weights, num_offspring)
    # Rounded to a grid, at random and so without bias, a length of 0.9999999 has the floor 1.
    scaled = fraction * _RESIDUAL_GRID
    dither = uniforms(child_seed(seed, 0), jnp.int32(0), 0)[0]
    ticks = jnp.floor(scaled).astype(jnp.int32) + (scaled - jnp.floor(scaled) > dither).astype(jnp.int32)
    whole, ticks = materialise((whole + ticks // _RESIDUAL_GRID, ticks % _RESIDUAL_GRID))
    # Laid end to end, the lengths' fractional parts pass a whole number wherever the ticks wrap.
    wraps = prefix_counts((ticks < jnp.pad(ticks[:-1], (1, 0))).astype(counting_type(len(weights))))
    leftovers = wraps, ticks.astype(jnp.float32) / _RESIDUAL_GRID
    drawn = independent_points_below(child_seed(seed, 1), leftovers, wraps[-1], num_offspring)
    return ancestors_for_device(whole - wraps + drawn, num_offspring)


def conditional(seed: Seed, weights: Array, num_offspring: int) -> Array:
    """Multinomial resampling, given that the first particle's first offspring survives."""
    return jnp.pad(multinomial(seed, weights, num_offspring - 1), (1, 0))


def unsorted_draws(seed: Seed, weights: Array, count: int) -> Array:
    """Indices in random order, each drawn by weight. They are nearly independent, and cheap."""
    pool = systematic(child_seed(seed, 0), weights, max(count, len(weights)))
    return take(pool, uniform_indices(child_seed(seed, 1), count, len(pool)))


SCHEMES: dict[str, Scheme] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
    "systematic_search": partial(systematic, expand=ancestors_by_search),
    "systematic_counting": partial(systematic, expand=ancestors_by_counting),
}


def take(values: Array, ancestors: Array) -> Array:
    """The rows of ``values`` at indices known to be in range."""
    return values.at[ancestors].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_particles(particles: PyTree, ancestors: Array) -> PyTree:
    """The particles at those indices."""

    def of_leaf(leaf: Array) -> Array:
        if (entries := entry_by_entry(leaf)) is None:
            return materialise(take(leaf, ancestors))
        taken = materialise(jax.vmap(take, (0, None))(entries, ancestors))
        return taken.T.reshape(len(ancestors), *leaf.shape[1:])

    return jax.tree.map(of_leaf, particles)


def uniforms(seed: Seed, cells: Array, number: Array | int) -> tuple[Array, Array]:
    """Two uniforms in [0, 1) that depend on the cell and the number alone."""
    first, second = threefry(seed, cells.astype(jnp.uint32), jnp.asarray(number, jnp.uint32))
    return _as_uniform(first), _as_uniform(second)


def uniform_indices(seed: Seed, count: int, limit: Array | int) -> Array:
    """Independent integers below ``limit``. Each takes 64 bits, since 32 favour some of millions."""
    high, low = threefry(seed, jnp.arange(count, dtype=jnp.uint32), jnp.uint32(0))
    span = jnp.full(count, limit, jnp.uint32)
    middle = high * span
    carry = middle + lax.mulhi(low, span) < middle
    return materialise((lax.mulhi(high, span) + carry.astype(jnp.uint32)).astype(jnp.int32))


def independent_points_below(seed: Seed, positions: Position, count: Array | int, most: int) -> Array:
    """How many of ``count`` independent points on [0, count) lie below each position.

    The points are dealt to unit cells, about one to each. A position then has all those of
    earlier cells below it, and is compared with the few in its own.
    """
    whole, fraction = positions
    cells = jnp.where(jnp.arange(most) < count, uniform_indices(child_seed(seed, 0), most, count), most)
    through = count_up_to(cells, most)
    before = materialise(jnp.where(whole > 0, through[jnp.maximum(whole - 1, 0)], 0))
    within = materialise(through[jnp.minimum(whole, most - 1)] - before)
    places = materialise(child_seed(seed, 1))

    def compare_pair(pair: Array, below: Array) -> Array:
        for slot, place in enumerate(uniforms(places, whole, pair)):
            below += ((2 * pair + slot < within) & (place < fraction)).astype(below.dtype)
        return below

    return lax.fori_loop(jnp.int32(0), (within.max() + 1) // 2, compare_pair, before)


def _as_uniform(bits: Array) -> Array:
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
