"""Values that a model must not return."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpf.base.checks import require_scalar
from jaxpf.base.records import PyTree, is_float, length_of
from jaxpf.tracing.flat.axes import LONG_AXIS, entry_by_entry


def invalid_integer(dtype: DTypeLike) -> int:
    """The integer that stands for NaN: the most negative one, as in R."""
    return int(jnp.iinfo(jnp.result_type(dtype)).min)


def mark_invalid(where: Array, values: Array) -> Array:
    """NaN, or the integer that stands for it, where asked. Other types have no such value."""
    if values.dtype in (jnp.int32, jnp.int64):
        return jnp.where(where, invalid_integer(values.dtype), values)
    return jnp.where(where, jnp.nan, values) if is_float(values) else values


def invalid_particles(values: PyTree) -> Array:
    """Which particles hold a NaN, ``+inf`` or the integer that stands for NaN."""
    flags = [jnp.zeros(length_of(values), bool)]
    for leaf in jax.tree.leaves(values):
        if not (is_float(leaf) or leaf.dtype in (jnp.int32, jnp.int64)):
            continue
        if (entries := entry_by_entry(leaf)) is None or len(entries) > LONG_AXIS:
            flags.append(_is_invalid(leaf).any(axis=range(1, leaf.ndim)))
        else:
            flags.extend(map(_is_invalid, jnp.unstack(entries)))
    return functools.reduce(jnp.logical_or, flags)


def _is_invalid(values: Array) -> Array:
    return ~(values < jnp.inf) if is_float(values) else values == invalid_integer(values.dtype)


def as_log_density(value: ArrayLike, function: str) -> Array:
    """What a user's function returned, as one float."""
    require_scalar(value, function)
    return jnp.asarray(value, float)
