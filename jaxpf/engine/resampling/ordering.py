"""Systematic resampling in the order of the states, so that neighbouring offspring have like parents.

States are ordered along a Hilbert curve. A sort costs a CPU more than all the rest of a step, so
a state of one or two entries is dealt into N narrow cells instead. Each has its particles' total
weight, and is represented by one of them, drawn by weight. That is unbiased too, and its noise is
negligible while the cells are narrow. When they are not, the particles are sorted after all.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, is_float, is_key
from jaxpf.engine.resampling.schemes import systematic, take
from jaxpf.tracing.fusion import materialise, particle_sum
from jaxpf.tracing.keys import Seed, child_seed, threefry
from jaxpf.tracing.platforms import by_platform

# Further entries would get under two bits each of the curve's index.
_MAX_ENTRIES = 8
MAX_CELL_ENTRIES = 2
# Beyond this, a particle's number would leave too little of one word for its place on the curve.
_MAX_PACKED_BITS = 22
# Cells may hold this many times fewer effective particles than there are. Two is usual.
_MAX_CROWDING = 4
_NEIGHBOURS = 4
_SCATTER: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def resample_in_order(seed: Seed, weights: Array, states: PyTree) -> Array:
    """Each offspring's parent. Particle i has N W_i offspring on average, as in any scheme."""
    entries = state_entries(states)[:_MAX_ENTRIES]
    if 1 <= len(entries) <= MAX_CELL_ENTRIES and len(weights) <= 2**_MAX_PACKED_BITS:
        by_cells = functools.partial(_by_cells, child_seed(seed, 0))
        # An accelerator sorts quickly, and its scattered sums are not deterministic.
        line = by_platform(weights, *entries, cpu=by_cells, accelerator=_by_sorting)
    else:
        line = _by_sorting(weights, *entries)
    masses, order = materialise(line)
    return materialise(take(order, systematic(child_seed(seed, 1), masses, len(weights))))


@jax.custom_jvp
def pool_derivatives(offspring: PyTree) -> PyTree:
    """The identity, whose derivative is averaged over neighbouring offspring.

    A particle's derivative sums up its whole ancestry, so resampling at every step would make the score
    ever noisier. Neighbours on a line have all but the same future, so they can share theirs. That
    keeps the score consistent, but no second derivative, and no derivative of a smoothed estimate.
    """
    return offspring


@pool_derivatives.defjvp
def _average_neighbours(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    def average(tangent: Array) -> Array:
        if not is_float(tangent):
            return tangent
        covered = len(tangent) - len(tangent) % _NEIGHBOURS
        means = tangent[:covered].reshape(-1, _NEIGHBOURS, *tangent.shape[1:]).mean(axis=1)
        return jnp.concatenate([jnp.repeat(means, _NEIGHBOURS, axis=0), tangent[covered:]])

    return primals[0], jax.tree.map(average, tangents[0])


def state_entries(states: PyTree) -> list[Array]:
    """The particles' numbers, as one vector an entry."""
    numeric = (leaf for leaf in jax.tree.leaves(states) if not is_key(leaf))
    return [entry for leaf in numeric for entry in lax.stop_gradient(leaf).reshape(len(leaf), -1).T]


def _place(entry: Array, weights: Array) -> Array:
    """A number from 0 to 1 that rises with the entry. Its tails are long, to keep outliers apart."""
    # A dead particle may hold anything, NaN included.
    values = jnp.where((weights > 0) & jnp.isfinite(entry), entry, 0).astype(float)
    total = particle_sum(weights)
    offsets = values - particle_sum(weights * values) / total
    spread = 2 * particle_sum(weights * jnp.abs(offsets)) / total
    return jnp.nan_to_num(0.5 + 0.5 * offsets / (spread + jnp.abs(offsets)), nan=0.5)


def _cell(place: Array, count: int) -> Array:
    return jnp.clip((place * count).astype(jnp.int32), 0, count - 1)


def _along_curve(weights: Array, entries: Sequence[Array], depth: int) -> Array:
    """Each particle's index on a Hilbert curve through a grid of 2^depth cells a side."""
    cells = [_cell(_place(entry, weights), 2**depth) for entry in entries]
    return hilbert_index(cells, depth) if cells else jnp.zeros(len(weights), jnp.int32)


def _by_sorting(weights: Array, *entries: Array) -> tuple[Array, Array]:
    """The particles' weights and numbers, in order."""
    number_bits = (len(weights) - 1).bit_length()
    bits = 32 - number_bits if number_bits <= _MAX_PACKED_BITS else 32
    if len(entries) == 1 and is_float(entries[0]):
        # The value's own bits, with the negative numbers turned round: no two modes are too far apart.
        word = lax.bitcast_convert_type(entries[0].astype(jnp.float32), jnp.uint32)
        order = _argsort(jnp.where(word >> 31, ~word, word | jnp.uint32(2**31)), 32)
    else:
        depth = min(bits // max(len(entries), 1), 24)
        order = _argsort(_along_curve(weights, entries, depth).astype(jnp.uint32), bits)
    return take(weights, order), order


def _argsort(words: Array, bits: int) -> Array:
    """The order of words of so many bits."""

    def at_once(words: Array) -> Array:
        return lax.sort((words, jnp.arange(len(words), dtype=jnp.int32)), num_keys=1)[1]

    if (len(words) - 1).bit_length() > _MAX_PACKED_BITS:
        return at_once(words)
    return by_platform(words, cpu=functools.partial(_argsort_by_digits, bits), accelerator=at_once)


def _argsort_by_digits(bits: int, words: Array) -> Array:
    """A CPU sorts one array several times faster than two.

    So each word's position is packed below as many of its digits as fit, the lowest first.
    """
    positions = jnp.arange(len(words), dtype=jnp.uint32)
    spare = (len(words) - 1).bit_length()
    order = positions
    for shift in range(0, bits, 32 - spare):
        packed = ((take(words, order) if shift else words) >> shift << spare) | positions
        moved = lax.sort(packed) & jnp.uint32(2**spare - 1)
        order = take(order, moved) if shift else moved
    return order.astype(jnp.int32)


def _by_cells(seed: Seed, weights: Array, *entries: Array) -> tuple[Array, Array]:
    """The cells' weights, and the numbers of the particles that represent them."""
    size = len(weights)
    numbers = jnp.arange(size, dtype=jnp.int32)
    bits = materialise(threefry(materialise(seed), numbers.astype(jnp.uint32), jnp.uint32(0))[0])
    waits = -jnp.log(((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23)
    # The fastest in an exponential race is drawn by weight. Complex numbers compare by their real
    # parts first, so one scatter finds the winner's number.
    runners = lax.complex(materialise(weights.astype(jnp.float32) / waits), numbers.astype(jnp.float32))
    depth = size.bit_length() // 2 + 2
    on_line = len(entries) == 1
    place = _place(entries[0], weights) if on_line else _along_curve(weights, entries, depth) / 4**depth
    cells = materialise(_cell(place, size))
    winners = jnp.zeros(size, jnp.complex64).at[cells].max(runners, **_SCATTER).imag.astype(jnp.int32)
    masses = jnp.zeros_like(weights).at[cells].add(weights, **_SCATTER)
    # On a line the cells are so narrow that far fewer would do.
    allowed = max(_MAX_CROWDING, size**0.5 / _MAX_CROWDING * on_line)
    crowded = particle_sum(masses**2) > allowed * particle_sum(weights**2)
    # Under vmap a cond would always sort, where this loop does so only if some filter needs it.
    return lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.array(False), _by_sorting(weights, *entries)),
        (crowded, (masses, winners)),
    )[1]


def hilbert_index(cells: list[Array], bits: int) -> Array:
    """How far along a Hilbert curve each point of a grid lies, by Skilling's (2004) transform."""
    if len(cells) == 1:
        return cells[0]
    axes = list(cells)
    for level, axis in itertools.product(range(bits - 1, 0, -1), range(len(axes))):
        below = 2**level - 1
        is_upper = (axes[axis] >> level) & 1 == 1
        swapped = jnp.where(is_upper, 0, (axes[0] ^ axes[axis]) & below)
        axes[axis] ^= swapped
        axes[0] ^= jnp.where(is_upper, below, swapped)
    index = jnp.zeros_like(axes[0])
    for level, entry in itertools.product(reversed(range(bits)), axes):
        index = (index << 1) | ((entry >> level) & 1)
    # The interleaved bits are the index's Gray code.
    for shift in (1, 2, 4, 8, 16):
        index ^= lax.shift_right_logical(index, jnp.int32(shift))
    return index
