"""The Kalman filter and smoother, exact for linear Gaussian models, and the extended Kalman filter.

All three run one recursion on square roots of covariances. They differ only in where each step's
linear map comes from: the model's coefficients, or automatic differentiation.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.programs import handle_of
from jaxpf.base.records import PyTree, choose, is_traced, record, rows, static
from jaxpf.checks.approximation import gaussian_law_findings
from jaxpf.checks.failures import gaussian_findings
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.precision import EPSILON, GaussianRun, doubled
from jaxpf.exact.solving import Recursion, assimilate_all, solve
from jaxpf.exact.square_root import Belief, Moments, Tangent, predict, smooth, update, update_factors
from jaxpf.exact.tangents import ByAutodiff, FromCoefficients
from jaxpf.exact.zero_variance import Changes, lost_derivatives
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.series import Series, clock_of
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model, require_field, require_model
from jaxpf.statespace.parameters import complete_params
from jaxpf.statespace.timeline import Timeline, make_timeline, over_interval

# The units of a panel share their model, and the test costs more than a unit's filter.
_TESTED_UNITS = 32


@record
class KalmanResult:
    """Gaussian laws of the state. Time is the first axis.

    Means and variances are shaped like the state. A covariance is a scalar for a scalar state,
    and otherwise a matrix over its entries, in the order of ``ravel_pytree``.

    Attributes:
        log_likelihood: The log-likelihood of the series.
        conditional_log_likelihoods: The log-likelihood of each observation, given the earlier ones.
        mean: The state's mean given the observations so far; from a smoother, given them all.
        variance: The variance of each of the state's entries, given the same observations as ``mean``.
        covariance: The state's covariance, given those observations.
        predicted_mean: The state's mean, given only the earlier observations.
        predicted_variance: The variance of each entry, given only the earlier observations.
        predicted_covariance: The state's covariance, given only the earlier observations.
    """

    log_likelihood: Array
    conditional_log_likelihoods: Array
    mean: PyTree
    variance: PyTree
    covariance: Array
    predicted_mean: PyTree
    predicted_variance: PyTree
    predicted_covariance: Array
    _clock: Clock | None = static(default=None)
    _is_smoothed: bool = static(default=False)

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the state's moments, and the conditional log-likelihood, by time."""
        states = frames.summary_columns(self.mean, self.variance, None, None, "state")
        terms = {"conditional_log_likelihood": self.conditional_log_likelihoods}
        return frames.by_time(self._clock, {**states, **terms})

    def __repr__(self) -> str:
        return f"KalmanResult(log_likelihood={describe(self.log_likelihood)}, mean={describe(self.mean)})"


def kalman_filter(model: Model, params: PyTree, data: PyTree) -> KalmanResult:
    """Compute the exact likelihood and filtering laws of a linear Gaussian model.

    For x' ~ N(F x + b, Q) and y ~ N(H x + d, R), each observation takes the state's mean m and
    covariance P through::

        predict: m = F m + b,  P = F P F' + Q
        update:  S = H P H' + R,  K = P H' inv(S),  m += K (y - H m - d),  P -= K S K'

    It adds log N(y; H m + d, S), at the predicted m, to the log-likelihood. P is held as a square root,
    which rounding cannot make indefinite. The filter composes with ``jit``, ``vmap`` and ``grad``.

    Args:
        model: `ar1`, `local_level` or any model from `linear_gaussian`, with its functions unchanged.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.

    Returns:
        A `KalmanResult`, whose moments are given the observations so far.

    References:
        Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
            Engineering 82.

    >>> import jaxpf as pf
    >>> exact = pf.exact.kalman_filter(pf.models.ar1(), {"phi": 0.6}, [1.0])
    >>> round(float(exact.mean[0]), 4), round(float(exact.covariance[0]), 4)
    (0.5, 0.5)
    """
    return solve_gaussian(Recursion(_kalman, (_coefficients(model), False)), model, params, data)


def kalman_smoother(model: Model, params: PyTree, data: PyTree) -> KalmanResult:
    """Compute the exact laws of a linear Gaussian model's states, given the whole series.

    After `kalman_filter`, a backward pass corrects each filtered mean m and covariance P. With m+ and P+
    the next predicted moments, and ms and Ps the next smoothed ones::

        G = P F' inv(P+),  m += G (ms - m+),  P += G (Ps - P+) G'

    Args:
        model: `ar1`, `local_level` or any model from `linear_gaussian`, with its functions unchanged.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.

    Returns:
        A `KalmanResult`, whose ``mean``, ``variance`` and ``covariance`` are smoothed.

    References:
        Rauch, Tung and Striebel (1965). Maximum likelihood estimates of linear dynamic systems. AIAA
            Journal 3.

    >>> import jaxpf as pf
    >>> exact = pf.exact.kalman_smoother(pf.models.ar1(), {"phi": 1.0}, [0.0, 5.0])
    >>> round(float(exact.mean[0]), 4)
    1.0
    """
    return solve_gaussian(Recursion(_kalman, (_coefficients(model), True)), model, params, data)


def extended_kalman_filter(
    model: Model, params: PyTree, data: PyTree, *, residual: Callable[[PyTree, PyTree], PyTree] | None = None
) -> KalmanResult:
    """Filter approximately, by linearising the model about the current mean.

    A sampler is a function f(x, z) of the state and its standard normal draws z. Near the mean m it is
    replaced by f(m, 0) + F (x - m) + L z, where F and L are its Jacobians, and `kalman_filter`'s steps
    follow with Q = L L'. The answer is exact if the samplers are linear. Outside ``jit``, an
    `ApproximationWarning` says when it is far from what the model's draws and ``log_observation`` give.

    Args:
        model: A model whose ``initial``, ``transition`` and ``sample_observation`` return real numbers,
            and draw only with ``jax.random.normal``, outside any loop or branch.
        params: The model's parameters.
        data: A `Series`, or observations at times 1, 2, ... NaN is a missing value. A `Panel` gives a
            `ByMember`.
        residual: ``(y, predicted) -> difference``, in place of subtraction: to wrap angles, say.

    Returns:
        A `KalmanResult` of the linearised model.

    References:
        Jazwinski (1970). Stochastic Processes and Filtering Theory. Academic Press.

    >>> import jaxpf as pf
    >>> round(float(pf.exact.extended_kalman_filter(pf.models.ar1(), {"phi": 0.6}, [1.0]).mean[0]), 4)
    0.5
    """
    needed_by = "The extended Kalman filter"
    require_field(require_model(model), "sample_observation", needed_by, "pf.particle_filter does not.")
    maps = ByAutodiff(handle_of(model).model, residual)
    return solve_gaussian(Recursion(_kalman, (maps, False)), model, params, data)


def _coefficients(model: Model) -> FromCoefficients:
    system = system_behind(require_model(model), LinearSystem)
    if system is None:
        raise ModelError(
            "The Kalman filter needs a model made by pf.models.linear_gaussian, ar1 or local_level, with "
            "its functions unchanged. pf.exact.extended_kalman_filter takes any model with normal draws, "
            "and pf.particle_filter any at all."
        )
    return FromCoefficients(system)


def solve_gaussian(recursion: Recursion, model: Model, params: PyTree, data: PyTree) -> PyTree:
    """Run a recursion that gives a `KalmanResult` and its coarseness, and check what it gives."""
    units = itertools.count()

    def review(case: Case, given: PyTree, series: Series, result: KalmanResult, guess: Array) -> PyTree:
        def repeat() -> KalmanResult:
            # The caller's own parameters have not been rounded.
            precise = doubled(complete_params(model, given, clock_of(series).columns))
            timeline = make_timeline(clock_of(series), model)
            return recursion(model, precise, timeline, doubled(series.values))[0]

        def findings() -> Iterator[Finding]:
            yield from gaussian_findings(case, result)
            # Where float32 cannot resolve the law, its draws would say nothing of the approximation.
            is_resolved = not is_traced(guess) and guess < 1
            if is_resolved and system_behind(model, LinearSystem) is None and next(units) < _TESTED_UNITS:
                yield from gaussian_law_findings(case, result)

        return findings(), GaussianRun(result, guess, repeat)

    return solve(recursion, review, model, params, data)


def coarseness_of(predicted: Belief, view: Tangent, present: Array, filtered: Belief) -> Array:
    """The spacing of the numbers that a step adds up, over the standard deviations that matter."""
    spread = jnp.diagonal(update_factors(predicted, view, present)[0])
    sizes = jnp.abs(view.value) + matmul(jnp.abs(view.matrix), jnp.abs(predicted.mean))
    sds = jnp.linalg.norm(filtered.root, axis=1)
    of_state = (jnp.abs(predicted.mean) + jnp.abs(filtered.mean)) / jnp.where(sds > 0, sds, jnp.inf)
    return EPSILON * (jnp.where(present, sizes / spread, 0).sum() + of_state.sum())


def kept_entries(timeline: Timeline, index: Array, like: PyTree) -> Array:
    """For each entry of a flat state, 0 if it is an accumulator that this interval resets, and else 1."""
    return ravel_pytree(reset_accumulators(timeline, index, jax.tree.map(jnp.ones_like, like)))[0]


def without_padding(case: Case) -> Case:
    """The same case, with a panel's padding as missing values even among integers."""
    if case.timeline.stop is None:
        return case
    is_real = case.timeline.observations.index < case.timeline.stop
    values = jax.tree.map(lambda leaf: choose(is_real, leaf.astype(float), jnp.array(jnp.nan)), case.values)
    return case._replace(values=values)


def _kalman(case: Case, maps: FromCoefficients | ByAutodiff, smoothing: bool) -> tuple[KalmanResult, Array]:
    """The result, and a generous guess at its rounding error, in standard deviations."""
    _, params, timeline, _ = case = without_padding(case)
    like, start = maps.initial(params, timeline.start)

    def take_step(_: Array, ctx: Context, so_far: Tangent) -> Tangent:
        step = maps.transition(so_far.value, like, params, ctx)
        moved = predict(Belief(so_far.value, so_far.noise), step)
        return Tangent(moved.mean, matmul(step.matrix, so_far.matrix), moved.root)

    def assimilate(belief: Belief, y: PyTree, ctx: Context) -> tuple[Belief, Array, PyTree]:
        kept = kept_entries(timeline, ctx.index, like)
        # An interval's steps are composed into one, which is what the backward pass needs.
        nothing = Tangent(belief.mean * kept, jnp.diag(kept), jnp.zeros_like(belief.root))
        interval = over_interval(timeline, ctx.index, take_step, nothing)
        predicted = predict(belief, interval)
        view, residual = maps.observation(predicted.mean, like, y, params, ctx)
        present = ~jnp.isnan(ravel_pytree(y)[0])
        filtered, term = update(predicted, view, residual, present)
        coarseness = coarseness_of(predicted, view, present, filtered)
        return filtered, term, (predicted, filtered, interval if smoothing else None, coarseness)

    total, terms, (predicted, updated, intervals, coarseness) = assimilate_all(assimilate, start, case)
    changes = Changes(jnp.zeros(()), None, None)
    if isinstance(maps, FromCoefficients):
        changes = lost_derivatives(case, maps, like, predicted, updated, smoothing)
    if smoothing:
        updated = _smoothed(updated, intervals)
    moments = jax.vmap(functools.partial(in_user_form, like))
    total, terms = total + changes.terms.sum(), terms + changes.terms
    laws = *moments(updated, changes.updated), *moments(predicted, changes.predicted)
    result = KalmanResult(total, terms, *laws, _is_smoothed=smoothing)
    return result, jnp.linalg.norm(lax.stop_gradient(coarseness))


def _smoothed(filtered: Belief, intervals: Tangent) -> Belief:
    """Rauch, Tung and Striebel's backward pass."""

    def step_back(later: Belief, inputs: tuple[Belief, Tangent]) -> tuple[Belief, Belief]:
        belief = smooth(*inputs, later)
        return belief, belief

    inputs = rows(filtered, slice(-1)), rows(intervals, slice(1, None))
    earlier = lax.scan(step_back, rows(filtered, -1), inputs, reverse=True)[1]
    return jax.tree.map(functools.partial(jnp.append, axis=0), earlier, rows(filtered, slice(-1, None)))


def in_user_form(
    like: PyTree, law: Belief | Moments, change: Moments | None = None
) -> tuple[PyTree, PyTree, Array]:
    """The mean, the variance and the covariance of a state in the user's form."""
    mean, covariance = law.mean, law.covariance
    if change is not None:
        mean, covariance = mean + change.mean, covariance + change.covariance
    unravel = ravel_pytree(like)[1]
    variance = unravel(jnp.diagonal(covariance))
    return unravel(mean), variance, variance if getattr(like, "shape", None) == () else covariance
