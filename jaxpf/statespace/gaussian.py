"""Gaussian densities and draws that allow singular covariances and missing entries."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.records import PyTree, record
from jaxpf.tracing.keys import Seed, stock_keys

# A library call for each particle's small matrix costs far more than its arithmetic.
MAX_UNROLLED = 4


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def by_columns(eliminate: Callable[..., tuple[Array, Array]], matrix: Array) -> tuple[Array, Array]:
    """Build a factor a column at a time: ``eliminate(rest, index)`` gives the new rest and the column."""
    if len(matrix) > MAX_UNROLLED:
        rest, factor = lax.scan(eliminate, matrix, jnp.arange(len(matrix)))
        return rest, factor.T
    columns = []
    for index in range(len(matrix)):
        matrix, column = eliminate(matrix, index)
        columns.append(column)
    return matrix, jnp.stack(columns, axis=1)


def solve_lower(root: Array, values: Array, transposed: bool = False) -> Array:
    """``inv(root) @ values`` for a lower triangular root, or ``inv(root.T) @ values``."""
    if not 0 < len(root) <= MAX_UNROLLED:
        return jax.scipy.linalg.solve_triangular(root, values, trans=int(transposed), lower=True)
    solved: dict[int, Array] = {}
    for index in range(len(root))[:: -1 if transposed else 1]:
        known = ((root[j, index] if transposed else root[index, j]) * value for j, value in solved.items())
        solved[index] = (values[index] - sum(known)) / root[index, index]
    return jnp.stack([solved[index] for index in range(len(root))])


def covariance_root(covariance: Array, pivoting: bool = False) -> Array:
    """The lower Cholesky factor, with a zero column for each direction that has no variance.

    It holds NaN if the matrix is not symmetric and positive semi-definite. With ``pivoting``
    the root is not triangular, but stays accurate for singular matrices.
    """
    size = covariance.shape[0]
    if size == 1:
        return jnp.where(covariance == 0, 0, jnp.sqrt(jnp.where(covariance == 0, 1, covariance)))
    rounding = 4 * size * jnp.finfo(covariance.dtype).eps
    variances = jnp.abs(jnp.diagonal(covariance))

    def eliminate(rest: Array, index: Array | int) -> tuple[Array, Array]:
        done = jnp.arange(size) < index
        if pivoting and size > 2:
            index = jnp.argmax(jnp.diagonal(rest) / jnp.where(variances > 0, variances, 1))
            done = jnp.zeros(size, bool)
        pivot = rest[index, index]
        degenerate = pivot <= rounding * variances[index]
        column = rest[:, index] / jnp.sqrt(jnp.where(degenerate, 1, pivot))
        column = jnp.where(degenerate | done, 0, column)
        return rest - jnp.outer(column, column), column

    rest, root = by_columns(eliminate, covariance)
    explained = jnp.abs(rest) <= jnp.sqrt(rounding) * jnp.outer(jnp.sqrt(variances), jnp.sqrt(variances))
    return jnp.where(explained.all(), root, jnp.nan)


def draw(key: Array, mean: Array, covariance: Array) -> Array:
    """One draw, shaped like ``mean``."""
    noise = jax.random.normal(key, (mean.size,), mean.dtype)
    return mean + matmul(covariance_root(covariance), noise).reshape(mean.shape)


def without_missing(covariance: Array, present: Array) -> Array:
    """The covariance with each missing entry made independent, of variance 1."""
    return jnp.where(jnp.outer(present, present), covariance, jnp.eye(len(present), dtype=covariance.dtype))


def log_density(value: Array, mean: Array, covariance: Array, present: Array | None = None) -> Array:
    """The log density of a vector, or of the entries marked as present."""
    residual = value.reshape(-1) - mean.reshape(-1)
    count: Array | int = residual.size
    if present is not None:
        residual = jnp.where(present, residual, 0)
        count = present.sum(dtype=residual.dtype)
        covariance = without_missing(covariance, present)
    whiten = solve_lower(covariance_root(covariance), jnp.eye(len(covariance), dtype=covariance.dtype))
    constant = jnp.log(jnp.diagonal(whiten)).sum() - 0.5 * math.log(2 * math.pi) * count
    return constant - 0.5 * jnp.sum(matmul(whiten, residual) ** 2)


@record
class GaussianState:
    """The law of a state, as one step of a `KalmanResult` has it."""

    mean: PyTree
    covariance: Array

    def draw(self, seed: Seed, count: int) -> PyTree:
        """Draw so many states."""
        mean, unravel = ravel_pytree(self.mean)
        covariance = jnp.atleast_2d(self.covariance)
        sds = jnp.sqrt(jnp.diagonal(covariance))
        units = jnp.where(sds > 0, sds, 1)
        variances, eigenvectors = jnp.linalg.eigh(covariance / jnp.outer(units, units))
        root = sds[:, None] * eigenvectors * jnp.sqrt(jnp.maximum(variances, 0))[None]
        noise = jax.random.normal(stock_keys(seed, 0), (count, len(mean)))
        return jax.vmap(unravel)((mean[None] + matmul(noise, root.T)).astype(mean.dtype))
