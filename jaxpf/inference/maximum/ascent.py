"""Stochastic gradient ascent that needs no tuning.

It first climbs with Rprop, which uses only the signs of the score and so cares nothing for
a parameter's units. Near the top it takes damped Newton steps, along axes that are each one
standard error long, and averages the iterates (Polyak and Juditsky 1992) until their Monte
Carlo error is a small share of a standard error.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxpf.inference.maximum.curvature import adapt_axes
from jaxpf.inference.maximum.objective import Evaluation, Objective

_TURNS_AT_THE_TOP = 2
_BURN_IN = 5
LEAST_AVERAGED = 20
# In standard errors: the longest step, and how far the axes are trusted.
_LONGEST_STEP = 3.0
_TRUSTED_DISTANCE = 2.0
_LONGEST_BOUNDED_STEP = 1.0


class Average(NamedTuple):
    """The last stretch of iterates."""

    point: np.ndarray
    scores: np.ndarray
    axes: np.ndarray

    def error(self, covariance: np.ndarray) -> np.ndarray:
        """How far the point may be from the maximum: noise, and the Newton step still to go."""
        steps = self.scores @ covariance
        return np.sqrt(steps.var(axis=0) / max(len(steps) - 1, 1) + steps.mean(axis=0) ** 2)


def _rprop() -> optax.GradientTransformation:
    """Optax's Rprop, which returns each step one call late, made to return it at once."""
    lagging = optax.scale_by_rprop(0.1, eta_plus=1.5, min_step_size=1e-12, max_step_size=1e12)

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        state = lagging.update(gradient, state)[1]
        return -state.prev_updates, state

    return optax.GradientTransformation(lagging.init, update)


class _Stepper:
    """An Optax optimiser, climbing in the coordinates of some axes."""

    def __init__(self, optimizer: optax.GradientTransformation, axes: np.ndarray, point: np.ndarray) -> None:
        self._axes, self._update = axes, optimizer.update
        self._state = optimizer.init(self._coordinates(point))

    def __call__(self, here: Evaluation) -> np.ndarray:
        descent = jax.numpy.asarray(-here.score @ self._axes)
        update, self._state = self._update(descent, self._state, self._coordinates(here.point))
        return self._axes @ np.asarray(update, np.float64)

    def _coordinates(self, point: np.ndarray) -> Any:
        return jax.numpy.asarray(np.linalg.lstsq(self._axes, point)[0])


class Ascent:
    """One search. A caller's optimiser takes the place of both built-in ones."""

    def __init__(
        self,
        objective: Objective,
        start: Evaluation,
        optimizer: optax.GradientTransformation | None,
        max_iterations: int,
    ) -> None:
        self.trace = [start]
        self._objective, self._max_iterations = objective, max_iterations
        self._bounded = objective.transform.bounded
        self._own_stepper = optimizer and _Stepper(optimizer, np.eye(len(start.point)), start.point)

    def climb(self) -> np.ndarray:
        """Move until every score has changed sign. Returns axes of the last steps' lengths."""
        start = self.trace[-1].point
        scale = self._objective.target.units(start)
        stepper = self._own_stepper or _Stepper(_rprop(), np.diag(scale), start)
        lengths, turns = 0.1 * scale, np.zeros(len(start))
        while len(self.trace) < self._max_iterations // 3:
            before = self.trace[-1]
            step = stepper(before)
            if not self._own_stepper:
                step = np.where(
                    self._bounded, np.clip(step, -_LONGEST_BOUNDED_STEP, _LONGEST_BOUNDED_STEP), step
                )
            after = self._move(step)
            lengths = np.where(after.point == before.point, lengths, np.abs(after.point - before.point))
            turns += before.score * after.score <= 0
            if turns.min() >= _TURNS_AT_THE_TOP:
                break
        return np.diag(lengths)

    def settle(self, axes: np.ndarray, tolerance: float) -> Average:
        """Average iterates, starting again wherever they leave the region that the axes fit."""
        while True:
            axes = adapt_axes(self._objective, self.trace[-1].point, axes)
            average, wandered = self._average(axes, tolerance)
            if not wandered:
                return average

    def _average(self, axes: np.ndarray, tolerance: float) -> tuple[Average, bool]:
        first, origin = len(self.trace) - 1, self.trace[-1].point
        newton = optax.chain(
            optax.sgd(lambda count: 0.5 / (1 + count / 10) ** 0.6), optax.clip(_LONGEST_STEP)
        )
        stepper = self._own_stepper or _Stepper(newton, axes, origin)
        covariance = axes @ axes.T
        while True:
            stretch = self.trace[first:]
            kept = stretch[min(max(_BURN_IN, len(stretch) // 8), len(stretch) // 2) :]
            point = np.mean([iterate.point for iterate in kept], axis=0)
            average = Average(point, np.array([iterate.score for iterate in kept]), axes)
            if len(self.trace) >= self._max_iterations:
                return average, False
            if (
                len(stretch) >= 2 * _BURN_IN
                and np.abs(np.linalg.lstsq(axes, point - origin)[0]).max() > _TRUSTED_DISTANCE
            ):
                return average, True
            if (
                len(kept) >= LEAST_AVERAGED
                and (average.error(covariance) <= tolerance * np.sqrt(np.diag(covariance))).all()
            ):
                return average, False
            step = stepper(self.trace[-1])
            if not self._own_stepper:
                step = step / np.abs(step[self._bounded] / _LONGEST_BOUNDED_STEP).max(initial=1)
            self._move(step)

    def _move(self, step: np.ndarray) -> Evaluation:
        """Take a step, or as much of it as leaves the likelihood positive and the model valid."""
        here = self.trace[-1]
        attempts = (self._objective(here.point + share * step) for share in (1, 1 / 2, 1 / 8, 1 / 64, 0))
        self.trace.append(next((attempt for attempt in attempts if attempt.finite), here))
        return self.trace[-1]
