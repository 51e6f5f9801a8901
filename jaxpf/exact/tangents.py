"""A model's three steps as noisy linear maps: given by its coefficients, or found by autodiff.

The two classes have the same methods, which are all that Kalman's recursion asks of a model. ``like`` is a
state in the user's form, and ``point`` a flat one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.base.checks import call_traced, layout
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, is_float
from jaxpf.exact.square_root import Belief, Tangent, triangular_root
from jaxpf.statespace.families.linear import LinearSystem, flat_observation
from jaxpf.statespace.gaussian import covariance_root, without_missing
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.observations import require_like_data
from jaxpf.tracing.noise import Driven


@dataclasses.dataclass(frozen=True)
class FromCoefficients:
    """The maps of a linear Gaussian model."""

    system: LinearSystem

    def initial(self, params: PyTree, ctx: Context) -> tuple[PyTree, Belief]:
        """The initial mean in the user's form, and the initial law."""
        mean, covariance = self.system.initial_moments(params, ctx)
        return mean, Belief(mean.reshape(-1), covariance_root(covariance))

    def transition(self, point: Array, like: PyTree, params: PyTree, ctx: Context) -> Tangent:
        """One step, near a point."""
        return Tangent.of(self.system.transition_map(like.shape, params, ctx), point)

    def observation(
        self, point: Array, like: PyTree, y: PyTree, params: PyTree, ctx: Context
    ) -> tuple[Tangent, Array]:
        """The observation near a point, and ``y`` less its value there, as a vector."""
        linear = self.system.observation_map(like.shape, params, ctx)
        y = flat_observation(y, linear)
        covariance = without_missing(linear.covariance, ~jnp.isnan(y))
        view = Tangent.of(linear._replace(covariance=covariance), point)
        return view, y - view.value


@dataclasses.dataclass(frozen=True)
class ByAutodiff:
    """The tangents of a model's samplers, in the state and in their normal draws."""

    model: Model
    residual: Callable[[PyTree, PyTree], PyTree] | None
    needed_by: str = "The extended Kalman filter"

    def initial(self, params: PyTree, ctx: Context) -> tuple[PyTree, Belief]:
        """The initial mean in the user's form, and the initial law."""
        like, start = self._tangent("initial", jnp.zeros(0), None, params, ctx)
        return like, Belief(start.value, triangular_root(start.noise))

    def transition(self, point: Array, like: PyTree, params: PyTree, ctx: Context) -> Tangent:
        """One step, near a point."""
        return self._tangent("transition", point, like, params, ctx)[1]

    def observation(
        self, point: Array, like: PyTree, y: PyTree, params: PyTree, ctx: Context
    ) -> tuple[Tangent, Array]:
        """The observation near a point, and ``y`` less its value there, as a vector."""
        expected, view = self._tangent("sample_observation", point, like, params, ctx)
        require_like_data(expected, y)
        return view, self.difference(y, expected)

    def sampler(self, name: str, point: Array, like: PyTree, *given: PyTree) -> tuple[Any, Array, PyTree]:
        """One of the model's samplers, as a function of a flat state and of its normal draws.

        With it come draws that are all zero, and its result for those at ``point``. ``given`` are the
        parameters and the context. ``like`` is None for ``initial``, which takes no state.
        """
        unravel = ravel_pytree(like)[1]

        def driven(x: Array) -> Driven:
            sample, state = getattr(self.model, name), [] if like is None else [unravel(x)]
            return Driven(lambda key: call_traced(name, sample, key, *state, *given), jax.random.key(0), name)

        at_point = driven(point)
        result = at_point(draws := jnp.zeros(at_point.size))
        if not (at_point.only_normal and all(map(is_float, jax.tree.leaves(layout(result))))):
            raise ModelError(
                f"{self.needed_by} needs `{name}` to return real numbers, and to draw only with "
                "jax.random.normal, outside any loop or branch. pf.particle_filter takes any model."
            )
        return lambda x, draws: driven(x)(draws), draws, result

    def difference(self, y: PyTree, expected: PyTree) -> Array:
        """An observation less what was expected, as a vector; zero where it is missing."""
        # The caller's function must not see NaN, which would reach the gradient.
        filled = jax.tree.map(lambda value, other: jnp.where(jnp.isnan(value), other, value), y, expected)
        subtract = self.residual or functools.partial(jax.tree.map, jnp.subtract)
        return ravel_pytree(call_traced("residual", subtract, filled, expected))[0]

    def _tangent(self, name: str, point: Array, *given: PyTree) -> tuple[PyTree, Tangent]:
        """The result of a `sampler` without noise, and its tangent."""
        sampler, draws, result = self.sampler(name, point, *given)
        jacobians = jax.jacfwd(lambda x, z: ravel_pytree(sampler(x, z))[0], (0, 1))(point, draws)
        return result, Tangent(ravel_pytree(result)[0], *jacobians)
