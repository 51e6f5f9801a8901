"""What some runs of the filter say of the data, and of the number of particles."""

import math

import jax
import numpy as np
from scipy import special

from jaxpf.base.display import describe
from jaxpf.base.records import rows
from jaxpf.checks.findings import Finding
from jaxpf.filters.results import FilterResult, is_sharp, place_of, tail_areas
from jaxpf.inference.filter_choice import growth_for
from jaxpf.series.series import Series

_LISTED = 3
_FAR_TAIL = 0.001
# A right model puts one value in 500 that far out.
_MAX_FAR_OUT = 0.25
# So far below the usual term, one observation outweighs dozens.
_GROSS = 50
# Beyond this variance, it no longer falls as 1 / particles.
_MAX_VARIANCE = 4
_MIN_PARTICLES = 10


def pooled(values: np.ndarray) -> float:
    """The log of the mean likelihood, from log-likelihoods with axes (run, unit)."""
    return float(np.sum(special.logsumexp(values, axis=0) - math.log(len(values))))


def surprises(run: FilterResult, series: Series) -> tuple[tuple[int, ...], list[Finding]]:
    """The least likely observations, and the findings on the fit."""
    run = jax.device_get(run)
    terms = np.asarray(run.conditional_log_likelihoods, float)
    present = np.flatnonzero(terms != 0)
    if not len(present):
        return (), [Finding("data", "problem", "No observation has any effect on the likelihood.")]
    tails = np.full(len(terms), np.nan) if run.pit is None else np.maximum(tail_areas(run), 0)
    if all((np.nan_to_num(leaf) % 1 == 0).all() for leaf in jax.tree.leaves(series.values)):
        # Ties are split at random, which could put a usual count far out.
        tails = np.maximum(tails, np.exp(np.minimum(terms, 0)) / 2)
    # A large count has a small probability however usual it is, so the tail area comes first.
    resolution = 1 / len(run.log_weights)
    order = np.lexsort((terms[present], np.maximum(np.nan_to_num(tails[present]), resolution)))
    worst = tuple(int(step) for step in present[order[:_LISTED]])
    lines = [
        f"{describe(rows(series.values, step))} at {place_of(run, step)}: log-likelihood {terms[step]:.1f}"
        + _tail_in_words(tails[step], resolution)
        for step in worst
    ]
    usual = np.median(terms[present])
    listing = "\n".join(
        [f"The usual log-likelihood of an observation is {usual:.1f}. The least likely are", *lines]
    )
    far_out = _share_far_out(run)
    if far_out > _MAX_FAR_OUT and len(present) >= 2 * _LISTED:
        cause = (
            f"{far_out:.0%} of the values are far outside what the model predicts. Either these parameters "
            "are poor, or the model is: check the units, the order of the columns, and the accumulators."
        )
        return worst, [Finding("data", "problem", f"{cause} {listing}")]
    if terms[worst[0]] < usual - _GROSS and not tails[worst[0]] > _FAR_TAIL:
        cause = "An observation is all but impossible. Is it a code for a missing value, or a misprint?"
        return worst, [Finding("data", "problem", f"{cause} {listing}")]
    return worst, [Finding("data", "ok", listing)]


def _tail_in_words(area: float, resolution: float) -> str:
    if np.isnan(area):
        return ""
    return f", tail area {area:.2g}" if area >= resolution else f", tail area under {resolution:.2g}"


def _share_far_out(run: FilterResult) -> float:
    if run.pit is None:
        return 0.0
    values = np.concatenate(jax.tree.leaves(run.pit), axis=None)
    values = values[~np.isnan(values)]
    return float(np.mean(np.minimum(values, 1 - values) < _FAR_TAIL)) if values.size else 0.0


def particles_needed(values: np.ndarray, run: FilterResult) -> tuple[int | None, Finding]:
    """The number of particles at which the log-likelihood has variance 1, and the finding on it."""
    size = len(run.log_weights)
    if not np.isfinite(values).all():
        return None, Finding("particles", "note", f"With {size:,} particles, the likelihood can be zero.")
    variance = values.var(axis=0, ddof=1).sum()
    counts = (max(size * growth_for(variance / aim, run.quasi_random), _MIN_PARTICLES) for aim in (1, 0.01))
    needed, precise = (int(float(f"{count:.2g}")) for count in counts)
    message = f"With {size:,} particles the log-likelihood is {pooled(values):.2f}, and one run's error is "
    message += f"{variance**0.5:.2g}. An error of 1, which suits pf.pmmh, takes "
    if variance > _MAX_VARIANCE:
        message += f"roughly {needed:,}. A rough guess needs far more than the estimate does, so fit first."
    else:
        message += f"about {needed:,}, and one of 0.1 about {precise:,}."
    if is_sharp(run):
        message += " A typical observation wastes over 90% of them: try proposal='optimal' or 'linearised'."
    return needed, Finding("particles", "ok" if variance <= 1 else "note", message)
