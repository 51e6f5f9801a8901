"""Kalman's two steps, on a square root L of the covariance L L'.

A root spans half the orders of magnitude that a covariance does, and no rounding makes its
square indefinite. So float32 copes with a prior a billion times wider than the noise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.statespace.families.linear import LinearMap
from jaxpf.statespace.gaussian import by_columns, covariance_root, matmul, solve_lower

_ROUNDINGS = 16


class Belief(NamedTuple):
    """A Gaussian law of a flat vector."""

    mean: Array
    root: Array

    @property
    def covariance(self) -> Array:
        """``root @ root.T``."""
        return matmul(self.root, self.root.T)


class Moments(NamedTuple):
    """The mean and the covariance of a flat vector, or what to add to them."""

    mean: Array
    covariance: Array


class Tangent(NamedTuple):
    """A noisy map near a point: ``value + matrix @ (x - point) + noise @ z``, z being standard normal."""

    value: Array
    matrix: Array
    noise: Array

    @staticmethod
    def of(linear: LinearMap, point: Array) -> "Tangent":
        """A linear map in this form."""
        noise = covariance_root(linear.covariance, pivoting=True)
        return Tangent(linear.mean(point).reshape(-1), linear.matrix, noise)


def triangular_root(factor: Array, drop_rounding: bool = False) -> Array:
    """A lower triangular L with L L' = factor factor', by Gram-Schmidt on the rows.

    Unlike a library's QR, it has a derivative at singular matrices. With ``drop_rounding``, a
    row that is within rounding of the earlier ones' span gets a zero column.
    """
    rounding = (_ROUNDINGS * jnp.finfo(factor.dtype).eps) ** 2 * jnp.sum(factor**2, axis=1)

    def eliminate(rest: Array, index: Array | int) -> tuple[Array, Array]:
        square = jnp.sum(rest[index] ** 2)
        faint = square <= rounding[index]
        empty = faint if drop_rounding else square == 0
        direction = jnp.where(empty, 0, rest[index] / jnp.sqrt(jnp.where(empty, 1, square)))
        # The direction of a rounding error has a huge and meaningless derivative.
        direction = jnp.where(faint, lax.stop_gradient(direction), direction)
        column = jnp.where(jnp.arange(len(rest)) < index, 0, matmul(rest, direction))
        return rest - jnp.outer(column, direction), column

    return by_columns(eliminate, factor)[1]


def predict(belief: Belief, step: Tangent) -> Belief:
    """The law after a transition."""
    return Belief(step.value, triangular_root(jnp.hstack([matmul(step.matrix, belief.root), step.noise])))


def update(belief: Belief, view: Tangent, residual: Array, present: Array) -> tuple[Belief, Array]:
    """The law given the present entries of an observation, and their log density."""
    spread, gain, root = update_factors(belief, view, present)
    standardised = solve_lower(spread, jnp.where(present, residual, 0))
    log_density = -0.5 * (jnp.sum(standardised**2) + math.log(2 * math.pi) * present.sum(dtype=root.dtype))
    log_density -= jnp.log(jnp.diagonal(spread)).sum()
    return Belief(belief.mean + matmul(gain, standardised), root), log_density


def update_factors(belief: Belief, view: Tangent, present: Array) -> tuple[Array, Array, Array]:
    """The root of the observation's covariance, the gain on its standardised residual, and the new root."""
    # A missing entry becomes an independent standard normal that was seen to be zero.
    noise = jnp.hstack([jnp.where(present[:, None], view.noise, 0), jnp.diag(jnp.where(present, 0.0, 1.0))])
    return _joint_root(belief.root, jnp.where(present[:, None], view.matrix, 0), noise, False)


def smooth(filtered: Belief, step: Tangent, later: Belief) -> Belief:
    """The law before a transition, given what all the data say of the state after it."""
    spread, gain, root = _joint_root(filtered.root, step.matrix, step.noise, True)
    # A direction without variance has a zero column in the gain, so any pivot will do.
    spread += jnp.diag(jnp.where(jnp.diagonal(spread) == 0, 1.0, 0.0))
    mean = filtered.mean + matmul(gain, solve_lower(spread, later.mean - step.value))
    return Belief(mean, triangular_root(jnp.hstack([matmul(gain, solve_lower(spread, later.root)), root])))


def _joint_root(root: Array, matrix: Array, noise: Array, drop_rounding: bool) -> tuple[Array, Array, Array]:
    """The three blocks of the triangular root of (matrix @ x + noise, x)."""
    size = len(matrix)
    factor = jnp.block([[matmul(matrix, root), noise], [root, jnp.zeros((len(root), noise.shape[1]))]])
    joint = triangular_root(factor, drop_rounding)
    return joint[:size, :size], joint[size:, :size], joint[size:, size:]
