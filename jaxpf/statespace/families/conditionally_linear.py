"""Models that are linear and Gaussian once part of the state is known."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxpf.base.records import PyTree
from jaxpf.statespace.families import systems
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import Coefficient, Requirement
from jaxpf.statespace.model import Context, Model

NONLINEAR = "nonlinear"
LINEAR = "linear"


@dataclasses.dataclass(frozen=True, eq=False)
class ConditionalSystem:
    """A Markov chain, and the linear system that its value selects. Its methods are the model's."""

    chain: Model
    coefficients: Mapping[str, Coefficient]

    def given(self, u: PyTree) -> LinearSystem:
        """The linear system at one value of the nonlinear state."""
        bound = {name: functools.partial(c, u) if callable(c) else c for name, c in self.coefficients.items()}
        return LinearSystem(bound)

    def initial(self, key: Array, params: PyTree, ctx: Context) -> PyTree:
        """Draw the state at ``t0``."""
        first, second = jax.random.split(key)
        u = self.chain.initial(first, params, ctx)
        return {NONLINEAR: u, LINEAR: self.given(u).initial(second, params, ctx)}

    def transition(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        """Draw the next state."""
        first, second = jax.random.split(key)
        u = self.chain.transition(first, x[NONLINEAR], params, ctx)
        return {NONLINEAR: u, LINEAR: self.given(u).transition(second, x[LINEAR], params, ctx)}

    def log_transition(self, x_next: PyTree, x: PyTree, params: PyTree, ctx: Context) -> Array:
        """The log density of the next state, given ``x``."""
        assert self.chain.log_transition is not None
        linear = self.given(x_next[NONLINEAR]).log_transition(x_next[LINEAR], x[LINEAR], params, ctx)
        return linear + self.chain.log_transition(x_next[NONLINEAR], x[NONLINEAR], params, ctx)

    def log_observation(self, y: Array, x: PyTree, params: PyTree, ctx: Context) -> Array:
        """The log density of an observation."""
        return self.given(x[NONLINEAR]).log_observation(y, x[LINEAR], params, ctx)

    def sample_observation(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> Array:
        """Draw an observation of the state."""
        return self.given(x[NONLINEAR]).sample_observation(key, x[LINEAR], params, ctx)

    def requirements(self, role: str, x: PyTree, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """What the coefficients must satisfy, at the nonlinear state before the step."""
        return self.given(x[NONLINEAR]).requirements(role, x[LINEAR], params, ctx)


def conditionally_linear(
    *,
    initial: Callable[[Array, PyTree, Context], PyTree],
    transition: Callable[[Array, PyTree, PyTree, Context], PyTree],
    initial_mean: Coefficient,
    initial_covariance: Coefficient,
    transition_matrix: Coefficient,
    transition_covariance: Coefficient,
    observation_matrix: Coefficient,
    observation_covariance: Coefficient,
    transition_offset: Coefficient = 0.0,
    observation_offset: Coefficient = 0.0,
    log_transition: Callable[[PyTree, PyTree, PyTree, Context], Array] | None = None,
    **settings: Any,
) -> Model:
    """Build a `linear_gaussian` model whose coefficients depend on a Markov chain u.

    The model is x' ~ N(F(u') x + b(u'), Q(u')) and y ~ N(H(u) x + d(u), R(u)), where u is any pytree. Each
    coefficient is an array, or a function ``(u, params, ctx)`` of u at the end of the step. With
    ``rao_blackwellised=True``, a filter samples u alone and integrates x out by Kalman's recursion.

    Args:
        initial: ``(key, params, ctx) -> u``.
        transition: ``(key, u, params, ctx) -> u``.
        initial_mean: The mean of x at ``t0``: a scalar or a vector, which sets its shape.
        initial_covariance: The covariance of x at ``t0``.
        transition_matrix: The matrix F of the transition.
        transition_covariance: The covariance Q of the transition's noise.
        observation_matrix: The observation's matrix H. The observation is a scalar unless H has two axes.
        observation_covariance: The covariance R of the observation's error.
        transition_offset: The offset b of the transition.
        observation_offset: The offset d of the observation.
        log_transition: ``(u_next, u, params, ctx) -> scalar``, for methods that need the density.
        **settings: Other fields of `Model`, such as ``constraints``.

    Returns:
        A `Model` whose state is ``{"nonlinear": u, "linear": x}``.

    References:
        Chen and Liu (2000). Mixture Kalman filters. Journal of the Royal Statistical Society B 62.

    >>> import jax, jax.numpy as jnp, jaxpf as pf
    >>> jumpy = pf.models.conditionally_linear(
    ...     initial=lambda key, params, ctx: jnp.array(False),
    ...     transition=lambda key, jump, params, ctx: jax.random.bernoulli(key, 0.05),
    ...     initial_mean=0.0, initial_covariance=1.0, transition_matrix=1.0,
    ...     transition_covariance=lambda jump, params, ctx: jnp.where(jump, 25.0, 0.01),
    ...     observation_matrix=1.0, observation_covariance=0.1,
    ... )
    >>> result = pf.particle_filter(jax.random.key(0), jumpy, {}, [0.0, 6.0], 500, rao_blackwellised=True)
    >>> round(float(result.mean["nonlinear"][1]), 2)
    1.0
    """
    chain = Model(initial, transition, lambda y, u, params, ctx: 0.0, log_transition=log_transition)
    model = systems.model_of(ConditionalSystem(chain, systems.coefficients_among(locals())), **settings)
    return model if log_transition else model.replace(log_transition=None)
