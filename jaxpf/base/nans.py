"""Keeping the NaN that is a fault, and passing the one that is meant.

From 4,096 entries, XLA's `max` and `min` on a CPU pass over NaN, and give -inf if all are NaN. Sums keep it.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def highest(values: Array, axis: int | None = None) -> Array:
    """The maximum of some log densities: NaN if one is NaN or ``+inf``, at any size."""
    maximum = nan_as_infinity(values).max(axis)
    return jnp.where(maximum == jnp.inf, jnp.nan, maximum)


def nan_as_infinity(values: Array) -> Array:
    """The values with ``+inf`` for NaN, which no maximum passes over."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def allowing_nan(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function whose results mark the unknown with NaN, at which ``jax_debug_nans`` should not stop."""

    @functools.wraps(function)
    def allowed(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.debug_nans(False):
            return function(*arguments, **options)

    return allowed
