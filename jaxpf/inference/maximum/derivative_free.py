"""Maximum likelihood from values alone, for a few parameters: a response-surface search.

A *pass* runs filters with common random numbers on a stencil around the current point, and
fits a quadratic to them. The stencil's axes are adapted until each is about a standard error
long, where the curvature stands out from the noise. Far from the top, a line search follows
the Newton direction. Near it, passes are averaged.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpf.engine.keys import Seed
from jaxpf.inference.batches import batch_rows
from jaxpf.inference.maximum.ascent import LEAST_AVERAGED, Average
from jaxpf.inference.maximum.curvature import Information
from jaxpf.inference.maximum.objective import (
    LONGEST_BOUNDED_AXIS,
    MOST_STRETCH,
    Effort,
    Evaluation,
    Objective,
)
from jaxpf.inference.target import Target

# A pass takes 1 + d + d^2 filters.
MOST_COORDINATES = 6

_SETTLED_RATIO = 2.0
# In standard errors: how far the quadratic is trusted.
_TRUSTED_DISTANCE = 0.5
_MOST_PASSES_A_MOVE = 8
_AIMED_CURVATURE_ERROR = 0.25
_LEAST_ROUNDINGS = 1000


class _Quadratics(NamedTuple):
    """The fits of several passes at one point, in the coordinates of the axes."""

    slopes: np.ndarray
    curvatures: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.curvatures.mean(axis=0))

    @property
    def slope_errors(self) -> np.ndarray:
        return self.slopes.std(axis=0, ddof=1) / np.sqrt(len(self.slopes))

    @property
    def curvature_errors(self) -> np.ndarray:
        return np.diagonal(self.curvatures.std(axis=0, ddof=1)) / np.sqrt(len(self.slopes))

    def newton(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """A step uphill, better axes, and whether the present ones are good."""
        values, turn = np.linalg.eigh(self.curvatures.mean(axis=0))
        # Noise must not pass for flatness.
        floor = max(MOST_STRETCH**-2, 2 * self.curvature_errors.max())
        scaled = turn / np.sqrt(np.maximum(np.abs(values), floor))
        settled = 1 / _SETTLED_RATIO < values.min() <= values.max() < _SETTLED_RATIO
        return scaled @ scaled.T @ self.slopes.mean(axis=0), scaled, bool(settled)

    def has_a_shape(self) -> bool:
        """Whether the curvature is known well enough to move by."""
        known = self.curvature_errors < _AIMED_CURVATURE_ERROR * np.maximum(np.abs(self.diagonal), 1)
        return bool(known.all() or len(self.slopes) >= _MOST_PASSES_A_MOVE)

    def is_near(self, noises: int = 2) -> bool:
        """Whether the top is where the quadratic is trusted, give or take so many standard errors."""
        noise = np.linalg.norm(self.slope_errors)
        return bool(np.linalg.norm(self.newton()[0]) < _TRUSTED_DISTANCE + noises * noise)


class ResponseSurfaceSearch:
    """One search."""

    unit = "pass"

    def __init__(self, objective: Objective, effort: Effort, start: np.ndarray) -> None:
        self._objective = objective
        self._effort = effort
        self._stencil, self._design = _stencil(len(start))
        self._point = start
        self._axes = np.diag(0.1 * objective.target.units(start))
        self._radius = 1.0
        self._passes_left = effort.max_iterations
        seed = next(objective.seeds)
        value = self._values(start[None], seed)[0]
        if not np.isfinite(value):
            objective.target.refuse_start(seed, start)
        self.trace = [Evaluation(start, value, np.zeros(0))]
        self._scale = _scale_at(value)

    def value(self, point: np.ndarray) -> float:
        """A new filter's log-likelihood."""
        return float(self._values(point[None])[0])

    def run(self) -> tuple[Average, Information]:
        """The top, as far as the budget lets it be found."""
        while True:
            fits = self._fit(None, _Quadratics.has_a_shape)
            # With half the budget gone, what is left goes to averaging, wherever that is.
            late = self._passes_left < self._effort.max_iterations // 2
            if fits is not None and (late or (fits.newton()[2] and fits.is_near(noises=1))):
                fits = self._fit(fits, self._is_averaged)
            if self._passes_left <= 0 or (fits is not None and self._is_precise(fits)):
                return self._conclusion(fits)
            if fits is None:
                self._axes /= MOST_STRETCH
            else:
                self._move(fits)

    def _values(self, points: np.ndarray, seed: Seed | None = None) -> np.ndarray:
        """Log-likelihoods on common random numbers, in batches of one size to compile once."""
        seed = seed or next(self._objective.seeds)
        batches = points[batch_rows(len(points), len(self._stencil))]
        values = [_evaluate(seed, self._objective.target, batch) for batch in batches]
        return np.concatenate(values, dtype=np.float64)[: len(points)]

    def _fit(self, fits: _Quadratics | None, enough: Callable[[_Quadratics], bool]) -> _Quadratics | None:
        """Add passes until there are enough. None if one meets a likelihood of zero, or NaN."""
        lengths = self._radius * self._objective.shrinkage(self._radius * self._axes)
        while fits is None or len(fits.slopes) < 2 or (self._passes_left > 0 and not enough(fits)):
            values = self._values(self._point + (self._stencil * lengths) @ self._axes.T)
            self._passes_left -= 1
            self._objective.report(values[0])
            if not np.isfinite(values).all():
                return None
            self.trace.append(Evaluation(self._point, values[0], np.zeros(0)))
            new = _quadratic(self._design @ (values - values[0]) / self._scale, lengths)
            fits = new if fits is None else _Quadratics(*map(np.concatenate, zip(fits, new, strict=True)))
        return fits

    def _is_precise(self, fits: _Quadratics) -> bool:
        flattest = fits.diagonal.min().clip(1 / _SETTLED_RATIO)
        return (
            len(fits.slopes) >= LEAST_AVERAGED
            and fits.slope_errors.max() * self._scale**0.5 <= self._effort.tolerance
            and fits.curvature_errors.max() <= _AIMED_CURVATURE_ERROR * flattest
            and fits.is_near()
        )

    def _is_averaged(self, fits: _Quadratics) -> bool:
        """Whether averaging here has done its work, or has shown that the top is elsewhere."""
        return self._is_precise(fits) or (len(fits.slopes) >= _MOST_PASSES_A_MOVE and not fits.is_near())

    def _move(self, fits: _Quadratics) -> None:
        step, scaled, _ = fits.newton()
        far = np.linalg.norm(np.linalg.solve(scaled, step)) > 2
        steps = np.outer(self._axes @ step, [0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4] if far else [1])
        points = self._point + (steps * self._objective.shrinkage(steps)).T
        values = np.nan_to_num(self._values(points), nan=-np.inf, neginf=-np.inf)
        if values.max() > -np.inf:
            self._point = points[values.argmax()]
            self._scale = _scale_at(values.max())
        # A wider stencil is less noisy, but strays further from the quadratic.
        noise = self._radius * np.sqrt(2 * fits.slopes.var(axis=0, ddof=1).mean())
        self._radius = float(np.clip(2 * np.sqrt(noise), max(0.25, self._radius / 2), 1.25))
        axes = self._axes @ scaled
        self._axes = axes * self._objective.shrinkage(axes, LONGEST_BOUNDED_AXIS)

    def _conclusion(self, fits: _Quadratics | None) -> tuple[Average, Information]:
        size = len(self._point)
        fits = fits or _Quadratics(np.full((2, size), np.nan), np.full((2, size, size), np.nan))
        curvature = fits.curvatures.mean(axis=0)
        step = fits.newton()[0] if np.isfinite(curvature).all() and fits.is_near() else np.zeros(size)
        scores = self._scale * (fits.slopes - curvature @ step) @ np.linalg.pinv(self._axes)
        information = Information(self._axes / self._scale**0.5, curvature, fits.curvature_errors)
        return Average(self._point + self._axes @ step, scores), information


def _scale_at(value: float) -> float:
    """The unit of log-likelihood in the fits: 1, unless rounding would swamp that."""
    return max(1, _LEAST_ROUNDINGS * float(np.finfo(jax.numpy.result_type(float)).eps) * abs(value))


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of unit length around zero, and the map from their values to a quadratic's coefficients."""
    unit = np.eye(size)
    half = [*unit, *((unit[i] + unit[j]) / np.sqrt(2) for i, j in itertools.combinations(range(size), 2))]
    offsets = np.array([np.zeros(size), *half, *(-offset for offset in half)])
    first, second = np.triu_indices(size)
    features = np.column_stack([np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]])
    return offsets, np.linalg.pinv(features)[1:]


def _quadratic(fitted: np.ndarray, lengths: np.ndarray) -> _Quadratics:
    """The slope and minus the Hessian, for a stencil that was stretched to these lengths."""
    size = len(lengths)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = fitted[size:]
    return _Quadratics(fitted[None, :size] / lengths, -(upper + upper.T)[None] / np.outer(lengths, lengths))


@jax.jit
def _evaluate(seed: Seed, target: Target, points: Array) -> Array:
    return target.map(lambda point: target.log_likelihood(seed, point), points)
