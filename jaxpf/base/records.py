"""Immutable pytrees with named fields, how they show in a ``repr`` or a notebook, and pytree helpers."""

import dataclasses
import html
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree: TypeAlias = Any

_Record = TypeVar("_Record")
_LONGEST_PRINTED_ARRAY = 4


def static(**options: Any) -> Any:
    """Declare a field that is part of the record's structure and is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[_Record]) -> type[_Record]:
    """Make a class a frozen dataclass and a pytree. A notebook shows its table, if it has one."""
    if "__repr__" not in vars(cls):
        cls.__repr__ = _record_repr  # type: ignore[method-assign]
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


def describe(value: PyTree, longest: int = _LONGEST_PRINTED_ARRAY) -> str:
    """Write a pytree on one line: small arrays by value, large ones by type and shape."""
    if dataclasses.is_dataclass(value):
        return repr(value)
    if isinstance(value, dict):
        items = (f"{name!r}: {describe(item, longest)}" for name, item in value.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(describe(item, longest) for item in value) + ")"
    if isinstance(value, float):
        return f"{value:.7g}"
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return repr(value)
    readable = isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)
    if not readable or value.size > longest or is_key(value):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if value.ndim == 0:
        return describe(value.item())
    return "[" + ", ".join(describe(row, longest) for row in np.asarray(value)) + "]"


def _record_repr(self: Any) -> str:
    values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
    shown = (f"{name}={describe(value)}" for name, value in values if value is not None and name[0] != "_")
    return f"{type(self).__name__}({', '.join(shown)})"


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


def html_table(result: Any, table: Any = None, /, **facts: Any) -> str | None:
    """A result's table, under what a table has no place for: its log-likelihood, say, or its verdict.

    Those are its public fields that hold one value, and any other ``facts``. None leaves it to the ``repr``.
    """
    try:
        table = result.to_dataframe() if table is None else table
    except (TypeError, ValueError):
        # A batch of results from `vmap` has no one table.
        return None
    texts = {name: _text(value) for name, value in (vars(result) | facts).items()}
    lines = (f"{name}: {text}" for name, text in texts.items() if text and not name.startswith("_"))
    heading = "<br>".join([f"<strong>{type(result).__name__}</strong>", *map(html.escape, lines)])
    return f"<p>{heading}</p>{table._repr_html_() or table.to_html()}"


def _text(value: Any) -> str:
    """A value in words, which are empty if it is too large for one line."""
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item() if jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool else None
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        return " ".join(value)
    if isinstance(value, float):
        return f"{value:.7g}"
    return str(value) if isinstance(value, int | str) else ""
