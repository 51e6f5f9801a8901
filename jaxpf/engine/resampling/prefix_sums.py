"""Exact prefix sums that are fast on CPU.

``jnp.cumsum`` is slow there, and a product with a triangular matrix is not. Floating-point
sums need not be monotone, so these functions only ever add whole numbers that float32 holds
exactly: the order of addition then cannot matter.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.tracing.fusion import materialise

BLOCK = 32
EXACT_LIMIT = 2**24
_MOST_COPIES = 32


def to_blocks(values: Array) -> Array:
    """A vector as rows of ``BLOCK``, padded with zeros."""
    return jnp.pad(values, (0, -values.shape[0] % BLOCK)).reshape(-1, BLOCK)


def prefix_within_blocks(blocks: Array) -> Array:
    """Prefix sums along rows of whole float32 numbers, each row totalling at most 2^24."""
    triangle = np.triu(np.ones((BLOCK, BLOCK), np.float32))
    return lax.platform_dependent(
        blocks,
        cpu=lambda rows: jnp.matmul(rows, triangle, precision=lax.Precision.HIGHEST),
        default=lambda rows: jnp.cumsum(rows, axis=-1),
    )


def prefix_sum(values: Array) -> Array:
    """Prefix sums of integers, which wrap as their dtype does. Meant for one value a block.

    Each pass adds shifted copies of the vector, so that every entry holds the sum of a
    window several times as long as before.
    """
    size = values.shape[0]
    passes = next(count for count in itertools.count(1) if _MOST_COPIES**count >= size)
    copies = next(count for count in itertools.count(1) if count**passes >= size)
    sums = materialise(jnp.pad(values, (copies**passes - 1, 0)))
    for shift in (copies**done for done in reversed(range(passes))):
        length = len(sums) - (copies - 1) * shift
        shifted = (lax.slice_in_dim(sums, copy * shift, copy * shift + length) for copy in range(copies))
        sums = materialise(functools.reduce(lax.add, shifted))
    return sums


def prefix_counts(counts: Array) -> Array:
    """Prefix sums, as int32, of a long vector of counts: int32, or float32 up to a total of 2^24."""
    blocks = to_blocks(counts)
    exact = prefix_within_blocks(blocks) if counts.dtype == jnp.float32 else jnp.cumsum(blocks, axis=1)
    within = exact.astype(jnp.int32)
    before = prefix_sum(jnp.pad(within[:-1, -1], (1, 0)))
    return materialise(within + before[:, None]).reshape(-1)[: len(counts)]


def counting_type(total: int) -> type:
    """The type in which `prefix_counts` is fastest for counts of that total."""
    return jnp.float32 if total <= EXACT_LIMIT else jnp.int32


def count_up_to(values: Array, limit: int) -> Array:
    """For each k below ``limit``, how many of the values are at most k. None may be negative."""
    tally: Array = jnp.zeros(limit, counting_type(len(values)))
    return prefix_counts(tally.at[values].add(1, mode="drop", wrap_negative_indices=False))
