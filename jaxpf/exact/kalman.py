"""The Kalman filter and smoother, exact for linear Gaussian models, and their extended forms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe, is_traced, record, static
from jaxpf.exact.recursions import run_passes
from jaxpf.exact.square_root import Belief
from jaxpf.exact.tangents import ByAutodiff, FromCoefficients, Linearisation
from jaxpf.series import frames
from jaxpf.series.series import Clock, as_series, clock_of
from jaxpf.statespace.families.linear import linear_system_of
from jaxpf.statespace.model import Model, require_field, require_model
from jaxpf.statespace.parameters import complete_params
from jaxpf.statespace.timeline import Timeline, make_timeline


@record
class KalmanResult:
    """Gaussian laws of the state. Time is the first axis.

    Means and variances are shaped like the state. A covariance is a scalar for a scalar state,
    and otherwise a matrix over its entries, in the order of ``ravel_pytree``.

    Attributes:
        log_likelihood: The log-likelihood of the series.
        conditional_log_likelihoods: That of each observation, given the earlier ones.
        mean: The state's mean given the observations so far; from a smoother, given them all.
        variance: The variance of each entry.
        covariance: The covariance.
        predicted_mean: The state's mean, given only the earlier observations.
        predicted_variance: The variance of each entry.
        predicted_covariance: The covariance.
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

    def to_dataframe(self) -> Any:
        """A pandas table of the state's moments, and the conditional log-likelihood, by time."""
        states = frames.summary_columns(self.mean, self.variance, None, None, "state")
        return frames.by_time(
            self._clock, states | {"conditional_log_likelihood": self.conditional_log_likelihoods}
        )

    def __repr__(self) -> str:
        return f"KalmanResult(log_likelihood={describe(self.log_likelihood)}, mean={describe(self.mean)})"


def kalman_filter(model: Model, params: PyTree, data: Any) -> KalmanResult:
    """Filter exactly, with `ar1`, `local_level` or any model from `linear_gaussian`.

    It composes with ``jit``, ``vmap`` and ``grad``. Observations may be partly or wholly missing.

    >>> import jaxpf as pf
    >>> exact = pf.exact.kalman_filter(pf.models.ar1(), {"phi": 0.6}, [1.0])
    >>> round(float(exact.mean[0]), 4), round(float(exact.covariance[0]), 4)
    (0.5, 0.5)
    """
    return _solve(model, _coefficients(model), params, data, smoothing=False)


def kalman_smoother(model: Model, params: PyTree, data: Any) -> KalmanResult:
    """As `kalman_filter`, but the moments are given the whole series.

    >>> import jaxpf as pf
    >>> exact = pf.exact.kalman_smoother(pf.models.ar1(), {"phi": 1.0}, [0.0, 5.0])
    >>> round(float(exact.mean[0]), 4)
    1.0
    """
    return _solve(model, _coefficients(model), params, data, smoothing=True)


def extended_kalman_filter(
    model: Model, params: PyTree, data: Any, *, residual: Callable[[PyTree, PyTree], PyTree] | None = None
) -> KalmanResult:
    """Filter approximately, by linearising the model about the current mean.

    It differentiates ``initial``, ``transition`` and ``sample_observation``, which must draw
    only with ``jax.random.normal``, and does not use ``log_observation``. It is exact if they are linear.

    Args:
        residual: ``(y, predicted) -> difference``, in place of subtraction: to wrap angles, say.
    """
    needed_by = "The extended Kalman filter"
    require_field(require_model(model), "sample_observation", needed_by, "pf.particle_filter does not.")
    return _solve(model, ByAutodiff(model, residual), params, data, smoothing=False)


def _coefficients(model: Model) -> FromCoefficients:
    system = linear_system_of(require_model(model))
    if system is None:
        raise ModelError(
            "The Kalman filter needs a model made by pf.models.linear_gaussian, ar1 or local_level, with "
            "its functions unchanged. pf.exact.extended_kalman_filter takes any model with normal draws, "
            "and pf.particle_filter any at all."
        )
    return FromCoefficients(system)


def _solve(model: Model, maps: Linearisation, params: PyTree, data: Any, smoothing: bool) -> KalmanResult:
    series, params = as_series(data), complete_params(model, params)
    timeline = make_timeline(clock_of(series), model)
    result: KalmanResult = _compiled(model, maps, params, timeline, series.values, smoothing=smoothing)
    if not is_traced(result) and np.isnan(result.log_likelihood):
        step = int(np.isnan(result.conditional_log_likelihoods).argmax())
        raise ModelError(
            f"The Kalman filter met NaN at step {step} (time {series.times[step]:.15g}): a coefficient is "
            f"not finite, or a covariance is not positive definite.\n  parameters: {describe(params, 20)}"
        )
    return dataclasses.replace(result, _clock=clock_of(series))


@functools.partial(jax.jit, static_argnames="smoothing")
def _compiled(
    model: Model, maps: Linearisation, params: PyTree, timeline: Timeline, values: PyTree, *, smoothing: bool
) -> KalmanResult:
    passes = run_passes(model, maps, params, timeline, values, smoothing)
    unravel = ravel_pytree(passes.like)[1]
    is_scalar = getattr(passes.like, "shape", None) == ()

    @jax.vmap
    def moments(belief: Belief) -> tuple[PyTree, PyTree, Array]:
        covariance = belief.covariance
        variance = unravel(jnp.diagonal(covariance))
        return unravel(belief.mean), variance, variance if is_scalar else covariance

    return KalmanResult(
        passes.log_likelihood, passes.terms, *moments(passes.updated), *moments(passes.predicted)
    )
