"""Random points on the resampling line, counted without being sorted or stored."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.keys import Seed, child_seed, threefry
from jaxpf.engine.resampling.offspring import Position
from jaxpf.engine.resampling.prefix_sums import count_up_to
from jaxpf.tracing.fusion import materialise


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
    return materialise((lax.mulhi(high, span) + carry).astype(jnp.int32))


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
            below += (2 * pair + slot < within) & (place < fraction)
        return below

    return lax.fori_loop(jnp.int32(0), (within.max() + 1) // 2, compare_pair, before)


def _as_uniform(bits: Array) -> Array:
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
