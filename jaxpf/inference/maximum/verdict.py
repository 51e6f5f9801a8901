"""Whether a search has found a maximum, and if not, what stands in the way."""

from typing import NamedTuple

import numpy as np

from jaxpf.inference.maximum.ascent import LEAST_AVERAGED, Average
from jaxpf.inference.maximum.curvature import Information
from jaxpf.inference.search.peak import Peak
from jaxpf.inference.target import ParameterSpace, Target

INTERRUPTED = "It was interrupted."
_FAILED = "Some filters at the estimate gave NaN or -inf. pf.particle_filter there says why."
# An error of this share of a standard error widens an interval by 2%.
_ACCEPTED_ERROR = 0.2
# A standard error above this on a log or logit scale spans a factor of 400 either way.
_FLAT_STANDARD_ERROR = 3.0
_LEAST_CURVATURE = 0.02
_WORST_CONDITION = 1e6
_ACCEPTED_SLOPE_GAP = 0.3
_ACCEPTED_LOSS = 0.05
_ACCEPTED_RELATIVE_ERROR = 1 / 6
_ACCEPTED_NOISE = 0.75


class Verdict(NamedTuple):
    """The outcome of a search."""

    message: str
    converged: bool = False
    covariance: np.ndarray | float = np.nan
    """The inverse of the observed information, on the unconstrained scale; NaN if it cannot be trusted."""
    shares: np.ndarray | float = np.nan
    """How many standard errors each coordinate may be from the maximum."""
    on_boundary: np.ndarray | bool = False
    on_ridge: np.ndarray | bool = False


def judge_peak(
    peak: Peak, fresh: np.ndarray, space: ParameterSpace, tolerance: float, stopped: str
) -> Verdict:
    """Accept only an interior peak that stands out. ``stopped`` says why the search ended early."""
    if stopped == INTERRUPTED or peak.doubt:
        return Verdict(peak.doubt or stopped)
    if not np.isfinite(fresh).all():
        return Verdict(_FAILED)
    if peak.loss == np.inf:
        return Verdict(stopped or "There are too many parameters to measure the curvature from values.")
    doubts = []
    if names := space.labels_where(peak.on_boundary):
        doubts.append(f"The maximum is on the boundary of {names}, where a standard error has no meaning.")
    if names := space.labels_where(peak.on_ridge):
        doubts.append(
            f"The log-likelihood does not curve down along {names}: on this ridge, the data do not determine "
            "the estimate. Leave a parameter out of `free`, or see pf.profile."
        )
    has_errors = peak.standard_error_error <= _ACCEPTED_RELATIVE_ERROR
    is_precise = peak.error <= max(tolerance, _ACCEPTED_ERROR) and peak.loss <= max(
        tolerance**2, _ACCEPTED_LOSS
    )
    remarks = []
    if peak.error:
        worst = space.transform.labels[np.where(peak.on_boundary | peak.on_ridge, 0, peak.errors).argmax()]
        others = "Of the others, " * bool(doubts)
        remarks.append(f"{others}{worst} may be {peak.error:.2g} standard errors from the maximum.")
    if not (is_sound := has_errors and is_precise and peak.noise <= _ACCEPTED_NOISE):
        noise = f"The log-likelihood's noise, {peak.noise:.2g}, is too much"
        remarks.append(f"{noise} to {'confirm the peak' if has_errors else 'give standard errors'}.")
        remarks.append(stopped or ("Use more particles." if isinstance(space, Target) else "Turn on x64."))
    covariance = peak.covariance if has_errors else np.nan
    message = " ".join(doubts + remarks)
    return Verdict(message, is_sound and not doubts, covariance, peak.errors, peak.on_boundary, peak.on_ridge)


def judge(
    average: Average, information: Information, fresh: np.ndarray, target: Target, tolerance: float
) -> Verdict:
    """Accept only a point where the score vanishes and the log-likelihood curves down.

    ``fresh`` holds the log-likelihoods of new filters there.
    """

    def mostly_along(direction: np.ndarray) -> str:
        shares = np.abs(information.axes @ direction) / np.linalg.norm(information.axes, axis=1)
        return target.labels_where(shares >= shares.max() / 2)

    if not np.isfinite(fresh).all():
        return Verdict(_FAILED)
    if not np.isfinite(information.matrix).all():
        return Verdict("The likelihood is zero or undefined close to the estimate. Is a constraint missing?")
    if len(average.scores) < LEAST_AVERAGED // 2:
        return Verdict(
            "The search was still moving when it stopped. Raise `max_iterations`, or start nearer."
        )

    gaps = np.abs(information.slope_gap) - 4 * information.slope_gap_error
    curvatures, turn = np.linalg.eigh(information.matrix)
    if curvatures[0] < _LEAST_CURVATURE or _condition(information.covariance) > _WORST_CONDITION:
        return Verdict(
            f"The log-likelihood does not curve down along {mostly_along(turn[:, 0])}: the maximum is on a "
            "boundary, the data do not determine it, or there are too few particles to tell."
        )
    errors = np.sqrt(np.diag(information.covariance))
    if flat := target.labels_where(target.transform.bounded & (errors > _FLAT_STANDARD_ERROR)):
        return Verdict(f"The log-likelihood is flat in {flat}: the maximum may be on its boundary.")
    if gaps.max() > _ACCEPTED_SLOPE_GAP:
        names = mostly_along(np.eye(len(gaps))[gaps.argmax()])
        return Verdict(
            f"The gradient disagrees with the log-likelihood along {names}. "
            "A parameter that acts through a discrete draw or a threshold has only part of its gradient."
        )
    if (np.diag(information.matrix) < 3 * information.error).any():
        return Verdict("The filters are too noisy to give standard errors. Use more particles.")

    shares = average.error(information.covariance) / errors
    converged = bool(shares.max() <= max(tolerance, _ACCEPTED_ERROR))
    worst = target.transform.labels[shares.argmax()]
    message = f"{worst} may be {shares.max():.2g} standard errors from the maximum."
    advice = "" if converged else " Use more particles, or raise `max_iterations`."
    return Verdict(message + advice, converged, information.covariance, shares)


def _condition(covariance: np.ndarray) -> float:
    errors = np.sqrt(np.diag(covariance))
    return float(np.linalg.cond(covariance / np.outer(errors, errors)))
