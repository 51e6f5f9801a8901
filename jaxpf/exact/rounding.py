"""Whether float32 has spoilt a Kalman filter: a cheap guess, and on any doubt a second run in float64."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import PrecisionWarning
from jaxpf.base.records import PyTree, is_traced
from jaxpf.exact.square_root import Belief, Tangent, update_factors
from jaxpf.statespace.checking.spacing import EPSILON, REMEDY, warn_of_coarse_data
from jaxpf.statespace.gaussian import matmul

# In the log-likelihood, and in standard deviations of a mean.
_TOLERANCE = 0.02
_SAFE_COARSENESS = 0.002


def coarseness(predicted: Belief, view: Tangent, present: Array, filtered: Belief) -> Array:
    """The spacing of the numbers that a step adds up, over the standard deviations that matter."""
    spread = jnp.diagonal(update_factors(predicted, view, present)[0])
    sizes = jnp.abs(view.value) + matmul(jnp.abs(view.matrix), jnp.abs(predicted.mean))
    sds = jnp.linalg.norm(filtered.root, axis=1)
    of_state = (jnp.abs(predicted.mean) + jnp.abs(filtered.mean)) / jnp.where(sds > 0, sds, jnp.inf)
    return EPSILON * (jnp.where(present, sizes / spread, 0).sum() + of_state.sum())


def warn_if_coarse(result: PyTree, guess: Array, in_float64: Callable[[], PyTree], values: PyTree) -> None:
    """``guess`` is the norm of the steps' `coarseness`."""
    if is_traced(result):
        warn_of_coarse_data(values, depth=5)
        return
    if guess <= _SAFE_COARSENESS or result.log_likelihood.dtype != jnp.float32:
        return
    try:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            precise = jax.device_get(in_float64())
    except Exception:
        # The model insists on float32.
        warn_of_coarse_data(values, depth=5)
        return
    ours, mean, variance = (
        np.concatenate(jax.tree.leaves(tree), axis=None, dtype=float)
        for tree in (result.mean, precise.mean, precise.variance)
    )
    error = abs(float(result.log_likelihood) - float(precise.log_likelihood))
    # An entry that is known can do no better than the nearest float32.
    is_known = variance <= (EPSILON * mean / 1000) ** 2
    shift = (np.abs(ours - mean)[~is_known] / np.sqrt(variance[~is_known])).max(initial=0)
    if error > _TOLERANCE + 8 * EPSILON * abs(float(precise.log_likelihood)) or shift > _TOLERANCE:
        warnings.warn(
            f"Rounding to float32 put the log-likelihood off by {error:.2g}, and the means by up to "
            f"{shift:.2g} standard deviations. {REMEDY}",
            PrecisionWarning,
            stacklevel=6,
        )
