"""Exact prefix sums and running maxima, in the form that suits each device.

On a CPU a product with a triangular matrix is fastest. Floating-point sums need not be monotone, so that
product only ever adds whole numbers that float32 holds exactly: the order of addition then cannot matter.

An accelerator's time goes on passes over memory and on launching kernels, and arithmetic is nearly free. So
in `scan_particles` each entry combines all that precede it in its row by itself, and the rows' totals are
scanned in the same way. That reads the values twice, in four kernels for a million; ``jnp.cumsum`` takes
twice as many of both.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import along_rows, by_platform

BLOCK = 32
EXACT_LIMIT = 2**24
_DROPPING: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
# `lax.add` or `lax.max`. Zero must change nothing, so a maximum takes no negative values.
Combine: TypeAlias = Callable[[Array, Array], Array]

# XLA breaks a longer window into several kernels.
_WINDOW = 16
# Rows of totals are few enough to be longer, which spares kernels.
_LONGEST_ROW = 256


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
    if counts.dtype == jnp.float32:
        within = prefix_within_blocks(blocks).astype(jnp.int32)
    else:
        within = jnp.cumsum(blocks, axis=1, dtype=jnp.int32)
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
    """A batch is tallied as one long line, on which each row has a stretch that ends in spare places."""
    *batch, size = values.shape
    stretch = (limit // BLOCK + 1) * BLOCK
    line = math.prod(batch) * stretch
    row_numbers = np.arange(math.prod(batch)).reshape(*batch, 1)
    places = jnp.minimum(values, limit) + (row_numbers * stretch).astype(
        np.int32 if line < 2**31 else np.int64
    )
    tally: Array = jnp.zeros(line, counting_type(size))
    counts = _sum_by_blocks(tally.at[places.reshape(-1)].add(1, **_DROPPING))
    return counts.reshape(*batch, stretch)[..., :limit] - (row_numbers * size).astype(np.int32)


def scan_particles(combine: Combine, values: Array) -> Array:
    """The inclusive scan of the last axis, which has an entry for each particle."""
    return _by_rows(combine, values, _WINDOW)


def scan_totals(combine: Combine, values: Array) -> Array:
    """The inclusive scan of a last axis with one entry for each block of particles."""
    size = values.shape[-1]
    levels = max(math.ceil(math.log2(size) / math.log2(_LONGEST_ROW)), 1)
    return _by_rows(combine, values, math.ceil(size ** (1 / levels)))


def _by_rows(combine: Combine, values: Array, width: int) -> Array:
    *batch, size = values.shape
    if size <= width:
        return _directly(combine, values)
    rows = _padded(values, 0, -size % width).reshape(*batch, -1, width)
    totals = lax.reduce(rows, np.zeros((), rows.dtype), combine, [rows.ndim - 1])
    before = _padded(scan_totals(combine, totals[..., :-1]), 1, 0)
    return combine(_directly(combine, rows), before[..., None]).reshape(*batch, -1)[..., :size]


def _directly(combine: Combine, rows: Array) -> Array:
    *batch, width = rows.shape
    zero = np.zeros((), rows.dtype)
    if width == 1:
        return rows
    if width <= _WINDOW:
        padding = [(0, 0)] * len(batch) + [(width - 1, 0)]
        return lax.reduce_window(rows, zero, combine, (*[1] * len(batch), width), [1] * rows.ndim, padding)
    places = jnp.arange(width, dtype=jnp.int32)
    # jnp.where would be a call, which an export for several platforms cannot make under x64.
    entries, precedes = jnp.broadcast_arrays(rows[..., None], places[:, None] <= places[None])
    terms = lax.select(precedes, entries, jnp.zeros_like(entries))
    # Down the columns, since along a row a whole warp would work on each result.
    return lax.reduce(terms, zero, combine, [rows.ndim - 1])


def _padded(values: Array, before: int, after: int) -> Array:
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
    return lax.pad(values, np.zeros((), values.dtype), widths)
