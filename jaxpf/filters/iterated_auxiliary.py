"""The iterated auxiliary particle filter (Guarniero, Johansen and Lee 2017).

It runs a twisted filter, fits better twisting functions to the particles, and repeats. The
estimate comes from a last run with new random numbers, so it is unbiased whatever was learnt.

The fit goes from the last observation backwards. The exact log psi_t is the observation's log density plus
the log of the mean of psi_t+1 after a step. A quadratic is fitted to it by regressing its *gradient* on the
state. Each particle then gives as many equations as there are entries, so a full matrix can be fitted in many
dimensions.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.records import PyTree, choose, entries_of, is_float, row
from jaxpf.engine import step as engine
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.twisted import Twisted, Twisting, count_real_entries, no_twisting
from jaxpf.filters.options import Filter, FilterOptions, as_filter, refuse, settings_of
from jaxpf.filters.particle_filter import particle_filter
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.filters.results import FilterResult
from jaxpf.series.series import as_series
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.observations import density_or_zero
from jaxpf.tracing.keys import Purpose, Seed, as_key, root_seed, seed_for

_MIN_LEARNERS, _MAX_LEARNERS, _LEARNERS_AN_ENTRY = 100, 2000, 10
_LEARNER = Filter(ess_threshold=1, on_invalid="drop")
_WORTHWHILE = 0.9
_PATIENCE = 2
_MAX_FITS = 10
_NEGLIGIBLE_LOSS = 0.005
# The floor is set so that about this share of the particles go untwisted, which bounds the weights.
_UNTWISTED_SHARE = 1e-3
_MIN_ESS = 0.3
_POWERS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64, 1 / 256, 1 / 4096, 0)
_FLAT_DIRECTION = 1e-5


class _Learning(NamedTuple):
    runs: Array
    candidate: Twisting
    best: Twisting
    best_loss: Array
    stalls: Array


def iterated_auxiliary_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    max_iterations: int = _MAX_FITS,
    learning_particles: int | None = None,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
    history: bool = False,
    diagnostics: bool = False,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> FilterResult:
    """Run the iterated auxiliary particle filter, a low-variance filter for Gaussian transitions.

    It learns functions psi_t(x) close to p(y_t, ..., y_T | x_t = x), and runs the filter that is
    twisted by them. The particles follow the smoothing law, so ``mean`` and ``variance`` may be
    noisier than the bootstrap filter's.

    Args:
        key, model, params, data, num_particles: As in `particle_filter`.
        max_iterations: The most fits. Learning stops sooner when two in a row gain under 10%.
        learning_particles: The size of the earlier runs, which keep every step's particles. By default it is
            ``num_particles``, held between 100 and 2,000, but at least 10 for each entry of the state.
        quantiles, predictions, statistic, history, diagnostics, mesh: As in `particle_filter`, for
            the last run.
        **options: That run's `Filter`, or its fields: ``move``, and those about resampling.

    Returns:
        A `FilterResult`, whose ``twisting`` can be given to later filters as ``proposal``.

    References:
        Guarniero, Johansen and Lee (2017), The iterated auxiliary particle filter, Journal of the
        American Statistical Association 112.

    >>> import jax, jaxpf as pf
    >>> model, params, ys = pf.models.ar1(), {"phi": 0.6}, [1.0, 4.0, -2.0]
    >>> result = pf.iterated_auxiliary_filter(jax.random.key(0), model, params, ys, 100)
    >>> bool(abs(result.log_likelihood - pf.exact.kalman_filter(model, params, ys).log_likelihood) < 0.05)
    True
    """
    key = as_key(key)
    filter = as_filter(iterated_auxiliary_filter, options)
    own = "proposal", "lookahead", "rao_blackwellised", "kind"
    refuse(filter, own, "pf.iterated_auxiliary_filter makes its own proposal and look-ahead", TypeError)
    # The learning runs drop invalid particles, and leave it to the last run to report them.
    problem = make_problem(require_model(model), as_series(data), num_particles, _LEARNER)
    if learning_particles is not None:
        learning_particles = require_count(learning_particles, "learning_particles", least=2)
    fixed = lax.stop_gradient((problem, problem.complete(params)))
    max_fits = require_count(max_iterations, "max_iterations")
    twisting = _learn(root_seed(key), *fixed, max_fits, learners=learning_particles)
    saving: dict[str, Any] = {"quantiles": quantiles, "predictions": predictions, "statistic": statistic}
    saving |= {"history": history, "diagnostics": diagnostics}
    twisted = filter.replace(proposal=twisting)
    result = particle_filter(key, model, params, data, num_particles, filter=twisted, mesh=mesh, **saving)
    return dataclasses.replace(result, twisting=twisting)


def learn_twisting(root: Seed, problem: Problem, params: PyTree) -> Twisting:
    """The twisting for a problem's model and series, from pilots of a fixed size."""
    pilot = problem.plain.silenced().resized(_MAX_LEARNERS // 4)
    return _learn(root, pilot, params, _MAX_FITS, learners=None)


def flat_twisting(problem: Problem, params: PyTree) -> Twisting:
    """The twisting that changes nothing, with which to see whether a model can be twisted."""
    return no_twisting(problem.length, count_real_entries(_start.eval_shape(problem.plain, params)))


@model_jit()
def _start(problem: Problem, params: PyTree) -> PyTree:
    return problem.particle_model.start(root_seed(jax.random.key(0)), params, 1).particles


@model_jit("learners")
@full_precision
def _learn(root: Seed, problem: Problem, params: PyTree, max_fits: int, *, learners: int | None) -> Twisting:
    size = count_real_entries(problem.checked(params).start(root, params, 1).particles)
    usual = max(min(problem.settings.num_particles, _MAX_LEARNERS), _MIN_LEARNERS, _LEARNERS_AN_ENTRY * size)
    problem = problem.replace(settings=settings_of(_LEARNER, learners or usual))

    def iterate(learning: _Learning) -> _Learning:
        seed = seed_for(root, Purpose.LEARN, learning.runs)
        twisted = problem.replace(filter=_LEARNER.replace(proposal=learning.candidate))
        loss, fitted = _run_and_fit(seed, twisted, params)
        better = loss < learning.best_loss
        return _Learning(
            runs=learning.runs + 1,
            candidate=fitted,
            best=choose(better, learning.candidate, learning.best),
            best_loss=jnp.where(better, loss, learning.best_loss),
            stalls=jnp.where(loss <= _WORTHWHILE * learning.best_loss, 0, learning.stalls + 1),
        )

    def unfinished(learning: _Learning) -> Array:
        hopeful = (learning.stalls < _PATIENCE) & (learning.best_loss > _NEGLIGIBLE_LOSS)
        return hopeful & (learning.runs <= max_fits)

    flat = no_twisting(problem.length, size)
    first = _Learning(jnp.int32(0), flat, flat, jnp.array(jnp.inf), jnp.int32(0))
    return lax.while_loop(unfinished, iterate, first).best


def _run_and_fit(seed: Seed, problem: Problem, params: PyTree) -> tuple[Array, Twisting]:
    """The mean log of N / ESS under the problem's twisting, and the next twisting."""

    def save(before: engine.FilterState, after: engine.FilterState, info: engine.Info) -> PyTree:
        return before.particles, before.weights.log, info.selection.ess

    last, saved = problem.run(seed, params, save)
    history, log_weights, ess = jax.tree.map(
        lambda earlier, final: jnp.concatenate([earlier, final[None]]),
        saved,
        (last.particles, last.weights.log, last.weights.ess),
    )
    succeeded = last.status == engine.Status.OK
    loss = jnp.where(succeeded, jnp.log(problem.settings.num_particles / ess).mean(), jnp.inf)
    twisted = cast(Twisted, problem.particle_model)
    return loss, _fit_twisting(twisted, params, problem.values, history, log_weights)


def _fit_twisting(
    twisted: Twisted, params: PyTree, values: PyTree, history: PyTree, log_weights: Array
) -> Twisting:
    """A new twisting, from the particles at ``t0`` and those at each observation."""
    model = twisted.model
    length = len(log_weights) - 1

    def step_back(later: Twisting, inputs: PyTree) -> tuple[Twisting, tuple[Twisting, Array]]:
        index, particles, log_weights = inputs
        y, ctx = row((values, twisted.timeline.observations), jnp.maximum(index, 0))
        density = density_or_zero(model, y, twisted.fill_values, particles, params, ctx)
        coming = jnp.minimum(index + 1, length - 1)
        kernel = twisted.kernel(later, params, coming)

        def log_future(x: PyTree) -> Array:
            return kernel.log_mass(reset_accumulators(twisted.timeline, coming, x))

        def describe(x: PyTree) -> tuple[Array, Array, Array]:
            future, of_future = jax.value_and_grad(log_future, allow_int=True)(x)
            of_density = entries_of(jax.grad(density, allow_int=True)(x), is_float)
            gradient = entries_of(of_future, is_float) + jnp.where(index >= 0, of_density, 0)
            return entries_of(x, is_float), future, gradient

        points, futures, gradients = assemble(map_without_keys(describe, particles))
        usable = jnp.isfinite(log_weights + futures) & jnp.isfinite(points + gradients).all(axis=1)
        weights = _tempered(log_weights + futures, usable)
        points, gradients = (jnp.where(usable[:, None], part, 0) for part in (points, gradients))
        # The mean of 1 / mass under the smoothing law is 1 / (its mean under the filtering law).
        log_floor = jnp.log(_UNTWISTED_SHARE) - jax.nn.logsumexp(jnp.where(usable, -futures, 0), b=weights)
        fitted = _regress(points, gradients, weights)
        return fitted, (fitted, jnp.where(usable.any(), log_floor, 0))

    flat = jax.tree.map(jnp.zeros_like, row(twisted.twisting, 0))
    inputs = jnp.arange(-1, length, dtype=jnp.int32), history, log_weights
    fitted, floors = lax.scan(step_back, flat, inputs, reverse=True)[1]
    # A function's floor comes from the particles of the step before.
    first = _initial_floor(twisted, params, fitted, history)
    return dataclasses.replace(fitted, log_floor=jnp.append(first, floors[:-1]))


def _initial_floor(twisted: Twisted, params: PyTree, fitted: Twisting, history: PyTree) -> Array:
    kernel = twisted.initial_kernel(row(fitted, 0), params)
    if not kernel.structure(row(history, 0)).gaussian:
        return jnp.zeros(())
    return jnp.log(_UNTWISTED_SHARE) + kernel.log_mass(None)


def _tempered(log_weights: Array, usable: Array) -> Array:
    """The weights, raised to the largest power that leaves enough particles to regress on."""
    centred = jnp.where(usable, log_weights - jnp.max(log_weights, where=usable, initial=-jnp.inf), 0)
    candidates = jnp.where(usable[None], jnp.exp(jnp.outer(jnp.array(_POWERS), centred)), 0)
    min_ess = _MIN_ESS * usable.sum(dtype=float)
    chosen = candidates[jnp.argmax(candidates.sum(axis=1) ** 2 >= min_ess * jnp.sum(candidates**2, axis=1))]
    return chosen / jnp.maximum(chosen.sum(), 1)


def _regress(points: Array, gradients: Array, weights: Array) -> Twisting:
    """The concave quadratic whose gradient is nearest to the gradients."""
    centre = matmul(weights, points)
    gradient = matmul(weights, gradients)
    offsets = points - centre[None]
    spread = jnp.sqrt(matmul(weights, offsets**2))
    varies = spread > 8 * jnp.finfo(points.dtype).eps * jnp.abs(centre)
    scale = jnp.where(varies, 1 / spread, 0)
    standard = offsets * scale[None]
    weighted = standard.T * weights[None]
    variances, axes = jnp.linalg.eigh(matmul(weighted, standard))
    # In whitened coordinates the regression is a mean of products. Flat directions are left out.
    seen = variances > _FLAT_DIRECTION * variances[-1]
    lengths = jnp.sqrt(jnp.where(seen, variances, 1))
    whiten, colour = (jnp.where(seen[None], axes * factor[None], 0) for factor in (1 / lengths, lengths))
    hessian = matmul(matmul(whiten.T, matmul(weighted, (gradients - gradient[None]) * spread[None])), colour)
    curvatures, directions = jnp.linalg.eigh(-hessian)
    root = jnp.sqrt(jnp.maximum(curvatures, 0))[:, None] * matmul(whiten, directions).T * scale[None]
    return Twisting(centre, gradient, root, jnp.zeros(()))
