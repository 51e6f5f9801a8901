"""Exact prefix sums.

``jnp.cumsum`` suits an accelerator. On a CPU it is slow, and a product with a triangular matrix is
not. Floating-point sums need not be monotone, so that product only ever adds whole numbers that
float32 holds exactly: the order of addition then cannot matter.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import along_rows, by_platform

BLOCK = 32
EXACT_LIMIT = 2**24


def to_blocks(values: Array) -> Array:
    """A vector as rows of ``BLOCK``, padded with zeros."""
    return jnp.pad(values, (0, -values.shape[0] % BLOCK)).reshape(-1, BLOCK)


def prefix_within_blocks(blocks: Array) -> Array:
    """Prefix sums along rows of whole float32 numbers, each row totalling at most 2^24."""
    triangle = np.triu(np.ones((BLOCK, BLOCK), np.float32))
    return by_platform(
        blocks,
        cpu=lambda rows: jnp.matmul(rows, triangle, precision=lax.Precision.HIGHEST),
        accelerator=lambda rows: jnp.cumsum(rows, axis=-1),
    )


def running_sums(values: Array) -> Array:
    """Prefix sums along the last axis, one term after another. Meant for a CPU, and for one value a block.

    XLA compiles so small a loop into a single kernel.
    """
    if values.ndim > 1:
        return lax.map(running_sums, values)

    def add_previous(place: Array, sums: Array) -> Array:
        return lax.dynamic_update_slice(
            sums, lax.dynamic_slice(sums, [place - 1], [2]).sum(dtype=sums.dtype)[None], [place]
        )

    if len(values) < 2:
        return values
    return lax.fori_loop(jnp.uint32(1), jnp.uint32(len(values)), add_previous, values)


def prefix_counts(counts: Array) -> Array:
    """Prefix sums, as int32, of a long vector of counts: int32, or float32 up to a total of 2^24."""
    return by_platform(counts, cpu=_by_blocks, accelerator=lambda all: jnp.cumsum(all.astype(jnp.int32)))


def _by_blocks(counts: Array) -> Array:
    blocks = to_blocks(counts)
    exact = prefix_within_blocks(blocks) if counts.dtype == jnp.float32 else jnp.cumsum(blocks, axis=1)
    within = exact.astype(jnp.int32)
    totals = jnp.pad(within[:-1, -1], (1, 0))
    (before,) = along_rows(totals, cpu=running_sums, accelerator=running_sums, dtypes=[jnp.int32])
    return materialise(within + before[:, None]).reshape(-1)[: len(counts)]


def counting_type(total: int) -> type:
    """The type in which `prefix_counts` is fastest for counts of that total."""
    return jnp.float32 if total <= EXACT_LIMIT else jnp.int32


def count_up_to(values: Array, limit: int) -> Array:
    """For each k below ``limit``, how many of the values are at most k. None may be negative."""
    tally: Array = jnp.zeros(limit, counting_type(len(values)))
    return prefix_counts(tally.at[values].add(1, mode="drop", wrap_negative_indices=False))
