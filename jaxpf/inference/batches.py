"""Running many filters as one program."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine.keys import Stream, substream
from jaxpf.engine.records import PyTree

# Beyond this many particles in all, a batch leaves a CPU's cache and slows down.
CPU_BATCH_PARTICLES = 2**18
_ACCELERATOR_BATCH_PARTICLES = 2**24


def equal_batch_size(count: int, most: int) -> int:
    """The size of the fewest equal batches: one compilation, and the least padding."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def map_members(function: Callable[..., PyTree], num_particles: int, *members: PyTree) -> PyTree:
    """``jax.vmap`` of a function that runs a filter of this size, a batch at a time."""
    count = len(jax.tree.leaves(members)[0])
    room = CPU_BATCH_PARTICLES if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_PARTICLES
    size = equal_batch_size(count, room // num_particles)
    if size == 1:
        return lax.map(lambda member: function(*member), members)
    if size == count:
        return jax.vmap(function)(*members)
    rows = np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], members)
    results = lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], results)


def member_streams(stream: Stream, count: int) -> Stream:
    """A stream for each member."""
    return substream(stream, jnp.arange(count))


def choose(chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    """Each member from ``new`` if it is chosen, and otherwise from ``old``."""
    return jax.tree.map(
        lambda first, second: jnp.where(
            jnp.expand_dims(chosen, range(chosen.ndim, first.ndim)), first, second
        ),
        new,
        old,
    )
