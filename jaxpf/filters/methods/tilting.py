"""Tilting a transition's normal draws z towards a target h(z).

The law proportional to N(z; 0, I) exp(h(z)) is Gaussian when h is quadratic, and is otherwise
approximated about its mode. Either way the weight is the ratio of the densities of z, so the
likelihood is unbiased however poor the approximation, and the state's law may be singular.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.statespace.gaussian import MAX_UNROLLED, by_columns, matmul, solve_lower


class TiltedNormal(NamedTuple):
    """A Gaussian law of the noise."""

    mean: Array
    precision_root: Array

    @property
    def log_determinant(self) -> Array:
        """Half the log determinant of the precision."""
        return jnp.log(jnp.diagonal(self.precision_root)).sum()

    def log_ratio(self, noise: Array) -> Array:
        """The log of its density over the standard normal's."""
        standardised = matmul(noise - self.mean, self.precision_root)
        return self.log_determinant + 0.5 * (jnp.sum(noise**2) - jnp.sum(standardised**2))

    def log_mass(self, log_target: Callable[[Array], Array]) -> Array:
        """The log of E[exp(h(z))], if this is the law that a quadratic h gives."""
        return log_target(self.mean) - 0.5 * jnp.sum(self.mean**2) - self.log_determinant

    def draw(self, key: Array, defensive_log_odds: Array | float | None = None) -> tuple[Array, Array]:
        """A draw and its log weight. Leaving some draws untilted, at those odds, bounds the weights."""
        normal_key, choice_key = jax.random.split(key)
        standard = jax.random.normal(normal_key, self.mean.shape)
        noise = self.mean + solve_lower(self.precision_root, standard, transposed=True)
        if defensive_log_odds is None:
            return noise, 0.5 * (jnp.sum(standard**2) - jnp.sum(noise**2)) - self.log_determinant
        odds = jax.lax.stop_gradient(defensive_log_odds)
        noise = jnp.where(jax.random.uniform(choice_key) < jax.nn.sigmoid(odds), standard, noise)
        return noise, jnp.logaddexp(0, odds) - jnp.logaddexp(self.log_ratio(noise), odds)


def laplace_approximation(log_target: Callable[[Array], Array], about: Array) -> TiltedNormal:
    """The law that the second-order expansion of h about a point gives: its mean is Newton's step."""
    size = len(about)
    if not size:
        return TiltedNormal(about, jnp.zeros((0, 0)))
    slope, curve = jax.linearize(jax.grad(log_target), about)
    basis = jnp.eye(size)
    hessian = jnp.stack([curve(axis) for axis in basis]) if size <= MAX_UNROLLED else jax.vmap(curve)(basis)
    root = _root_at_least_one(basis - hessian)
    return TiltedNormal(about + solve_lower(root, solve_lower(root, slope - about), transposed=True), root)


def log_odds(probability: float) -> float:
    """The log of p / (1 - p)."""
    return math.log(probability / (1 - probability))


def _root_at_least_one(precision: Array) -> Array:
    """Cholesky's factor, with pivots raised to 1. That changes nothing where h is concave."""
    positions = jnp.arange(len(precision))

    def eliminate(rest: Array, index: Array | int) -> tuple[Array, Array]:
        pivot = jnp.sqrt(jnp.where(rest[index, index] < 1, 1, rest[index, index]))
        column = jnp.where(positions > index, rest[index] / pivot, jnp.where(positions == index, pivot, 0))
        return rest - jnp.outer(column, column), column

    return by_columns(eliminate, precision)[1]
