"""Cutting a number of filters into equal batches, which one compiled program serves."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.base.records import PyTree, length_of


def equal_batch_size(count: int, most: int) -> int:
    """The size of the fewest equal batches: one compilation, and the least padding."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def batch_rows(count: int, size: int) -> np.ndarray:
    """The indices in each batch, a row for each. The last index fills the last row."""
    return np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)


def in_batches(function: Callable[..., PyTree], most: int, *arguments: PyTree) -> PyTree:
    """``jax.vmap``, of at most so many at once."""
    count = length_of(arguments)
    size = equal_batch_size(count, most)
    if size == 1:
        return lax.map(lambda one: function(*one), arguments)
    if size == count:
        return jax.vmap(function)(*arguments)
    places = batch_rows(count, size)
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], arguments)
    results = lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], results)
