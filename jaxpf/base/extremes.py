"""A maximum that does not lose NaN.

From 4,096 entries, XLA's `max` and `min` on a CPU pass over NaN, and give -inf if all are NaN. Sums keep it.
"""

import jax.numpy as jnp
from jax import Array


def highest(values: Array, axis: int | None = None) -> Array:
    """The maximum of some log densities: NaN if one is NaN or ``+inf``, at any size."""
    peak = nan_as_infinity(values).max(axis)
    return jnp.where(peak == jnp.inf, jnp.nan, peak)


def nan_as_infinity(values: Array) -> Array:
    """The values with ``+inf`` for NaN, which no maximum passes over."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)
