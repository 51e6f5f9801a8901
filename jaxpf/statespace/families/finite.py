"""Hidden Markov models: one description that gives both a `Model` and its exact recursions."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.engine.invalid import invalid_integer
from jaxpf.statespace.families import systems
from jaxpf.statespace.families.systems import Coefficient, Requirement
from jaxpf.statespace.model import Context, Model

_SUM_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain on 0, 1, ..., K - 1. Probabilities that are no distribution become NaN."""

    coefficients: Mapping[str, Coefficient]

    def initial_probabilities(self, params: PyTree, ctx: Context) -> Array:
        """The law at ``t0``."""
        probabilities = systems.read_coefficient(self.coefficients["initial_probabilities"], params, ctx)
        if probabilities.ndim != 1:
            raise ModelError(f"`initial_probabilities` must be a vector, not of shape {probabilities.shape}.")
        return _normalised(probabilities)

    def transition_matrix(self, params: PyTree, ctx: Context) -> Array:
        """Row i is the law of the state after state i."""
        matrix = systems.read_coefficient(self.coefficients["transition_matrix"], params, ctx)
        size = len(self.initial_probabilities(params, ctx))
        if matrix.shape != (size, size):
            raise ModelError(f"`transition_matrix` must be of shape {(size, size)}, not {matrix.shape}.")
        return _normalised(matrix)

    def initial(self, key: Array, params: PyTree, ctx: Context) -> Array:
        """Draw the state at ``t0``."""
        return _draw(key, jnp.cumsum(self.initial_probabilities(params, ctx)))

    def log_initial(self, x: Array, params: PyTree, ctx: Context) -> Array:
        """The log density of the state at ``t0``."""
        return log_probability(self.initial_probabilities(params, ctx))[x]

    def transition(self, key: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """Draw the next state."""
        drawn = _draw(key, jnp.cumsum(self.transition_matrix(params, ctx), axis=1)[x])
        return jnp.where(x < 0, x, drawn)

    def log_transition(self, x_next: Array, x: Array, params: PyTree, ctx: Context) -> Array:
        """The log density of the next state, given ``x``."""
        return log_probability(self.transition_matrix(params, ctx))[x, x_next]

    def requirements(self, role: str, x: Array, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """What the coefficients of one part of the model must satisfy: see `HasRequirements`."""
        found = {}
        for name in (name for name in self.coefficients if name.startswith(role)):
            value = systems.read_coefficient(self.coefficients[name], params, ctx)
            rule = f"`{name}` must have no negative entry, and sum to 1{' in each row' * (value.ndim > 1)}"
            found[rule] = Requirement(value, jnp.isnan(_normalised(value)).any())
        return found


def finite_state(
    *,
    initial_probabilities: Coefficient,
    transition_matrix: Coefficient,
    log_observation: Callable[[PyTree, Array, PyTree, Context], PyTree],
    sample_observation: Callable[[Array, Array, PyTree, Context], PyTree] | None = None,
    **settings: Any,
) -> Model:
    """Build a hidden Markov model on the states 0, 1, ..., K - 1, which `pf.exact.forward` solves exactly.

    Args:
        initial_probabilities: The law at ``t0``: a vector, or a function ``(params, ctx)`` that returns one.
        transition_matrix: A[i, j] = P(x' = j | x = i), given likewise. Each row sums to 1.
        log_observation: ``(y, x, params, ctx) -> scalar``, as in `Model`.
        sample_observation: ``(key, x, params, ctx) -> y``, for simulation.
        **settings: Other fields of `Model`, such as ``constraints``.

    Returns:
        A `Model` whose state is one integer, which the particle methods take too.

    References:
        Rabiner (1989). A tutorial on hidden Markov models and selected applications in speech
            recognition. Proceedings of the IEEE 77.

    >>> import jax.numpy as jnp, jaxpf as pf
    >>> regimes = pf.models.finite_state(
    ...     initial_probabilities=[1, 0],
    ...     transition_matrix=[[0.9, 0.1], [0.2, 0.8]],
    ...     log_observation=lambda y, x, params, ctx: pf.random.Poisson(params["rates"][x]).log_prob(y),
    ... )
    >>> pf.exact.viterbi(regimes, {"rates": jnp.array([1.0, 9.0])}, [0, 1, 8, 11]).path.tolist()
    [0, 0, 1, 1]
    """
    chain = Chain(systems.coefficients_among(locals()))
    return systems.model_of(
        chain, log_observation=log_observation, sample_observation=sample_observation, **settings
    )


def log_probability(probability: Array) -> Array:
    """The logarithm, with a derivative of zero at zero."""
    return jnp.where(probability == 0, -jnp.inf, jnp.log(jnp.where(probability == 0, 1, probability)))


def _normalised(probabilities: Array) -> Array:
    totals = probabilities.sum(axis=-1, keepdims=True)
    valid = (probabilities >= 0).all() & (jnp.abs(totals - 1) <= _SUM_TOLERANCE).all()
    return jnp.where(valid, probabilities / totals, jnp.nan)


def _draw(key: Array, cumulative: Array) -> Array:
    point = (1 - jax.random.uniform(key)) * cumulative[-1]
    state = jnp.sum(cumulative[:-1] < point, dtype=jnp.int32)
    return jnp.where(jnp.isnan(point), invalid_integer(jnp.int32), state)
