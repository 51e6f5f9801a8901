"""Gaussian random-walk proposals, and their adaptation during warm-up.

This is the adaptive Metropolis algorithm of Haario, Saksman and Tamminen (2001): the steps take the shape of
a running estimate of the target's covariance. Their scale also adapts, towards a given rate of acceptance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.records import choose
from jaxpf.samplers.metropolis import covariance_of, metropolis_test, random_walk_root
from jaxpf.tracing.keys import Seed, particle_keys

FIRST_STEP = 0.1
_AIMED_ACCEPTANCE = 0.2
# A noisy likelihood rejects however short the step, so the scale must not chase the aim far.
_FINAL_LOG_SCALES = (-0.5, 0.3)
_EARLY_SLACK = 8.0


class Tuning(NamedTuple):
    """The target's covariance as it is thought to be, and a factor on the steps that follow from it."""

    covariance: Array
    log_scale: Array

    def steps(self, seed: Seed, shape: tuple[int, ...]) -> Array:
        """Steps with these leading axes."""
        factor = jnp.exp(self.log_scale) * random_walk_root(self.covariance)
        noise = jax.random.normal(particle_keys(seed, 0), (*shape, len(factor)))
        return jnp.einsum("ij,...j->...i", factor, noise, precision="highest")

    def adapted(self, deviation: Array, excess_acceptance: Array, iteration: Array) -> "Tuning":
        """After seeing a chain's deviation from its centre, and how far acceptance was above its aim."""
        rate = forgetting(iteration)
        covariance = (1 - rate) * self.covariance + rate * jnp.outer(deviation, deviation)
        return Tuning(
            covariance, self.log_scale + 2 * excess_acceptance / jnp.asarray(iteration + 4, float) ** 0.6
        )

    def after_noisy_move(
        self, deviation: Array, accepted: Array, iteration: Array, num_warmup: ArrayLike
    ) -> "Tuning":
        """`adapted` for a pseudo-marginal chain. After warm-up it stays as it is."""
        tuning = self.adapted(deviation, accepted.astype(float) - _AIMED_ACCEPTANCE, iteration)
        slack = _EARLY_SLACK * jnp.maximum(1 - 2 * iteration / jnp.maximum(num_warmup, 1), 0)
        lowest, highest = _FINAL_LOG_SCALES
        tuning = tuning._replace(log_scale=jnp.clip(tuning.log_scale, lowest - slack, highest + slack))
        return choose(iteration < num_warmup, tuning, self)


def first_tuning(units: Array) -> Tuning:
    """Short steps, in each coordinate's units."""
    return Tuning(jnp.diag((FIRST_STEP * units) ** 2), jnp.zeros(()))


def forgetting(iteration: Array) -> Array:
    """The newest iteration's weight. An old one's falls as the cube, which forgets a poor start."""
    return 4 / jnp.asarray(iteration + 20, float)


def tuning_for(points: Array) -> Tuning:
    """The tuning for a population of points that is already spread like the target."""
    return Tuning(covariance_of(points), jnp.zeros(()))


def accepts(seed: Seed, proposed: Array, current: Array) -> Array:
    """`metropolis_test` for a batch of chains."""
    return metropolis_test(particle_keys(seed, 0), proposed, current)
