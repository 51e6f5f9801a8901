"""The observed information, from differences of noisy scores.

Small steps would measure only noise. So scores are compared about a standard error apart,
along axes that are adapted until the log-likelihood curves equally along each.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.inference.maximum.objective import LONGEST_BOUNDED_AXIS, MOST_STRETCH, Scores

_MOST_ADAPTATIONS = 10
_SETTLED_RATIO = 2.5
_AIMED_RELATIVE_ERROR = 0.03
_LEAST_PASSES = 4


class Information(NamedTuple):
    """The observed information at a point, in the coordinates of some axes.

    Attributes:
        axes: Columns on the unconstrained scale, each about a standard error long.
        matrix: Minus the Hessian along them.
        error: The Monte Carlo error of its diagonal.
        slope_gap: How far the slope of the log-likelihood's values is from that of its scores.
        slope_gap_error: That gap's Monte Carlo error.
    """

    axes: np.ndarray
    matrix: np.ndarray
    error: np.ndarray
    slope_gap: np.ndarray | float = 0.0
    slope_gap_error: np.ndarray | float = 0.0

    @property
    def covariance(self) -> np.ndarray:
        """The inverse information on the unconstrained scale."""
        return self.axes @ np.linalg.solve(self.matrix, self.axes.T)


def adapt_axes(objective: Scores, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Turn and stretch axes until the information along them is roughly the identity."""
    for _ in range(_MOST_ADAPTATIONS):
        matrix = _one_pass(objective, point, axes, 1.0)[0]
        settled = _is_near_identity(matrix)
        if settled:
            matrix = (matrix + _one_pass(objective, point, axes, 1.0)[0]) / 2
        if not np.isfinite(matrix).all():
            axes = axes / MOST_STRETCH
            continue
        curvatures, turn = np.linalg.eigh(matrix)
        axes = axes @ turn / np.sqrt(np.maximum(np.abs(curvatures), MOST_STRETCH**-2))
        axes = axes * objective.shrinkage(axes, LONGEST_BOUNDED_AXIS)
        if settled and _is_near_identity(matrix):
            break
    return axes


def measure_information(
    objective: Scores, point: np.ndarray, axes: np.ndarray, scores: np.ndarray, most_passes: int
) -> Information:
    """Average differences until standard errors are known to 3%, or the passes run out.

    ``scores`` are recent ones from around the point. Their noise sets the step: a longer one
    is less noisy, but strays further from the quadratic.
    """
    noise = float(np.std(scores @ axes, axis=0).max())
    step = float(np.clip(1.5 * math.sqrt(noise), 0.25, 1.0))
    wanted = math.ceil((noise / (math.sqrt(8) * step * _AIMED_RELATIVE_ERROR)) ** 2)
    count = max(_LEAST_PASSES, min(wanted, most_passes))
    passes = [_one_pass(objective, point, axes, step) for _ in range(count)]
    matrices, gaps = (np.array(field) for field in zip(*passes, strict=True))
    return Information(
        axes=axes,
        matrix=matrices.mean(axis=0),
        error=np.diagonal(matrices.std(axis=0, ddof=1)) / math.sqrt(count),
        slope_gap=gaps.mean(axis=0) - 2 / 3 * scores.mean(axis=0) @ axes,
        slope_gap_error=gaps.std(axis=0, ddof=1) / math.sqrt(count),
    )


def _one_pass(
    objective: Scores, point: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Central differences along each axis: of the scores, and of the values less the scores."""
    rows = []
    gaps = []
    for axis, length in zip(axes.T, step * objective.shrinkage(step * axes), strict=True):
        seed = next(objective.seeds)
        above, below = (objective(point + sign * length * axis, seed) for sign in (1, -1))
        if not (above.finite and below.finite):
            return np.full(axes.shape, np.nan), np.full(len(axes), np.nan)
        rows.append((below.score - above.score) @ axes / (2 * length))
        # Simpson's rule; the caller takes off the term for the middle.
        gaps.append((above.value - below.value) / (2 * length) - (above.score + below.score) @ axis / 6)
    return (np.array(rows) + np.array(rows).T) / 2, np.array(gaps)


def _is_near_identity(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    curvatures = np.abs(np.linalg.eigvalsh(matrix))
    return bool(curvatures.min() > 1 / _SETTLED_RATIO and curvatures.max() < _SETTLED_RATIO)
