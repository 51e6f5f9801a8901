"""Looking around a maximum before it is believed: for a higher point, and to check its errors."""

import numpy as np
from scipy import special

from jaxpf.optimize.contrasts import contrasts, higher_point
from jaxpf.optimize.mode import Mode
from jaxpf.optimize.objective import Objective
from jaxpf.optimize.settings import SETTINGS

# Two standard errors along a profile, a quadratic log-likelihood has fallen by 2.
_DISTANCE = _FALL = 2.0
_PRECISION = 0.25
# A fall outside these says that a standard error is out by half, or more.
_MIN_FALL, _MAX_FALL = 0.9, 4.5
_MIN_SCAN, _MAX_SCAN = 4, 64
# In compilations.
_SCAN_EFFORT = 0.1
_CLEARLY_HIGHER = 0.1


def verified(objective: Objective, mode: Mode) -> tuple[Mode, np.ndarray | None]:
    """The mode, with its errors held against the values around it; and a higher point, if one is found."""
    known = ~(mode.on_boundary | mode.on_ridge)
    errors = np.sqrt(np.diag(mode.covariance))
    # Each row moves one coordinate by its standard error, and the others to their best.
    profiles = (mode.covariance * ~mode.on_boundary)[known] / errors[known, None]
    offsets = _DISTANCE * np.vstack([-profiles, profiles])
    rises, noise = contrasts(objective, mode.point, mode.point + offsets, mode.noise, _PRECISION)
    shallow = offsets[rises > -_MIN_FALL]
    lines = np.vstack([*(share * shallow for share in (0.25, 0.5, 1, 1.5, 2)), _along_flattest(mode, known)])
    points = np.vstack([mode.point + lines, _across_ranges(objective, mode)])
    higher = higher_point(objective, mode.point, points, mode.noise, _CLEARLY_HIGHER)
    if higher is not None or not known.any():
        return mode, higher
    falls, noise = np.maximum(-rises, 0).reshape(2, -1), np.hypot(*noise.reshape(2, -1)) / 2
    reach = np.ones((2, len(known)))
    reach[:, known] = _reach(objective, mode, offsets, falls.ravel()).reshape(2, -1)
    is_shallow, widths = np.zeros(len(known), bool), np.ones(len(known))
    is_shallow[known] = falls.mean(axis=0) + 2 * noise < _MIN_FALL
    # A steep fall on one side alone is a cliff or a bend in the ridge, which `reach` has allowed for.
    falls = np.minimum(falls, np.maximum(falls.min(axis=0), _MAX_FALL))
    # The root of the fall is nearly linear even where the log-likelihood is skewed.
    widths[known] = np.clip(np.sqrt(_FALL) / np.maximum(np.sqrt(falls).mean(axis=0), 1e-9), 0, 3)
    if mode.is_from_scores:
        is_vague = (widths < 0.5) | (widths > 2)
        mode = mode._replace(
            on_ridge=mode.on_ridge | is_vague, errors=mode.errors * np.minimum(1 / widths.clip(0.5), 1)
        )
        is_shallow, widths = np.zeros_like(is_shallow), np.where(is_vague, 1, widths)
    else:
        widths = np.where(is_shallow, widths, 1)
    covariance = mode.covariance * np.outer(widths, widths)
    return mode._replace(
        covariance=covariance, is_shallow=is_shallow, reach=np.minimum(reach / widths, 1)
    ), None


def _reach(objective: Objective, mode: Mode, offsets: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """The share of each offset at which the log-likelihood has fallen by 2, if that is much sooner."""
    shares, is_steep = np.ones(len(falls)), falls > _MAX_FALL
    if 0 < is_steep.sum() < objective.values_left / SETTINGS.replicates:
        nearer = np.maximum(np.sqrt(_FALL / falls[is_steep]), 0.25)
        points = mode.point + nearer[:, None] * offsets[is_steep]
        there = np.maximum(-contrasts(objective, mode.point, points, mode.noise, 2 * _PRECISION)[0], 0)
        roots = np.sqrt(np.minimum([0 * there, np.minimum(there, falls[is_steep]), falls[is_steep]], 1e6))
        pairs = zip(roots.T, nearer, strict=True)
        shares[is_steep] = [np.interp(np.sqrt(_FALL), own, [0, share, 1]) for own, share in pairs]
    return shares


def _along_flattest(mode: Mode, known: np.ndarray) -> np.ndarray:
    """Offsets along the direction in which the coordinates best make up for each other."""
    if known.sum() < 2:
        return np.zeros((0, len(known)))
    errors = np.sqrt(np.diag(mode.covariance)[known])
    variances, vectors = np.linalg.eigh(mode.covariance[np.ix_(known, known)] / np.outer(errors, errors))
    direction = mode.covariance[:, known] @ (vectors[:, -1] / errors) / np.sqrt(variances[-1])
    return np.outer([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], direction)


def _across_ranges(objective: Objective, mode: Mode) -> np.ndarray:
    """Points that are evenly spread over each interval, or over multiples of a value that has one bound."""
    axes = np.flatnonzero(objective.space.bounded & ~(mode.on_boundary & ~objective.intervals))
    affordable = max(_SCAN_EFFORT / objective.effort, objective.width) / max(len(axes), 1)
    count = int(np.clip(affordable, _MIN_SCAN, _MAX_SCAN))
    logits = special.logit((np.arange(count) + 0.5) / count)
    points = np.tile(mode.point, (len(axes), count, 1))
    for row, axis in enumerate(axes):
        points[row, :, axis] = logits + (0 if objective.intervals[axis] else mode.point[axis])
    return points.reshape(-1, len(mode.point))
