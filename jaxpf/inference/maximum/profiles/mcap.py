"""MCAP, the Monte Carlo adjusted profile (Ionides, Breto, Park, Smith and King 2017).

The noisy profile is smoothed by local quadratic regression. The quadratic at the maximum gives
the statistical error, and its residuals the Monte Carlo error of the maximum's position. The
usual cutoff is widened to cover both.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

MIN_POINTS = 5
_SPAN = 0.75
_GRID_POINTS = 1000


class Adjusted(NamedTuple):
    """A smoothed profile and its interval."""

    grid: np.ndarray
    smoothed: np.ndarray
    estimate: float
    interval: np.ndarray
    cutoff: float
    concave: bool = False
    residual: float = np.nan


def adjusted_interval(values: np.ndarray, log_likelihoods: np.ndarray, level: float) -> Adjusted:
    """The interval for a profile at distinct, increasing values."""
    grid = np.linspace(values[0], values[-1], _GRID_POINTS)
    levels = log_likelihoods - log_likelihoods.max()
    coefficients, covariances = _local_quadratics(values, levels, grid)
    smoothed = coefficients[:, 0]
    top = smoothed.argmax()
    _, linear, square = coefficients[top]
    cutoff = 0.5
    if square < 0:
        # The delta method for the maximum's position, -linear / (2 square).
        gradient = np.array([0, 1, -linear / square]) / (2 * square)
        cutoff += -square * gradient @ covariances[top] @ gradient
    cutoff *= stats.chi2.ppf(level, 1)
    inside = np.flatnonzero(smoothed >= smoothed.max() - cutoff)
    connected = len(inside) == inside[-1] - inside[0] + 1
    return Adjusted(
        grid=grid,
        smoothed=smoothed + log_likelihoods.max(),
        estimate=grid[top],
        interval=grid[inside[[0, -1]]],
        cutoff=cutoff,
        concave=bool(square < 0 and connected),
        residual=float(np.sum((np.interp(values, grid, smoothed) - levels) ** 2)),
    )


def _local_quadratics(
    values: np.ndarray, levels: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each centre, coefficients in the distance from it, by tricube weights, and their covariance."""
    offsets = values - centres[:, None]
    neighbours = max(int(np.ceil(_SPAN * len(values))), MIN_POINTS)
    # A little beyond the last neighbour, so that even five points leave residuals.
    widths = 1.05 * np.sort(np.abs(offsets))[:, [neighbours - 1]]
    weights = np.maximum(1 - np.abs(offsets / widths) ** 3, 0) ** 3
    design = (offsets / widths)[..., None] ** np.arange(3)
    roots = np.sqrt(weights)
    solver = np.linalg.pinv(roots[..., None] * design) * roots[:, None]
    residuals = levels - np.einsum("cik,ck->ci", design, solver @ levels)
    leverages = np.einsum("cik,cki->ci", design, solver)
    # The residuals' expected squares, for noise of variance 1.
    expected = 1 - 2 * leverages + np.einsum("cik,ckl,cil->ci", design, solver @ solver.mT, design)
    # Every value is equally noisy, whatever its weight, so the covariance is a sandwich.
    variances = np.sum(weights * residuals**2, axis=1) / np.sum(weights * expected, axis=1)
    solver = solver / widths[..., None] ** np.arange(3)[:, None]
    return solver @ levels, variances[:, None, None] * (solver @ solver.mT)
