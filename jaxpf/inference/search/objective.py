"""What a search climbs: a log-likelihood on the unconstrained scale, which may be noisy and dear."""

import abc
import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxpf.base.records import PyTree
from jaxpf.engine.hardware import CPU, hardware
from jaxpf.engine.summaries import pool_replicates
from jaxpf.filters.problem import Problem
from jaxpf.inference.member_points import MemberPoints, member_points
from jaxpf.inference.target import ParameterSpace

# In compilations: a few minutes.
_DEFAULT_BUDGET = 300
_BUDGETED_MEMBERS = 25
# Points are turned into parameters so many at a time, which compiles once.
_CHUNK = 64
_NOISE_RUNS = 8
_PART_ITERATIONS = 200


class ExhaustedError(Exception):
    """The search may do no more. The message says so, and what to do next."""


class Values(NamedTuple):
    """Estimates at some points."""

    total: np.ndarray
    terms: np.ndarray
    """The conditional log-likelihoods, with axes (point, observation)."""
    members: np.ndarray | None = None
    """For a panel, each member's part of the total, with axes (point, member)."""

    @property
    def parts(self) -> np.ndarray:
        """`members`, or the total as the only one."""
        return self.total[:, None] if self.members is None else self.members

    def ranking(self, penalties: np.ndarray) -> np.ndarray:
        """From best to worst. Of the points that failed, those that lasted longer come first."""
        lasted = np.cumprod(np.isfinite(self.terms), axis=1).sum(axis=1)
        return np.lexsort((-lasted, penalties - or_lowest(self.total)))


class View(NamedTuple):
    """A panel as a search sees it: some members, and a linear map from the search's points to the panel's."""

    space: ParameterSpace
    points: MemberPoints
    members: np.ndarray
    origin: np.ndarray | None = None
    moves: np.ndarray | None = None

    def whole(self, points: np.ndarray) -> np.ndarray:
        """The panel's points."""
        return points if self.moves is None else self.origin + points @ self.moves

    def runs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A member's number and its own point, for each point and then each member."""
        own = self.points.of(self.whole(points), self.members).astype(jnp.result_type(float))
        return np.tile(self.members, len(points)), own.reshape(len(points) * len(self.members), -1)


class Objective(abc.ABC):
    """A log-likelihood, with an account of the work done on it.

    Attributes:
        space: The free parameters. A profile replaces it as it goes.
        hardware: What its work is weighed against.
        spent: The particle-steps so far.
        path: The point and the value of each iteration.
        log_prior: If set, a function of a batch of points that is added to their values.
        is_rough: Whether more precision would be wasted, since other parameters are still far off.
        temper: What a search has the values divided by: see `Search`.
    """

    def __init__(
        self,
        space: ParameterSpace,
        bar: tqdm,
        max_iterations: float,
        budget: float = math.inf,
        names: Sequence[Any] = (),
    ) -> None:
        self.space = space
        self.hardware = CPU
        self.max_iterations = max_iterations
        self.budget = budget
        self.spent = 0.0
        self.path: list[tuple[np.ndarray, float]] = []
        self.log_prior: Callable[[np.ndarray], np.ndarray] | None = None
        self.temper = 1.0
        self.is_rough = False
        self._bar = bar
        self._names = names
        self._view: View | None = None
        self._is_part = False

    @property
    def view(self) -> View | None:
        """None unless this is a panel's."""
        if self._names and (self._view is None or self._view.space is not self.space):
            self._view = View(self.space, member_points(self.space, self._names), np.arange(len(self._names)))
        return self._view

    @property
    def most_temper(self) -> float:
        """Noise biases each member's value, so tempering may hide only what adding them up makes."""
        return 1.0 if self.view is None else math.sqrt(len(self.view.members))

    @property
    def crowd(self) -> float:
        """How many searches like this one make up the whole."""
        return 1.0 if self.view is None else len(self._names) / len(self.view.members)

    @contextlib.contextmanager
    def part(
        self, space: ParameterSpace, members: np.ndarray, origin: np.ndarray, moves: np.ndarray
    ) -> Iterator[Self]:
        """The sum of some members of a panel, at ``origin + point @ moves``. Its work is charged to this."""
        assert self.view is not None
        part = copy.copy(self)
        part.space, part._view = space, View(space, self.view.points, members, origin, moves)
        part.path, part.max_iterations, part._is_part = [], _PART_ITERATIONS, True
        try:
            yield part
        finally:
            self.spent = part.spent

    def pooled(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimate and its error from `Values.parts` of replicates, with axes (..., replicate, member)."""
        return jax.device_get(pool_replicates(parts, self.is_unbiased))

    @property
    def is_unbiased(self) -> bool:
        """Whether the likelihoods are."""
        return True

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """The particle-steps of one value."""

    @property
    def width(self) -> int:
        """How many values take no longer than one. A search should ask for at least so many at a time."""
        return 1

    @abc.abstractmethod
    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """New estimates, whatever the budget.

        They are independent, unless ``leaders`` gives the row whose random numbers each point takes.
        """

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

    def __call__(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """New estimates, if the budget allows them."""
        self.afford(len(points))
        values = self.evaluate(points, leaders)
        total = values.total
        if self.log_prior is not None:
            total = total + in_chunks(
                self.log_prior, points if self.view is None else self.view.whole(points)
            )
        return values._replace(total=total / self.temper)

    def replicate_noise(self, point: np.ndarray) -> float:
        """The standard deviation of the values at a point."""
        return noise_of(self(np.tile(point, (max(_NOISE_RUNS, self.width), 1))).total)

    def means(self, points: np.ndarray, replicates: int) -> np.ndarray:
        """The mean of at least so many values at each point; ``-inf`` if one failed."""
        runs = max(replicates, self.width // len(points))
        values = or_lowest(self(np.repeat(points, runs, axis=0)).total).reshape(len(points), runs)
        # Spare runs make the mean more precise, and must not make a failure more likely.
        counted = np.isfinite(values) | (np.arange(runs) < replicates)
        return values.mean(axis=1, where=counted)

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration, and show it."""
        self.path.append((point.copy(), value * self.temper))
        if not self._is_part:
            self._bar.set_postfix_str(f"log-likelihood {self.path[-1][1]:.2f}", refresh=False)
        self._bar.update()
        if len(self.path) >= self.max_iterations:
            raise ExhaustedError(
                "The search was still moving when it stopped. Raise `max_iterations`, or start again from "
                "the fit's `params`."
            )


def default_budget(problem: Problem) -> float:
    """It grows with a large panel."""
    return (
        _DEFAULT_BUDGET
        * hardware(problem.batch_shards).compilation
        * max(len(problem.panel or ()) / _BUDGETED_MEMBERS, 1)
    )


def checked_budget(budget: float | None, problem: Problem, filters: float) -> float:
    """A caller's budget. The default is enough for so many filters of one particle, if that is more."""
    if budget is None:
        return max(default_budget(problem), filters * problem.num_steps)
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
