"""The iterated auxiliary particle filter (Guarniero, Johansen and Lee 2017).

It runs a twisted filter, fits better twisting functions to the particles, and repeats. The
estimate comes from a last run with new random numbers, so it is unbiased whatever was learnt.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxpf.base.checks import require_count
from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree, choose
from jaxpf.engine import step as engine
from jaxpf.engine.keys import Purpose, Seed, as_key, root_seed, seed_for
from jaxpf.filters.methods.twist_fitting import fit_twisting
from jaxpf.filters.methods.twisted import Twisted, Twisting, count_real_entries, no_twisting
from jaxpf.filters.options import Filter, FilterOptions, as_filter, refuse, settings_of
from jaxpf.filters.particle_filter import particle_filter
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.filters.results import FilterResult
from jaxpf.series.series import as_series
from jaxpf.statespace.model import Model, require_model

_LEAST_LEARNERS, _MOST_LEARNERS, _LEARNERS_AN_ENTRY = 100, 2000, 10
_LEARNER = Filter(ess_threshold=1, on_invalid="drop")
_WORTHWHILE = 0.9
_PATIENCE = 2
_NEGLIGIBLE_LOSS = 0.005


class _Learning(NamedTuple):
    runs: Array
    candidate: Twisting
    best: Twisting
    least_loss: Array
    stalls: Array


def iterated_auxiliary_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    max_iterations: int = 10,
    learning_particles: int | None = None,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
    history: bool = False,
    diagnostics: bool = False,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> FilterResult:
    """A filter with far less noise in its likelihood, for models with Gaussian transitions.

    It learns functions psi_t(x) close to p(y_t, ..., y_T | x_t = x), and runs the filter that is
    twisted by them. The particles follow the smoothing law, so ``mean`` and ``variance`` may be
    noisier than the bootstrap filter's.

    Args:
        key, model, params, data, num_particles: As in `particle_filter`.
        max_iterations: The most fits. Learning stops sooner when two in a row gain under 10%.
        learning_particles: The size of the earlier runs, which keep every swarm. By default it is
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
    twisting = _learn(
        key,
        *lax.stop_gradient((problem, problem.complete(params))),
        require_count(max_iterations, "max_iterations"),
        learners=learning_particles,
    )
    saving: dict[str, Any] = {"quantiles": quantiles, "predictions": predictions, "statistic": statistic}
    saving |= {"history": history, "diagnostics": diagnostics}
    twisted = filter.replace(proposal=twisting)
    result = particle_filter(key, model, params, data, num_particles, filter=twisted, mesh=mesh, **saving)
    return dataclasses.replace(result, twisting=twisting)


@functools.partial(jax.jit, static_argnames="learners")
@full_precision
def _learn(
    key: Array, problem: Problem, params: PyTree, most_fits: Array, *, learners: int | None
) -> Twisting:
    root = root_seed(key)
    size = count_real_entries(problem.checked(params).start(root, params, 1).particles)
    usual = max(
        min(problem.settings.num_particles, _MOST_LEARNERS), _LEAST_LEARNERS, _LEARNERS_AN_ENTRY * size
    )
    settings = settings_of(_LEARNER, learners or usual)
    problem = dataclasses.replace(problem, settings=settings)

    def iterate(learning: _Learning) -> _Learning:
        seed = seed_for(root, Purpose.LEARN, learning.runs)
        twisted = dataclasses.replace(problem, filter=_LEARNER.replace(proposal=learning.candidate))
        loss, fitted = _run_and_fit(seed, twisted, params)
        better = loss < learning.least_loss
        return _Learning(
            runs=learning.runs + 1,
            candidate=fitted,
            best=choose(better, learning.candidate, learning.best),
            least_loss=jnp.where(better, loss, learning.least_loss),
            stalls=jnp.where(loss <= _WORTHWHILE * learning.least_loss, 0, learning.stalls + 1),
        )

    def unfinished(learning: _Learning) -> Array:
        hopeful = (learning.stalls < _PATIENCE) & (learning.least_loss > _NEGLIGIBLE_LOSS)
        return hopeful & (learning.runs <= most_fits)

    flat = no_twisting(problem.length, size)
    return lax.while_loop(
        unfinished, iterate, _Learning(jnp.int32(0), flat, flat, jnp.array(jnp.inf), jnp.int32(0))
    ).best


def _run_and_fit(seed: Seed, problem: Problem, params: PyTree) -> tuple[Array, Twisting]:
    """The mean log of N / ESS under the problem's twisting, and the next twisting."""

    def save(before: engine.FilterState, after: engine.FilterState, info: engine.Info) -> PyTree:
        return before.particles, before.weights.log, info.selection.ess

    last, saved = problem.run(seed, params, save)
    swarms, log_weights, ess = jax.tree.map(
        lambda earlier, final: jnp.concatenate([earlier, final[None]]),
        saved,
        (last.particles, last.weights.log, last.weights.ess),
    )
    loss = jnp.where(
        last.status == engine.Status.OK, jnp.log(problem.settings.num_particles / ess).mean(), jnp.inf
    )
    twisted = cast(Twisted, problem.particle_model)
    return loss, fit_twisting(twisted, params, problem.values, swarms, log_weights)
