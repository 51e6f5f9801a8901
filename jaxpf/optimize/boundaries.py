"""Telling a maximum on a boundary from a plateau that a search has strayed onto.

A log or logit scale is flat near its boundary, whether the likelihood rises or falls away from it. No
local method can tell which, so these look a long way along one coordinate at a time.
"""

import math

import numpy as np

from jaxpf.optimize.mode import Mode
from jaxpf.optimize.objective import Objective
from jaxpf.optimize.settings import SETTINGS

_DISTANCES = np.array([1.0, 2, 3, 4, 5, 6, 8, 10, 12, 15])


def better_point(
    objective: Objective, point: np.ndarray, steps: np.ndarray, noise: float
) -> np.ndarray | None:
    """A higher point some of these steps away, if there is one. Each row moves one coordinate."""
    replicates = _replicates(noise)
    points = point + np.vstack([np.outer(np.append(_DISTANCES, -_DISTANCES), step) for step in steps])
    best = points[objective.means(points, max(replicates // 4, 1)).argmax()]
    # New values, since the best of many noisy ones flatters.
    here, there = objective.means(np.array([point, best]), 4 * replicates)
    return best if there > here + max(SETTINGS.negligible, 2 * noise / math.sqrt(replicates)) else None


def may_reach_boundary(mode: Mode, bounded: np.ndarray) -> np.ndarray:
    """Which coordinates are so loosely determined that their maximum may be on a boundary."""
    return bounded & (mode.on_ridge | (np.sqrt(np.diag(mode.covariance)) > SETTINGS.wide_error))


def on_boundary(objective: Objective, point: np.ndarray, axis: int, noise: float) -> np.ndarray | None:
    """The point with this coordinate close to a boundary, if only that one is as high as the point."""
    replicates, unit = _replicates(noise), np.eye(len(point))[axis]
    points = point + np.outer([3, 6, -3, -6, 0], unit)
    values = objective.means(points, replicates)
    margin = max(SETTINGS.negligible, SETTINGS.outlying * noise / math.sqrt(replicates))
    sides = (values[:-1] >= values[-1] - margin).reshape(2, -1).all(axis=1)
    if sides.all():
        # It may be so close to the boundary already that the likelihood only falls far off.
        ends = objective.means(point + np.outer([_DISTANCES[-1], -_DISTANCES[-1]], unit), replicates)
        return point if ends.min() < values[-1] - 2 * margin else None
    if not sides.any():
        return None
    near, far = 2 * sides.argmax() + np.arange(2)
    best = far if values[far] > values[near] + SETTINGS.negligible / 4 else near
    # From a poor point, all the way to an interior maximum is uphill too. Beyond that one it falls again.
    beyond = objective.means(2 * points[[far]] - points[near], replicates)[0]
    return None if -np.inf < beyond < values[best] - 2 * margin else points[best]


def _replicates(noise: float) -> int:
    return int(np.clip(np.ceil((2 * noise / SETTINGS.negligible) ** 2), 1, 3 * SETTINGS.replicates))
