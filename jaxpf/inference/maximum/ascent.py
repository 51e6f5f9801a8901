"""Stochastic gradient ascent that needs no tuning.

It first climbs with Rprop, which uses only the signs of the score and so cares nothing for
a parameter's units. Near the top it takes damped Newton steps, along axes that are each one
standard error long, with Polyak averaging (Polyak and Juditsky 1992), until the average's
Monte Carlo error is a small share of a standard error.
"""

import re
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe
from jaxpf.inference.maximum.curvature import Information, adapt_axes, measure_information
from jaxpf.inference.maximum.objective import LONGEST_BOUNDED_STEP, Effort, Evaluation, Scores

_TURNS_AT_THE_TOP = 2
_BURN_IN = 5
LEAST_AVERAGED = 20
# In standard errors: the longest step, and how far the axes are trusted.
_LONGEST_STEP = 3.0
_TRUSTED_DISTANCE = 2.0


class NoGradientError(ModelError):
    """The gradient cannot be followed."""


class Average(NamedTuple):
    """The Polyak average of the last stretch of iterates, and their scores."""

    point: np.ndarray
    scores: np.ndarray

    def error(self, covariance: np.ndarray) -> np.ndarray:
        """How far the point may be from the maximum: noise, and the Newton step still to go."""
        steps = self.scores @ covariance
        return np.sqrt(steps.var(axis=0) / max(len(steps) - 1, 1) + steps.mean(axis=0) ** 2)


def _rprop() -> optax.GradientTransformation:
    """Optax's Rprop, which returns each step one call late, made to return it at once."""
    lagging = optax.scale_by_rprop(0.1, eta_plus=1.5, min_step_size=1e-12, max_step_size=1e12)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        state = lagging.update(gradient, state)[1]
        return -state.prev_updates, state

    return optax.GradientTransformation(lagging.init, update)


def extra_arguments(optimizer: optax.GradientTransformation, size: int = 1) -> tuple[str, ...]:
    """Which of ``value`` and ``grad`` an optimiser takes. One that needs more is refused."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    ones = jax.numpy.ones(size)
    offered = {"value": ones[0], "grad": ones}
    errors = []
    # A chain's signature hides those of its members, so only a trial step can tell.
    for names in (("value", "grad"), ("value",), ()):
        try:
            optimizer.update(ones, optimizer.init(ones), ones, **{name: offered[name] for name in names})
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
        else:
            return names
    if needed := re.search(r"\b(value|grad|obj)_fn\b", " ".join(map(str, errors))):
        raise ValueError(
            f"`optimizer` needs `{needed[0]}`, to evaluate the log-likelihood itself as a line search does. "
            "A filter's estimate is noisy, so comparing two of them would mislead it. Leave `optimizer` out, "
            "or use one that follows the gradient, such as optax.adam(0.05)."
        ) from errors[0]
    raise ValueError(
        f"`optimizer` cannot take a step from a vector, its gradient and the value: {errors[0]}"
    ) from errors[0]


class _Stepper:
    """An Optax optimiser, minimising the negative log-likelihood in the coordinates of some axes."""

    def __init__(self, optimizer: optax.GradientTransformation, axes: np.ndarray, point: np.ndarray) -> None:
        self._axes = axes
        self._extras = extra_arguments(optimizer, axes.shape[1])
        self._update = optimizer.update
        self._state = optimizer.init(self._coordinates(point))

    def __call__(self, here: Evaluation) -> np.ndarray:
        descent = jax.numpy.asarray(-here.score @ self._axes)
        offered = {"value": jax.numpy.asarray(-here.value, descent.dtype), "grad": descent}
        extras = {name: offered[name] for name in self._extras}
        update, self._state = self._update(descent, self._state, self._coordinates(here.point), **extras)
        return self._axes @ np.asarray(update, np.float64)

    def _coordinates(self, point: np.ndarray) -> jax.Array:
        return jax.numpy.asarray(np.linalg.lstsq(self._axes, point)[0])


class GradientAscent:
    """One search. A caller's optimiser takes the place of both built-in ones."""

    def __init__(self, objective: Scores, effort: Effort, start: np.ndarray) -> None:
        self._objective = objective
        self._effort = effort
        self._own_stepper = effort.optimizer and _Stepper(effort.optimizer, np.eye(len(start)), start)
        seed = next(objective.seeds)
        first = objective(start, seed)
        if not np.isfinite(first.value):
            objective.target.refuse_start(seed, start)
        if names := objective.target.labels_where(~np.isfinite(first.score)):
            where = describe(objective.target.at(start))
            raise NoGradientError(f"The gradient for {names} is not finite at the start, {where}.")
        self.trace = [first]

    def value(self, point: np.ndarray) -> float:
        """A new filter's log-likelihood."""
        return self._objective(point).value

    def run(self) -> tuple[Average, Information]:
        """Climb, average the iterates at the top, and measure the observed information there."""
        axes = self._climb()
        if names := self._objective.target.labels_where(~np.any([each.score for each in self.trace], axis=0)):
            raise NoGradientError(
                f"The log-likelihood has no gradient for {names}, which acts only through discrete draws or "
                "thresholds, or not at all. method='iterated_filtering' and 'derivative_free' need none."
            )
        average = None
        while average is None:
            axes = adapt_axes(self._objective, self.trace[-1].point, axes)
            average = self._average(axes)
        most_passes = self._effort.max_iterations // (2 * len(axes))
        return average, measure_information(self._objective, average.point, axes, average.scores, most_passes)

    def _climb(self) -> np.ndarray:
        """Move until every score has changed sign. Returns axes of the last steps' lengths."""
        start = self.trace[-1].point
        scale = self._objective.target.units(start)
        stepper = self._own_stepper or _Stepper(_rprop(), np.diag(scale), start)
        longest = np.where(self._objective.target.transform.bounded, LONGEST_BOUNDED_STEP, np.inf)
        lengths = 0.1 * scale
        turns = np.zeros(len(start))
        while len(self.trace) < self._effort.max_iterations // 3 and turns.min() < _TURNS_AT_THE_TOP:
            before = self.trace[-1]
            step = stepper(before)
            after = self._move(step if self._own_stepper else np.clip(step, -longest, longest))
            lengths = np.where(after.point == before.point, lengths, np.abs(after.point - before.point))
            turns += before.score * after.score <= 0
        return np.diag(lengths)

    def _average(self, axes: np.ndarray) -> Average | None:
        """Take Newton steps until their average is precise. None if they go beyond where the axes fit."""
        stretch = self.trace[-1:]
        newton = optax.sgd(lambda count: 0.5 / (1 + count / 10) ** 0.6)
        origin = stretch[0].point
        stepper = self._own_stepper or _Stepper(optax.chain(newton, optax.clip(_LONGEST_STEP)), axes, origin)
        covariance = axes @ axes.T
        accepted = self._effort.tolerance * np.sqrt(np.diag(covariance))
        while True:
            kept = stretch[min(max(_BURN_IN, len(stretch) // 8), len(stretch) // 2) :]
            point = np.mean([iterate.point for iterate in kept], axis=0)
            average = Average(point, np.array([iterate.score for iterate in kept]))
            if len(self.trace) >= self._effort.max_iterations:
                return average
            distance = np.abs(np.linalg.lstsq(axes, point - origin)[0]).max()
            if len(stretch) >= 2 * _BURN_IN and distance > _TRUSTED_DISTANCE:
                return None
            if len(kept) >= LEAST_AVERAGED and (average.error(covariance) <= accepted).all():
                return average
            step = stepper(stretch[-1])
            stretch.append(self._move(step if self._own_stepper else step * self._objective.shrinkage(step)))

    def _move(self, step: np.ndarray) -> Evaluation:
        """Take a step, or as much of it as leaves the likelihood positive and the model valid."""
        here = self.trace[-1]
        attempts = (self._objective(here.point + share * step) for share in (1, 1 / 2, 1 / 8, 1 / 64, 0))
        self.trace.append(next((attempt for attempt in attempts if attempt.finite), here))
        return self.trace[-1]
