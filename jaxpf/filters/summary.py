"""A filter's run in plain words."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpf.engine.step import Status
from jaxpf.series.calendar import spell

if TYPE_CHECKING:
    from jaxpf.filters.results import FilterResult

_NUM_WORST = 3
_FEW_PARTICLES = 30
_SHARP = 0.1
_NOISY = 1.0
_FAR_TAIL = 0.01
_RESOLVING = 50
_ALL_WELL = "Nothing suggests that more particles or a better proposal are needed."


def summarise(result: "FilterResult") -> str:
    """The text of `FilterResult.summary`."""
    result = jax.device_get(result)
    count = len(result.log_weights)
    steps = len(result.ess)
    error = result.log_likelihood_error
    note = "" if error is None else f" (standard error {error:.2g})"
    lines = [
        f"Log-likelihood {result.log_likelihood:.2f}{note}, from {steps:,} observations and {count:,} "
        "particles.",
        f"Effective sample size: median {np.median(result.ess):,.0f}, least {result.ess.min():,.0f}. "
        f"Resampled after {result.resampled.sum():,} of the {steps:,} steps.",
    ]
    if result.status:
        is_invalid = result.status == Status.INVALID
        cause = "the model returned NaN or +inf" if is_invalid else "no particle was possible"
        return "\n".join([*lines, f"The run failed at {place_of(result, int(result.failed_step))}: {cause}."])
    kept = _shares_kept(result, count)
    lines.append("Hardest observations:")
    lines += [_hard_step(result, int(step), kept) for step in np.argsort(kept, kind="stable")[:_NUM_WORST]]
    advice = _advice(result, count) or [_ALL_WELL]
    if error is None and not result.quasi_random:
        advice.append("Pass diagnostics=True for a standard error, and checks of depletion and fit.")
    return "\n".join(lines + advice)


def place_of(result: "FilterResult", step: int) -> str:
    """A step, with its time or date."""
    return f"step {step}" + ("" if result._clock is None else f" (time {spell(result._clock.index[step])})")


def _working_ess(result: "FilterResult") -> np.ndarray:
    """That of the weights which the likelihood's accuracy depends on."""
    return np.asarray(result.ess if result.lookahead_ess is None else result.lookahead_ess)


def _shares_kept(result: "FilterResult", count: int) -> np.ndarray:
    """The share of the effective sample that each observation left."""
    ess = _working_ess(result)
    return np.minimum(ess / np.append(count, np.where(result.resampled, count, ess)[:-1]), 1)


def is_sharp(result: "FilterResult") -> bool:
    """Whether a typical observation wastes over 90% of the particles."""
    weighed = _shares_kept(result, len(result.log_weights))[
        np.asarray(result.conditional_log_likelihoods) != 0
    ]
    return bool(weighed.size and np.median(weighed) < _SHARP)


def tail_areas(result: "FilterResult") -> np.ndarray:
    """For each step, the least tail area over its components."""
    components = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(result.pit)])
    return np.fmin.reduce(np.minimum(components, 1 - components), axis=1)


def _hard_step(result: "FilterResult", step: int, kept: np.ndarray) -> str:
    tail = math.nan if result.pit is None else tail_areas(result)[step]
    return (
        f"  {place_of(result, step)}: kept {100 * kept[step]:.2g}% of the effective sample, log-likelihood "
        f"{result.conditional_log_likelihoods[step]:.2f}"
        + ("" if np.isnan(tail) else f", tail area {max(tail, 0):.2g}")
    )


def _advice(result: "FilterResult", count: int) -> list[str]:
    ess = _working_ess(result)
    error = result.log_likelihood_error
    advice = []
    thin = ess < _FEW_PARTICLES
    if is_sharp(result):
        advice.append(
            "A typical observation wastes over 90% of the particles, so a better proposal is needed: try "
            "proposal='optimal' or 'linearised', or pf.iterated_auxiliary_filter."
        )
    elif thin[-1] and count >= _FEW_PARTICLES and not result.resampled.any():
        advice.append("The weights collapsed because the swarm was never resampled: raise `ess_threshold`.")
    if thin.any():
        advice.append(
            f"At {thin.sum():,} of the steps fewer than {_FEW_PARTICLES} particles count, so the estimates "
            "are unreliable: more particles are needed, unless those observations are outliers."
        )
    elif result.ess.min() < _FEW_PARTICLES:
        advice.append(
            "The look-ahead serves the likelihood, but some filtered means rest on fewer than "
            f"{_FEW_PARTICLES} particles. For those, use more particles or no look-ahead."
        )
    if error is not None and error > _NOISY:
        advice.append(
            f"The log-likelihood is noisy: an error of 1 takes {count * error**2:,.0f} particles or more."
        )
    ancestors = result.distinct_ancestors
    if ancestors is not None and count >= 10 and (depleted := np.sum(ancestors < 10)):
        advice.append(
            f"The last swarm has under 10 ancestors in the first {depleted:,} steps. That does not harm "
            "filtering, but to smooth use method='backward' or 'fixed_lag'."
        )
    if result.pit is not None:
        values = max(sum(np.sum(~np.isnan(leaf)) for leaf in jax.tree.leaves(result.pit)), 1)
        # A right model puts a value this far out in one series in fifty; a small swarm cannot tell.
        outside = np.flatnonzero(tail_areas(result) < _FAR_TAIL / values)
        if outside.size and np.median(result.ess) >= _RESOLVING * values:
            advice.append(
                f"At {outside.size:,} of the steps the observation is far outside what was predicted, first "
                f"at {place_of(result, int(outside[0]))}. Check them, the model and its parameters."
            )
    return advice
