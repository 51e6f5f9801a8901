"""Linear Gaussian models: one description that gives both a `Model` and its exact filter."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.statespace import gaussian
from jaxpf.statespace.constraints import Constraint
from jaxpf.statespace.families import systems
from jaxpf.statespace.families.systems import Coefficient, Requirement
from jaxpf.statespace.model import Context, Model


class LinearMap(NamedTuple):
    """``matrix @ x + offset`` plus Gaussian noise, on flat vectors."""

    matrix: Array
    offset: Array
    covariance: Array
    shape: tuple[int, ...]
    """The shape that the user gave the result: ``()`` or a vector's."""

    def mean(self, x: Array) -> Array:
        """The result's mean, in the user's shape."""
        return (gaussian.matmul(self.matrix, x.reshape(-1)) + self.offset).reshape(self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class LinearSystem:
    """The coefficients of a linear Gaussian model. Its methods are the model's functions."""

    coefficients: Mapping[str, Coefficient]

    def initial_moments(self, params: PyTree, ctx: Context) -> tuple[Array, Array]:
        """The mean, in the user's shape, and the covariance at ``t0``."""
        mean = self._read("initial_mean", params, ctx)
        if mean.ndim > 1:
            raise ModelError(f"`initial_mean` must be a scalar or a vector, not of shape {mean.shape}.")
        return mean, self._square("initial_covariance", mean.size, params, ctx)

    def transition_map(self, shape: tuple[int, ...], params: PyTree, ctx: Context) -> LinearMap:
        """One step of a state of the given shape."""
        matrix = self._square("transition_matrix", math.prod(shape), params, ctx)
        return self._map("transition", matrix, shape, params, ctx)

    def observation_map(self, shape: tuple[int, ...], params: PyTree, ctx: Context) -> LinearMap:
        """The observation of a state of the given shape."""
        matrix = self._read("observation_matrix", params, ctx)
        size = math.prod(shape)
        if matrix.ndim > 2 or jnp.atleast_2d(matrix).shape[1] != size:
            raise ModelError(
                f"`observation_matrix` has shape {matrix.shape}, but the state has {size} entries."
            )
        return self._map("observation", jnp.atleast_2d(matrix), matrix.shape[:-1], params, ctx)

    def initial(self, key: Array, params: PyTree, ctx: Context) -> Array:
        """Draw the state at ``t0``."""
        return gaussian.draw(key, *self.initial_moments(params, ctx))

    def log_initial(self, x: Array, params: PyTree, ctx: Context) -> Array:
        """The log density of the state at ``t0``."""
        return gaussian.log_density(x, *self.initial_moments(params, ctx))

    def transition(self, key: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """Draw the next state."""
        step = self.transition_map(x.shape, params, ctx)
        return gaussian.draw(key, step.mean(x), step.covariance)

    def log_transition(self, x_next: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """The log density of the next state, given ``x``."""
        step = self.transition_map(x.shape, params, ctx)
        return gaussian.log_density(x_next, step.mean(x), step.covariance)

    def sample_observation(self, key: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """Draw an observation of the state."""
        view = self.observation_map(x.shape, params, ctx)
        return gaussian.draw(key, view.mean(x), view.covariance)

    def log_observation(self, y: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """The log density of an observation. Missing entries are integrated out, correlated or not."""
        view = self.observation_map(x.shape, params, ctx)
        y = flat_observation(y, view)
        return gaussian.log_density(y, view.mean(x), view.covariance, ~jnp.isnan(y))

    def requirements(self, role: str, x: Array, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """What the coefficients of one part of the model must satisfy: see `HasRequirements`."""
        found = {}
        for name in (name for name in self.coefficients if name.startswith(role)):
            value = self._read(name, params, ctx)
            if not name.endswith("_covariance"):
                found[f"`{name}` must be finite"] = Requirement(value, ~jnp.isfinite(value).all())
                continue
            root = gaussian.covariance_root(jnp.atleast_2d(value))
            is_singular = (jnp.diagonal(root) == 0).any() & (role == "observation")
            kind = "definite" if role == "observation" else "semi-definite"
            rule = f"`{name}` must be symmetric and positive {kind}"
            found[rule] = Requirement(value, is_singular | ~jnp.isfinite(root).all())
        return found

    def _read(self, name: str, params: PyTree, ctx: Context) -> Array:
        return systems.read_coefficient(self.coefficients[name], params, ctx)

    def _square(self, name: str, size: int, params: PyTree, ctx: Context) -> Array:
        value = self._read(name, params, ctx)
        if value.ndim == 0:
            return value * jnp.eye(size)
        if value.shape != (size, size):
            raise ModelError(f"`{name}` must be a scalar or of shape {(size, size)}, not {value.shape}.")
        return value

    def _map(
        self, role: str, matrix: Array, shape: tuple[int, ...], params: PyTree, ctx: Context
    ) -> LinearMap:
        size = len(matrix)
        offset = self._read(f"{role}_offset", params, ctx)
        if offset.shape not in ((), (size,)):
            raise ModelError(f"`{role}_offset` must be a scalar or of shape {(size,)}, not {offset.shape}.")
        covariance = self._square(f"{role}_covariance", size, params, ctx)
        return LinearMap(matrix, jnp.broadcast_to(offset, (size,)), covariance, shape)


def flat_observation(y: Array, view: LinearMap) -> Array:
    """An observation as a vector of the length that the model predicts."""
    if not hasattr(y, "shape") or y.size != len(view.matrix):
        raise ModelError(
            f"`observation_matrix` predicts an array of {len(view.matrix)} components, but an observation is "
            f"{y.shape if hasattr(y, 'shape') else type(y).__name__}."
        )
    return jnp.asarray(y, float).reshape(-1)


def linear_gaussian(
    *,
    initial_mean: Coefficient,
    initial_covariance: Coefficient,
    transition_matrix: Coefficient,
    transition_covariance: Coefficient,
    observation_matrix: Coefficient,
    observation_covariance: Coefficient,
    transition_offset: Coefficient = 0.0,
    observation_offset: Coefficient = 0.0,
    constraints: Mapping[Any, Constraint] | None = None,
    defaults: Mapping[str, float] | None = None,
) -> Model:
    """Build the model x' ~ N(F x + b, Q), y ~ N(H x + d, R), which `kalman_filter` solves exactly.

    Each coefficient is an array, or a function ``(params, ctx) -> array``. A scalar in place of a
    square matrix is that multiple of the identity. The covariances of the state may be singular.

    Args:
        initial_mean: The state's mean at ``t0``: a scalar or a vector, which sets the state's shape.
        initial_covariance: The state's covariance at ``t0``.
        transition_matrix: The matrix F of the transition.
        transition_covariance: The covariance Q of the transition's noise.
        observation_matrix: The observation's matrix H. The observation is a scalar unless H has two axes.
        observation_covariance: The covariance R of the observation's error.
        transition_offset: The offset b of the transition.
        observation_offset: The offset d of the observation.
        constraints: As in `Model`.
        defaults: As in `Model`.

    Returns:
        A `Model` with every sampler and density, which the particle methods take too.

    References:
        Durbin and Koopman (2012). Time Series Analysis by State Space Methods, 2nd edition. Oxford
            University Press.

    >>> import jaxpf as pf
    >>> trend = pf.models.linear_gaussian(
    ...     initial_mean=[0, 0], initial_covariance=10,
    ...     transition_matrix=[[1, 1], [0, 1]], transition_covariance=lambda params, ctx: params["q"],
    ...     observation_matrix=[1, 0], observation_covariance=1,
    ... )
    >>> pf.exact.kalman_filter(trend, {"q": 0.1}, [1.0, 2.1, 2.9]).mean.shape
    (3, 2)
    """
    system = LinearSystem(systems.coefficients_among(locals()))
    return systems.model_of(system, constraints=constraints, defaults=defaults or {})
