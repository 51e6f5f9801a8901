"""Cumulative offspring counts that stay right in float32.

Resampling lays the particles end to end on a line of length M, particle i taking M W_i of
it, and gives each one offspring for every point of a random pattern that falls in its part.
Near 30 million, float32 numbers are 2 apart, so a float32 position is of no use. Here blocks
of 32 particles are placed with 64 bits, and each particle relative to its block.

Whatever the weights, the counts never decrease, end at exactly M, and do not move at a
particle of weight zero. A particle's length is within ``1e-6 M B + 2e-9 M`` of M W_i, where
B is the total weight of its block.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.records import choose
from jaxpf.engine.resampling.prefix_sums import (
    BLOCK,
    EXACT_LIMIT,
    prefix_within_blocks,
    running_sums,
    scan_totals,
    to_blocks,
)
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import along_rows, by_platform

# A whole part, and a fraction in [0, 1).
Position: TypeAlias = tuple[Array, Array]
# The number of the pattern's points below a position.
PointsBelow: TypeAlias = Callable[[Array, Array], Array]

_BELOW_ONE = 1 - 2.0**-24
_SMALLEST_BLOCK = 1e-30
# A float32 normaliser misses by some offspring. So the line is laid out this much too short, and stretched.
_SHORTFALL = 2.0**-12


def cumulative_offspring(weights: Array, num_offspring: int | Array, points_below: PointsBelow) -> Array:
    """For each particle, the number of offspring of it and of all before it.

    ``weights`` need not be normalised, but the largest should be near 1.
    """
    boundaries, inside, closes_block = _lay_out(weights, num_offspring)
    counts = points_below(*boundaries)[1:, None]
    cumulative = jnp.where(closes_block, counts, jnp.minimum(points_below(*inside), counts))
    return materialise(cumulative).reshape(-1)[: weights.shape[0]]


def end_positions(weights: Array, num_offspring: int) -> Position:
    """Where each particle's part of the line ends, for patterns that need more than a count."""
    boundaries, (whole, fraction), closes_block = _lay_out(weights, num_offspring)
    end_whole, end_fraction = (part[1:, None] for part in boundaries)
    at_end = closes_block | (whole > end_whole) | ((whole == end_whole) & (fraction > end_fraction))
    whole, fraction = materialise(choose(at_end, (end_whole, end_fraction), (whole, fraction)))
    return whole.reshape(-1)[: len(weights)], fraction.reshape(-1)[: len(weights)]


def _lay_out(weights: Array, num_offspring: int | Array) -> tuple[Position, Position, Array]:
    """The blocks' boundaries, the particles' ends, and which particles end where their block does."""
    blocks = to_blocks(weights.astype(jnp.float32))
    masses = blocks.sum(axis=1)
    line = jnp.pad(masses, (1, 0)), jnp.asarray(num_offspring, jnp.int32)[None]
    dtypes = jnp.int32, jnp.float32
    ends = along_rows(*line, cpu=_ends_in_float64, accelerator=_ends_in_fixed_point, dtypes=dtypes)
    whole, fraction = materialise(ends)
    lengths = jnp.diff(whole).astype(jnp.float32) + jnp.diff(fraction)

    # Rounding adds at most one a particle, so a row of shares still sums exactly.
    scale = (EXACT_LIMIT - 2 * BLOCK) / jnp.maximum(masses, _SMALLEST_BLOCK)
    shares = prefix_within_blocks(jnp.rint(blocks * scale[:, None]))
    totals = shares[:, -1:]
    # A division for each block saves a CPU time, and would cost an accelerator a kernel.
    offset = fraction[:-1, None] + by_platform(
        shares,
        lengths[:, None],
        jnp.maximum(totals, 1),
        cpu=lambda shares, lengths, totals: shares * (lengths / totals),
        accelerator=lambda shares, lengths, totals: shares * lengths / totals,
    )
    passed = jnp.floor(offset)
    return (whole, fraction), (whole[:-1, None] + passed.astype(jnp.int32), offset - passed), shares == totals


def _ends_in_float64(masses: Array, num_offspring: Array) -> Position:
    """Where each block ends."""
    sums = running_sums(masses.astype(jnp.float64))
    total, count = sums[..., -1:], jnp.asarray(num_offspring, sums.dtype)
    ends = jnp.where(sums == total, count, jnp.minimum(sums * (count / total), count))
    whole = jnp.floor(ends)
    return whole.astype(jnp.int32), jnp.minimum(ends - whole, _BELOW_ONE).astype(jnp.float32)


def _ends_in_fixed_point(masses: Array, num_offspring: Array) -> Position:
    """Where each block ends, from 64-bit integers, whose sums are exact in any order."""
    # Every kernel that turns these into integers must start from the same numbers.
    masses, mass = lax.optimization_barrier((masses, masses.sum(axis=-1, keepdims=True)))
    scale = num_offspring.astype(jnp.float32) * np.float32(2**32 * (1 - _SHORTFALL)) / mass
    sums = scan_totals(lax.add, (masses * scale).astype(jnp.int64))
    total, end = sums[..., -1:], num_offspring.astype(jnp.int64) << 32
    # Stretching adds a small amount that never falls, so float32 does for it.
    stretch = (end - total).astype(jnp.float32) / total.astype(jnp.float32)
    stretched = sums + (sums.astype(jnp.float32) * stretch).astype(jnp.int64)
    ends = lax.select(sums == total, jnp.broadcast_to(end, sums.shape), jnp.minimum(stretched, end))
    fraction = (ends >> 8 & 2**24 - 1).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)
    return (ends >> 32).astype(jnp.int32), fraction
