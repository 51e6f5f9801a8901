"""Maximum likelihood from values alone, for a few parameters.

A *pass* runs filters with common random numbers on a stencil around the current point, and
fits a quadratic to them. The stencil's axes are adapted until each is about a standard error
long, where the curvature stands out from the noise. Far from the top, a line search follows
the Newton direction. Near it, passes are averaged.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpf.base.progress import progress_bar
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.inference.batches import map_members
from jaxpf.inference.maximum.ascent import LEAST_AVERAGED, Average
from jaxpf.inference.maximum.curvature import Information
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.local_search import Effort, concluded, cut_short
from jaxpf.inference.maximum.objective import Evaluation
from jaxpf.inference.target import Target

# A pass takes 1 + d + d^2 filters.
MOST_COORDINATES = 6

_METHOD = "derivative_free"
_MOST_STRETCH = 4.0
_SETTLED_RATIO = 2.0
_LONGEST_BOUNDED_STEP = 1.0
_LONGEST_BOUNDED_AXIS = 10.0
# In standard errors: how far the quadratic is trusted.
_TRUSTED_DISTANCE = 0.5
_PASSES_A_MOVE = (2, 8)
_AIMED_CURVATURE_ERROR = 0.25
_LEAST_ROUNDINGS = 1000


class _Quadratics(NamedTuple):
    """The fits of several passes at one point, in the coordinates of the axes."""

    slopes: np.ndarray
    curvatures: np.ndarray

    @property
    def curvature_errors(self) -> np.ndarray:
        return np.diagonal(self.curvatures.std(axis=0, ddof=1)) / np.sqrt(len(self.slopes))

    def newton(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """A step uphill, better axes, and whether the present ones are good."""
        values, turn = np.linalg.eigh(self.curvatures.mean(axis=0))
        # Noise must not pass for flatness.
        floor = max(_MOST_STRETCH**-2, 2 * self.curvature_errors.max())
        scaled = turn / np.sqrt(np.maximum(np.abs(values), floor))
        settled = 1 / _SETTLED_RATIO < values.min() <= values.max() < _SETTLED_RATIO
        return scaled @ scaled.T @ self.slopes.mean(axis=0), scaled, bool(settled)


def search_without_derivatives(root: Seed, target: Target, start: np.ndarray, effort: Effort) -> Estimate:
    """Climb, and average quadratic fits at the top."""
    with progress_bar(None, "maximum likelihood", "pass", effort.progress) as bar:
        search = _Search(root, target, np.asarray(start, np.float64), effort, bar)
        try:
            average, information = search.run()
            fresh = [search.values(average.point[None])[0] for _ in range(effort.replicates)]
        except KeyboardInterrupt:
            return cut_short(_METHOD, search.trace)
    return concluded(_METHOD, target, effort, search.trace, average, information, fresh)


class _Search:
    def __init__(self, root: Seed, target: Target, start: np.ndarray, effort: Effort, bar: Any) -> None:
        self._root, self._target, self._effort, self._bar = root, target, effort, bar
        self._seeds = (seed_for(root, Purpose.REPLICATE, number) for number in itertools.count())
        self._stencil, self._design = _stencil(len(start))
        self._point, self._axes, self._radius = start, np.diag(0.1 * target.units(start)), 1.0
        self._passes_left = effort.max_iterations
        seed = next(self._seeds)
        value = self.values(start[None], seed)[0]
        if not np.isfinite(value):
            target.refuse_start(seed, start)
        self.trace = [Evaluation(start, value, np.zeros(0))]
        self._unit = self._unit_at(value)

    def _unit_at(self, value: float) -> float:
        """The unit of log-likelihood in the fits: 1, unless rounding would swamp that."""
        return max(1, _LEAST_ROUNDINGS * float(np.finfo(jax.numpy.result_type(float)).eps) * abs(value))

    def values(self, points: np.ndarray, seed: Seed | None = None) -> np.ndarray:
        """Log-likelihoods on common random numbers, in batches of one size to compile once."""
        seed, size = seed or next(self._seeds), len(self._stencil)
        padded = points[np.minimum(np.arange(-(-len(points) // size) * size), len(points) - 1)]
        batches = [
            _evaluate(seed, self._target, batch) for batch in padded.reshape(-1, size, points.shape[1])
        ]
        return np.concatenate(batches, dtype=np.float64)[: len(points)]

    def run(self) -> tuple[Average, Information]:
        """The top, as far as the budget lets it be found."""
        while True:
            fits = self._fit(None, self._has_a_shape)
            if fits is not None:
                step, _, settled = fits.newton()
                # With half the budget gone, what is left goes to averaging, wherever that is.
                late = self._passes_left < self._effort.max_iterations // 2
                if late or (settled and np.linalg.norm(step) < _TRUSTED_DISTANCE + self._slope_noise(fits)):
                    fits = self._fit(fits, self._is_averaged)
            if fits is None and self._passes_left > 0:
                self._axes /= _MOST_STRETCH
                continue
            if fits is None or self._passes_left <= 0 or self._is_precise(fits):
                return self._conclusion(fits)
            self._move(fits)

    def _fit(self, fits: _Quadratics | None, enough: Any) -> _Quadratics | None:
        """Add passes until there are enough. None if one meets a likelihood of zero, or NaN."""
        while (
            fits is None
            or len(fits.slopes) < _PASSES_A_MOVE[0]
            or not (enough(fits) or self._passes_left <= 0)
        ):
            reach = np.abs(self._axes[self._target.transform.bounded]).max(axis=0, initial=1e-30)
            lengths = np.minimum(self._radius, _LONGEST_BOUNDED_STEP / reach)
            values = self.values(self._point + (self._stencil * lengths) @ self._axes.T)
            self._passes_left -= 1
            self._bar.set_postfix_str(f"log-likelihood {values[0]:.2f}", refresh=False)
            self._bar.update()
            if not np.isfinite(values).all():
                return None
            self.trace.append(Evaluation(self._point, values[0], np.zeros(0)))
            slope, curvature = _coefficients(self._design @ (values - values[0]) / self._unit, lengths)
            new = _Quadratics(slope[None], curvature[None])
            fits = new if fits is None else _Quadratics(*map(np.concatenate, zip(fits, new, strict=True)))
        return fits

    def _has_a_shape(self, fits: _Quadratics) -> bool:
        sizes = np.maximum(np.abs(np.diagonal(fits.curvatures.mean(axis=0))), 1)
        known = (fits.curvature_errors < _AIMED_CURVATURE_ERROR * sizes).all()
        return bool(known or len(fits.slopes) >= _PASSES_A_MOVE[1])

    def _slope_noise(self, fits: _Quadratics) -> float:
        return float(np.sqrt(fits.slopes.var(axis=0, ddof=1).sum() / len(fits.slopes)))

    def _is_near(self, fits: _Quadratics) -> bool:
        return bool(np.linalg.norm(fits.newton()[0]) < _TRUSTED_DISTANCE + 2 * self._slope_noise(fits))

    def _is_precise(self, fits: _Quadratics) -> bool:
        errors = fits.slopes.std(axis=0, ddof=1) / np.sqrt(len(fits.slopes))
        return (
            len(fits.slopes) >= LEAST_AVERAGED
            and errors.max() * self._unit**0.5 <= self._effort.tolerance
            and fits.curvature_errors.max()
            <= _AIMED_CURVATURE_ERROR
            * np.diagonal(fits.curvatures.mean(axis=0)).min().clip(1 / _SETTLED_RATIO)
            and self._is_near(fits)
        )

    def _is_averaged(self, fits: _Quadratics) -> bool:
        """Whether averaging here has done its work, or has shown that the top is elsewhere."""
        return self._is_precise(fits) or (len(fits.slopes) >= _PASSES_A_MOVE[1] and not self._is_near(fits))

    def _move(self, fits: _Quadratics) -> None:
        step, scaled, _ = fits.newton()
        bounded, far = self._target.transform.bounded, np.linalg.norm(np.linalg.solve(scaled, step)) > 2
        steps = np.outer([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4] if far else [1], self._axes @ step)
        steps /= np.abs(steps[:, bounded] / _LONGEST_BOUNDED_STEP).max(axis=1, initial=1, keepdims=True)
        values = np.nan_to_num(self.values(self._point + steps), nan=-np.inf, neginf=-np.inf)
        if values.max() > -np.inf:
            self._point, self._unit = self._point + steps[values.argmax()], self._unit_at(values.max())
        # A wider stencil is less noisy, but strays further from the quadratic.
        noise = self._radius * np.sqrt(2 * fits.slopes.var(axis=0, ddof=1).mean())
        self._radius = float(np.clip(2 * np.sqrt(noise), max(0.25, self._radius / 2), 1.25))
        axes = self._axes @ scaled
        self._axes = axes / np.abs(axes[bounded] / _LONGEST_BOUNDED_AXIS).max(axis=0, initial=1)

    def _conclusion(self, fits: _Quadratics | None) -> tuple[Average, Information]:
        size = len(self._point)
        fits = fits or _Quadratics(np.full((2, size), np.nan), np.full((2, size, size), np.nan))
        curvature, step = fits.curvatures.mean(axis=0), np.zeros(size)
        if np.isfinite(curvature).all() and self._is_near(fits):
            step = fits.newton()[0]
        scores = self._unit * (fits.slopes - curvature @ step) @ np.linalg.pinv(self._axes)
        information = Information(
            self._axes / self._unit**0.5, curvature, fits.curvature_errors, np.zeros(size), np.zeros(size)
        )
        return Average(self._point + self._axes @ step, scores, self._axes), information


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of unit length around zero, and the map from their values to a quadratic's coefficients."""
    unit = np.eye(size)
    half = [*unit, *((unit[i] + unit[j]) / np.sqrt(2) for i, j in itertools.combinations(range(size), 2))]
    offsets = np.array([np.zeros(size), *half, *(-offset for offset in half)])
    first, second = np.triu_indices(size)
    features = np.column_stack([np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]])
    return offsets, np.linalg.pinv(features)[1:]


def _coefficients(fitted: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and minus the Hessian, for a stencil that was stretched to these lengths."""
    size = len(lengths)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = fitted[size:]
    return fitted[:size] / lengths, -(upper + upper.T) / np.outer(lengths, lengths)


@jax.jit
def _evaluate(seed: Seed, target: Target, points: Array) -> Array:
    return map_members(
        lambda point: target.log_likelihood(seed, point), target.problem, target.params, points
    )
