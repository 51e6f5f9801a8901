"""Fisher scoring, which approaches a maximum with values in proportion to the coordinates.

Differences of each observation's conditional log-likelihood give its score, and the outer product of those
estimates the information (Berndt, Hall, Hall and Hausman 1974). So one pair of values for each coordinate
gives a whole Newton step, where a population would have to learn the likelihood's shape over many
generations.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.optimize.mode import Candidate
from jaxpf.optimize.objective import Objective
from jaxpf.optimize.settings import SETTINGS, narrowed, shortened

# With fewer observations for each coordinate, their scores do not show the information.
_MIN_TERMS = 8
_MULTIPLES = np.array([0.4, 1, 2, 4])
# In standard deviations of the noise. The noise then makes a tenth of the information, or less.
_REACH = 2.2
# For each coordinate.
_VALUES_TO_FINISH = 30
# So much noise marks a poor point, which more particles do not cure. A population can leave it.
_HOPELESS_NOISE = 20


class Scores(NamedTuple):
    """Independent estimates of the observations' scores, with axes (estimate, coordinate, observation)."""

    scores: np.ndarray
    variance: float
    """That of one estimate's sum over the observations, along each axis."""
    curvatures: np.ndarray
    """Those of the whole log-likelihood, with axes (estimate, coordinate)."""


def outer_product(offsets: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradient, and the eigenvalues and eigenvectors of the BHHH information."""
    scores = np.linalg.lstsq(np.column_stack([offsets, np.ones(len(offsets))]), terms)[0][:-1]
    return scores.sum(axis=1), *np.linalg.eigh(scores @ scores.T)


def can_score(objective: Objective, size: int) -> bool:
    """Whether there are enough observations for so many coordinates."""
    return objective.num_terms >= _MIN_TERMS * size


def fisher_scoring(objective: Objective, point: np.ndarray, steps: np.ndarray) -> Candidate:
    """Take steps until the gradient is lost in its noise, when the maximum is clear, or until they fail.

    Steps that have led onto a plateau are taken back.
    """
    size, replicates = len(point), SETTINGS.replicates // 2
    axes, behind, failures, reach = np.diag(steps), [point], 0, math.inf
    centres: list[np.ndarray] = []
    levels: list[float] = []
    # An axis this long has lost its effect, as a wave's phase does when its amplitude goes to zero.
    lost = np.maximum(SETTINGS.max_stretch**2 * steps, 2 * objective.space.units(point))
    while True:
        here = objective(np.tile(point, (replicates, 1)))
        centres.append(here.total)
        value, noise = here.total.mean(), objective.noise_of(np.array(centres[-3:]))
        if noise == math.inf or failures > 2:
            return Candidate(point, axes, value, noise)
        objective.record(point, value)
        if (np.linalg.norm(axes, axis=1) > lost)[~objective.space.bounded].any():
            return Candidate(behind[0], np.diag(steps), -math.inf, noise)
        independent = np.sum(here.terms.var(axis=0, ddof=1)) ** 0.5 / objective.temper
        reach = max(min(reach, _REACH * independent), 1)
        axes = narrowed(axes, objective.longest / 2 / reach)
        if (found := measure_scores(objective, point, axes, reach)) is None:
            axes, failures = axes / SETTINGS.max_stretch, failures + 1
            continue
        scores, variance = found.scores.mean(axis=0), found.variance / len(found.scores)
        reach *= _REACH * (2 * variance) ** 0.5
        information, vectors = np.linalg.eigh(scores @ scores.T)
        information = np.maximum(information, SETTINGS.max_stretch**-2)
        gradient = scores.sum(axis=1) @ vectors
        # Along a flat axis, a gradient that is only noise would lead a long way.
        damped = information + 2 * variance
        step, gain = axes @ vectors @ (gradient / damped), np.sum((gradient**2 - variance) / damped) / 2
        levels.append(value)
        has_stalled = len(levels) > 4 and np.mean(levels[-2:]) < np.mean(levels[-5:-3]) + noise / 2
        is_shaped = information[-1] < SETTINGS.max_stretch
        # One difference that reaches over a cliff must not shrink an axis beyond recovery.
        axes = axes @ vectors / np.sqrt(np.minimum(information, SETTINGS.max_stretch**6))
        if is_shaped and gain < (0.5 + size * variance / 4) * (4 if has_stalled else 1):
            if noise > _HOPELESS_NOISE:
                return Candidate(point, axes, value, noise)
            excess = noise / SETTINGS.max_noise
            if excess <= 1.5 or not sharpened(objective, point, noise, excess**2):
                end = point + shortened(step / 2, objective.longest / 4)
                return Candidate(end, narrowed(axes, objective.longest), value, noise, is_clear=True)
            centres, levels = [], []
            continue
        # Steps that zigzag along a curved ridge add up to its direction.
        drift = (point - behind[-3:][0]) / 2
        moves = np.vstack([np.outer(_MULTIPLES, step), np.outer([1, 2], step + drift), np.zeros(size)])
        points = point + shortened(moves, objective.longest / 2)
        values = objective(points, np.zeros(len(points), int)).total
        rise = values.max() - (values[-1] + value) / 2
        failures = failures + 1 if rise < noise + 0.2 and is_shaped else 0
        behind.append(point := points[values.argmax()])


def sharpened(objective: Objective, point: np.ndarray, noise: float, factor: float) -> bool:
    """`Objective.sharpen`, as far as leaves enough of the budget to finish. Scoring can bear some noise."""
    ahead = _VALUES_TO_FINISH * max(len(point), 5)
    # Averaged scores gain as much from more values as from more particles, and the checks stay cheaper.
    most = objective.values_left / (2 * ahead)
    return most > 2 and objective.sharpen(point, noise, min(factor, most), ahead)


def measure_scores(
    objective: Objective, point: np.ndarray, axes: np.ndarray, reach: float, count: int = 1
) -> Scores | None:
    """By central differences of this length, with common random numbers. None if the likelihood fails."""
    size = axes.shape[1]
    points = point + reach * np.vstack([axes.T, -axes.T, np.zeros(len(point))])
    count = max(objective.width // len(points), count)
    leaders = np.repeat(np.arange(count), len(points)) * len(points)
    terms = objective(np.tile(points, (count, 1)), leaders).terms / objective.temper
    if not np.isfinite(terms).all():
        return None
    ahead, back, centre = np.split(terms.reshape(count, len(points), -1), [size, 2 * size], axis=1)
    second = ahead + back - 2 * centre
    # An observation's second difference has six times the variance of its value, and little else.
    variance = np.mean(np.sum(second**2, axis=-1)) / 6 / (2 * reach**2)
    return Scores((ahead - back) / (2 * reach), float(variance), -second.sum(axis=-1) / reach**2)
