"""Small per-particle arrays, stored as one flat array an entry.

An array of particles of shape (N, 4) is vectorised along its axis of length 4, which wastes most of a CPU.
So the engine holds it as four arrays of length N, and users never see that form.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.records import PyTree, record, static

MAX_COLUMNS = 8


@record
class Columns:
    """The entries of a small array, in row-major order. Each may have leading axes."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = static()


def is_columns(node: object) -> bool:
    """Whether a pytree node is `Columns`."""
    return isinstance(node, Columns)


def fits_columns(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape are held entry by entry."""
    return 0 < math.prod(shape) <= MAX_COLUMNS


def assemble(tree: PyTree) -> PyTree:
    """The user's form: each `Columns` becomes one array, with its shape as the last axes."""

    def stack(node: PyTree) -> PyTree:
        if not is_columns(node):
            return node
        return jnp.stack(node.entries, axis=-1).reshape(*node.entries[0].shape, *node.shape)

    return jax.tree.map(stack, tree, is_leaf=is_columns)


def disassemble(tree: PyTree, like: PyTree) -> PyTree:
    """The inverse of `assemble`, for a tree that was once ``like``."""

    def split(node: PyTree, array: PyTree) -> PyTree:
        if not is_columns(node):
            return array
        leading = (slice(None),) * node.entries[0].ndim
        return Columns(tuple(array[(*leading, *index)] for index in np.ndindex(node.shape)), node.shape)

    return jax.tree.map(split, like, tree, is_leaf=is_columns)


def one_particle(particles: PyTree) -> PyTree:
    """The shapes and dtypes of one of the particles, in the user's form."""

    def shape_of(node: PyTree) -> jax.ShapeDtypeStruct:
        if is_columns(node):
            return jax.ShapeDtypeStruct(node.shape, node.entries[0].dtype)
        return jax.ShapeDtypeStruct(node.shape[1:], node.dtype)

    return jax.tree.map(shape_of, particles, is_leaf=is_columns)
