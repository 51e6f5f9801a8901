"""Pytrees: `record` declares an immutable one with named fields, and the other functions act on any."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.display import html_table, record_repr

PyTree: TypeAlias = Any

_Record = TypeVar("_Record")


def static(**options: Any) -> Any:
    """Declare a field that is part of the record's structure and is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[_Record]) -> type[_Record]:
    """Make a class a frozen dataclass and a pytree. A notebook shows its table, if it has one."""
    if "__repr__" not in vars(cls):
        cls.__repr__ = record_repr  # type: ignore[method-assign]
    if hasattr(cls, "to_dataframe") and not hasattr(cls, "_repr_html_"):
        cls._repr_html_ = html_table  # type: ignore[attr-defined]
    frozen = dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def structure(tree: PyTree) -> Any:
    """``jax.tree.structure``, whose own return type mypy cannot resolve."""
    return jax.tree.structure(tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is hidden by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: object) -> bool:
    """Whether an array, or the description of one, holds typed JAX keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_float(leaf: Any) -> bool:
    """Whether an array, or the description of one, holds real floating-point numbers."""
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def row(table: PyTree, index: Array | int) -> PyTree:
    """One row of every array in a pytree."""
    return jax.tree.map(lambda column: jax.lax.dynamic_index_in_dim(column, index, keepdims=False), table)


def tree_bytes(tree: PyTree) -> int:
    """The memory that a pytree's arrays take."""
    return sum(int(leaf.size * leaf.dtype.itemsize) for leaf in jax.tree.leaves(tree))


def choose(chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    """``new`` where ``chosen``, and otherwise ``old``. The flags span the leaves' leading axes, if any."""

    def pick(first: Array, second: Array) -> Array:
        trailing = range(jnp.ndim(chosen), max(jnp.ndim(first), jnp.ndim(second)))
        return jnp.where(jnp.expand_dims(chosen, trailing), first, second)

    return jax.tree.map(pick, new, old)


def rows(tree: PyTree, index: Any) -> PyTree:
    """``leaf[index]`` for every leaf. ``rows(x, None)`` makes a batch of one."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def length_of(tree: PyTree) -> int:
    """The length of the first axis, which the leaves share: the number of particles, or a series' length."""
    return int(jax.tree.leaves(tree)[0].shape[0])


def _is_number(leaf: Any) -> bool:
    return not is_key(leaf)


def entries_of(tree: PyTree, is_chosen: Callable[[Any], bool] = _is_number) -> Array:
    """The chosen leaves of a pytree as one vector of floats. By default, those are all but its keys."""
    parts = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree) if is_chosen(leaf)]
    return jnp.concatenate(parts or [jnp.zeros(0)])


def with_entries(tree: PyTree, entries: Array, is_chosen: Callable[[Any], bool] = _is_number) -> PyTree:
    """The inverse of `entries_of`, given a pytree of the same form."""
    leaves = []
    for leaf in jax.tree.leaves(tree):
        if is_chosen(leaf):
            leaf, entries = entries[: leaf.size].reshape(leaf.shape).astype(leaf.dtype), entries[leaf.size :]
        leaves.append(leaf)
    return structure(tree).unflatten(leaves)


def reals_of(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """A pytree's real numbers as a vector, and the function that puts others in their place."""
    return entries_of(tree, is_float), lambda reals: with_entries(tree, reals, is_float)
