"""What every Metropolis step shares: the test, and a random walk's shape.

The static samplers and particle MCMC both scale their steps to a covariance, so that no answer
depends on the units of the parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array

_JITTER = 1e-6


def metropolis_test(key: Array, proposed: Array, current: Array) -> Array:
    """Whether to accept, given log densities. NaN and ``-inf`` are never accepted."""
    return jnp.isfinite(proposed) & (jax.random.uniform(key, proposed.shape) < jnp.exp(proposed - current))


def log_posterior(log_prior: Array, log_likelihood: Array) -> Array:
    """The log prior plus the log-likelihood. Where the prior is zero the latter is ignored, even if NaN."""
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)


def covariance_of(points: Array) -> Array:
    """The covariance of equally weighted rows."""
    deviations = points - points.mean(axis=0, keepdims=True)
    return jnp.matmul(deviations.T, deviations, precision="highest") / len(deviations)


def square_root(covariance: Array) -> Array:
    """A Cholesky factor, found from the correlations with a ridge, so that float32 copes with any units."""
    sd = jnp.sqrt(jnp.diag(covariance))
    units = jnp.where(sd > 0, sd, 1)
    identity = jnp.eye(len(sd))
    factor = jnp.linalg.cholesky(covariance / jnp.outer(units, units) + _JITTER * len(sd) * identity)
    return sd[:, None] * jnp.where(jnp.isnan(factor).any(), identity, factor)


def random_walk_root(covariance: Array) -> Array:
    """The factor of the best steps for a Gaussian target of this covariance (Roberts and Rosenthal 2001)."""
    return square_root(covariance) * (2.38 / len(covariance) ** 0.5)
