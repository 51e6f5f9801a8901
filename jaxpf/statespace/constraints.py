"""Where parameters may lie, and smooth maps onto those sets from the real line.

Searches and chains move on the unconstrained scale, where no step can leave the set. A density is carried
to that scale by adding the log of the map's Jacobian.
"""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.display import describe

# On the scale of correlations.
_MAX_ASYMMETRY = 1e-4
SUM_TOLERANCE = 2e-3


class Constraint(abc.ABC):
    """An open set of values. Its methods act on flat vectors."""

    @abc.abstractmethod
    def constrain(self, unconstrained: Array) -> Array:
        """The value that these real numbers stand for."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""

    @abc.abstractmethod
    def log_jacobian(self, unconstrained: Array) -> Array:
        """The log of the volume that `constrain` gives to a unit of volume there."""

    @abc.abstractmethod
    def contains(self, value: np.ndarray) -> bool:
        """Whether the value is strictly inside the set."""

    def dimension(self, size: int) -> int:
        """How many real numbers stand for a value with this many entries."""
        return size


@dataclasses.dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    """The numbers between two bounds: a logit scale, or a log scale if one is infinite."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"interval({self.lower:g}, {self.upper:g})"

    def constrain(self, unconstrained: Array) -> Array:
        """The value that these real numbers stand for."""
        if math.isinf(self.lower):
            return unconstrained if math.isinf(self.upper) else self.upper - jnp.exp(-unconstrained)
        if math.isinf(self.upper):
            return self.lower + jnp.exp(unconstrained)
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(unconstrained)

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        if math.isinf(self.lower):
            return value if math.isinf(self.upper) else -jnp.log(self.upper - value)
        above = jnp.log(value - self.lower)
        return above if math.isinf(self.upper) else above - jnp.log(self.upper - value)

    def log_jacobian(self, unconstrained: Array) -> Array:
        """The log of the derivative of `constrain`, summed over the entries."""
        if math.isinf(self.lower):
            return jnp.zeros((), unconstrained.dtype) if math.isinf(self.upper) else -unconstrained.sum()
        if math.isinf(self.upper):
            return unconstrained.sum()
        log_derivatives = jax.nn.log_sigmoid(unconstrained) + jax.nn.log_sigmoid(-unconstrained)
        return jnp.sum(math.log(self.upper - self.lower) + log_derivatives)

    def contains(self, value: np.ndarray) -> bool:
        """Whether the value is strictly inside the set."""
        return bool(np.all((self.lower < value) & (value < self.upper)))


@dataclasses.dataclass(frozen=True, repr=False)
class Simplex(Constraint):
    """Positive shares that sum to 1, as the logs of their ratios to the last."""

    def __repr__(self) -> str:
        return "simplex"

    def constrain(self, unconstrained: Array) -> Array:
        """The shares that these real numbers, one fewer, stand for."""
        return jax.nn.softmax(jnp.append(unconstrained, 0.0))

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        return jnp.log(value[:-1]) - jnp.log(value[-1])

    def log_jacobian(self, unconstrained: Array) -> Array:
        """The log Jacobian for a density over all the shares but one, such as Dirichlet's."""
        return jax.nn.log_softmax(jnp.append(unconstrained, 0.0)).sum()

    def contains(self, value: np.ndarray) -> bool:
        """Whether the shares are positive and sum to 1, as nearly as published ones do."""
        return bool(np.all(value > 0) and sums_to_one(value.ravel()))

    def dimension(self, size: int) -> int:
        """The real numbers are one fewer than the shares."""
        return size - 1


@dataclasses.dataclass(frozen=True, repr=False)
class SimplexRows(Constraint):
    """Rows of this width that are each a `Simplex`: what `simplex` means for a transition matrix."""

    width: int

    def __repr__(self) -> str:
        return "simplex in each row"

    def constrain(self, unconstrained: Array) -> Array:
        """The shares that these real numbers, one fewer a row, stand for."""
        return jax.vmap(simplex.constrain)(unconstrained.reshape(-1, self.width - 1)).ravel()

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        return jax.vmap(simplex.unconstrain)(value.reshape(-1, self.width)).ravel()

    def log_jacobian(self, unconstrained: Array) -> Array:
        """The log Jacobian for a density over all the columns but one, such as a Dirichlet's for each row."""
        return jax.vmap(simplex.log_jacobian)(unconstrained.reshape(-1, self.width - 1)).sum()

    def contains(self, value: np.ndarray) -> bool:
        """Whether each row is positive and sums to 1."""
        return all(map(simplex.contains, value.reshape(-1, self.width)))

    def dimension(self, size: int) -> int:
        """The real numbers are one fewer than the shares, in each row."""
        return size - size // self.width


@dataclasses.dataclass(frozen=True, repr=False)
class PositiveDefinite(Constraint):
    """Symmetric positive definite matrices of this order. Without one, a vector is a single matrix.

    The coordinates are the logs of the standard deviations, and then the atanh of the canonical partial
    correlations: that of variables i and j < i, given those before j. These vary freely in (-1, 1), and a
    change of units only shifts the logs (Lewandowski, Kurowicka and Joe 2009).
    """

    order: int | None = None

    def __repr__(self) -> str:
        return "positive_definite"

    def constrain(self, unconstrained: Array) -> Array:
        """The entries, row by row, that these real numbers stand for."""
        log_sds, angles = self._parts(unconstrained)
        # Each entry of a row of the Cholesky factor takes its share of the length that is left.
        shrinkage = _log_sech(angles)
        lengths = jnp.exp(log_sds[:, :, None] + jnp.cumsum(shrinkage, axis=-1) - shrinkage)
        root = (jnp.tanh(angles) + jnp.eye(angles.shape[-1], dtype=angles.dtype)[None]) * lengths
        matrices = jnp.matmul(root, root.mT, precision="highest")
        return ((matrices + matrices.mT) / 2).ravel()

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        order = self.order or math.isqrt(value.size)
        matrices = value.reshape(-1, order, order)
        sds = jnp.sqrt(jnp.diagonal(matrices, axis1=1, axis2=2))
        root = jnp.linalg.cholesky(matrices / sds[:, :, None] / sds[:, None, :])
        # Summed from the right, since 1 less the sum from the left would cancel.
        left = jnp.sqrt(jax.lax.cumsum(root**2, axis=2, reverse=True))
        i, j = np.tril_indices(order, -1)
        return jnp.concatenate([jnp.log(sds), jnp.arcsinh(root[:, i, j] / left[:, i, j + 1])], axis=1).ravel()

    def log_jacobian(self, unconstrained: Array) -> Array:
        """The log Jacobian for a density over the lower triangle, such as Wishart's."""
        log_sds, angles = self._parts(unconstrained)
        order = log_sds.shape[1]
        powers = jnp.arange(order, 0, -1, dtype=angles.dtype)[None, None]
        return jnp.sum(math.log(2) + (order + 1) * log_sds) + jnp.sum(powers * _log_sech(angles))

    def contains(self, value: np.ndarray) -> bool:
        """Whether each matrix is symmetric, and positive definite by more than rounding."""
        order = self.order or math.isqrt(value.size)
        matrices = np.asarray(value, float).reshape(-1, order, order)
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        if not (np.isfinite(matrices).all() and (variances > 0).all()):
            return False
        correlations = matrices / np.sqrt(variances[:, :, None] * variances[:, None, :])
        is_symmetric = np.abs(correlations - correlations.swapaxes(1, 2)).max() <= _MAX_ASYMMETRY
        rounding = order * jnp.finfo(jnp.result_type(value, float)).eps
        return bool(is_symmetric and np.linalg.eigvalsh(correlations).min() > rounding)

    def dimension(self, size: int) -> int:
        """The entries of the lower triangles."""
        order = self.order or math.isqrt(size)
        return size // order * (order + 1) // 2

    def _parts(self, unconstrained: Array) -> tuple[Array, Array]:
        """For each matrix, the logs of the standard deviations, and the rest below a zero diagonal."""
        order = self.order or math.isqrt(2 * unconstrained.size)
        table = unconstrained.reshape(-1, order * (order + 1) // 2)
        below = np.tri(order, k=-1, dtype=bool)
        places = np.where(below, order - 1 + below.cumsum().reshape(below.shape), 0)
        return table[:, :order], jnp.where(below[None], table[:, places], 0)


def _log_sech(angles: Array) -> Array:
    """The log of sqrt(1 - tanh^2), which does not overflow."""
    return math.log(2) - jnp.logaddexp(angles, -angles)


def sums_to_one(shares: np.ndarray) -> bool:
    """Whether shares sum to 1 along the last axis, as nearly as published ones do."""
    return bool(np.all(np.abs(shares.sum(axis=-1) - 1) < SUM_TOLERANCE))


def simplex_for(name: str, matrix: np.ndarray) -> Constraint:
    """What `simplex` means for an array of several axes, which its value shows."""
    if sums_to_one(matrix.ravel()):
        return simplex
    if sums_to_one(matrix):
        return SimplexRows(matrix.shape[-1])
    advice = " Its columns do: transpose it." if sums_to_one(matrix.swapaxes(-1, -2)) else ""
    raise ValueError(
        f"{name!r} is constrained to a simplex, so each of its rows must sum to 1, or else the whole array. "
        f"Its rows sum to {describe(matrix.sum(axis=-1), 12)}.{advice}"
    )


def interval(lower: float, upper: float) -> Bounds:
    """Make the constraint ``lower < value < upper``, for a parameter that is fitted or sampled.

    Searches and chains move a real number u in the parameter's place: the value is
    lower + (upper - lower) sigmoid(u), or lower + exp(u) or upper - exp(-u) if one bound is infinite.
    `positive` is ``interval(0, inf)``, and `unit_interval` is ``interval(0, 1)``.

    Args:
        lower: The lower bound, which may be ``-inf``.
        upper: The upper bound, which may be ``inf``.

    Returns:
        A value for `Model`'s ``constraints``. It holds for every entry of an array.

    >>> float(interval(2, 4).constrain(0.0))
    3.0
    """
    if not lower < upper:
        raise ValueError(f"An interval needs lower < upper, but got ({lower}, {upper}).")
    return Bounds(float(lower), float(upper))


real = interval(-math.inf, math.inf)
positive = interval(0, math.inf)
"""The constraint of a rate, a variance or a size: every entry is above 0. A search moves on its log."""
unit_interval = interval(0, 1)
"""The constraint of a probability: every entry is between 0 and 1. A search moves on its logit."""
simplex = Simplex()
"""The constraint of shares that sum to 1: a vector, each row of a matrix, or a tuple of names."""
positive_definite = PositiveDefinite()
"""The constraint of a covariance matrix, or of a stack of them: symmetric and positive definite."""
