"""Maximum likelihood."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import as_key, root_stream
from jaxpf.engine.records import PyTree, describe, is_traced, record, static
from jaxpf.engine.shapes import ModelError, require_count
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.failures import explain_invalid
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.inference.ascent import Ascent
from jaxpf.inference.curvature import measure_information
from jaxpf.inference.objective import Evaluation, Objective
from jaxpf.inference.progress import progress_bar
from jaxpf.inference.verdict import judge
from jaxpf.statespace.model import Model
from jaxpf.statespace.names import WHOLE, named
from jaxpf.statespace.transform import Transform, free_names, make_transform, with_real_values

_FINAL_REPLICATES = 8


class ConvergenceWarning(RuntimeWarning):
    """A search ended without evidence that it had reached a maximum."""


@record
class Trace:
    """A search's path, the iteration being the first axis.

    Attributes:
        params: The free parameters.
        log_likelihood: One filter's estimate there.
    """

    params: PyTree
    log_likelihood: Array


@record
class Fit:
    """A maximum likelihood estimate.

    Attributes:
        params: All the parameters, the free ones at their estimates.
        log_likelihood: The log of the mean likelihood of new filters at the estimate.
        log_likelihood_error: Its Monte Carlo error.
        standard_errors: Of the free parameters, from the observed information; NaN if the
            log-likelihood has no clear peak.
        monte_carlo_errors: How far each estimate may be from the exact maximum.
        trace: The path of the search.
        converged: Whether the estimate is a peak, located to within 0.2 standard errors.
        message: How close it is, or what went wrong.
    """

    params: PyTree
    log_likelihood: Array
    log_likelihood_error: Array
    standard_errors: PyTree
    monte_carlo_errors: PyTree
    trace: Trace
    converged: bool = static()
    message: str = static()

    def __repr__(self) -> str:
        shown = ("params", "standard_errors", "log_likelihood", "converged")
        return f"Fit({', '.join(f'{name}={describe(getattr(self, name))}' for name in shown)})"


def mle(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: Any,
    num_particles: int,
    *,
    free: Sequence[str] | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 300,
    tolerance: float = 0.025,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Maximise the likelihood, starting from ``params``.

    The search follows the filter's gradient on the unconstrained scale, and averages its
    iterates. It finds a local maximum, and warns if it cannot confirm one. Options not listed
    here are those of `log_likelihood`.

    Args:
        free: The names to estimate. By default, all that ``params`` gives.
        method: ``"gradient"``, which ``"auto"`` chooses too.
        optimizer: An Optax optimiser to use on the unconstrained scale in place of the default.
        max_iterations: The most steps. Standard errors take up to as many filters again.
        tolerance: Stop when the Monte Carlo error is this share of a standard error.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 50).observations
    >>> pf.mle(key, model, {"phi": 0.0}, ys, 2000).converged
    True
    """
    root, max_iterations = root_stream(as_key(key)), require_count(max_iterations, "max_iterations")
    if method not in ("auto", "gradient"):
        raise ValueError(f"`method` must be 'auto' or 'gradient', not {method!r}.")
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` cannot be negative, but is {tolerance}.")
    problem = make_problem(model, data, num_particles, **options)
    if is_traced((root, problem, params)):
        raise TypeError("pf.mle decides as it goes when to stop, so it cannot run under jit, vmap or grad.")
    complete = problem.complete(params)
    names = free_names(free, params, complete)
    params, problem = with_real_values(complete, names), dataclasses.replace(problem, varied=names)
    _check(problem, params)
    transform = make_transform(getattr(model, "constraints", {}), params, names)

    with progress_bar(None, "maximum likelihood", "filter", progress) as bar:
        objective = Objective(root, problem, params, transform, bar)
        ascent = Ascent(objective, _evaluate_start(objective, problem, params), optimizer, max_iterations)
        axes = ascent.climb()
        _require_gradients(ascent.trace, transform)
        average = ascent.settle(axes, tolerance)
        most_passes = max_iterations // (2 * len(axes))
        information = measure_information(objective, average.point, average.axes, average.scores, most_passes)
        fresh = [objective(average.point).value for _ in range(_FINAL_REPLICATES)]

    verdict = judge(average, information, np.array(fresh), transform, tolerance)
    if not verdict.converged:
        warnings.warn(f"The fit has not converged. {verdict.message}", ConvergenceWarning, stacklevel=2)
    standard_errors = np.sqrt(np.diag(verdict.covariance))
    shares = average.error(verdict.covariance) / standard_errors
    path = np.array([iterate.point for iterate in ascent.trace])
    log_likelihood, log_likelihood_error = jax.jit(log_mean_exp)(np.array(fresh))
    return Fit(
        params=transform.constrain(jnp.asarray(average.point), params),
        log_likelihood=log_likelihood,
        log_likelihood_error=log_likelihood_error,
        standard_errors=_natural_errors(transform, params, average.point, verdict.covariance),
        monte_carlo_errors=_natural_errors(
            transform, params, average.point, verdict.covariance * np.outer(shares, shares)
        ),
        trace=Trace(
            _free_along(transform, params, path), jnp.array([iterate.value for iterate in ascent.trace])
        ),
        converged=verdict.converged,
        message=verdict.message,
    )


@jax.jit
def _check(problem: Problem, params: PyTree) -> None:
    problem.feynman_kac(params)


def _evaluate_start(objective: Objective, problem: Problem, params: PyTree) -> Evaluation:
    stream = objective.next_stream()
    start = objective(np.asarray(objective.transform.unconstrain(params), np.float64), stream)
    if np.isnan(start.value):
        raise ModelError(explain_invalid(stream, problem, params))
    if not np.isfinite(start.value):
        raise ValueError(
            f"The likelihood is zero at the start, {describe(params)}, so there is no slope to follow. "
            "pf.particle_filter there names the observation; choose another start, or use more particles."
        )
    if not start.finite:
        labels = np.array(objective.transform.labels)[~np.isfinite(start.score)]
        raise ModelError(
            f"The gradient for {', '.join(labels)} is not finite at the start, {describe(params)}."
        )
    return start


def _require_gradients(trace: list[Evaluation], transform: Transform) -> None:
    unmoved = ~np.any([iterate.score for iterate in trace], axis=0)
    if unmoved.any():
        raise ModelError(
            f"The log-likelihood has no gradient for {', '.join(np.array(transform.labels)[unmoved])}, which "
            "acts only through discrete draws or thresholds, or not at all. Leave it out of `free`, or map "
            "it with pf.likelihood_surface."
        )


def _free_values(transform: Transform, params: PyTree, point: Array) -> PyTree:
    values = transform.free_values(point, params)
    return values[WHOLE] if named(params).get(WHOLE) is params else values


@jax.jit
def _natural_errors(transform: Transform, params: PyTree, point: Array, covariance: Array) -> PyTree:
    """The delta method."""
    slopes = jax.jacfwd(lambda point: _free_values(transform, params, point))(point)
    return jax.tree.map(
        lambda slope: jnp.sqrt(jnp.einsum("...i,ij,...j", slope, covariance, slope, precision="highest")),
        slopes,
    )


@jax.jit
def _free_along(transform: Transform, params: PyTree, path: Array) -> PyTree:
    return jax.vmap(lambda point: _free_values(transform, params, point))(path)
