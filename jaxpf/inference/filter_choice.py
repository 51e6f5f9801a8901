"""Choosing the filter and its particles during a search: cheap at first, and more precise when it asks.

Noise can be cut by averaging filters, by more particles, by quasi-random draws or by a proposal.
All but the first cost a compilation, so they are taken only when the work ahead outweighs one.
"""

import copy
import dataclasses
import math
from typing import Self

import numpy as np
from tqdm import tqdm

from jaxpf.engine.hardware import CPU
from jaxpf.filters.options import METHODS, chosen
from jaxpf.filters.problem import bytes_needed, filters_in_memory
from jaxpf.filters.quasi_choice import settled
from jaxpf.inference.filter_likelihood import FilterLikelihood
from jaxpf.inference.particle_count import growth_for
from jaxpf.inference.target import ParameterSpace, Target
from jaxpf.tracing.keys import Seed

# The typical effective share of particles below which each proposal is tried, and its cost in plain steps.
AUTOMATIC_PROPOSALS = {"optimal": (0.5, 1.5), "linearised": (0.15, 6.0)}
# The most by which the particles or the repeats grow at once. The repeats end at its square.
_MAX_GROWTH = 16
# A few repeats may spare a compilation. Many are slower than one filter of as many particles.
_MAX_SPARING_REPEATS = 12
# Above this noise, a mean of likelihoods is ruled by its largest term, and gains little.
_MAX_AVERAGED_NOISE = 0.7
# A unit's variance times the root of their number: about four times the bias, in standard errors.
_MAX_BIAS = 0.3
_MEMORY_SHARE = 0.25
_TRIAL_RUNS = 24


class AdaptiveLikelihood(FilterLikelihood):
    """A filter that is made more precise on request. ``is_free`` lets it choose particles and a proposal."""

    def __init__(
        self,
        root: Seed,
        target: Target,
        is_free: bool = False,
        budget: float = math.inf,
        max_iterations: float = math.inf,
        bar: tqdm | None = None,
    ) -> None:
        super().__init__(root, target, budget, max_iterations, bar)
        self.is_free = is_free
        self._given_particles = target.num_particles
        may_propose = (
            is_free and self.problem.timeline is not None and not chosen(self.problem.filter, METHODS)
        )
        self._untried = [*AUTOMATIC_PROPOSALS] * may_propose + ["pilot"] * (
            self.problem.filter.quasi_random == "auto"
        )

    def start_cheaply(self) -> None:
        """Use few particles for now, unless the caller's are few enough to spare a compilation."""
        usual = self.hardware.small_filter
        room = filters_in_memory(self.problem.resized(usual), self.space.params)
        count = max(int(usual * min(room, 1)), CPU.small_filter)
        # What an approximate filter estimates changes with the number of particles.
        if self.is_unbiased and (self.is_free or self._given_particles > 4 * count):
            self.use(self.problem.resized(count))

    def use_given_particles(self) -> bool:
        """Go back to the caller's number of particles. False if there is none, or it is in use."""
        if changed := not self.is_free and self.num_particles != self._given_particles:
            self.use(self.problem.resized(self._given_particles))
        return changed

    def detached(self, num_particles: int | None = None) -> Self:
        """A copy with the same account, whose changes of filter stay its own and which makes no trial."""
        other = copy.copy(self)
        other.current, other._untried = copy.copy(self.current), []
        if num_particles:
            other.use(self.problem.resized(num_particles))
        return other

    def part(self, space: ParameterSpace, units: np.ndarray, origin: np.ndarray, moves: np.ndarray) -> Self:
        """The sum of some units of a panel. What one unit needs is no guide for the others."""
        part = super().part(space, units, origin, moves)
        return part.detached() if len(units) == 1 < len(self.units) else part

    def noise_at(self, point: np.ndarray) -> float:
        """The standard deviation at a point. If the units' biases would add up, repeats remove them."""
        noise = super().noise_at(point)
        is_sum = self.is_unbiased and len(self.units) > 1
        if is_sum and self.repeats == 1 and _MAX_BIAS < noise**2 / self.max_temper < math.inf:
            self.repeats = 2
            return noise / math.sqrt(2)
        return noise

    def reduce_noise(self, point: np.ndarray, aim: float, runs: int) -> float:
        """Sharpen until so many runs show at most this standard deviation, if that can be. Gives the last."""
        while (noise := self.noise_of(self(np.tile(point, (runs, 1))).total)) > aim:
            if not self.sharpen(point, noise, 2 * (noise / aim) ** 2, _MAX_GROWTH**2):
                break
        return noise

    def sharpen(self, point: np.ndarray, noise: float, factor: float, ahead: int) -> bool:
        """Take whichever way of cutting the noise costs least."""
        if self.is_rough and noise < math.inf:
            return False
        if self.use_given_particles():
            return True
        factor = min(factor, _MAX_GROWTH**2)
        is_short = ahead * self.cost * factor < self.account.work_unit * self.share
        can_average = noise < _MAX_AVERAGED_NOISE and self.repeats * factor <= _MAX_SPARING_REPEATS
        if self.is_free and not (is_short and can_average):
            gain = self._try_proposals(point)
            noise /= math.sqrt(gain)
            if gain > 1 and (factor <= gain or noise < _MAX_AVERAGED_NOISE):
                return True
            if self._grow(point, self.repeats * factor / gain, ahead):
                return True
        # Averaging many noisy filters would only put off asking for more particles.
        before, most = self.repeats, _MAX_GROWTH ** (2 if noise < _MAX_AVERAGED_NOISE else 1)
        self.repeats = max(min(math.ceil(before * min(factor, _MAX_GROWTH)), most), before)
        return self.repeats > before

    def _grow(self, point: np.ndarray, factor: float, ahead: int) -> bool:
        """Multiply the particles by a power of two, within the memory and the budget."""
        count, was_quasi_random = self.num_particles, self.problem.settings.quasi_random
        room = _MEMORY_SHARE * self.hardware.memory / bytes_needed(self.problem, self.space.params)
        if room < 2:
            return False
        self.afford(2 * ahead / self.repeats)
        work = ahead * self.cost / self.repeats
        most = min(_MAX_GROWTH, room, (self.account.budget - self.account.spent) / work)
        growth = 2 ** int(np.clip(round(math.log2(growth_for(factor, was_quasi_random))), 1, math.log2(most)))
        problem = self.problem.resized(count * growth)
        if "pilot" in self._untried and work * growth > 4 * self.account.work_unit * self.share:
            self._untried.remove("pilot")
            problem = settled(problem.as_asked, self.space.at(point))
            if problem.settings.quasi_random and not was_quasi_random:
                problem = problem.resized(count * max(growth // 4, 1))
        self.use(problem)
        return True

    def _try_proposals(self, point: np.ndarray) -> float:
        """Take a proposal if a trial shows that it pays. Gives the fall in variance."""
        points = np.tile(point, (_TRIAL_RUNS, 1))
        for name, (min_share, price) in AUTOMATIC_PROPOSALS.items():
            if self.is_rough or name not in self._untried or self.current.typical_share >= min_share:
                continue
            self._untried.remove(name)
            trial = self.detached()
            trial.use(
                dataclasses.replace(self.problem, filter=self.problem.filter.replace(proposal=name)),
                self.repeats,
            )
            try:
                guided = self.noise_of(trial(points).total)
            except (ValueError, TypeError, NotImplementedError):
                # The model is not of the form that this proposal needs.
                continue
            self._untried[:] = [other for other in self._untried if other not in AUTOMATIC_PROPOSALS]
            if guided**2 * price < (plain := self.noise_of(self(points).total)) ** 2:
                self.use(trial.problem, self.repeats)
                return min((plain / guided) ** 2, _MAX_GROWTH**2)
        return 1.0
