"""A model's three steps as noisy linear maps: given by its coefficients, or found by autodiff."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.exact.square_root import Belief, Tangent, triangular_root
from jaxpf.statespace.families.linear import LinearSystem, flat_observation
from jaxpf.statespace.gaussian import covariance_root, without_missing
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.observations import require_like_data
from jaxpf.tracing.noise import Driven


class Linearisation(Protocol):
    """What Kalman's recursions ask of a model. ``like`` is a state in the user's form."""

    def initial(self, params: PyTree, ctx: Context) -> tuple[PyTree, Belief]:
        """The initial mean in the user's form, and the initial law."""

    def transition(self, point: Array, like: PyTree, params: PyTree, ctx: Context) -> Tangent:
        """One step, near a point."""

    def observation(
        self, point: Array, like: PyTree, y: PyTree, params: PyTree, ctx: Context
    ) -> tuple[Tangent, Array]:
        """The observation near a point, and ``y`` less its value there, as a vector."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FromCoefficients:
    """The maps of a linear Gaussian model."""

    system: LinearSystem

    def initial(self, params: PyTree, ctx: Context) -> tuple[PyTree, Belief]:
        """See `Linearisation`."""
        mean, covariance = self.system.initial_moments(params, ctx)
        return mean, Belief(mean.reshape(-1), covariance_root(covariance))

    def transition(self, point: Array, like: PyTree, params: PyTree, ctx: Context) -> Tangent:
        """See `Linearisation`."""
        return Tangent.of(self.system.transition_map(like.shape, params, ctx), point)

    def observation(
        self, point: Array, like: PyTree, y: PyTree, params: PyTree, ctx: Context
    ) -> tuple[Tangent, Array]:
        """See `Linearisation`."""
        linear = self.system.observation_map(like.shape, params, ctx)
        y = flat_observation(y, linear)
        view = Tangent.of(
            linear._replace(covariance=without_missing(linear.covariance, ~jnp.isnan(y))), point
        )
        return view, y - view.value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ByAutodiff:
    """The tangents of a model's samplers, in the state and in their normal draws."""

    model: Model
    residual: Callable[[PyTree, PyTree], PyTree] | None

    def initial(self, params: PyTree, ctx: Context) -> tuple[PyTree, Belief]:
        """See `Linearisation`."""
        like, start = _tangent(lambda key, _: self.model.initial(key, params, ctx), jnp.zeros(0), "initial")
        return like, Belief(start.value, triangular_root(start.noise))

    def transition(self, point: Array, like: PyTree, params: PyTree, ctx: Context) -> Tangent:
        """See `Linearisation`."""
        unravel = ravel_pytree(like)[1]
        return _tangent(
            lambda key, x: self.model.transition(key, unravel(x), params, ctx), point, "transition"
        )[1]

    def observation(
        self, point: Array, like: PyTree, y: PyTree, params: PyTree, ctx: Context
    ) -> tuple[Tangent, Array]:
        """See `Linearisation`."""
        unravel, sample = ravel_pytree(like)[1], self.model.sample_observation
        assert sample is not None
        expected, view = _tangent(
            lambda key, x: sample(key, unravel(x), params, ctx), point, "sample_observation"
        )
        require_like_data(expected, y)
        # The caller's function must not see NaN, which would reach the gradient.
        filled = jax.tree.map(lambda value, other: jnp.where(jnp.isnan(value), other, value), y, expected)
        gap = (
            self.residual(filled, expected) if self.residual else jax.tree.map(jnp.subtract, filled, expected)
        )
        return view, ravel_pytree(gap)[0]


def _tangent(sampler: Callable[[Array, Array], PyTree], point: Array, name: str) -> tuple[PyTree, Tangent]:
    def driven(x: Array) -> Driven:
        return Driven(lambda key: sampler(key, x), jax.random.key(0), name)

    def flat(x: Array, noise: Array) -> tuple[Array, Any]:
        result = driven(x)(noise)
        return ravel_pytree(result)[0], result

    at_point = driven(point)
    noise = jnp.zeros(at_point.size)
    result = at_point(noise)
    if not at_point.only_normal or not all(
        jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in jax.tree.leaves(result)
    ):
        raise ModelError(
            f"The extended Kalman filter needs `{name}` to return real numbers, and to draw only with "
            "jax.random.normal, outside any loop or branch. pf.particle_filter takes any model."
        )
    (matrix, loading), _ = jax.jacfwd(flat, (0, 1), has_aux=True)(point, noise)
    return result, Tangent(ravel_pytree(result)[0], matrix, loading)
