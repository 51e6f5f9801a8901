"""The particle filter and its likelihood.

N particles follow the hidden state. Each step propagates them, weights them by the
observation's density, and resamples them when a few carry most of the weight. The
weighted mean of the densities estimates p(y_t | y_1, ..., y_t-1), and the product of those
means is an unbiased estimate of the likelihood for any N (Del Moral 2004).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.checks import require_choice
from jaxpf.base.compiling import allowing_nan, tuned_jit
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.checks.sampled_states import SampledStates
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.run import Forgetful
from jaxpf.engine.settings import DEFAULT_THRESHOLD, Priority
from jaxpf.filters.batches import over_panel
from jaxpf.filters.checking import (
    RunOutcome,
    after_filter,
    after_panel,
    after_unit,
    follow_and_sample,
    kind_findings,
)
from jaxpf.filters.costs import settled
from jaxpf.filters.methods.custom import FilterKind
from jaxpf.filters.methods.resample_move import Kernel
from jaxpf.filters.options import (
    AnyProposal,
    Filter,
    FilterOptions,
    Lookahead,
    QuasiRandom,
    as_filter,
    chosen,
)
from jaxpf.filters.problem import Problem, bytes_needed, check_problem, make_problem, require_memory
from jaxpf.filters.recorder import Recorder, Saving, as_levels
from jaxpf.filters.results import FilterResult
from jaxpf.filters.score import SCORES, can_score, with_score
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.by_member import ByMember, gather, unpadded
from jaxpf.tracing.keys import Seed, as_key, root_seed


def particle_filter(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    filter: Filter | None = None,
    ess_threshold: float = DEFAULT_THRESHOLD,
    resample_every: int | None = None,
    resampling: str = "systematic",
    priority: str | Priority | None = None,
    proposal: AnyProposal = None,
    lookahead: Lookahead = None,
    move: Kernel | None = None,
    rao_blackwellised: bool = False,
    kind: FilterKind | None = None,
    on_invalid: str = "raise",
    quasi_random: QuasiRandom = False,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
    history: bool = False,
    diagnostics: bool = False,
    mesh: Mesh | None = None,
) -> Any:
    """Run a particle filter, to estimate the hidden states and the likelihood.

    At each observation, weighted particles (x_t^i, W_t^i) stand for p(x_t | y_1, ..., y_t). In the
    bootstrap filter, the default, the likelihood's estimate is

        product over t of sum over i of W_t-1^i p(y_t | x_t^i).

    Args:
        key: Any JAX key. The same key gives the same result.
        model: A `Model`, or a `FeynmanKac` model.
        params: The parameters, as any pytree.
        data: A `Series`, a `Panel`, or an array of observations at times 1, 2, ... NaN is missing.
        num_particles: The number of particles.
        filter: A `Filter`, which chooses the method. By default it is the bootstrap filter. The next eleven
            arguments are its fields, and override it unless they are at their defaults.
        ess_threshold, resample_every, resampling, priority: When and how to resample, as in `Filter`.
        proposal, lookahead, move, rao_blackwellised, kind: How to propagate and weight, as in `Filter`.
        on_invalid, quasi_random: What to do with NaN, and whether to draw quasi-randomly, as in `Filter`.
        quantiles: Levels at which to save quantiles of the state.
        predictions: Whether to save the state's moments before each observation.
        statistic: A function ``(particles, weights)`` to save at each step. Weights sum to 1.
        history: Whether to save every step's particles. Only this makes memory grow with time.
        diagnostics: Whether to save a standard error, and measures of depletion and of fit.
        mesh: Devices to share the particles between. The draws then depend on their number.
            For a panel, they share out the units instead.

    Returns:
        A `FilterResult`: the log-likelihood, the state's moments by time, and the last particles.
        For a panel, a `ByMember` of them.

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation, IEE Proceedings F 140.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000)
    >>> round(float(result.mean[0]), 1)
    0.5
    """
    given: dict[str, Any] = locals() | {"quasi_random": None if quasi_random is False else quasi_random}
    keywords = Filter(**{field.name: given[field.name] for field in dataclasses.fields(Filter)})
    filter = keywords
    if given["filter"] is not None or kind is not None:
        filter = as_filter(particle_filter, chosen(keywords) | {"filter": given["filter"]})
    saving = Saving(as_levels(quantiles), bool(predictions), statistic, bool(history), bool(diagnostics))
    key = as_key(key)
    data = data if isinstance(data, Panel) else as_series(data)
    problem = make_problem(model, data, num_particles, filter).sharded(mesh)
    params = problem.complete(params)
    problem = settled(problem, params, False if saving.diagnostics else None)
    saving.require_possible(problem)
    if isinstance(data, Panel):
        return _filter_units(key, problem, params, saving, data)
    result: FilterResult
    run = allowing_nan(_filter) if saving.diagnostics else _filter
    result, sampled = run(key, problem, params, saving)
    outcome = RunOutcome(sampled, result.status, result.failed_step, key)
    after_filter(problem, params, outcome, kind_findings(problem, params, result))
    return dataclasses.replace(result, quasi_random=problem.settings.quasi_random, _clock=clock_of(data))


def _filter_units(key: Array, problem: Problem, params: PyTree, saving: Saving, panel: Panel) -> ByMember:
    results, sampled = over_panel(_filter, key, problem, params, saving)
    results = dataclasses.replace(results, quasi_random=problem.settings.quasi_random)
    untimed = "particles", "log_weights", "log_likelihood_error", "levels"

    def check(number: int, _: Series, result: FilterResult) -> None:
        outcome = RunOutcome(rows(sampled, number), result.status, result.failed_step)
        own = kind_findings(problem.unit(number), params, result) if problem.filter.kind else ()
        after_unit(key, problem, params, number, outcome, own)

    return gather(panel, lambda number, series: unpadded(results, number, series, untimed), check)


def log_likelihood(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    score: str = "auto",
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Array:
    """Estimate the log-likelihood by a particle filter, in a form for ``jit``, ``vmap`` and ``grad``.

    The estimate is that of `particle_filter`, without the states' summaries.

    Its exponential is unbiased, so the log itself is low by about half its variance. Its gradient
    is a consistent estimate of the score, provided that the parameters reach the states through
    differentiable draws, through the counts of `pf.random`, or through a model's ``log_transition``.

    Args:
        key, model, params, data, num_particles, mesh: As in `particle_filter`.
        score: How the gradient is estimated; the value is the same. ``"pathwise"`` differentiates along the
            particles' paths. ``"fisher"`` holds the paths fixed and differentiates ``log_transition``, which
            is far less noisy where the dynamics stretch. Without that density, both add the derivative of
            the counts' probabilities. ``"auto"`` takes Fisher's identity if the model has the density, and
            either draws a category or proves noisier along the paths of a small pilot filter.
        **options: A `Filter` as ``filter``, or any of its fields.

    Returns:
        A scalar: ``-inf`` if no particle explains some observation. For a panel, the units' sum.

    References:
        Scibior and Wood (2021), Differentiable particle filtering without modifying the forward
        pass, arXiv:2106.10314.

        Poyiadjis, Doucet and Singh (2011), Particle approximations of the score and observed information
        matrix in state space models with application to parameter estimation, Biometrika 98.

    >>> import jax, jaxpf as pf
    >>> def estimate(phi):
    ...     return pf.log_likelihood(jax.random.key(0), pf.models.ar1(), {"phi": phi}, [1.0, 2.0], 100_000)
    >>> round(float(jax.grad(estimate)(0.6)), 1)
    0.4
    """
    key = as_key(key)
    problem = make_problem(model, data, num_particles, as_filter(log_likelihood, options)).sharded(mesh)
    params = problem.complete(params)
    problem = settled(problem, params)
    require_choice(score, "score", SCORES)
    if score == "fisher" and not can_score(problem):
        raise ValueError("score='fisher' needs a pf.Model, and the bootstrap filter or a learnt look-ahead.")
    if isinstance(data, Panel):
        values, *outcomes = over_panel(_log_likelihood, key, problem, params, sizes=(score,))
        if is_traced(values):
            return values.sum()
        after_panel(key, problem, params, data, outcomes)
        return jax.device_put(values.sum(dtype=float).astype(values.dtype))
    value, status, failed_step, sampled = _log_likelihood(key, problem, params, score)
    after_filter(problem, params, RunOutcome(sampled, status, failed_step, key))
    return value


def estimate_memory(
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    history: bool = False,
    mesh: Mesh | None = None,
) -> int:
    """Estimate the memory that a bootstrap filter takes on each device. Nothing is compiled or run.

    For each particle, it counts three copies of the state, a few working words, and the largest
    array that ``transition`` makes.

    Args:
        model, params, data, num_particles, history, mesh: As in `particle_filter`.

    Returns:
        A number of bytes. A run is refused if a device has less than this.

    >>> import jaxpf as pf
    >>> pf.estimate_memory(pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000_000) / 1e9
    4.0
    """
    problem = make_problem(model, data, num_particles, Filter()).sharded(mesh)
    return bytes_needed(problem, problem.complete(params), problem.length * history)


@tuned_jit("score")
def _log_likelihood(key: Array, problem: Problem, params: PyTree, score: str) -> tuple[PyTree, ...]:
    return with_score(_run, score, root_seed(key), problem, params)


def _run(root: Seed, problem: Problem, params: PyTree) -> tuple[PyTree, ...]:
    state, _, _, sampled = follow_and_sample(root, problem, params, Forgetful())
    return state.log_likelihood.value, state.status, state.failed_step, sampled


@tuned_jit()
def _filter(
    key: Array, problem: Problem, params: PyTree, saving: Saving
) -> tuple[FilterResult, SampledStates]:
    root = root_seed(key)
    if saving.history:
        check_problem(problem, params)
        require_memory(problem, params, problem.length, "leave out `history`")
    recorder = Recorder(saving, root, problem, params)
    state, memory, saved, sampled = follow_and_sample(root, problem, params, recorder)
    return recorder.result(state, memory, saved), sampled
