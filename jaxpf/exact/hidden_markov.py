"""The forward, backward and Viterbi recursions for a finite number of states.

They run on logarithms, so a state that is very unlikely for a long time can still come back.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.errors import ModelError, ZeroLikelihoodWarning
from jaxpf.base.records import PyTree, describe, is_traced, record, row, static
from jaxpf.engine.weights import CompensatedSum
from jaxpf.series import frames
from jaxpf.series.series import Clock, as_series, clock_of
from jaxpf.statespace.checks import check_run
from jaxpf.statespace.families.finite import Chain, chain_of, log_probability
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import log_densities, stand_ins
from jaxpf.statespace.parameters import complete_params
from jaxpf.statespace.timeline import Timeline, make_timeline, over_interval


@record
class StateProbabilities:
    """The law of a finite state. Time is the first axis.

    Attributes:
        log_likelihood: The log-likelihood of the series.
        conditional_log_likelihoods: That of each observation, given the earlier ones.
        probabilities: Of each state, given the observations so far or, after a backward pass, all.
    """

    log_likelihood: Array
    conditional_log_likelihoods: Array
    probabilities: Array
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> Any:
        """A pandas table of each state's probability by time."""
        return frames.by_time(self._clock, frames.entries(self.probabilities, "probability"))


@record
class ViterbiPath:
    """The most probable sequence of states at the observations' times.

    Attributes:
        path: The states.
        log_probability: The log of the joint density of those states and the observations.
    """

    path: Array
    log_probability: Array
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> Any:
        """A pandas table of the path."""
        return frames.by_time(self._clock, {"state": self.path})


def forward(model: Model, params: PyTree, data: Any) -> StateProbabilities:
    """Filter a model from `finite_state` exactly. It composes with ``jit``, ``vmap`` and ``grad``."""
    return _solve(_forward, model, params, data)


def forward_backward(model: Model, params: PyTree, data: Any) -> StateProbabilities:
    """As `forward`, but the probabilities are given the whole series."""
    return _solve(_forward_backward, model, params, data)


def viterbi(model: Model, params: PyTree, data: Any) -> ViterbiPath:
    """The most probable path of a model from `finite_state`."""
    return _solve(_viterbi, model, params, data)


def _solve(recursion: Callable[..., Any], model: Model, params: PyTree, data: Any) -> Any:
    if chain_of(require_model(model)) is None:
        raise ModelError(
            "This recursion needs a model made by pf.models.finite_state, with its `initial` and "
            "`transition` unchanged. pf.particle_filter and pf.smooth take any model."
        )
    series, params = as_series(data), complete_params(model, params)
    result, terms = recursion(model, params, make_timeline(clock_of(series), model), series.values)
    result = dataclasses.replace(result, _clock=clock_of(series))
    if is_traced(terms) or np.isfinite(terms).all():
        return result
    invalid = ~(np.asarray(terms) < np.inf)
    step = int((invalid if invalid.any() else np.isneginf(terms)).argmax())
    where = f"at step {step} (time {series.times[step]:.15g})"
    if invalid.any():
        raise ModelError(
            f"The recursion met NaN or +inf {where}: `log_observation` returned it, or some probabilities "
            f"are negative or do not sum to 1.\n  parameters: {describe(params, 20)}"
        )
    message = f"No state can explain the observation {where}, so the log-likelihood is -inf."
    warnings.warn(message, ZeroLikelihoodWarning, stacklevel=3)
    return result


class _Steps:
    """The logs of a run's probabilities, made one observation at a time."""

    def __init__(self, model: Model, params: PyTree, timeline: Timeline, values: PyTree) -> None:
        check_run(model, params, timeline, row(values, 0))
        chain = chain_of(model)
        assert chain is not None
        self._chain: Chain = chain
        self._params, self._timeline = params, timeline
        self.initial = log_probability(chain.initial_probabilities(params, timeline.start))
        states, stand_in = jnp.arange(len(self.initial), dtype=jnp.int32), stand_ins(values)
        self.indices = jnp.asarray(timeline.observations.index)
        self.densities = lax.map(
            lambda inputs: log_densities(model, inputs[0], stand_in, states, params, inputs[1]),
            (values, timeline.observations),
        )

    def transition(self, index: Array) -> Array:
        def take_step(_: Array, ctx: Context, so_far: Array) -> Array:
            return matmul(so_far, self._chain.transition_matrix(self._params, ctx))

        return log_probability(over_interval(self._timeline, index, take_step, jnp.eye(len(self.initial))))

    def predict(self, earlier: Array, index: Array) -> Array:
        return _log_sum(earlier[:, None] + self.transition(index))

    def filter(self) -> tuple[Array, Array, Array]:
        """The log-likelihood, its terms, and the filtered log probabilities."""

        def assimilate(earlier: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
            filtered, term = _weigh(self.predict(earlier, index), self.densities[index], _log_sum)
            return filtered, (term, filtered)

        terms, filtered = lax.scan(assimilate, self.initial, self.indices)[1]
        return _total(terms), terms, filtered


def _log_sum(values: Array) -> Array:
    """``logsumexp`` over the first axis, with a finite derivative when all are ``-inf``."""
    nothing = jnp.isneginf(values).all(axis=0, keepdims=True)
    return jnp.where(nothing[0], -jnp.inf, jax.nn.logsumexp(jnp.where(nothing, 0, values), axis=0))


def _weigh(predicted: Array, densities: Array, reduce: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Normalised log weights and their normaliser. An impossible observation is then passed over."""
    joint = jnp.where(predicted == -jnp.inf, -jnp.inf, predicted + densities)
    term = reduce(joint)
    return jnp.where(term == -jnp.inf, predicted, joint - term), term


def _total(terms: Array) -> Array:
    zero = CompensatedSum(jnp.zeros(()), jnp.zeros(()))
    return lax.scan(lambda total, term: (total.add(term), None), zero, terms)[0].value


@jax.jit
def _forward(*problem: Any) -> tuple[StateProbabilities, Array]:
    total, terms, filtered = _Steps(*problem).filter()
    return StateProbabilities(total, terms, jnp.exp(filtered)), terms


@jax.jit
def _forward_backward(*problem: Any) -> tuple[StateProbabilities, Array]:
    steps = _Steps(*problem)
    total, terms, filtered = steps.filter()

    def step_back(later: Array, index: Array) -> tuple[Array, Array]:
        smoothed = jax.nn.softmax(filtered[index] + later)
        possible = jnp.where(filtered[index] == -jnp.inf, -jnp.inf, steps.densities[index] + later)
        earlier = _log_sum(possible[:, None] + steps.transition(index).T)
        return earlier - earlier.max(), smoothed

    smoothed = lax.scan(step_back, jnp.zeros_like(steps.initial), steps.indices, reverse=True)[1]
    return StateProbabilities(total, terms, smoothed), terms


@jax.jit
def _viterbi(*problem: Any) -> tuple[ViterbiPath, Array]:
    steps = _Steps(*problem)
    weigh = functools.partial(_weigh, reduce=jnp.max)

    def extend(best: Array, index: Array) -> Any:
        routes = best[:, None] + steps.transition(index)
        best, term = weigh(routes.max(axis=0), steps.densities[index])
        return best, (term, routes.argmax(axis=0))

    # The state at t0 is no part of the path, so it is summed over.
    first, first_term = weigh(steps.predict(steps.initial, steps.indices[0]), steps.densities[0])
    scanned: Any = lax.scan(extend, first, steps.indices[1:])
    last, (terms, origins) = scanned
    start, rest = lax.scan(lambda state, origin: (origin[state], state), last.argmax(), origins, reverse=True)
    terms = jnp.append(first_term, terms)
    return ViterbiPath(jnp.append(start, rest).astype(jnp.int32), _total(terms)), terms
