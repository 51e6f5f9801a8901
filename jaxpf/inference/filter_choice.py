"""The one chooser of a filter and its number of particles, for surfaces, fits, profiles and posteriors.

A filter is worth its variance times its time. Variances are measured by trial runs, and times come from the
model in `jaxpf.filters.costs`. A trial costs a compilation and perhaps some learning, so it is made only if
the work ahead, with the best filter so far, is several times that.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree
from jaxpf.engine.hardware import hardware
from jaxpf.filters.batches import lanes, map_batch, run_batches
from jaxpf.filters.costs import dimensions_of, effort_of, may_gain, with_quasi_random
from jaxpf.filters.guide_learning import ROUNDS, judged_variances, learn_guide
from jaxpf.filters.iterated_auxiliary import flat_twisting, learn_twisting
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.options import METHODS, chosen
from jaxpf.filters.problem import Problem, check_problem, filters_in_memory
from jaxpf.tracing.keys import Purpose, Seed, child_seed, seed_for

# So many log-likelihoods of a filter, with axes (parameters, run, unit).
Runner: TypeAlias = Callable[[Problem, int], np.ndarray]

MIN_PARTICLES = 32
# The compilations that each trial takes, in the order in which they are made. Quasi-random draws go with any.
_TRIALS = {"quasi-random": 1, "Laplace": 1.5, "look-ahead": 2, "twisted": 4, "quasi-random again": 1}
_PAYBACK = 2.0
_MIN_RUNS, _MAX_RUNS = 12, 96
# In small filters.
_LARGEST_TRIAL = 4
# A count is not extrapolated by more than the first, nor tried beyond the second.
_MAX_GROWTH, _MAX_COUNT = 32, 2**22
# A quasi-random filter's variance falls as a power of the particles between 1 and 2. With this one,
# repeated measurements close in on the right number whichever it is.
_QUASI_RANDOM_POWER = 1.5


class Demand(NamedTuple):
    """The work that a filter is wanted for."""

    evaluations: float
    variance: float
    """That of one log-likelihood, below which precision is of little use."""
    keeps_count: bool = False
    """Whether the number of particles is given. Otherwise it is what gives that variance."""
    together: int = 1
    """How many filters run as one batch, and share a step's fixed cost."""
    ceiling: float = math.inf
    """The variance above which no saving of time makes up for more noise, as when a chain would stick."""


class Contender(NamedTuple):
    """A filter, and its variance."""

    problem: Problem
    variance: float
    power: float = 1.0
    """That of the number of particles by which the variance falls."""

    def count_for(self, variance: float) -> float:
        """The particles that would give a variance."""
        ratio = min(self.variance / variance, 1e6)
        return max(self.problem.settings.num_particles * ratio ** (1 / self.power), MIN_PARTICLES)


def growth_for(variance_ratio: float, is_quasi_random: bool) -> float:
    """The factor in particles that divides the log-likelihood's variance by this ratio."""
    return variance_ratio ** (1 / _QUASI_RANDOM_POWER if is_quasi_random else 1)


def choose_filter(root: Seed, problem: Problem, points: Sequence[PyTree], demand: Demand) -> Problem:
    """The filter that meets a demand soonest. It learns at the first of some parameters, and is tried at all.

    A count that it chooses is an extrapolation, which is good to a factor of about two.
    """
    chooser, count = Chooser(root, problem, not demand.keeps_count), problem.settings.num_particles
    if demand.keeps_count and not chooser.has_trials(problem, points[0], demand):
        return problem
    best = chooser.best(problem, points[0], demand, functools.partial(_run_at, root, points))
    if demand.keeps_count:
        return best.problem.resized(count)
    if best.variance == math.inf:
        raise ValueError(
            f"Some trial filters of {count:,} particles had no finite log-likelihood, so their number "
            f"cannot be chosen. pf.particle_filter says why; or give {option('num_particles')}."
        )
    most = _MAX_GROWTH * count
    if (wanted := math.ceil(best.count_for(demand.variance))) <= most:
        return best.problem.resized(wanted)
    if (
        filters_in_memory(*best.problem.resized(_MAX_GROWTH * most).typical(points[0])) < 1
        or most > _MAX_COUNT
    ):
        raise ValueError(
            f"The log-likelihood's variance is {best.variance:.3g} with {count:,} particles, and it would "
            f"take too many to reach {demand.variance:g}. Give {option('num_particles')} or other parameters."
        )
    return choose_filter(root, best.problem.resized(most), points, demand)


def scout(root: Seed, problem: Problem, points: Sequence[PyTree], demand: Demand) -> np.ndarray:
    """A rough log-likelihood at each of some parameters, from the program that the trials will run."""
    return _run_at(root, points, problem.resized(_trial_size(problem, demand)), 1).sum(axis=(1, 2))


def _run_at(root: Seed, points: Sequence[PyTree], problem: Problem, runs: int) -> np.ndarray:
    one, params = problem.typical(points[0])
    size, workers = lanes(one, params, _MAX_RUNS)

    def at(number: int, params: PyTree) -> np.ndarray:
        fixed = seed_for(root, Purpose.CHOOSE, number), problem, params
        return run_batches(replicates, fixed, np.arange(runs), size, workers)

    return np.array(list(itertools.starmap(at, enumerate(points))), float).reshape(len(points), runs, -1)


def _trial_size(problem: Problem, demand: Demand) -> int:
    largest = _LARGEST_TRIAL * hardware(problem.batch_shards).small_filter if demand.keeps_count else math.inf
    return int(min(problem.settings.num_particles, largest))


def may_choose(problem: Problem, is_free: bool) -> bool:
    """Whether the caller left the proposal and the look-ahead open, by leaving the count or the draws so."""
    is_open = is_free or problem.filter.quasi_random == "auto"
    return is_open and problem.timeline is not None and not chosen(problem.filter, METHODS)


class Chooser:
    """The trials of one job, each of which is made once."""

    def __init__(self, root: Seed, problem: Problem, is_free: bool) -> None:
        self.may_learn = may_choose(problem, is_free)
        self._untried = [name for name in _TRIALS if self.may_learn or name == "quasi-random"]
        self._seeds = (seed_for(root, Purpose.CHOOSE, 2**31 + number) for number in itertools.count())

    def has_trials(self, problem: Problem, params: PyTree, demand: Demand, count: float = 0) -> bool:
        """Whether any trial is worth making, if this filter would need so many particles."""
        return any(self._pays(name, problem, params, demand, count) for name in self._untried)

    def best(
        self, problem: Problem, params: PyTree, demand: Demand, run: Runner, count: float = 0
    ) -> Contender:
        """The best of a filter, which would need about so many particles, and of those worth a trial."""
        given, device = problem.settings.num_particles, hardware(problem.batch_shards)
        size = _trial_size(problem, demand)
        affordable = max(
            device.compilation / 4, demand.evaluations * (count or given) * problem.num_steps / 100
        )
        runs = int(np.clip(affordable / (size * problem.num_steps), _MIN_RUNS, _MAX_RUNS))

        def count_of(trial: Contender) -> float:
            return given if demand.keeps_count else trial.count_for(demand.variance)

        def variance_of(trial: Contender) -> float:
            return trial.variance * (size / count_of(trial)) ** trial.power

        def loss(trial: Contender) -> float:
            effort = effort_of(trial.problem, params, count_of(trial), demand.together)
            return effort * (variance_of(trial) + demand.variance)

        values = run(problem := problem if size == given else problem.resized(size), runs)
        power = _QUASI_RANDOM_POWER if problem.settings.quasi_random else 1
        best = Contender(problem, _variances(values)[0], power)
        for name in list(self._untried):
            if not self._pays(name, best.problem, params, demand, count_of(best)):
                continue
            self._untried.remove(name)
            if (other := self._changed(name, best.problem, params)) is None:
                continue
            known, variance = _variances(values, others := run(other, runs))
            best = best._replace(variance=known)
            trial = Contender(other, variance, best.power if other.settings.quasi_random else 1)
            if other.settings.quasi_random != best.problem.settings.quasi_random:
                best, trial = _with_powers(best, trial)
            is_too_noisy = variance_of(trial) > max(variance_of(best), demand.ceiling)
            if loss(trial) < loss(best) and variance < math.inf and not is_too_noisy:
                best, values = trial, others
        return best

    def relearnt(self, problem: Problem, params: PyTree) -> Problem:
        """The same filter, with what was learnt for it learnt again at other parameters."""
        if isinstance(guide := problem.filter.lookahead, Guide):
            guide = learn_guide(next(self._seeds), problem, params, guide.num_stages)
            return problem.with_options(lookahead=guide)
        return problem.with_options(proposal=learn_twisting(next(self._seeds), problem, params))

    def _pays(self, name: str, problem: Problem, params: PyTree, demand: Demand, count: float) -> bool:
        if name.startswith("quasi-random") and not may_gain(problem, dimensions_of(problem, params)):
            return False
        if name == "quasi-random again" and not chosen(problem.filter, METHODS):
            return False
        # Learning, with its regressions, takes about as long again as its pilots.
        runs = _MIN_RUNS + 2 * (ROUNDS + 1) * (name in ("look-ahead", "twisted"))
        trial = _TRIALS[name] + runs * effort_of(problem, params, _trial_size(problem, demand))
        each = effort_of(problem, params, count or problem.settings.num_particles, demand.together)
        if demand.evaluations * each <= _PAYBACK * trial:
            return False
        return name not in ("Laplace", "twisted") or _gaussian_proposal(problem, params, name) is not None

    def _changed(self, name: str, problem: Problem, params: PyTree) -> Problem | None:
        """The filter of a trial; None if there is no room to learn it."""
        if name.startswith("quasi-random"):
            return problem.as_asked if problem.settings.quasi_random else with_quasi_random(problem)
        plain = problem.with_options(proposal=None, lookahead=None)
        if name == "look-ahead":
            with contextlib.suppress(MemoryError):
                return plain.with_options(lookahead=learn_guide(next(self._seeds), plain, params))
            return None
        if name == "twisted":
            return plain.with_options(proposal=learn_twisting(next(self._seeds), plain, params))
        return plain.with_options(proposal=_gaussian_proposal(plain, params, name))


def _gaussian_proposal(problem: Problem, params: PyTree, name: str) -> PyTree:
    """A proposal of this kind that the model's trace allows, or None."""
    if name == "twisted" and problem.panel:
        return None
    plain = problem.plain.silenced()
    for proposal in [flat_twisting(plain, params)] if name == "twisted" else ["optimal", "linearised"]:
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            check_problem(plain.with_options(proposal=proposal), params, moves=True)
            return proposal
    return None


def _variances(*values: np.ndarray) -> np.ndarray:
    """For each filter, the sum over a panel's units, and the geometric mean over the parameters."""
    by_unit = [[judged_variances(*runs) for runs in point] for point in np.transpose(values, (1, 3, 0, 2))]
    rounding = np.spacing(np.float32(np.nan_to_num(values[0], neginf=0).mean())) ** 2
    return np.exp(np.log(np.sum(by_unit, axis=1) + float(rounding) + 1e-30).mean(axis=0))


def _with_powers(*pair: Contender) -> list[Contender]:
    """Two filters that differ in their draws. The quasi-random one's gain is a power of the particles."""
    plain, even = sorted(pair, key=lambda trial: trial.problem.settings.quasi_random)
    gain = plain.variance / even.variance if even.variance < math.inf else 1
    power = 1 + float(np.clip(math.log(gain, even.problem.settings.num_particles), 0, 1))
    return [trial._replace(power=power if trial is even else 1) for trial in pair]


@tuned_jit()
def replicates(seed: Seed, problem: Problem, params: PyTree, numbers: Array) -> Array:
    """The log-likelihoods of independent filters, with a last axis for a panel's units."""
    return map_batch(lambda own: problem.evaluate(own, params)[0], problem, params, child_seed(seed, numbers))
