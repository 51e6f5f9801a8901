"""Fisher scoring, for objectives with too many coordinates to learn their curvature point by point.

The outer product of the observations' scores estimates the information (Berndt, Hall, Hall and Hausman
1974). Regressing each conditional log-likelihood on the coordinates gives those scores, from a number of
values that grows only as the coordinates do.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxpf.optimize.objective import Objective
from jaxpf.optimize.scales import measure_scales
from jaxpf.optimize.settings import SETTINGS, narrowed


def outer_product(offsets: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradient, and the eigenvalues and eigenvectors of the BHHH information."""
    scores = np.linalg.lstsq(np.column_stack([offsets, np.ones(len(offsets))]), terms)[0][:-1]
    return scores.sum(axis=1), *np.linalg.eigh(scores @ scores.T)


def fisher_scoring(
    objective: Objective, coarse: Objective, rng: np.random.Generator, point: np.ndarray, has_gradient: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield ever better points, each with axes of about a standard error.

    The information comes from ``coarse``, a cheaper and noisier form of the objective. Each stage averages
    the last half of a dozen steps along the objective's own gradient, or of two along a regressed one.
    """
    axes = np.diag(measure_scales(objective, point).errors)
    for _ in range(2):
        axes = _regress(coarse, rng, point, axes)[2]
    values = objective(np.tile(point, (SETTINGS.replicates, 1))).total
    rate = SETTINGS.scoring_rate
    for _ in range(4):
        axes = _regress(coarse, rng, point, axes)[2]
        yield point, axes
        path = [point]
        for _ in range(12 if has_gradient else 2):
            if has_gradient:
                value, *gradient = objective.with_gradients(np.tile(path[-1], (2, 1))).mean(axis=0)
                step = rate * (gradient @ axes)
                has_gradient = bool(np.isfinite(step).all())
            if not has_gradient:
                value, regressed, _ = _regress(objective, rng, path[-1], axes)
                step = 2 * rate * regressed
            objective.record(path[-1], value)
            path.append(path[-1] + axes @ np.clip(step, -1.5, 1.5))
        average = np.mean(path[len(path) // 2 :], axis=0)
        found = objective(np.tile(average, (SETTINGS.replicates, 1))).total
        # The gradient may be biased, and noise may carry a step too far: the values decide.
        if found.mean() > values.mean() - objective.noise_of(values) / 2:
            point, values = average, found
        else:
            rate /= 2
    yield point, axes


def _regress(
    objective: Objective, rng: np.random.Generator, point: np.ndarray, axes: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """A typical value nearby, the gradient along the axes, and axes that suit the information better."""
    size = len(point)
    rotations = np.linalg.qr(rng.standard_normal((2, size, size)))[0].reshape(-1, size)
    offsets = 0.7 * math.sqrt(size) * np.vstack([rotations, -rotations])
    values = objective(point + offsets @ axes.T)
    # Only in opposite pairs does the curvature cancel.
    usable = np.tile(np.isfinite(values.terms).all(axis=1).reshape(2, -1).all(axis=0), 2)
    if usable.sum() < 2 * size:
        return -math.inf, np.zeros(size), axes / SETTINGS.max_stretch
    gradient, information, vectors = outer_product(offsets[usable], values.terms[usable])
    stretched = axes @ vectors / np.sqrt(np.maximum(information, SETTINGS.max_stretch**-2))
    # A step may be one and a half axes long, along several at once.
    return float(np.median(values.total)), gradient, narrowed(stretched, objective.longest / 3)
