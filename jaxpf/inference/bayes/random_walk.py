"""Gaussian random-walk proposals, and their adaptation during warm-up (Haario and others 2001)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.engine.keys import Seed, particle_keys

# The best multiple of the target's spread, times the square root of its dimension.
_OPTIMAL_SCALE = 2.38
FIRST_STEP = 0.1


class Tuning(NamedTuple):
    """The target's covariance as it is thought to be, and a factor on the steps that follow from it."""

    covariance: Array
    log_scale: Array

    def steps(self, seed: Seed, shape: tuple[int, ...]) -> Array:
        """Steps with these leading axes."""
        size = len(self.covariance)
        spreads = jnp.sqrt(jnp.diag(self.covariance))
        units = jnp.where(spreads > 0, spreads, 1)
        # Factored as a correlation matrix, with a ridge, so that float32 copes with any units.
        root = jnp.linalg.cholesky(self.covariance / jnp.outer(units, units) + 1e-6 * size * jnp.eye(size))
        factor = (jnp.exp(self.log_scale) * _OPTIMAL_SCALE / size**0.5 * spreads)[:, None] * root
        noise = jax.random.normal(particle_keys(seed, 0), (*shape, size))
        return jnp.einsum("ij,...j->...i", factor, noise, precision="highest")

    def adapted(self, deviations: Array, excess_acceptance: Array, iteration: Array) -> "Tuning":
        """After seeing one deviation from each chain, and how far acceptance was above its aim."""
        rate = forgetting(iteration)
        return Tuning(
            (1 - rate) * self.covariance + rate * scatter(deviations),
            self.log_scale + 2 * excess_acceptance / (iteration + 4) ** 0.6,
        )


def first_tuning(units: Array) -> Tuning:
    """Short steps, in each coordinate's units."""
    return Tuning(jnp.diag((FIRST_STEP * units) ** 2), jnp.zeros(()))


def forgetting(iteration: Array) -> Array:
    """The newest iteration's weight. An old one's falls as the cube, which forgets a poor start."""
    return 4 / (iteration + 20)


def scatter(deviations: Array) -> Array:
    """The mean outer product of the rows."""
    return jnp.einsum("ni,nj->ij", deviations, deviations, precision="highest") / len(deviations)


def tuning_for(points: Array) -> Tuning:
    """For a swarm that is already spread like the target."""
    return Tuning(scatter(points - points.mean(axis=0, keepdims=True)), jnp.zeros(()))


def accepts(seed: Seed, proposed: Array, current: Array) -> Array:
    """The Metropolis test on log densities. NaN and ``-inf`` are never accepted."""
    uniform = jax.random.uniform(particle_keys(seed, 0), proposed.shape)
    return jnp.isfinite(proposed) & (uniform < jnp.exp(proposed - current))
