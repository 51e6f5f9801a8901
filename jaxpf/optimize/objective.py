"""What a search maximises: a log-likelihood on the unconstrained scale, with an account of its cost."""

import abc
import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np

from jaxpf.optimize.settings import SETTINGS, longest_steps


class ExhaustedError(Exception):
    """The search may do no more. The message says so, and what to do next."""


class IterationsError(ExhaustedError):
    """It has used up its iterations, though another search may still have some of the budget."""


class Values(NamedTuple):
    """Estimates of the log-likelihood, the point being the first axis."""

    total: np.ndarray
    terms: np.ndarray
    """The conditional log-likelihood of each observation."""
    parts: np.ndarray
    """Those of the total that have independent noise."""


class Coordinates(Protocol):
    """What a search needs to know of its coordinates."""

    @property
    def bounded(self) -> np.ndarray:
        """Which are on a log or logit scale."""

    def units(self, point: np.ndarray) -> np.ndarray:
        """A guess at the scale of each."""

    def labels_where(self, flags: np.ndarray) -> str:
        """The names of the flagged ones, for a message."""


@dataclasses.dataclass
class Account:
    """The work so far. Seconds are never counted, so that a key always gives the same result."""

    work_unit: float
    """The particle-steps of a usual model that nobody minds waiting for: those of one compilation."""
    budget: float = math.inf
    spent: float = 0.0
    """In particle-steps, as the budget is."""
    effort: float = 0.0
    """In compilations, for which a slow model's steps count as more."""


class Objective(abc.ABC):
    """A log-likelihood whose values may be noisy.

    Attributes:
        dtype: The precision to which a point is rounded before it is evaluated.
        path: The point and the value of each iteration.
        temper: What the values are divided by: see `Search`.
        max_temper: The most by which they may be.
        num_terms: The observations, whose conditional log-likelihoods add up to a value.
        stage: What the search is doing, for a progress bar.
        share: This search's part of the whole job.
        suits_bfgs: Whether the values are exact and expensive, so that a search should start with BFGS.
    """

    max_temper = share = temper = 1.0
    num_terms = 1
    stage = ""
    suits_bfgs = False

    def __init__(self, space: Coordinates, dtype: np.dtype, account: Account, max_iterations: float) -> None:
        self.space = space
        self.dtype = dtype
        self.account = account
        self.max_iterations = max_iterations
        self.path: list[tuple[np.ndarray, float]] = []

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """The particle-steps of one value."""

    @property
    def effort(self) -> float:
        """The time of one value, in compilations."""
        return self.cost / self.account.work_unit

    @property
    def width(self) -> int:
        """How many values take no longer than one. A search should ask for at least so many at a time."""
        return 1

    @property
    def intervals(self) -> np.ndarray:
        """Which coordinates are the logits of a place between two bounds."""
        return np.zeros_like(self.space.bounded)

    @property
    def longest(self) -> np.ndarray:
        """The longest step along each coordinate."""
        return longest_steps(self.space.bounded)

    @abc.abstractmethod
    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """New estimates, whatever the budget.

        They are independent, unless ``leaders`` gives the row whose random numbers each point takes.
        """

    def differentiate(self, points: np.ndarray) -> np.ndarray:
        """For each point, a new estimate followed by its gradient. Only a search by gradients asks."""
        raise NotImplementedError

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        """Divide the values' variance near a point by about this factor. False if that cannot be done.

        ``noise`` is their standard deviation now, and ``ahead`` how many more will be wanted.
        """
        return False

    def relabellings(self, point: np.ndarray) -> np.ndarray:
        """Distant points that a symmetry of the model may make about as likely."""
        return np.zeros((0, len(point)))

    @property
    def values_left(self) -> float:
        """How many more the budget allows."""
        return (self.account.budget - self.account.spent) / self.cost

    def afford(self, count: float) -> None:
        """Stop the search if it cannot afford so many more values."""
        if (needed := self.account.spent + count * self.cost) > self.account.budget:
            raise ExhaustedError(
                f"The search stopped within its budget of {self.account.budget:.2g} particle-steps, since "
                f"its next stage would exceed that by {needed - self.account.budget:.2g}. Start again from "
                "the fit's `params` with a larger `budget`."
            )

    def __call__(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """New estimates, if the budget allows them. A total that is not finite is ``-inf``."""
        self._charge(points)
        values = self.evaluate(points, leaders)
        return values._replace(total=np.where(np.isfinite(values.total), values.total / self.temper, -np.inf))

    def with_gradients(self, points: np.ndarray) -> np.ndarray:
        """The rows of `differentiate`, if the budget allows them."""
        self._charge(points)
        return self.differentiate(points) / self.temper

    def _charge(self, points: np.ndarray) -> None:
        self.afford(len(points))
        self.account.spent += len(points) * self.cost
        self.account.effort += len(points) * self.effort

    def noise_at(self, point: np.ndarray) -> float:
        """The standard deviation of the values at a point."""
        return self.noise_of(self(np.tile(point, (max(SETTINGS.replicates, self.width), 1))).total)

    def noise_of(self, replicates: np.ndarray) -> float:
        """The standard deviation of a value, from rows of replicates; at least the rounding error."""
        if not np.isfinite(replicates).all():
            return math.inf
        rounding = float(np.finfo(self.dtype).eps) * (1 + np.abs(replicates).min())
        return math.sqrt(np.mean(replicates.var(axis=-1, ddof=1)) + rounding**2)

    def means(self, points: np.ndarray, replicates: int = 1) -> np.ndarray:
        """The mean of at least so many values at each point; ``-inf`` if one failed."""
        runs = max(replicates, self.width // len(points))
        values = self(np.repeat(points, runs, axis=0)).total.reshape(len(points), runs)
        # Spare runs make the mean more precise, and must not make a failure more likely.
        return values.mean(axis=1, where=np.isfinite(values) | (np.arange(runs) < replicates))

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """The points as the model is given them."""
        return points.astype(self.dtype).astype(float)

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration."""
        self.path.append((point.copy(), value * self.temper))
        if len(self.path) >= self.max_iterations:
            raise IterationsError(
                "The search was still moving when it stopped. Raise `max_iterations`, or start again from "
                "the fit's `params`."
            )
