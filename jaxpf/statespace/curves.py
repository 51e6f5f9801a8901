"""Smooth functions of time with a few coefficients, for a rate that has a season or changes over the years.

Both are cubic B-splines on even knots. Their pieces sum to 1, so equal coefficients give a constant, and each
coefficient is about the curve's value near its own time.
"""

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from jaxpf.statespace.model import Context

# A check reads the period from the tag that starts with this.
PERIOD = "jaxpf.period="


def seasonal(coefficients: ArrayLike, ctx: Context, period: float = 1.0) -> Array:
    """Evaluate a smooth periodic curve at ``ctx.t``, for a rate that has a season.

    It is a periodic cubic B-spline. Of n coefficients, the k-th has most effect at k / n of the period.

    Args:
        coefficients: At least three, on the last axis. Other axes, such as places, are kept.
        ctx: The `Context` that the model's function was given.
        period: The length of a cycle, in the series' unit of time. If the curve is only read a whole number
            of periods apart, it is a constant, and a run gives a `DataWarning`.

    Returns:
        The curve's value, with the coefficients' other axes.

    >>> ctx = Context(t=jnp.float32(1950.25), dt=1.0, index=0, covariates={}, t_remainder=0.0)
    >>> round(float(seasonal([0, 3, 0, 0], ctx)), 2)
    2.0
    """
    weights = _checked(coefficients, 3)
    count = weights.shape[-1]
    phase = checkpoint_name(ctx.phase(period), f"{PERIOD}{float(period)}")
    ahead = (phase * (count / period) - jnp.arange(count)) % count
    return _combined(weights, _bump(ahead) + _bump(ahead - count))


def spline(coefficients: ArrayLike, ctx: Context, start: float, end: float) -> Array:
    """Evaluate a smooth curve at ``ctx.t``, for a rate that changes over the years.

    It is a cubic B-spline on even knots. Of n coefficients, the second belongs to ``start`` and the last but
    one to ``end``. Outside those times, it keeps its values at the ends.

    Args:
        coefficients: At least four, on the last axis. Other axes are kept.
        ctx: The `Context` that the model's function was given.
        start: The time at which the curve begins.
        end: The time at which it ends. A forecast beyond it is safer with a `RandomWalk`, which
            admits its uncertainty.

    Returns:
        The curve's value, with the coefficients' other axes.

    >>> ctx = Context(t=jnp.float32(5), dt=1.0, index=0, covariates={}, t_remainder=0.0)
    >>> round(float(spline([0, 1, 2, 3], ctx, 0, 10)), 2)
    1.5
    """
    if not start < end:
        raise ValueError(f"A spline needs start < end, but got {start} and {end}.")
    weights = _checked(coefficients, 4)
    count = weights.shape[-1]
    share = jnp.clip((ctx.t - start + ctx.t_remainder) / (end - start), 0, 1)
    return _combined(weights, _bump(1 + share * (count - 3) - jnp.arange(count)))


def _checked(coefficients: ArrayLike, count: int) -> Array:
    weights = jnp.asarray(coefficients, float)
    if weights.ndim == 0 or weights.shape[-1] < count:
        raise ValueError(
            f"The curve needs at least {count} coefficients on the last axis, not {weights.shape}."
        )
    return weights


def _combined(weights: Array, basis: Array) -> Array:
    return jnp.sum(weights * jnp.expand_dims(basis, range(weights.ndim - 1)), axis=-1)


def _bump(distance: Array) -> Array:
    """The cubic B-spline on the knots -2, -1, 0, 1 and 2."""
    reach = jnp.abs(distance)
    return (jnp.maximum(2 - reach, 0) ** 3 - 4 * jnp.maximum(1 - reach, 0) ** 3) / 6
