"""The particle filter and its likelihood.

N particles follow the hidden state. Each step propagates them, weights them by the
observation's density, and resamples them when a few carry most of the weight. The
weighted mean of the densities estimates p(y_t | y_1, ..., y_t-1), and the product of those
means is an unbiased estimate of the likelihood for any N (Del Moral 2004).

The block filter and the ensemble Kalman filter are the same call, with a `kind` from `spatial/`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxpf.base.alignment import axes_of, matched, square
from jaxpf.base.checks import require_count
from jaxpf.base.compiling import allowing_nan, tuned_jit
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.checks.findings import SampledStates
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
from jaxpf.filters.spatial.block import BlockChoice, Blocks
from jaxpf.filters.spatial.ensemble import Ensemble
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
    """Estimate the hidden states and the likelihood.

    At each observation, weighted particles (x_t^i, W_t^i) stand for p(x_t | y_1, ..., y_t). In the
    bootstrap filter, the default, the likelihood's estimate is

        product over t of sum over i of W_t-1^i p(y_t | x_t^i).

    Args:
        key: Any JAX key. The same key gives the same result.
        model: A `Model`, or a `FeynmanKac` model.
        params: The parameters, as any pytree.
        data: A `Series`, a `Panel`, or an array of observations at times 1, 2, ... NaN is missing.
        num_particles: The number of particles.
        filter: A `Filter`. The arguments from ``ess_threshold`` to ``quasi_random`` are its fields,
        and override it unless they are at their defaults.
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
    """The log-likelihood of `particle_filter` alone, for ``jit``, ``vmap`` and ``grad``.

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
    if score not in SCORES:
        raise ValueError(f"`score` must be one of {list(SCORES)}, not {score!r}.")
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
    """About how many bytes a bootstrap filter takes on each device. Nothing is compiled or run.

    For each particle, it counts three copies of the state, a few working words, and the largest
    array that ``transition`` makes.

    Args:
        model, params, data, num_particles, history, mesh: As in `particle_filter`.

    Returns:
        The bytes that a run is refused for lacking.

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


def block_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    blocks: BlockChoice,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
) -> Any:
    """Filter many coupled places, resampling each block of them by its own observations.

    **Its likelihood is biased**, however many particles it has, unless the blocks are independent or there
    is only one. It is the sum over blocks b and times t of

        log of the mean over particles i of the product over places u in b of p(y_tu | x_t^i).

    Smaller blocks have less noise and more bias. Put places that are strongly coupled in one block. An
    `ApproximationWarning` says when weighting all the places together shows the bias to be large.

    Args:
        key, params, num_particles, quantiles, predictions, statistic: As in `particle_filter`.
        model: One whose state and observation have a leading axis of places in every array, and whose
            ``log_observation`` gives one term a place.
        data: With axes (time, place, ...). `Panel.side_by_side` makes it from a series for each place.
        blocks: How many blocks of consecutive places, as equal as can be; or lists of the places' numbers.

    Returns:
        A `FilterResult`, with ``block_log_likelihoods`` and ``block_ess``. Its ``ess`` is the least block's.

    References:
        Rebeschini and van Handel (2015), Can local particle filters beat the curse of dimensionality?,
        The Annals of Applied Probability 25.

    >>> import jax, jax.numpy as jnp, jaxpf as pf
    >>> walks = pf.Model(
    ...     initial=lambda key, params, ctx: jnp.zeros(6),
    ...     transition=lambda key, x, params, ctx: x + jax.random.normal(key, (6,)),
    ...     log_observation=lambda y, x, params, ctx: jax.scipy.stats.norm.logpdf(y, x),
    ... )
    >>> result = pf.block_filter(jax.random.key(0), walks, {}, jnp.ones((4, 6)), 100, blocks=3)
    >>> result.block_log_likelihoods.shape
    (4, 3)
    """
    saving: dict[str, Any] = {"quantiles": quantiles, "predictions": predictions, "statistic": statistic}
    return particle_filter(key, model, params, data, num_particles, kind=Blocks(blocks), **saving)


def ensemble_kalman_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_members: int,
    *,
    inflation: float = 1.0,
    method: str = "perturbed",
    localisation: ArrayLike | None = None,
    rotate: bool | None = None,
    repair: Callable[[PyTree], PyTree] | None = None,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
) -> Any:
    """Filter a large, nearly Gaussian state, by shifting an ensemble towards each observation.

    With h the members' mean observations, R the error's covariance and C the ensemble's covariances, the gain
    is K = C_xh inv(C_hh + R), and the observation's likelihood is N(y; mean h, C_hh + R). It tends to
    Kalman's answer on a linear Gaussian model, and **is biased** on any other. An `ApproximationWarning` says
    when weighting the members shows the bias to be large.

    A Gaussian observation is read exactly from ``sample_observation``, or else from ``log_observation``. Any
    other is simulated. R is the members' mean of the error's covariance.

    Args:
        key, model, params, data, quantiles, predictions: As in `particle_filter`.
        num_members: The size of the ensemble.
        inflation: What the members' deviations from their mean are multiplied by before each update. A few
            per cent makes up for the spread that a small ensemble loses. It leaves no entry wider than the
            forecast had it, so one that the data say nothing of keeps its spread.
        method: ``"perturbed"`` gives each member a noisy copy of the data. ``"square_root"`` shrinks the
            ensemble with no draw, and needs fewer members.
        localisation: Weights between the places, from `pf.places.taper`. Each place is then updated by the
            data near it, so the ensemble may be far smaller than the state. Arrays are as in `block_filter`.
        rotate: Whether to mix the members at random after each update, keeping their mean and covariance.
            By default the square-root filter does, which stops one member from carrying all the spread.
        repair: ``x -> x``, which puts an updated state back in its range. Integers are rounded already, and
            kept from turning negative.

    Returns:
        A `FilterResult`, whose particles are the members.

    References:
        Burgers, van Leeuwen and Evensen (1998), Analysis scheme in the ensemble Kalman filter, Monthly
        Weather Review 126.

        Hunt, Kostelich and Szunyogh (2007), Efficient data assimilation for spatiotemporal chaos: a local
        ensemble transform Kalman filter, Physica D 230.

    >>> import jax, jaxpf as pf
    >>> result = pf.ensemble_kalman_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 10_000)
    >>> round(float(result.mean[0]), 1)
    0.5
    """
    if axes_of(localisation):
        places = clock_of(as_series(data)).columns
        rows = matched(localisation, places, "The data's columns and `localisation`")
        localisation = square(rows, "localisation")
    kind = Ensemble(method, inflation=inflation, localisation=localisation, rotate=rotate, repair=repair)
    count = require_count(num_members, "num_members", 2)
    return particle_filter(
        key, model, params, data, count, kind=kind, quantiles=quantiles, predictions=predictions
    )
