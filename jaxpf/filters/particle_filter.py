"""The particle filter and its likelihood.

A swarm of N particles follows the hidden state. Each step propagates it, weights it by the
observation's density, and resamples it when few particles carry most of the weight. The
weighted mean of the densities estimates p(y_t | y_1, ..., y_t-1), and the product of those
means is an unbiased estimate of the likelihood for any N (Del Moral 2004).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import Seed, as_key, root_seed
from jaxpf.engine.run import follow
from jaxpf.engine.settings import Priority
from jaxpf.filters.failures import report_failure
from jaxpf.filters.memory import bytes_needed, require_memory
from jaxpf.filters.options import AnyProposal, Kernel, Lookahead
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.filters.recorder import Recorder, Saving, as_levels
from jaxpf.filters.results import FilterResult
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.model import Model


def particle_filter(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: Any,
    num_particles: int,
    *,
    ess_threshold: float = 0.5,
    resample_every: int | None = None,
    resampling: str = "systematic",
    priority: str | Priority | None = None,
    proposal: AnyProposal = None,
    lookahead: Lookahead = None,
    move: Kernel = None,
    rao_blackwellised: bool = False,
    on_invalid: str = "raise",
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
    history: bool = False,
    diagnostics: bool = False,
    mesh: Mesh | None = None,
) -> FilterResult:
    """Estimate the hidden states and the likelihood.

    Args:
        key: Any JAX key. The same key gives the same result.
        model: A `Model`, or a `FeynmanKac` model.
        params: The parameters, as any pytree.
        data: A `Series`, or an array of observations at times 1, 2, ... NaN is missing.
        num_particles: The size of the swarm.
        ess_threshold: Resample when the effective sample size falls below this share of the
            particles. 1 resamples always, and 0 never.
        resample_every: Resample after every so many steps instead.
        resampling: ``"systematic"``, ``"stratified"``, ``"residual"`` or ``"multinomial"``.
        priority: Resample by scores in place of the weights: ``"sqrt"`` for their square roots,
            or a function ``(log_weight, x) -> log score``.
        proposal: ``"optimal"``, ``"linearised"``, a `Proposal`, or a fitted `Twisting`.
        lookahead: For the auxiliary filter, ``(y, x, params, ctx) ->`` a guess at the log density
            of ``y`` given the previous state ``x``; or ``"optimal"`` for the exact one.
        move: An MCMC kernel ``(key, x, log_target, params) -> x`` to apply between steps.
        rao_blackwellised: Whether to integrate out the linear part of a `conditionally_linear` model.
        on_invalid: What to do when the model returns NaN or ``+inf``. ``"raise"`` raises a
            `ModelError`, or under ``jit`` gives a NaN log-likelihood and a status. ``"drop"``
            gives those particles weight zero and counts them.
        quantiles: Levels at which to save quantiles of the state.
        predictions: Whether to save the state's moments before each observation.
        statistic: A function ``(particles, weights)`` to save for each swarm. Weights sum to 1.
        history: Whether to save every swarm. Only this makes memory grow as particles x time.
        diagnostics: Whether to save a standard error, and measures of depletion and of fit.
        mesh: Devices to share the swarm between. The draws then depend on their number.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000)
    >>> round(float(result.mean[0]), 1)
    0.5
    """
    key = as_key(key)
    series = as_series(data)
    problem = make_problem(
        model,
        series,
        num_particles,
        ess_threshold=ess_threshold,
        resample_every=resample_every,
        resampling=resampling,
        priority=priority,
        proposal=proposal,
        lookahead=lookahead,
        move=move,
        rao_blackwellised=rao_blackwellised,
        on_invalid=on_invalid,
    ).sharded(mesh)
    params = problem.complete(params)
    saving = Saving(as_levels(quantiles), bool(predictions), statistic, bool(history), bool(diagnostics))
    saving.require_possible(problem.settings.shards)
    result: FilterResult = _filter(key, problem, params, saving)
    if not is_traced(result) and result.status:
        report_failure(root_seed(key), problem, params, int(result.status), int(result.failed_step))
    return dataclasses.replace(result, _clock=clock_of(series))


def log_likelihood(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: Any,
    num_particles: int,
    *,
    mesh: Mesh | None = None,
    **options: Any,
) -> Array:
    """The log-likelihood of `particle_filter` alone, for ``jit``, ``vmap`` and ``grad``.

    It takes the same options, less those that save things. Its gradient is a consistent
    estimate of the score, provided that the parameters reach the states through differentiable
    draws, such as ``mean + scale * normal(key)``.

    >>> import jax, jaxpf as pf
    >>> def estimate(phi):
    ...     return pf.log_likelihood(jax.random.key(0), pf.models.ar1(), {"phi": phi}, [1.0, 2.0], 100_000)
    >>> round(float(jax.grad(estimate)(0.6)), 1)
    0.4
    """
    key = as_key(key)
    problem = make_problem(model, data, num_particles, **options).sharded(mesh)
    params = problem.complete(params)
    value, status, failed_step = _log_likelihood(key, problem, params)
    if not is_traced(status) and status:
        report_failure(root_seed(key), problem, params, int(status), int(failed_step))
    return value


def estimate_memory(
    model: Model | FeynmanKac,
    params: PyTree,
    data: Any,
    num_particles: int,
    *,
    history: bool = False,
    mesh: Mesh | None = None,
) -> int:
    """About how many bytes a bootstrap filter takes on each device. Nothing is compiled or run.

    >>> import jaxpf as pf
    >>> pf.estimate_memory(pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000_000) / 1e9
    4.0
    """
    problem = make_problem(model, data, num_particles).sharded(mesh)
    return bytes_needed(problem, problem.complete(params), problem.length * history)


def evaluate(root: Seed, problem: Problem, params: PyTree) -> tuple[Array, Array, Array]:
    """The log-likelihood, the status and the failed step of one run."""
    state, _ = problem.run(root, params)
    return state.log_likelihood.value, state.status, state.failed_step


@jax.jit
def _log_likelihood(key: Array, problem: Problem, params: PyTree) -> tuple[Array, Array, Array]:
    return evaluate(root_seed(key), problem, params)


@jax.jit
def _filter(key: Array, problem: Problem, params: PyTree, saving: Saving) -> FilterResult:
    root, (model, inputs) = root_seed(key), problem.feynman_kac(params)
    if saving.history:
        require_memory(problem, params, problem.length, "leave out `history`")
    recorder = Recorder(saving, root, problem, params)
    return recorder.result(*follow(root, model, inputs, params, problem.settings, recorder))
