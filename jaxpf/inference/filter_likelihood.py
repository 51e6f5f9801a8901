"""The particle filter as the objective of a search: batches of filters, each with randomness of its own."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jax import Array
from scipy import special
from tqdm import tqdm

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.engine.hardware import hardware
from jaxpf.filters.batches import count_workers, map_batch, run_batches
from jaxpf.filters.costs import effort_of
from jaxpf.filters.problem import Problem, filters_at_once
from jaxpf.inference.gradients import score_problem, values_and_scores
from jaxpf.inference.journal import Journal
from jaxpf.inference.likelihood import Likelihood, in_chunks
from jaxpf.inference.target import Target
from jaxpf.inference.unit_points import at_point
from jaxpf.optimize.objective import Account, Values
from jaxpf.tracing.keys import Purpose, Seed, seed_for

# In compilations, which makes a few minutes; and the units of a panel, or the coordinates, beyond which it
# grows.
_DEFAULT_BUDGET = 300
_BUDGETED_UNITS, _BUDGETED_COORDINATES = 25, 8
# Calls are no wider than lets the budget pay for so many.
_MIN_CALLS = 300


@dataclasses.dataclass
class Current:
    """The filter as it now stands. The parts of a panel's search share it, so that one's gain is all's."""

    problem: Problem
    side_by_side: int = 1
    """The filters of one call on each device."""
    workers: int = 1
    """How many calls run at once."""
    on_device: PyTree = None
    effort: float = 0.0
    """The time of one filter for each unit, in compilations."""
    learnt_at: float = 0.0
    """The particle-steps that had been taken when the filter last learnt from the data."""
    learnt_level: float = math.nan
    """The log-likelihood then."""


class FilterLikelihood(Likelihood):
    """The log of the mean likelihood of some filters; in a panel, the sum of that over the units.

    Attributes:
        repeats: How many filters are averaged for a value.
        log_prior: If set, a function of a batch of points that is added to their values.
        journal: If set, where the filters' results are saved.
    """

    log_prior: Callable[[np.ndarray], np.ndarray] | None = None
    journal: Journal | None = None

    def __init__(
        self, root: Seed, target: Target, budget: float, max_iterations: float, bar: tqdm | None
    ) -> None:
        problem, device = target.problem, hardware(target.problem.batch_shards)
        seed = [int(word) for word in root[:2]]
        super().__init__(target, seed, Account(device.compilation, budget), max_iterations, bar)
        self.root = root
        # Shared with its parts, so that no two filters have one seed.
        self._numbers = itertools.count()
        steps = np.sum(problem.panel.timeline.num_steps, axis=1) if problem.panel else [problem.num_steps]
        # An approximate filter's state is charged by its size.
        size = 1 if self.is_unbiased else sum(leaf[0].size for leaf in jax.tree.leaves(problem.values))
        self._steps = np.maximum(steps, 1.0) * size
        self.hardware = device.narrowed(budget / _MIN_CALLS / self._steps.sum())
        self.current = Current(problem)
        self.use(problem)

    def use(self, problem: Problem, repeats: int = 1) -> None:
        """Change the filter."""
        current, device, typical = self.current, self.hardware, problem.typical(self.space.params)
        self.repeats, current.problem = repeats, problem
        current.on_device = jax.device_put((self.root, problem))
        current.effort = effort_of(problem, self._whole.params, self.num_particles)
        current.workers = count_workers(*typical)
        # On a CPU, vmap makes these filters no faster, and slower to compile.
        if device.is_wide:
            filling = max(device.fill // max(self.num_particles, device.small_filter), 1)
            current.side_by_side = min(filling, filters_at_once(*typical))

    @property
    def problem(self) -> Problem:
        """The filter as it now stands."""
        return self.current.problem

    @property
    def num_particles(self) -> int:
        """The number of particles in one filter."""
        return self.problem.settings.num_particles

    @property
    def target(self) -> Target:
        """The free parameters, with the filter as it now stands."""
        return Target(self.problem, self.space.params, self.space.transform)

    @property
    def cost(self) -> float:
        """The particle-steps of one value. A step's fixed cost is that of half a small filter."""
        charged = max(self.num_particles, self.hardware.small_filter / 2)
        return self.repeats * charged * float(self._steps[self.units].sum())

    @property
    def effort(self) -> float:
        """The time of one value, in compilations. A fast model is given no more patience than a usual one."""
        return max(super().effort, self.repeats * self.share * self.current.effort)

    @property
    def width(self) -> int:
        """How many values take no longer than one."""
        return max(self.current.side_by_side // (self.repeats * len(self.units)), 1)

    def seed_numbers(self, count: int) -> np.ndarray:
        """The numbers of so many seeds that no filter has had."""
        return np.fromiter(self._numbers, np.uint32, count)

    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """New estimates, with the random numbers of the rows that ``leaders`` gives."""
        fixed, varied = self.arguments(points)
        runs = np.repeat(np.arange(length_of(varied)), self.repeats)
        numbers = self.seed_numbers(len(runs)).reshape(len(points), -1)
        totals, terms = self._run(fixed, rows(varied, runs), numbers[leaders].ravel())
        totals = totals.reshape(len(points), -1, self.repeats)
        whole = self.view.whole(points) if self.view else points
        with np.errstate(invalid="ignore"):
            terms = terms.reshape(*totals.shape, -1).mean(axis=2).reshape(len(points), -1)
            parts = _averaged(totals) if self.is_unbiased else totals.mean(axis=2)
            return Values(
                parts.sum(axis=1) + (in_chunks(self.log_prior, whole) if self.log_prior else 0), terms, parts
            )

    def differentiate(self, points: np.ndarray) -> np.ndarray:
        """For each point, the mean over the repeats of the log-likelihood and then its gradient."""
        target = self.target.with_problem(score_problem(self.target))
        runs = np.repeat(points.astype(self.dtype), self.repeats, axis=0)
        batch = self.seed_numbers(len(runs)), runs
        (found,) = self._answer(
            batch, lambda: [values_and_scores(self.root, target, *batch, self.current.workers)]
        )
        with np.errstate(invalid="ignore"):
            return found.reshape(len(points), self.repeats, -1).mean(axis=1)

    def replicated(self, points: np.ndarray, replicates: int) -> tuple[np.ndarray, np.ndarray]:
        """The pooled estimate of so many new values at each point, and its error, whatever the budget."""
        parts = self.evaluate(np.repeat(points, replicates, axis=0)).parts
        return self.pooled(parts.reshape(len(points), replicates, -1))

    def examine(self, point: np.ndarray) -> None:
        """The cause takes a compilation of its own, so a filter is tried first."""
        if np.isnan(self.evaluate(point[None]).total[0]):
            self.target.refuse_nan(self.root, point)

    def refuse_start(self, point: np.ndarray) -> NoReturn:
        """Say why no positive likelihood was found from a start."""
        self.target.refuse_start(self.root, point)

    def _progress(self) -> str:
        return f"{super()._progress()}, {self.num_particles:,} particles"

    def _run(self, params: PyTree, varied: PyTree, numbers: np.ndarray) -> PyTree:
        fixed = *self.current.on_device, jax.device_put(params)
        size = self.current.side_by_side * self.problem.batch_shards.count
        batch = numbers, varied
        results = self._answer(batch, lambda: run_batches(_filters, fixed, batch, size, self.current.workers))
        return [field.astype(float) for field in results]

    def _answer(self, batch: PyTree, compute: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        question = batch, self.num_particles, self.problem.settings.quasi_random, self.current.effort
        return self.journal.answer(question, compute) if self.journal else compute()

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration, and note the best point."""
        is_whole = self.view is None or self.view.moves is None
        if self.journal and is_whole and all(value * self.temper >= seen for _, seen in self.path):
            self.journal.best = point.copy()
        super().record(point, value)


def checked_budget(budget: float | None, problem: Problem, particles: float = 0, size: int = 1) -> float:
    """A caller's budget, or the default for a search in ``size`` coordinates.

    The default is at least enough to take so many particles through the data.
    """
    if budget is None:
        growth = len(problem.panel) / _BUDGETED_UNITS if problem.panel else size / _BUDGETED_COORDINATES
        usual = _DEFAULT_BUDGET * hardware(problem.batch_shards).compilation
        return max(usual * max(growth, 1), particles * problem.num_steps)
    if not budget > 0:
        raise ValueError(f"`budget` must be a positive number of particle-steps, not {budget}.")
    return float(budget)


def _averaged(totals: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, from values with axes (point, unit, repeat).

    It is low by half its variance, which would add up over a panel's units. There a jackknife takes that out.
    """
    count = totals.shape[-1]
    plain = special.logsumexp(totals, axis=-1) - math.log(count)
    if 1 in totals.shape[1:]:
        return plain
    others = np.where(np.eye(count, dtype=bool), -np.inf, totals[..., None, :])
    without_each = special.logsumexp(others, axis=-1).mean(axis=-1) - math.log(count - 1)
    return plain + (count - 1) * np.where(np.isfinite(without_each), plain - without_each, 0)


@tuned_jit()
def _filters(root: Seed, problem: Problem, params: PyTree, batch: tuple[Array, PyTree]) -> PyTree:
    """Each filter's log-likelihood and its terms."""

    def one(number: Array, own: PyTree) -> tuple[Array, Array]:
        filter, at = at_point(problem, params, own)
        last, terms = filter.run(seed_for(root, Purpose.LEARN, number), at, lambda _, __, info: info[0])
        return last.log_likelihood.value, terms

    return map_batch(one, *problem.typical(params.params if problem.panel else params), *batch)
