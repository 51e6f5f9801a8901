"""Guards on counts, which float32 and integers can spoil without a trace.

Above 2^24, adding 1 to a float32 does nothing, so a large compartment would quietly lose its
small flows. A float32 entry of the state that adds up count draws is made NaN beyond that,
which every algorithm reports. Likewise a NaN draw becomes 0 when cast to an integer, so the
integer entries are then given the value that stands for NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import DataWarning, warn
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.invalid import invalid_integer
from jaxpf.tracing.counts import Summands, follow_counts

_LIMIT = 2**24
# What float32 leaves of a share times a population.
_ARITHMETIC = 1e-6


def guard_counts(transition: Callable[[Array, PyTree], PyTree], key: Array, x: PyTree) -> PyTree:
    """``transition(key, x)``, with the entries that have silently gone wrong marked as invalid."""
    moved, summands, cast = follow_counts(transition, key, x)
    hidden_nan = functools.reduce(jnp.logical_or, (jnp.isnan(draw).any() for draw in cast), jnp.array(False))

    def guarded(value: Array, made_of: Summands) -> Array:
        if made_of == Summands.ARGUMENTS | Summands.DRAWS and value.dtype == jnp.float32:
            return jnp.where(jnp.abs(value) >= _LIMIT, jnp.nan, value)
        if Summands.DRAWS in made_of and value.dtype in (jnp.int32, jnp.int64):
            return jnp.where(hidden_nan, invalid_integer(value.dtype), value)
        return value

    return jax.tree.map(guarded, moved, summands)


def limit_advice(*states: PyTree) -> str:
    """A line for an error message, if a limit on counts may be why these states failed."""
    leaves = [leaf for leaf in jax.tree.leaves(states) if leaf.dtype in (np.float32, np.int32, np.int64)]
    if any(leaf.dtype == np.float32 and (np.abs(leaf) > _LIMIT / 2).any() for leaf in leaves):
        return (
            "\nfloat32 holds counts exactly only below 16,777,216, and larger ones are made NaN. Keep them "
            "as integers, as pf.compartment_model does, or turn on jax_enable_x64."
        )
    if any(leaf.dtype != np.float32 and (leaf == invalid_integer(leaf.dtype)).any() for leaf in leaves):
        return "\nThe most negative integer stands for NaN: a rate or size was invalid, or a count too big."
    return ""


def warn_if_fractional(subject: str, size: PyTree, tolerance: float = _ARITHMETIC) -> None:
    """Warn if a compartment of whole individuals is asked to start at a fraction, and so is rounded."""
    if is_traced(size) or (values := np.ravel(size)).dtype.kind != "f":
        return
    values = values[np.isfinite(values) & (values > 0)]
    changed = values[np.abs(values - np.round(values)) > tolerance * values + _ARITHMETIC]
    if changed.size:
        warn(
            f"The compartment {subject} {changed[0]:.7g}, which is rounded to {np.round(changed[0]):.0f}: "
            "kind='binomial' counts individuals. Give a whole number, or use kind='diffusion' or 'skeleton'.",
            DataWarning,
        )
