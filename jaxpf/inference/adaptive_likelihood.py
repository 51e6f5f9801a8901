"""The filter of a search: cheap at first, and more precise when it asks.

Noise can be cut by averaging filters, by more particles, or by a better filter from the chooser.
All but the first cost a compilation, so they are taken only when the work ahead outweighs one.
"""

import copy
import math
from typing import Self

import numpy as np
from tqdm import tqdm

from jaxpf.base.records import PyTree
from jaxpf.engine.hardware import CPU
from jaxpf.filters.guide_learning import ROUNDS
from jaxpf.filters.options import learnt
from jaxpf.filters.problem import Problem, bytes_needed, filters_in_memory
from jaxpf.inference.filter_choice import Chooser, Contender, Demand, growth_for
from jaxpf.inference.filter_likelihood import FilterLikelihood
from jaxpf.inference.target import ParameterSpace, Target
from jaxpf.optimize.settings import SETTINGS
from jaxpf.tracing.keys import Seed

# The most by which the particles or the repeats grow at once. The repeats end at its square.
_MAX_GROWTH = 16
# A few repeats may spare a compilation. Many are slower than one filter of as many particles.
_MAX_SPARING_REPEATS = 12
# Above this noise, a mean of likelihoods is ruled by its largest term, and gains little.
_MAX_AVERAGED_NOISE = 0.7
# A unit's variance times the root of their number: about four times the bias, in standard errors.
_MAX_BIAS = 0.3
_MEMORY_SHARE = 0.25
# In pilot filters, the work after which a guide or a twisting is learnt again: if the log-likelihood has
# changed since, and if it has not.
_RELEARNING = (60, 1000)
_MAX_NOISE = 8.0


class AdaptiveLikelihood(FilterLikelihood):
    """A filter that is made more precise on request. ``is_free`` lets it choose the count and the kind."""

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
        self._chooser: Chooser | None = Chooser(root, self.problem, is_free)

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
        other.current, other._chooser = copy.copy(self.current), None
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
        # More particles may cure a likelihood of zero, but only make a NaN likelier.
        if (
            noise == math.inf
            and np.isnan(self.evaluate(np.tile(point, (SETTINGS.replicates, 1))).total).any()
        ):
            return False
        factor = min(factor, _MAX_GROWTH**2)
        is_short = ahead * self.effort * factor < self.share
        can_average = noise < _MAX_AVERAGED_NOISE and self.repeats * factor <= _MAX_SPARING_REPEATS
        if self.is_free and not (is_short and can_average):
            before, aim = self.problem, min(noise * self.temper, _MAX_NOISE) ** 2 / factor
            if (
                trial := self.try_filters(point, Demand(2 * ahead, aim), factor)
            ) and trial.problem is not before:
                self.use(trial.problem)
                noise, factor = trial.variance**0.5 / self.temper, trial.variance / aim
                if factor < 2:
                    return True
            if self._grow(self.repeats * factor, ahead):
                return True
        # Averaging many noisy filters would only put off asking for more particles.
        repeats, most = self.repeats, _MAX_GROWTH ** (2 if noise < _MAX_AVERAGED_NOISE else 1)
        self.repeats = max(min(math.ceil(repeats * min(factor, _MAX_GROWTH)), most), repeats)
        return self.repeats > repeats

    def try_filters(self, point: np.ndarray, demand: Demand, factor: float = 1) -> Contender | None:
        """The chooser's best filter at a point, if trials pay beside so many times the present work."""
        params, count = self._params_at(point), self.num_particles * self.repeats * factor
        if self.is_rough or not (
            self._chooser and self._chooser.has_trials(self.problem, params, demand, count)
        ):
            return None

        def run(problem: Problem, runs: int) -> np.ndarray:
            trial = self.detached()
            trial.use(problem)
            return trial(np.tile(point, (runs, 1))).parts[None]

        self.current.learnt_at, self.current.learnt_level = self.account.spent, math.nan
        return self._chooser.best(self.problem, params, demand, run, count)

    def record(self, point: np.ndarray, value: float) -> None:
        """Count an iteration. A filter that has learnt from the data learns again here, now and then."""
        super().record(point, value)
        pilot, current = self.hardware.small_filter * self.problem.num_steps, self.current
        if value == -math.inf:
            return
        has_moved = abs(value * self.temper - current.learnt_level) > 1.5
        if self.account.spent - current.learnt_at > _RELEARNING[not has_moved] * pilot:
            self.relearn(point)
        if math.isnan(current.learnt_level):
            current.learnt_level = value * self.temper

    def relearn(self, point: np.ndarray) -> None:
        """Learn the filter's guide or twisting again, if it has one."""
        if self._chooser and self._chooser.may_learn and learnt(self.problem.filter):
            self.use(self._chooser.relearnt(self.problem, self._params_at(point)), self.repeats)
            self.account.spent += ROUNDS * self.hardware.small_filter * self.problem.num_steps
            self.current.learnt_at, self.current.learnt_level = self.account.spent, math.nan

    def _params_at(self, point: np.ndarray) -> PyTree:
        return self._whole.at((self.view.whole(point[None])[0] if self.view else point).astype(self.dtype))

    def _grow(self, factor: float, ahead: int) -> bool:
        """Multiply the particles by a power of two, within the memory and the budget."""
        room = _MEMORY_SHARE * self.hardware.memory / bytes_needed(self.problem, self._whole.params)
        if room < 2:
            return False
        self.afford(2 * ahead / self.repeats)
        work = ahead * self.cost / self.repeats
        most = min(_MAX_GROWTH, room, (self.account.budget - self.account.spent) / work)
        wanted = growth_for(factor, self.problem.settings.quasi_random)
        self.use(
            self.problem.resized(
                self.num_particles * 2 ** int(np.clip(round(math.log2(wanted)), 1, math.log2(most)))
            )
        )
        return True
