"""Gamma draws."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.normal import normal_from
from jaxpf.random.bits import as_real, draw_bits, spread, uniform_from
from jaxpf.random.quantiles import log_gamma_quantile
from jaxpf.tracing.fusion import materialise


def gamma(key: Array, shape: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False) -> Array:
    """Draw from the gamma law of scale 1, whose density is proportional to x^(shape - 1) exp(-x).

    The draw is differentiable in the shape. A shape of 0 gives 0, as does a draw below the smallest float.

    Args:
        key: A JAX random key.
        shape: The mean, and also the variance. Multiply the draw by a scale to have another.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Draws shaped like the array ``shape``; NaN where it is negative or not finite.

    References:
        Temme (1992). Asymptotic inversion of incomplete gamma functions. Mathematics of Computation 58.

    >>> import jax
    >>> round(float(gamma(jax.random.key(0), 2.5, sample_shape=(100_000,)).mean()), 1)
    2.5
    """
    return _gamma(key, as_real(shape), tuple(sample_shape), exact)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _gamma(key: Array, shape: Array, sample_shape: tuple[int, ...], exact: bool) -> Array:
    positive = (shape > 0) & (shape < jnp.inf)
    safe = jnp.where(positive, shape, 1)
    otherwise = jnp.where(shape == 0, 0, jnp.nan)
    safe, otherwise, positive = spread((*sample_shape, *shape.shape), safe, otherwise, positive)
    if exact:
        draws = jax.random.gamma(key, safe, (*sample_shape, *shape.shape))
    else:
        # Gamma(a) is Gamma(a + 1) U^(1/a), which keeps the quantile away from small shapes.
        body, shrink = (draw_bits(part, sample_shape, shape) for part in jax.random.split(key))
        log_ratio = log_gamma_quantile(normal_from(body).astype(float), safe + 1)
        log_ratio += jnp.log(uniform_from(shrink)) * (1 / safe)
        draws = (safe + 1) * jnp.exp(log_ratio)
    # In one kernel with the count draws whose rate it sets, it would take too many of a GPU's registers.
    return jax.lax.optimization_barrier(materialise(jnp.where(positive, draws, otherwise)))


def gamma_white_noise(
    key: Array, sigma: ArrayLike, dt: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Draw the increment of a gamma process over ``dt``, whose mean is dt and variance sigma^2 dt.

    Its law is Gamma(shape = dt / sigma^2, scale = sigma^2). Multiply a rate by
    ``gamma_white_noise(key, sigma, dt) / dt`` to add noise that stays positive.

    Args:
        key: A JAX random key.
        sigma: The intensity of the noise. With 0, the increment is ``dt``.
        dt: The length of the step.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Increments in the arguments' broadcast shape; NaN where ``sigma`` is negative or not finite.

    References:
        Breto, He, Ionides and King (2009). Time series analysis via mechanistic models. Annals of
            Applied Statistics 3.

    >>> import jax
    >>> float(gamma_white_noise(jax.random.key(0), sigma=0.0, dt=0.25))
    0.25
    """
    sigma, dt = jnp.broadcast_arrays(as_real(sigma), as_real(dt))
    noiseless = sigma**2 <= 1e-30 * dt
    variance = jnp.where(noiseless, 1, sigma**2)
    draws = gamma(key, dt / variance, sample_shape=sample_shape, exact=exact)
    valid = (sigma >= 0) & (sigma < jnp.inf)
    variance, noiseless, dt, valid = spread(draws.shape, variance, noiseless, dt, valid)
    return jnp.where(valid, jnp.where(noiseless, dt, variance * draws), jnp.nan)
