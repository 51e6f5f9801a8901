"""The forward, backward and Viterbi recursions for a finite number of states.

They run on logarithms, so a state that is very unlikely for a long time can still come back.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, record, static
from jaxpf.checks.failures import recursion_findings
from jaxpf.checks.findings import Case
from jaxpf.engine.invalid import highest
from jaxpf.engine.weights import CompensatedSum
from jaxpf.exact.solving import Recursion, solve
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.series import Series
from jaxpf.statespace.families.finite import Chain, log_probability
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import fill_values, log_densities
from jaxpf.statespace.timeline import over_interval


@record
class StateProbabilities:
    """The law of a finite state. Time is the first axis.

    Attributes:
        log_likelihood: The log-likelihood of the series.
        conditional_log_likelihoods: The log-likelihood of each observation, given the earlier ones.
        probabilities: Each state's probability given the observations so far or, after a backward pass, all.
    """

    log_likelihood: Array
    conditional_log_likelihoods: Array
    probabilities: Array
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> frames.DataFrame:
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

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the path."""
        return frames.by_time(self._clock, {"state": self.path})


def forward(model: Model, params: PyTree, data: PyTree) -> StateProbabilities:
    """Compute the exact likelihood and filtering probabilities of a hidden Markov model.

    With A the transition matrix and g the observation's density, the probabilities p follow::

        p'(j) = g(y | j) sum_i p(i) A[i, j] / c

    where c makes them sum to 1, and is the observation's likelihood given the earlier ones. The
    recursion composes with ``jit``, ``vmap`` and ``grad``.

    Args:
        model: A `pf.models.finite_state` model, with its ``initial`` and ``transition`` unchanged.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.

    Returns:
        `StateProbabilities`, given the observations so far.

    References:
        Rabiner (1989). A tutorial on hidden Markov models and selected applications in speech
            recognition. Proceedings of the IEEE 77.

    >>> import jaxpf as pf
    >>> stuck = pf.models.finite_state(
    ...     initial_probabilities=[0.5, 0.5],
    ...     transition_matrix=[[1, 0], [0, 1]],
    ...     log_observation=lambda y, x, params, ctx: -1.0 * (y != x),
    ... )
    >>> [round(p, 2) for p in pf.exact.forward(stuck, {}, [1, 1]).probabilities[:, 1].tolist()]
    [0.73, 0.88]
    """
    return _solve(_forward, model, params, data)


def forward_backward(model: Model, params: PyTree, data: PyTree) -> StateProbabilities:
    """Compute the exact probabilities of a hidden Markov model's states, given the whole series.

    Each probability from `forward` is weighted by b, the likelihood of the later observations. It is 1
    at the last time, and goes back by b(i) = sum_j A[i, j] g(y' | j) b'(j).

    Args:
        model: A `pf.models.finite_state` model, with its ``initial`` and ``transition`` unchanged.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.

    Returns:
        `StateProbabilities`, with the log-likelihood of `forward`.

    References:
        Rabiner (1989). A tutorial on hidden Markov models and selected applications in speech
            recognition. Proceedings of the IEEE 77.

    >>> import jaxpf as pf
    >>> stuck = pf.models.finite_state(
    ...     initial_probabilities=[0.5, 0.5],
    ...     transition_matrix=[[1, 0], [0, 1]],
    ...     log_observation=lambda y, x, params, ctx: -1.0 * (y != x),
    ... )
    >>> [round(p, 2) for p in pf.exact.forward_backward(stuck, {}, [1, 1]).probabilities[:, 1].tolist()]
    [0.88, 0.88]
    """
    return _solve(_forward_backward, model, params, data)


def viterbi(model: Model, params: PyTree, data: PyTree) -> ViterbiPath:
    """Find the most probable sequence of a hidden Markov model's states.

    It is `forward` with a maximum in place of the sum, v'(j) = g(y | j) max_i v(i) A[i, j], and then a
    walk back along the best choices. The state at ``t0`` is summed over, and is no part of the path.

    Args:
        model: A `pf.models.finite_state` model, with its ``initial`` and ``transition`` unchanged.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.

    Returns:
        A `ViterbiPath`. It need not pass through the state that is most probable at each time.

    References:
        Viterbi (1967). Error bounds for convolutional codes and an asymptotically optimum decoding
            algorithm. IEEE Transactions on Information Theory 13.

    >>> import jaxpf as pf
    >>> stuck = pf.models.finite_state(
    ...     initial_probabilities=[0.5, 0.5],
    ...     transition_matrix=[[1, 0], [0, 1]],
    ...     log_observation=lambda y, x, params, ctx: -1.0 * (y != x),
    ... )
    >>> pf.exact.viterbi(stuck, {}, [1, 0, 1]).path.tolist()
    [1, 1, 1]
    """
    return _solve(_viterbi, model, params, data)


def _solve(recursion: Callable[..., PyTree], model: Model, params: PyTree, data: PyTree) -> PyTree:
    if system_behind(require_model(model), Chain) is None:
        raise ModelError(
            "This recursion needs a model made by pf.models.finite_state, with its `initial` and "
            "`transition` unchanged. pf.particle_filter and pf.smooth take any model."
        )
    return solve(Recursion(recursion), _review, model, params, data)


def _review(case: Case, given: PyTree, series: Series, result: PyTree, terms: Array) -> PyTree:
    return recursion_findings(case, terms, lambda step: np.int32(0)), None


class _Trellis:
    """The logs of a run's probabilities, made one observation at a time."""

    def __init__(self, case: Case) -> None:
        model, params, timeline, values = case
        chain = system_behind(model, Chain)
        assert chain is not None
        self._matrix_at = functools.partial(chain.transition_matrix, params)
        self._timeline = timeline
        self.initial = log_probability(chain.initial_probabilities(params, timeline.start))
        states = jnp.arange(len(self.initial), dtype=jnp.int32)
        fill_value = fill_values(values)
        self.indices = jnp.asarray(timeline.observations.index)
        self.densities = lax.map(
            lambda inputs: log_densities(model, inputs[0], fill_value, states, params, inputs[1]),
            (values, timeline.observations),
        )
        if timeline.stop is not None:
            self.densities = jnp.where((self.indices < timeline.stop)[:, None], self.densities, 0)

    def transition(self, index: Array) -> Array:
        def take_step(_: Array, ctx: Context, so_far: Array) -> Array:
            return matmul(so_far, self._matrix_at(ctx))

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


def _forward(case: Case) -> tuple[StateProbabilities, Array]:
    total, terms, filtered = _Trellis(case).filter()
    return StateProbabilities(total, terms, jnp.exp(filtered)), terms


def _forward_backward(case: Case) -> tuple[StateProbabilities, Array]:
    trellis = _Trellis(case)
    total, terms, filtered = trellis.filter()

    def step_back(later: Array, index: Array) -> tuple[Array, Array]:
        smoothed = jax.nn.softmax(filtered[index] + later)
        possible = jnp.where(filtered[index] == -jnp.inf, -jnp.inf, trellis.densities[index] + later)
        earlier = _log_sum(possible[:, None] + trellis.transition(index).T)
        return earlier - earlier.max(), smoothed

    smoothed = lax.scan(step_back, jnp.zeros_like(trellis.initial), trellis.indices, reverse=True)[1]
    return StateProbabilities(total, terms, smoothed), terms


def _viterbi(case: Case) -> tuple[ViterbiPath, Array]:
    trellis = _Trellis(case)
    weigh = functools.partial(_weigh, reduce=highest)

    def extend(best: Array, index: Array) -> PyTree:
        routes = best[:, None] + trellis.transition(index)
        best, term = weigh(highest(routes, axis=0), trellis.densities[index])
        return best, (term, routes.argmax(axis=0))

    # The state at t0 is no part of the path, so it is summed over.
    first, first_term = weigh(trellis.predict(trellis.initial, trellis.indices[0]), trellis.densities[0])
    scanned: PyTree = lax.scan(extend, first, trellis.indices[1:])
    last, (terms, origins) = scanned
    start, rest = lax.scan(lambda state, origin: (origin[state], state), last.argmax(), origins, reverse=True)
    terms = jnp.append(first_term, terms)
    return ViterbiPath(jnp.append(start, rest).astype(jnp.int32), _total(terms)), terms
