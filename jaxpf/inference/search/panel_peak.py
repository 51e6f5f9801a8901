"""A panel's covariance, boundaries and ridges, from the peaks of its members and its shared parameters."""

import math
from typing import TypeAlias

import numpy as np

from jaxpf.inference.search.member_parts import moves_along, places_of
from jaxpf.inference.search.objective import Objective
from jaxpf.inference.search.peak import Peak
from jaxpf.inference.search.response_surface import MOST_ELONGATION

Peaks: TypeAlias = dict[int | None, Peak]

# Errors in the slopes make a flat profile look curved. More than this share of the curvature may be that.
_MOST_SPURIOUS = 0.3
_UNMEASURED = 1 / 6
# A shared ridge that carries a member's parameter by more standard errors than this is its ridge too.
_CARRIED = 0.3


def joined(objective: Objective, whole: Peak, peaks: Peaks, slopes: np.ndarray) -> Peak:
    """The peak at ``whole``. A member's own parameters vary given the shared ones, and also with them."""
    point = whole.point
    covariance = np.zeros((len(point), len(point)))
    misplacement = np.zeros(len(point))
    on_boundary, on_ridge = np.zeros((2, len(point)), bool)
    measured = []
    for number, peak in peaks.items():
        places = places_of(objective, number)
        is_measured = peak.loss < math.inf and not peak.doubt
        if number is None and not is_measured:
            return Peak.unmeasured(point, whole.axes, peak.doubt)
        on_boundary[places] = peak.on_boundary
        # One member whose peak does not stand out must not cost the others their errors.
        if number is not None and (not is_measured or math.inf > peak.standard_error_error > _UNMEASURED):
            on_ridge[places] = ~peak.on_boundary
            continue
        measured.append(peak)
        on_ridge[places] |= peak.on_ridge
        errors = np.where(peak.on_boundary | peak.on_ridge, 0, peak.errors)
        if number is not None:
            covariance[np.ix_(places, places)] += peak.covariance
            misplacement[places] += errors**2 * np.diag(peak.covariance)
            continue
        moves = moves_along(places, slopes)
        covariance += (following := moves.T @ peak.covariance @ moves)
        misplacement += np.diag(following) * np.where(moves.any(axis=0), errors.max(), 0) ** 2
        misplacement[places] = errors**2 * np.diag(peak.covariance)
    variances = np.maximum(np.diag(covariance), np.finfo(float).tiny)
    if (shared := peaks.get(None)) is not None and shared.on_ridge.any():
        reach = np.linalg.norm(shared.axes, axis=1) * shared.on_ridge
        on_ridge |= (reach @ slopes) ** 2 > _CARRIED**2 * variances

    def worst(name: str) -> float:
        return max((float(getattr(peak, name)) for peak in measured), default=0.0)

    errors = np.sqrt(misplacement / variances)
    figures = worst("standard_error_error"), worst("loss"), worst("noise")
    return Peak(point, whole.axes, covariance, errors, *figures, on_boundary, on_ridge & ~on_boundary)


def doubting_ridge(
    objective: Objective, whole: Peak, peaks: Peaks, steps: np.ndarray, spurious: float
) -> Peak:
    """The joined peak, doubted if it may be a ridge. Noise adds the curvature ``spurious`` along a step."""
    inverse = np.linalg.inv(steps)
    spread = float(np.linalg.norm(inverse @ np.nan_to_num(peaks[None].covariance) @ inverse.T, 2))
    is_doubtful = spurious * max(spread, 1e-30) > _MOST_SPURIOUS or _is_elongated(objective, whole, peaks)
    if not is_doubtful or whole.doubt or whole.on_ridge.any():
        return whole
    return whole._replace(
        doubt="The shared parameters did not settle: the members' own may be able to stand in for them, "
        "which is a ridge. Leave one out of `free`, or see pf.profile."
    )


def _is_elongated(objective: Objective, whole: Peak, peaks: Peaks) -> bool:
    """Whether the shared parameters carry a member's own so far that rounding could pass for a peak."""
    variances = np.diag(whole.covariance)
    for number in peaks.keys() - {None}:
        own = np.diag(peaks[number].covariance)
        if np.any((own > 0) & (variances[places_of(objective, number)] > MOST_ELONGATION**2 * own)):
            return True
    return False
