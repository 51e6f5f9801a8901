"""The particle filter as an objective: cheap at first, and more precise when the search asks.

Noise can be cut by averaging filters, by more particles, by quasi-random draws or by a proposal.
All but the first cost a compilation, so they are taken only when the work ahead outweighs one.
Work is counted in particle-steps and never in seconds, so that a key always gives the same result.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from tqdm.auto import tqdm

from jaxpf.base.names import named, updated
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, rows, structure
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.filters.memory import bytes_needed
from jaxpf.filters.options import METHODS, chosen
from jaxpf.filters.problem import Problem
from jaxpf.filters.quasi_choice import settled
from jaxpf.inference.batches import batch_rows, count_workers, in_threads, map_members, most_at_once
from jaxpf.inference.hosts import least_device_bytes
from jaxpf.inference.search.objective import Objective, Values, in_chunks, noise_of
from jaxpf.inference.target import Target
from jaxpf.tracing.platforms import is_cpu

FIRST_PARTICLES = 512
_MOST_CLIMBING_PARTICLES = 2048
# About as many particle-steps as can be taken while a filter compiles.
COMPILATION = 1e8
# A step has a fixed cost, of about so many particles.
_LEAST_CHARGED = 256
_ACCELERATOR_BATCH = 64
_MOST_GROWTH = 16
_MOST_REPEATS = 256
_MOST_SPARING_REPEATS = 12
_MEMORY_SHARE = 0.25
# Above this noise, a mean of likelihoods is ruled by its largest term, and gains little.
_MOST_AVERAGED_NOISE = 0.7
# A quasi-random filter's variance falls as a power of the particles between 1 and 2.
_QUASI_RANDOM_POWER = 1.5
_TRIAL_RUNS = 24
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
        super().__init__(target, bar, max_iterations, budget)
        self.is_free = is_free
        self.held: tuple[str, ...] = ()
        self._root = root
        self._runs = 0
        self._typical_share = 1.0
        self._untried = dict(AUTOMATIC_PROPOSALS) if is_free and _may_propose(target.problem) else {}
        self._may_pilot = target.problem.filter.quasi_random == "auto"
        self._given_particles = target.num_particles
        self.workers = 1
        self.use(target.problem)

    def start_cheaply(self) -> None:
        """Use a small swarm for now, unless the caller's is small enough to spare a compilation."""
        if self.is_free or self._given_particles > _MOST_CLIMBING_PARTICLES:
            self.use(self.problem.resized(FIRST_PARTICLES))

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

    @property
    def target(self) -> Target:
        """The free parameters, with the filter as it now stands."""
        return Target(self.problem, self.space.params, self.space.transform)

    @property
    def cost(self) -> float:
        """The particle-steps of one value."""
        return (
            self.repeats * self.problem.num_steps * max(self.problem.settings.num_particles, _LEAST_CHARGED)
        )

    def evaluate(self, points: np.ndarray) -> Values:
        """The log of the mean likelihood of `repeats` filters at each point."""
        self.spent += len(points) * self.cost
        entries = named(self.space.params)
        held = {
            name: jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(points), 0), entries[name])
            for name in self.held
        }
        varied = held | (in_chunks(self.space.free_values, points) if points.size else {})
        totals, terms, shares = self._run(rows(varied, np.repeat(np.arange(len(points)), self.repeats)))
        self._typical_share = float(np.median(np.nan_to_num(shares)))
        totals = totals.reshape(len(points), self.repeats)
        with np.errstate(invalid="ignore"):
            total = special.logsumexp(totals, axis=1) - math.log(self.repeats)
            return Values(total, terms.reshape(*totals.shape, -1).mean(axis=1))

    def _run(self, varied: PyTree) -> PyTree:
        count = len(jax.tree.leaves(varied)[0])
        numbers = self._runs + np.arange(count, dtype=np.uint32)
        self._runs += count
        if not self._programs:
            self._size, self.workers = _batching(self.problem, self.space.params)
            self._on_device = jax.device_put((self._root, self.problem))
        fixed = *self._on_device, jax.device_put(self.space.params)
        batches = [rows((numbers, varied), members) for members in batch_rows(count, self._size)]
        if (layout := structure(varied)) not in self._programs:
            self._programs[layout] = _filters.lower(*fixed, *batches[0]).compile()
        program = self._programs[layout]
        results = in_threads(lambda batch: jax.device_get(program(*fixed, *batch)), batches, self.workers)
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *results)

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        """Take whichever way of cutting the noise costs least."""
        if self.use_given_particles():
            return True
        factor = min(factor, _MOST_GROWTH**2)
        is_short = ahead * self.cost * factor < COMPILATION and self.repeats * factor <= _MOST_SPARING_REPEATS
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
        room = _MEMORY_SHARE * least_device_bytes(self.problem.members)
        most = min(_MOST_GROWTH, room / bytes_needed(self.problem, self.space.params))
        if most < 2:
            return False
        self.afford(2 * ahead / self.repeats)
        most = min(most, (self.budget - self.spent) * self.repeats / (ahead * self.cost))
        growth = 2 ** int(np.clip(round(math.log2(factor) / power), 1, max(math.log2(most), 1)))
        problem = self.problem.resized(count * growth)
        if self._may_pilot and ahead * problem.num_steps * count * growth > 4 * COMPILATION:
            self._may_pilot = False
            problem = settled(problem.as_asked, self.space.at(point))
            if problem.settings.quasi_random and power == 1:
                problem = problem.resized(count * max(growth // 4, 1))
        self.use(problem)
        return True

    def guide(self, point: np.ndarray) -> float:
        """Take a proposal if a trial shows that it pays. Gives the fall in variance."""
        points = np.tile(point, (_TRIAL_RUNS, 1))
        for name, (least_share, price) in list(self._untried.items()):
            if self._typical_share >= least_share:
                continue
            del self._untried[name]
            before = self.problem, self.repeats, self._typical_share
            plain = noise_of(self(points).total)
            filter = self.problem.filter.replace(proposal=name)
            self.use(dataclasses.replace(self.problem, filter=filter), self.repeats)
            try:
                guided = noise_of(self.evaluate(points).total)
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


def _batching(problem: Problem, params: PyTree) -> tuple[int, int]:
    """The filters of one call, and how many calls run at once."""
    if not is_cpu():
        return min(_ACCELERATOR_BATCH, max(most_at_once(problem, params), 1)) * problem.members.count, 1
    # On a CPU, vmap makes these filters no faster, and slower to compile.
    return problem.members.count, count_workers(problem, params)


def _may_propose(problem: Problem) -> bool:
    return problem.timeline is not None and not chosen(problem.filter, METHODS)


@jax.jit
def _filters(root: Seed, problem: Problem, params: PyTree, numbers: Array, varied: PyTree) -> PyTree:
    """Each filter's log-likelihood, its terms, and the geometric mean of its effective share."""

    def one(number: Array, own: PyTree) -> tuple[Array, Array, Array]:
        seed = seed_for(root, Purpose.LEARN, number)
        last, (terms, sizes) = problem.run(seed, updated(params, own), lambda _, __, info: info[:2])
        share = jnp.exp(jnp.log(jnp.maximum(sizes, 1)).mean()) / problem.settings.num_particles
        return last.log_likelihood.value, terms, share

    return map_members(one, problem, params, numbers, varied)
