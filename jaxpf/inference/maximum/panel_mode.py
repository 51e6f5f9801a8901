"""A panel's covariance, boundaries and ridges, from the modes of its units and of its shared parameters."""

import math
from typing import TypeAlias

import numpy as np

from jaxpf.inference.unit_points import UnitPoints
from jaxpf.optimize.mode import Mode
from jaxpf.optimize.settings import SETTINGS

Modes: TypeAlias = dict[int | None, Mode]

# A share of a curvature or of a standard error that is too large to ignore.
_LARGE_SHARE = 0.3
_UNSETTLED = (
    "The shared parameters did not settle: the units' own may be able to make up for them, which is a "
    "ridge. Leave one out of `free`, or see pf.profile."
)


def joined(
    points: UnitPoints, whole: Mode, modes: Modes, slopes: np.ndarray, steps: np.ndarray, spurious: float
) -> Mode:
    """The mode at ``whole``. A unit's own parameters vary given the shared ones, and also with them.

    Errors in the slopes make a flat profile look curved, by ``spurious`` along one of the ``steps``.
    """
    size = len(whole.point)
    covariance, squared_errors = np.zeros((size, size)), np.zeros(size)
    on_boundary, on_ridge = np.zeros((2, size), bool)
    worst = np.zeros(3)
    for unit, mode in modes.items():
        places = points.free_places(unit)
        is_measured = mode.loss < math.inf and not mode.failure
        if unit is None and not is_measured:
            return Mode.unmeasured(whole.point, whole.axes, mode.failure)
        on_boundary[places], on_ridge[places] = mode.on_boundary, mode.on_ridge
        # One unit whose maximum does not stand out must not cost the others their errors.
        if unit is not None and (not is_measured or mode.relative_error > SETTINGS.accepted_relative_error):
            on_ridge[places] = True
            continue
        worst = np.maximum(worst, [mode.relative_error, mode.loss, mode.noise])
        covariance[np.ix_(places, places)] = mode.covariance
        known_errors = mode.errors * ~(mode.on_boundary | mode.on_ridge)
        squared_errors[places] = known_errors**2 * np.diag(mode.covariance)
    held_variances, is_unsettled = np.diag(covariance).copy(), False
    if (shared := modes.get(None)) is not None:
        places = points.free_places(None)
        moves = slopes + (places[:, None] == np.arange(size))
        covariance[np.ix_(places, places)] = 0
        covariance += moves.T @ shared.covariance @ moves
        squared_errors += np.diag(slopes.T @ shared.covariance @ slopes) * shared.error**2
        # A shared ridge is also that of the parameters that it carries along.
        carried = (np.linalg.norm(shared.axes, axis=1) * shared.on_ridge) @ slopes
        on_ridge |= carried**2 > _LARGE_SHARE**2 * np.diag(covariance)
        along_steps = np.linalg.solve(steps, np.linalg.solve(steps, np.nan_to_num(shared.covariance)).T)
        # Along a long enough ridge, rounding alone could pass for a maximum.
        limits = np.where(held_variances > 0, SETTINGS.max_elongation**2 * held_variances, np.inf)
        is_elongated = (np.diag(covariance) > limits).any()
        is_unsettled = bool(
            is_elongated or spurious * (np.linalg.norm(along_steps, 2) + 1e-30) > _LARGE_SHARE
        )
    errors = np.sqrt(squared_errors / np.maximum(np.diag(covariance), np.finfo(float).tiny))
    on_ridge &= ~on_boundary
    relative_error, loss, noise = worst
    mode = Mode(*whole[:2], covariance, errors, relative_error, loss, noise, on_boundary, on_ridge)
    return mode._replace(failure=_UNSETTLED) if is_unsettled and not on_ridge.any() else mode
