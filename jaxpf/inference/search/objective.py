"""What a search climbs: a log-likelihood on the unconstrained scale, which may be noisy and dear."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxpf.base.records import PyTree
from jaxpf.inference.target import ParameterSpace

# In particle-steps: a few minutes of two cores.
DEFAULT_BUDGET = 3e10
# Points are turned into parameters so many at a time, which compiles once.
_CHUNK = 64


class ExhaustedError(Exception):
    """The search may do no more. The message says so, and what to do next."""


class Values(NamedTuple):
    """Independent estimates at some points."""

    total: np.ndarray
    terms: np.ndarray
    """The conditional log-likelihoods, with axes (point, observation)."""

    def ranking(self, penalties: np.ndarray) -> np.ndarray:
        """From best to worst. Of the points that failed, those that lasted longer come first."""
        lasted = np.cumprod(np.isfinite(self.terms), axis=1).sum(axis=1)
        return np.lexsort((-lasted, penalties - or_lowest(self.total)))


class Objective(abc.ABC):
    """A log-likelihood, with an account of the work done on it.

    Attributes:
        space: The free parameters. A profile replaces it as it goes.
        spent: The particle-steps so far.
        path: The point and the value of each iteration.
        log_prior: If set, a function of a batch of points that is added to their values.
    """

    def __init__(
        self, space: ParameterSpace, bar: tqdm, max_iterations: float, budget: float = math.inf
    ) -> None:
        self.space = space
        self.max_iterations = max_iterations
        self.budget = budget
        self.spent = 0.0
        self.path: list[tuple[np.ndarray, float]] = []
        self.log_prior: Callable[[np.ndarray], np.ndarray] | None = None
        self._bar = bar

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """The particle-steps of one value."""

    @abc.abstractmethod
    def evaluate(self, points: np.ndarray) -> Values:
        """New estimates, whatever the budget."""

    @abc.abstractmethod
    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        """Divide the values' variance near a point by about this factor. False if that cannot be done.

        ``noise`` is their standard deviation now, and ``ahead`` how many more will be wanted.
        """

    def guide(self, point: np.ndarray) -> float:
        """Cut the values' variance near a point, if that can be done at little cost. Gives its fall."""
        return 1.0

    def afford(self, count: float) -> None:
        """Stop the search if it cannot afford so many more values."""
        if (needed := self.spent + count * self.cost) > self.budget:
            raise ExhaustedError(
                f"The search stopped within its budget of {self.budget:.2g} particle-steps, since its next "
                f"stage would take it to {needed:.2g}. Start again from the fit's `params` with a larger "
                "`budget`."
            )

    def __call__(self, points: np.ndarray) -> Values:
        """New estimates, if the budget allows them."""
        self.afford(len(points))
        values = self.evaluate(points)
        if self.log_prior is None:
            return values
        return values._replace(total=values.total + in_chunks(self.log_prior, points))

    def means(self, points: np.ndarray, replicates: int) -> np.ndarray:
        """The mean of so many values at each point; ``-inf`` if one failed."""
        values = self(np.repeat(points, replicates, axis=0)).total
        return or_lowest(values).reshape(len(points), replicates).mean(axis=1)

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration, and show it."""
        self.path.append((point.copy(), value))
        self._bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        self._bar.update()
        if len(self.path) >= self.max_iterations:
            raise ExhaustedError(
                "The search was still moving when it stopped. Raise `max_iterations`, or start again from "
                "the fit's `params`."
            )


def checked_budget(budget: float | None, least_default: float) -> float:
    """A caller's budget. The default is enough for a search with the caller's particles, however many."""
    if budget is None:
        return max(DEFAULT_BUDGET, least_default)
    if not budget > 0:
        raise ValueError(f"`budget` must be a positive number of particle-steps, not {budget}.")
    return float(budget)


def in_chunks(function: Callable[[np.ndarray], PyTree], points: np.ndarray) -> PyTree:
    """A compiled function of a batch of points, for any number of them. Its result may be a pytree."""
    numbers = np.minimum(np.arange(-(-len(points) // _CHUNK) * _CHUNK), len(points) - 1)
    chunks = points.astype(jnp.result_type(float))[numbers.reshape(-1, _CHUNK)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *map(function, chunks))


def or_lowest(values: np.ndarray) -> np.ndarray:
    """The values, with ``-inf`` for any that is not finite."""
    return np.where(np.isfinite(values), values, -np.inf)


def as_stored(points: np.ndarray) -> np.ndarray:
    """The points that the model is given, after rounding to the working precision."""
    return points.astype(jnp.result_type(float)).astype(float)


def noise_of(replicates: np.ndarray) -> float:
    """The standard deviation of a value, from rows of replicates; at least the rounding error."""
    if not np.isfinite(replicates).all():
        return math.inf
    rounding = np.finfo(jnp.result_type(float)).eps * (1 + np.abs(replicates).min())
    return float(np.sqrt(np.mean(replicates.var(axis=-1, ddof=1)) + float(rounding) ** 2))
