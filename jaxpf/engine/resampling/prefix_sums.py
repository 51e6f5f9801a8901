"""Exact prefix sums.

An accelerator takes the scans of `wide_scans`. On a CPU a product with a triangular matrix is faster.
Floating-point sums need not be monotone, so that product only ever adds whole numbers that
float32 holds exactly: the order of addition then cannot matter.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine.resampling.wide_scans import scan_particles
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import along_rows, by_platform

BLOCK = 32
EXACT_LIMIT = 2**24
_DROPPING: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def to_blocks(values: Array) -> Array:
    """A vector as rows of ``BLOCK``, padded with zeros."""
    spare = -len(values) % BLOCK
    return (materialise(jnp.pad(values, (0, spare))) if spare else values).reshape(-1, BLOCK)


def prefix_within_blocks(blocks: Array) -> Array:
    """Prefix sums along rows of whole float32 numbers, each row totalling at most 2^24."""
    triangle = np.triu(np.ones((BLOCK, BLOCK), np.float32))

    def by_halves(rows: Array) -> Array:
        # Stored, since each of its readers would else scan the rows again.
        halves = lax.optimization_barrier(scan_particles(lax.add, rows.reshape(len(rows), 2, -1)))
        return (halves + jnp.pad(halves[:, :1, -1:], [(0, 0), (1, 0), (0, 0)])).reshape(rows.shape)

    return by_platform(
        blocks,
        cpu=lambda rows: jnp.matmul(rows, triangle, precision=lax.Precision.HIGHEST),
        accelerator=by_halves,
    )


def running_sums(values: Array) -> Array:
    """Prefix sums along the last axis, one term after another. Meant for a CPU, and for one value a block.

    XLA compiles so small a loop into a single kernel.
    """
    if values.ndim > 1:
        return lax.map(running_sums, values)

    def add_previous(place: Array, sums: Array) -> Array:
        total = lax.dynamic_slice(sums, [place - 1], [2]).sum(dtype=sums.dtype, keepdims=True)
        return lax.dynamic_update_slice(sums, total, [place])

    if len(values) < 2:
        return values
    return lax.fori_loop(jnp.uint32(1), jnp.uint32(len(values)), add_previous, values)


def prefix_counts(counts: Array) -> Array:
    """Prefix sums, as int32, of a long vector of counts: int32, or float32 up to a total of 2^24."""

    def at_once(counts: Array) -> Array:
        return scan_particles(lax.add, counts.astype(jnp.int32))

    return along_rows(counts, cpu=_sum_by_blocks, accelerator=at_once, dtypes=[jnp.int32])[0]


def _sum_by_blocks(counts: Array) -> Array:
    if counts.ndim > 1:
        return lax.map(_sum_by_blocks, counts)
    blocks = to_blocks(counts)
    exact = (
        prefix_within_blocks(blocks)
        if counts.dtype == jnp.float32
        else jnp.cumsum(blocks, axis=1, dtype=jnp.int32)
    )
    within = exact.astype(jnp.int32)
    before = running_sums(jnp.pad(within[:-1, -1], (1, 0)))
    return materialise(within + before[:, None]).reshape(-1)[: len(counts)]


def counting_type(total: int) -> type:
    """The type in which `prefix_counts` is fastest for counts of that total."""
    return jnp.float32 if total <= EXACT_LIMIT else jnp.int32


def count_up_to(values: Array, limit: int) -> Array:
    """For each k below ``limit``, how many of the values are at most k. None may be negative."""
    forms = {"cpu": partial(_count_by_blocks, limit), "accelerator": partial(_count_at_once, limit)}
    return along_rows(values, **forms, dtypes=[jnp.int32], length=limit)[0]


def _count_at_once(limit: int, values: Array) -> Array:
    tally = jnp.vectorize(
        lambda row: jnp.zeros(limit, jnp.int32).at[row].add(1, **_DROPPING), signature="(n)->(k)"
    )
    return scan_particles(lax.add, tally(values))


def _count_by_blocks(limit: int, values: Array) -> Array:
    """A batch is tallied as one long line, on which each member has a stretch that ends in spare places."""
    *batch, size = values.shape
    stretch = (limit // BLOCK + 1) * BLOCK
    line = math.prod(batch) * stretch
    members = np.arange(math.prod(batch)).reshape(*batch, 1)
    places = jnp.minimum(values, limit) + (members * stretch).astype(np.int32 if line < 2**31 else np.int64)
    tally: Array = jnp.zeros(line, counting_type(size))
    counts = _sum_by_blocks(tally.at[places.reshape(-1)].add(1, **_DROPPING))
    return counts.reshape(*batch, stretch)[..., :limit] - (members * size).astype(np.int32)
