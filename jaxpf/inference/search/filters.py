"""The particle filter as an objective: cheap at first, and more precise when the search asks.

Noise can be cut by averaging filters, by more particles, by quasi-random draws or by a proposal.
All but the first cost a compilation, so they are taken only when the work ahead outweighs one.
Work is counted in particle-steps and never in seconds, so that a key always gives the same result.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from tqdm import tqdm

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.names import named
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, length_of, rows, structure
from jaxpf.engine.batching import batch_rows
from jaxpf.engine.hardware import CPU, Hardware, hardware
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.filters.batches import count_workers, in_threads, map_batch
from jaxpf.filters.options import METHODS, chosen, is_approximate
from jaxpf.filters.problem import Problem, bytes_needed, filters_at_once, filters_in_memory
from jaxpf.filters.quasi_choice import settled
from jaxpf.inference.member_points import at_point
from jaxpf.inference.search.objective import Objective, Values, in_chunks, noise_of
from jaxpf.inference.target import ParameterSpace, Target

# In small filters: the largest that a search climbs with, and the fixed cost of a step.
_MOST_CLIMBING = 4
_LEAST_CHARGED = 0.5
# Calls are no wider than lets the budget pay for so many.
_FEWEST_CALLS = 300
_MOST_GROWTH = 16
_MOST_REPEATS = 256
_MOST_SPARING_REPEATS = 12
_MEMORY_SHARE = 0.25
# Above this noise, a mean of likelihoods is ruled by its largest term, and gains little.
_MOST_AVERAGED_NOISE = 0.7
# A quasi-random filter's variance falls as a power of the particles between 1 and 2.
_QUASI_RANDOM_POWER = 1.5
_TRIAL_RUNS = 24
_MOST_TEMPER = 64.0
# A member's variance times the root of their number: about four times the bias, in standard errors.
_MOST_BIAS = 0.3
# The typical effective share of a swarm below which each proposal is tried, and its cost in plain steps.
AUTOMATIC_PROPOSALS = {"optimal": (0.5, 1.5), "linearised": (0.15, 6.0)}


class FilterObjective(Objective):
    """Runs batches of filters, each with randomness of its own.

    Attributes:
        problem: The filter as it now stands.
        repeats: How many filters are averaged for a value.
        is_free: Whether it may choose the particles and the proposal.
        held: Fixed parameters that are passed as the free ones are, so freeing them compiles nothing.
    """

    def __init__(
        self, root: Seed, target: Target, bar: tqdm, max_iterations: float, budget: float, is_free: bool
    ) -> None:
        super().__init__(
            target, bar, max_iterations, budget, target.problem.panel.names if target.problem.panel else ()
        )
        self.is_free = is_free
        self.held: tuple[str, ...] = ()
        self._root = root
        # Shared with its parts, so that no two filters have one seed.
        self._numbers = itertools.count()
        self._typical_share = 1.0
        self._untried = dict(AUTOMATIC_PROPOSALS) if is_free and _may_propose(target.problem) else {}
        self._may_pilot = target.problem.filter.quasi_random == "auto"
        self._given_particles = target.num_particles
        self._work = _work_of(target)
        self.hardware = hardware(target.problem.batch_shards).narrowed(
            budget / _FEWEST_CALLS / self._work.sum()
        )
        self.use(target.problem)

    def start_cheaply(self) -> None:
        """Use a small swarm for now, unless the caller's is small enough to spare a compilation."""
        if not self.is_unbiased:
            # What it estimates changes with the number of particles.
            return
        count = _first_particles(self.hardware, self.problem, self.space.params)
        if self.is_free or self._given_particles > _MOST_CLIMBING * count:
            self.use(self.problem.resized(count))

    def use_given_particles(self) -> bool:
        """Go back to the caller's swarm. False if there is none, or it is in use."""
        if changed := not self.is_free and self.problem.settings.num_particles != self._given_particles:
            self.use(self.problem.resized(self._given_particles))
        return changed

    def use(self, problem: Problem, repeats: int = 1) -> None:
        """Change the filter."""
        self.problem = problem
        self.repeats = repeats
        self._programs: dict[object, Callable[..., PyTree]] = {}
        self._side_by_side, self.workers = _batching(self.hardware, *problem.typical(self.space.params))
        self._on_device = jax.device_put((self._root, problem))

    @property
    def target(self) -> Target:
        """The free parameters, with the filter as it now stands."""
        return Target(self.problem, self.space.params, self.space.transform)

    @property
    def cost(self) -> float:
        """The particle-steps of one value."""
        charged = max(self.problem.settings.num_particles, _LEAST_CHARGED * self.hardware.small_filter)
        return self.repeats * self._steps * charged

    @property
    def width(self) -> int:
        """See `Objective`."""
        return max(self._side_by_side // (self.repeats * (len(self.view.members) if self.view else 1)), 1)

    @property
    def _steps(self) -> float:
        return float(self._work.sum() if self.view is None else self._work[self.view.members].sum())

    @property
    def is_unbiased(self) -> bool:
        """See `Objective`."""
        return not is_approximate(self.problem.filter)

    @property
    def most_temper(self) -> float:
        """An approximate filter has a bias whatever its noise."""
        return super().most_temper if self.is_unbiased else _MOST_TEMPER

    @contextlib.contextmanager
    def part(
        self, space: ParameterSpace, members: np.ndarray, origin: np.ndarray, moves: np.ndarray
    ) -> Iterator[Self]:
        """See `Objective`. What a sum learns of the filter is kept. One member tries nothing new."""
        with super().part(space, members, origin, moves) as part:
            if len(members) == 1 < len(self._names):
                part._untried, part._may_pilot = {}, False
            yield part
            if len(members) >= min(len(self._names), 2) and part.problem is not self.problem:
                self._may_pilot = part._may_pilot
                self.use(part.problem)

    def replicate_noise(self, point: np.ndarray) -> float:
        """See `Objective`. If the members' biases would add up, it takes repeats to remove them."""
        noise = super().replicate_noise(point)
        if (
            self.view
            and self.is_unbiased
            and self.repeats == 1
            and _MOST_BIAS < noise**2 / self.most_temper < math.inf
        ):
            self.repeats = 2
            return noise / math.sqrt(2)
        return noise

    def evaluate(self, points: np.ndarray, leaders: np.ndarray | None = None) -> Values:
        """The log of the mean likelihood of `repeats` filters at each point; in a panel, of each member's."""
        self.spent += len(points) * self.cost
        view = self.view
        fixed, varied = (
            (self.space.params, self._varied(points)) if view is None else (view.points, view.runs(points))
        )
        runs = np.repeat(np.arange(length_of(varied)), self.repeats)
        numbers = np.fromiter(self._numbers, np.uint32, len(runs))
        if leaders is not None:
            numbers = numbers.reshape(len(points), -1)[leaders].ravel()
        totals, terms, shares = self._run(fixed, rows(varied, runs), numbers)
        self._typical_share = float(np.median(np.nan_to_num(shares)))
        totals = totals.reshape(len(points), -1, self.repeats)
        with np.errstate(invalid="ignore"):
            terms = terms.reshape(*totals.shape, -1).mean(axis=2).reshape(len(points), -1)
            members = (
                _averaged(totals, is_sum=totals.shape[1] > 1) if self.is_unbiased else totals.mean(axis=2)
            )
            return Values(members.sum(axis=1), terms, members)

    def _varied(self, points: np.ndarray) -> PyTree:
        entries = named(self.space.params)
        held = {
            name: jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(points), 0), entries[name])
            for name in self.held
        }
        return held | (in_chunks(self.space.free_values, points) if points.size else {})

    def _run(self, params: PyTree, varied: PyTree, numbers: np.ndarray) -> PyTree:
        count, size = len(numbers), self._side_by_side * self.problem.batch_shards.count
        fixed = *self._on_device, jax.device_put(params)
        batches = [rows((numbers, varied), members) for members in batch_rows(count, size)]
        if (layout := structure((params, varied))) not in self._programs:
            self._programs[layout] = _filters.lower(*fixed, *batches[0]).compile()
        program = self._programs[layout]
        results = in_threads(lambda batch: jax.device_get(program(*fixed, *batch)), batches, self.workers)
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *results)

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        """Take whichever way of cutting the noise costs least."""
        if self.is_rough and noise < math.inf:
            return False
        if self.use_given_particles():
            return True
        factor = min(factor, _MOST_GROWTH**2)
        is_short = (
            ahead * self.cost * self.crowd * factor < self.hardware.compilation
            and self.repeats * factor <= _MOST_SPARING_REPEATS
        )
        is_short &= noise < _MOST_AVERAGED_NOISE
        if self.is_free and not is_short:
            gain = self.guide(point)
            noise /= math.sqrt(gain)
            if gain > 1 and (factor <= gain or noise < _MOST_AVERAGED_NOISE):
                return True
            if self._grow(point, self.repeats * factor / gain, ahead):
                return True
        # Averaging many noisy filters would only put off asking for more particles.
        most = _MOST_REPEATS if noise < _MOST_AVERAGED_NOISE else _MOST_GROWTH
        before = self.repeats
        self.repeats = max(min(math.ceil(before * min(factor, _MOST_GROWTH)), most), before)
        return self.repeats > before

    def _grow(self, point: np.ndarray, factor: float, ahead: int) -> bool:
        count = self.problem.settings.num_particles
        power = _QUASI_RANDOM_POWER if self.problem.settings.quasi_random else 1
        room = _MEMORY_SHARE * self.hardware.memory
        most = min(_MOST_GROWTH, room / bytes_needed(self.problem, self.space.params))
        if most < 2:
            return False
        self.afford(2 * ahead / self.repeats)
        most = min(most, (self.budget - self.spent) * self.repeats / (ahead * self.cost))
        growth = 2 ** int(np.clip(round(math.log2(factor) / power), 1, max(math.log2(most), 1)))
        problem = self.problem.resized(count * growth)
        if (
            self._may_pilot
            and ahead * self._steps * self.crowd * count * growth > 4 * self.hardware.compilation
        ):
            self._may_pilot = False
            problem = settled(problem.as_asked, self.space.at(point))
            if problem.settings.quasi_random and power == 1:
                problem = problem.resized(count * max(growth // 4, 1))
        self.use(problem)
        return True

    def guide(self, point: np.ndarray) -> float:
        """Take a proposal if a trial shows that it pays. Gives the fall in variance."""
        points = np.tile(point, (_TRIAL_RUNS, 1))
        for name, (least_share, price) in [] if self.is_rough else list(self._untried.items()):
            if self._typical_share >= least_share:
                continue
            del self._untried[name]
            before = self.problem, self.repeats, self._typical_share
            plain = noise_of(self(points).total)
            filter = self.problem.filter.replace(proposal=name)
            self.use(dataclasses.replace(self.problem, filter=filter), self.repeats)
            try:
                guided = noise_of(self.evaluate(points).total) / self.temper
            except (ValueError, TypeError, NotImplementedError):
                # The model is not of the form that this proposal needs.
                guided = math.nan
            else:
                self._untried.clear()
            if guided**2 * price < plain**2:
                return min((plain / guided) ** 2, _MOST_GROWTH**2)
            self.use(*before[:2])
            self._typical_share = before[2]
            if not self._untried:
                break
        return 1.0


def unwatched(root: Seed, target: Target, budget: float = math.inf, is_free: bool = False) -> FilterObjective:
    """An objective for a short job, with no progress bar."""
    return FilterObjective(root, target, progress_bar(None, "", "", False), math.inf, budget, is_free)


def _work_of(target: Target) -> np.ndarray:
    """The steps of one particle, for each member. An approximate filter's state is charged by its size."""
    problem = target.problem
    steps = (
        np.sum(problem.panel.timeline.num_steps, axis=1) if problem.panel else np.array([problem.num_steps])
    )
    size = (
        sum(leaf[0].size for leaf in jax.tree.leaves(problem.values)) if is_approximate(problem.filter) else 1
    )
    return np.maximum(steps, 1.0) * size


def _averaged(totals: np.ndarray, is_sum: bool) -> np.ndarray:
    """The log of the mean likelihood over the last axis.

    It is low by half its variance, which would add up over a sum's members. There a jackknife takes that out.
    """
    count = totals.shape[-1]
    plain = special.logsumexp(totals, axis=-1) - math.log(count)
    if count == 1 or not is_sum:
        return plain
    others = np.where(np.eye(count, dtype=bool), -np.inf, totals[..., None, :])
    without_each = special.logsumexp(others, axis=-1).mean(axis=-1) - math.log(count - 1)
    return plain + (count - 1) * np.where(np.isfinite(without_each), plain - without_each, 0)


def _first_particles(device: Hardware, problem: Problem, params: PyTree) -> int:
    """The size of the filters that a search starts with. An accelerator's are larger, if they fit."""
    usual = device.small_filter
    return max(int(usual * min(filters_in_memory(problem.resized(usual), params), 1)), CPU.small_filter)


def _batching(device: Hardware, problem: Problem, params: PyTree) -> tuple[int, int]:
    """The filters of one call on each device, and how many calls run at once."""
    if not device.is_wide:
        # On a CPU, vmap makes these filters no faster, and slower to compile.
        return 1, count_workers(problem, params)
    filling = max(device.fill // max(problem.settings.num_particles, device.small_filter), 1)
    return min(filling, filters_at_once(problem, params)), 1


def _may_propose(problem: Problem) -> bool:
    return problem.timeline is not None and not chosen(problem.filter, METHODS)


@tuned_jit()
def _filters(root: Seed, problem: Problem, params: PyTree, numbers: Array, varied: PyTree) -> PyTree:
    """Each filter's log-likelihood, its terms, and the geometric mean of its effective share."""

    def one(number: Array, own: PyTree) -> tuple[Array, Array, Array]:
        seed = seed_for(root, Purpose.LEARN, number)
        filter, at = at_point(problem, params, own)
        last, (terms, sizes) = filter.run(seed, at, lambda _, __, info: info[:2])
        share = jnp.exp(jnp.log(jnp.maximum(sizes, 1)).mean()) / problem.settings.num_particles
        return last.log_likelihood.value, terms, share

    return map_batch(one, *problem.typical(params.params if problem.panel else params), numbers, varied)
