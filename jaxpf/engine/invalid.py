"""Values that a model must not return, and the guard that keeps a count from hiding one.

An integer has no NaN, so the most negative value of its type stands for one. Arithmetic would
make a plausible count of that, so `guard_counts` writes it only once the user's function has returned, and
writes it again after every later step.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpf.base.checks import call_traced, require_scalar
from jaxpf.base.errors import PrecisionWarning, warn
from jaxpf.base.records import PyTree, is_float, is_key, length_of
from jaxpf.tracing.counts import Flagged, Summands, follow_counts
from jaxpf.tracing.flat.axes import LONG_AXIS, entry_by_entry
from jaxpf.tracing.fusion import materialise

# Above this, adding 1 to a float32 does nothing.
MAX_FLOAT32_COUNT = 2**24


def invalid_integer(dtype: DTypeLike) -> np.integer:
    """The integer that stands for NaN: the most negative one, as in R."""
    limits = jnp.iinfo(jax.dtypes.canonicalize_dtype(dtype))
    return limits.dtype.type(limits.min)


def has_invalid_integer(values: PyTree) -> bool:
    """Whether an array's type has an integer that stands for NaN. An unsigned one uses all its values."""
    return jnp.issubdtype(values.dtype, jnp.signedinteger)


def mark_invalid(where: Array, values: Array) -> Array:
    """NaN, or the integer that stands for it, where asked. Other types have no such value."""
    if has_invalid_integer(values):
        return jnp.where(where, invalid_integer(values.dtype), values)
    return jnp.where(where, jnp.nan, values) if is_float(values) else values


def marked(flags: Array, particles: PyTree) -> PyTree:
    """The particles, with `mark_invalid` on every entry of those that are flagged."""
    return jax.tree.map(
        lambda leaf: mark_invalid(jnp.expand_dims(flags, range(1, leaf.ndim)), leaf), particles
    )


def with_nan(values: PyTree) -> PyTree:
    """A finished array for a message or a table: as floats, if it holds the integer that stands for NaN."""
    is_array = isinstance(values, jax.Array | np.ndarray | np.generic) and has_invalid_integer(values)
    if is_array and (is_nan := _is_invalid(np.asarray(values))).any():
        return np.where(is_nan, np.nan, np.asarray(values))
    return values


def as_real(values: Array) -> Array:
    """An array as floats, with NaN for the integer that stands for it, and for a key."""
    if has_invalid_integer(values):
        return jnp.where(_is_invalid(values), jnp.nan, values.astype(float))
    return jnp.full(values.shape, jnp.nan) if is_key(values) else values.astype(float)


def guard_counts(function: Callable[..., PyTree], key: Array, *state: PyTree) -> PyTree:
    """``function(key, *state)``, with the entries that have silently gone wrong marked as invalid.

    They are those made of a NaN that was cast to an integer, every integer if one in ``state`` stood for
    NaN, and a float32 sum of draws that has outgrown `MAX_FLOAT32_COUNT`.
    """
    layout, results, summands, casts_draws = follow_counts(function, key, *state)
    kinds = [jax.typeof(result.value) for result in results]
    can_hold = [is_float(kind) or has_invalid_integer(kind) for kind in kinds]
    if casts_draws and not any(can_hold):
        warn(
            "An unsigned integer has no value for NaN, so an invalid draw would pass for a count. Use int32.",
            PrecisionWarning,
        )
    inherited = [_is_invalid(leaf) for leaf in jax.tree.leaves(state) if has_invalid_integer(leaf)]
    if len(inherited) > 1:
        # Were every entry to read all the others, none could be updated in place.
        inherited = [materialise(functools.reduce(jnp.logical_or, (flags.any() for flags in inherited)))]
    # A leaf that cannot hold its own flag hands it to the others.
    handed = [each.is_nan for each, holds in zip(results, can_hold, strict=True) if not holds]

    def guarded(result: Flagged, made_of: Summands, kind: PyTree) -> Array:
        value, own = result
        shared = handed + inherited * has_invalid_integer(kind)
        flags: list[PyTree] = [flag.any() for flag in shared if flag is not None] + [own] * (own is not None)
        if made_of == Summands.ARGUMENTS | Summands.DRAWS and kind.dtype == jnp.float32:
            flags.append(jnp.abs(value) >= MAX_FLOAT32_COUNT)
        return mark_invalid(functools.reduce(jnp.logical_or, flags), jnp.asarray(value)) if flags else value

    return layout.unflatten(map(guarded, results, summands, kinds))


def invalid_particles(values: PyTree) -> Array:
    """Which particles hold a NaN, ``+inf`` or the integer that stands for NaN."""
    flags = [jnp.zeros(length_of(values), bool)]
    for leaf in jax.tree.leaves(values):
        if not (is_float(leaf) or has_invalid_integer(leaf)):
            continue
        if (entries := entry_by_entry(leaf)) is None or len(entries) > LONG_AXIS:
            flags.append(_is_invalid(leaf).any(axis=range(1, leaf.ndim)))
        else:
            flags.extend(map(_is_invalid, jnp.unstack(entries)))
    return functools.reduce(jnp.logical_or, flags)


def _is_invalid(values: PyTree) -> Array:
    return ~(values < jnp.inf) if is_float(values) else values == invalid_integer(values.dtype)


def nan_as_infinity(values: Array) -> Array:
    """The values with ``+inf`` for NaN, which no maximum passes over.

    From 4,096 entries, XLA's `max` and `min` on a CPU pass over NaN, and give -inf if all are NaN.
    """
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def highest(values: Array, axis: int | None = None) -> Array:
    """The maximum of some log densities: NaN if one is NaN or ``+inf``, at any size."""
    maximum = nan_as_infinity(values).max(axis)
    return jnp.where(maximum == jnp.inf, jnp.nan, maximum)


def as_log_density(value: ArrayLike, function: str) -> Array:
    """What a user's function returned, as one float."""
    require_scalar(value, function)
    return jnp.asarray(value, float)


def log_density_from(name: str, function: Callable[..., ArrayLike], *arguments: PyTree) -> Array:
    """Call a log density of the user's, which an error names if it cannot be traced or is not a scalar."""
    return as_log_density(call_traced(name, function, *arguments), name)
