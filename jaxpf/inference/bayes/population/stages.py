"""The stages of `pf.posterior`, as steps from one state to the next.

The population is tempered from the prior, through the prior times powers of the likelihood. A round resamples
a few starts and keeps every state of their chains, as waste-free SMC does (Dau and Chopin 2022). All of that
only shapes the proposal. The answer comes from new draws of the frozen proposal, by their weights or else by
Metropolis-Hastings, so it is exact in the limit whatever the tempering did.

A step's random numbers depend only on the key and its number, so a resumed run is one that never stopped.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.hardware import CPU, hardware
from jaxpf.filters.options import learnt
from jaxpf.inference.bayes.mixing import MAX_PARETO_K, effective_size, pareto_k
from jaxpf.inference.bayes.population import noise
from jaxpf.inference.bayes.population.evaluation import Evaluator, Points, distances, joined, merged
from jaxpf.inference.bayes.population.mixture import count_parameters
from jaxpf.inference.bayes.population.proposal import FittedProposal, units_of
from jaxpf.inference.bayes.population.weights import kish_size, resampled
from jaxpf.inference.bayes.prior import draw_from_laws
from jaxpf.inference.bayes.set_up import AIMED_VARIANCE, ANCHORS, precise_filter, round_count
from jaxpf.inference.filter_choice import Chooser, Demand, growth_for
from jaxpf.tracing.keys import Purpose, Seed, seed_for

# The share of its effective size that a population keeps when the power is raised.
_KEPT_SHARE = 0.4
_MAX_MOVES = 100
_MAX_PRIOR_ROUNDS = 32
# The points that a proposal is fitted to, in a round and at the end.
_FITTED_POINTS = (1024, 4096)
# Both samplers do best if the log-likelihood has a variance a little under 1. Tempering bears more than the
# draws do, which take most of the filters.
_MAX_VARIANCES = (2.0, 1.5)
# In one round, the filter changes at most so often, and its particles grow by at most this factor each time.
_MAX_CHANGES, _MAX_GROWTH = 3, 8
_SITES = 8
# Importance sampling is tried with so many proposals. From so many draws on, one fails by its Pareto k, or by
# having only this share of the efficiency that the moves had.
_ATTEMPTS = 2
_JUDGED_FROM = 4096
_MIN_RELATIVE_EFFICIENCY = 0.2
_DRAWS_A_STEP = 512
# The chains that make the draws are fewer than a round's, since R-hat is satisfied sooner by long ones.
_FEWER_CHAINS = 8
_ITERATIONS_A_STEP = (32, 256)


class Phase(enum.IntEnum):
    """What a run does next."""

    START = 0
    TEMPERING = 1
    IMPORTANCE = 2
    CHAINS = 3


class RunState(NamedTuple):
    """All that a run has to remember.

    Attributes:
        population: Equally weighted points of the prior times the likelihood to the ``power``.
        draws: Independent draws of the frozen proposal.
        chains: With axes (iteration, chain).
        anchors, trial_particles, aim: What any filter was chosen from: points, a count and a variance. Any
            points after the first `ANCHORS` are the sites at which it was learnt again.
        num_particles: The filter's size, if that has been changed since.
        failures: The proposals with which importance sampling has failed.
        efficiency: The effective draws for each evaluation in the last round of moves.
    """

    population: Points
    draws: Points
    chains: Points
    anchors: np.ndarray
    trial_particles: int = 0
    aim: float = 1.0
    num_particles: int = 0
    stage: int = Phase.START
    steps: int = 0
    evaluations: int = 0
    failures: int = 0
    power: float = 0.0
    step_size: float = 1.0
    efficiency: float = 1.0


class Stages:
    """One run. ``demand`` is the work that its filter is chosen for; None if that is not its to choose."""

    def __init__(self, root: Seed, evaluator: Evaluator, demand: Demand | None) -> None:
        self.root, self.evaluator, self._demand = root, evaluator, demand
        # What a population is worth: an independent point for each chain, and each parameter of a component.
        self._worth = evaluator.size + count_parameters(units_of(evaluator.target.transform))
        self._frozen: FittedProposal | None = None
        self._is_precise = False

    def start(self) -> RunState:
        """The state before anything is drawn."""
        size, count = len(self.evaluator.target.transform.labels), self.evaluator.size // _FEWER_CHAINS
        draws, chains = (Points(np.zeros((*n, size)), *np.zeros((3, *n))) for n in [(0,), (0, count)])
        return _stored(RunState(draws, draws, chains, np.zeros((ANCHORS, size))))

    def advance(self, state: RunState) -> RunState:
        """The state after one more step."""
        step = (self._from_prior, self._temper, self._draw, self._run_chains)[state.stage]
        return _stored(step(self.rng(int(state.steps) + 2), state)._replace(steps=state.steps + 1))

    def rng(self, number: int) -> Generator:
        """Random numbers: 0 is for the result, 1 for the frozen proposal, and the rest are the steps'."""
        return np.random.default_rng([*map(int, self.root[:2]), number])

    def use_filter(self, state: RunState, chooses: bool = True) -> None:
        """Take a state's filter. The choice is repeatable, so a checkpoint need not hold what it learnt."""
        target, local = self.evaluator.target, self.evaluator.local
        anchors, sites = np.split(state.anchors, [ANCHORS])
        if chooses and self._demand and state.trial_particles:
            first, demand = self.evaluator.prior.target, self._demand._replace(variance=float(state.aim))
            target, local = precise_filter(self.root, first, int(state.trial_particles), anchors, demand), ()
        if len(sites) and not local:
            chooser = Chooser(seed_for(self.root, Purpose.LEARN), target.problem, True)
            local = tuple(
                target.with_problem(chooser.relearnt(target.problem, target.at(at))) for at in sites
            )
        count = int(state.num_particles) or target.num_particles
        target, *resized = (each.with_problem(each.problem.resized(count)) for each in (target, *local))
        self.evaluator = dataclasses.replace(self.evaluator, target=target, sites=sites, local=tuple(resized))

    def hidden_variance(self, state: RunState) -> float:
        """The log-likelihood's variance where it might hide some of the posterior; 0 if known to be small."""
        if self._is_precise or self.evaluator.recursion:
            return 0
        draws = rows(state.draws, slice(_DRAWS_A_STEP))
        return noise.worst_variance(self.rng(int(state.steps) + 2), self.evaluator, draws)

    def _from_prior(self, rng: Generator, state: RunState) -> RunState:
        prior, count = self.evaluator.prior, 4 * int(self._worth)
        points = draw_from_laws(seed_for(self.root, Purpose.START, state.steps), prior, count)[0]
        population = joined([state.population, self.evaluator(rng, points, np.zeros(count))])
        found = np.isfinite(population.log_weights()).sum()
        is_last = found >= self._worth or state.steps + 1 == _MAX_PRIOR_ROUNDS
        if not found:
            prior.target.refuse_nan(self.root, points[0])
        if is_last and found <= points.shape[1]:
            raise ValueError(
                f"The likelihood was positive at only {found} of {len(population.points):,} draws of the "
                f"prior. Check the data, narrow the prior, or give a larger {option('num_particles')}."
            )
        stage = Phase.TEMPERING if is_last else Phase.START
        return state._replace(stage=stage, population=population, evaluations=state.evaluations + count)

    def _temper(self, rng: Generator, state: RunState) -> RunState:
        population = rows(state.population, np.isfinite(state.population.log_weights()))
        values, rise = population.log_likelihood.astype(float), 1 - float(state.power)
        while kish_size(rise * values) < _KEPT_SHARE * len(values):
            rise *= 0.8
        power = float(state.power) + rise
        points = population.points[resampled(rng, rise * values, _FITTED_POINTS[0])]
        proposal = FittedProposal(rng, self.evaluator, points, min(_KEPT_SHARE * self._worth, len(points)))
        starts = rows(population, resampled(rng, rise * values, self.evaluator.size))
        state, here = self._with_filter(rng, state._replace(power=power), starts)
        here = here._replace(log_proposal=proposal.log_density(here.points))
        # The last population has the frozen proposal to shape, and must do better if one has failed.
        wanted = self._worth * (2 * 3**state.failures if power == 1 else 1)
        visited: list[Points] = []
        worth = 0.0
        while worth < wanted and len(visited) < _MAX_MOVES:
            there, sizes = self._move(rng, proposal, here, state)
            jumps = np.mean(((there.points - here.points) / proposal.spread) ** 2, axis=1) / 2
            # The mean jump is one less the autocorrelation. The sizes that jumped further are tried more.
            rate = min(jumps.mean(), 1)
            worth += len(jumps) * rate / (2 - rate)
            size = np.exp(np.average(np.log(sizes), weights=jumps)) if rate else state.step_size / 2
            state = state._replace(step_size=min(size, 2), evaluations=state.evaluations + len(sizes))
            visited.append(here := there)
        stage, population = Phase.IMPORTANCE if power == 1 else Phase.TEMPERING, joined(visited)
        return state._replace(stage=stage, population=population, efficiency=worth / len(population.points))

    def _with_filter(self, rng: Generator, state: RunState, starts: Points) -> tuple[RunState, Points]:
        """Change the filter while this one is too noisy for the power, and give the starts its estimates."""
        is_drawing, self._is_precise = bool(state.stage == Phase.IMPORTANCE), False
        for change in range(_MAX_CHANGES if self._demand else 0):
            is_learnt = state.trial_particles and learnt(self.evaluator.target.problem.filter)
            if state.power == 1 and is_learnt and not self.evaluator.local:
                anchors = _stored(np.vstack([state.anchors, _far_apart(starts.points)]))
                self.use_filter(state := state._replace(anchors=anchors), chooses=False)
                starts = self._estimated_again(rng, starts)
            settings = self.evaluator.target.problem.settings
            variance = noise.noise_variance(rng, self.evaluator, starts.points, state.power)
            state = state._replace(evaluations=state.evaluations + 2 * noise.NOISE_POINTS)
            # A quasi-random filter's variance falls faster than its time grows, so half as much is best.
            variance *= 2 if is_drawing and settings.quasi_random else 1
            if variance <= _MAX_VARIANCES[is_drawing] / (1 + state.failures):
                self._is_precise = is_drawing
                break
            # It is to last while the power triples, since each change costs a compilation.
            aim = max(1 / (3 * state.power) ** 2, 1) * AIMED_VARIANCE
            growth = growth_for(variance / state.power**2 / aim, settings.quasi_random)
            # If a small filter will do, a better one would save less than its trials cost.
            if chooses := not (change or is_drawing) and growth * settings.num_particles > CPU.small_filter:
                # The better half of the population is nearest to where the run is going.
                order = np.argsort(-(starts.log_prior + starts.log_likelihood))
                anchors = starts.points[order[np.arange(ANCHORS) * len(order) // (2 * ANCHORS)]]
                state = state._replace(
                    anchors=anchors, trial_particles=settings.num_particles, aim=_stored(aim)
                )
            count = 0 if chooses else round_count(min(growth, _MAX_GROWTH) * settings.num_particles)
            self.use_filter(state := state._replace(num_particles=count), chooses)
            starts = self._estimated_again(rng, starts)
        return state, starts

    def _estimated_again(self, rng: Generator, starts: Points) -> Points:
        fresh = self.evaluator(rng, starts.points, starts.log_proposal)
        return merged(np.isfinite(fresh.log_likelihood), fresh, starts)

    def _move(self, rng: Generator, proposal: FittedProposal, here: Points, state: RunState) -> PyTree:
        """One pseudo-marginal step of each chain, and the sizes that were tried."""
        sizes = state.step_size * rng.lognormal(0, 0.7, len(here.points))
        there = proposal.moved(rng, self.evaluator, here.points, np.minimum(sizes, 1))
        threshold = here.log_weights(state.power) - rng.exponential(size=len(sizes))
        return merged(there.log_weights(state.power) > threshold, there, here), sizes

    def _frozen_proposal(self, state: RunState) -> FittedProposal:
        if self._frozen is None:
            rng, points = self.rng(1), state.population.points
            fitted = rng.permutation(points)[: _FITTED_POINTS[1]]
            worth = float(np.clip(state.efficiency * len(points), 1, len(fitted)))
            self._frozen = FittedProposal(rng, self.evaluator, fitted, worth)
        return self._frozen

    def _draw(self, rng: Generator, state: RunState) -> RunState:
        count = max(_DRAWS_A_STEP, self.evaluator.size)
        anywhere = np.tile(state.population.points[0], (count, 1))
        proposal, evaluator = self._frozen_proposal(state), self.evaluator
        new = proposal.moved(rng, evaluator, anywhere, np.ones(count))
        if self._demand and not len(state.draws.points):
            state = state._replace(evaluations=state.evaluations + count)
            state = self._with_filter(rng, state, noise.possibly_heaviest(rng, evaluator, new))[0]
        if self.evaluator is not evaluator:
            new = proposal.moved(rng, self.evaluator, anywhere, np.ones(count))
            state = state._replace(evaluations=state.evaluations + count)
        state = state._replace(draws=joined([state.draws, new]), evaluations=state.evaluations + count)
        weights = state.draws.log_weights()
        if len(weights) < _JUDGED_FROM or self._weights_serve(state, weights):
            return state
        if (failures := state.failures + 1) == _ATTEMPTS:
            return state._replace(stage=Phase.CHAINS, failures=failures)
        # The heavy draws show what the proposal missed, so they join the population for what they are worth.
        self._frozen, extra = None, int(kish_size(weights) / max(state.efficiency, 1 / _MAX_MOVES))
        heavy = rows(state.draws, resampled(rng, weights, extra) if extra else slice(0))
        population, draws = joined([state.population, heavy]), rows(state.draws, slice(0))
        return state._replace(stage=Phase.TEMPERING, failures=failures, population=population, draws=draws)

    def _weights_serve(self, state: RunState, weights: np.ndarray) -> bool:
        """Whether they are reliable, and not much slower than the last round's chains were where slowest."""
        points = state.population.points
        chains = points.reshape(-1, self.evaluator.size, points.shape[1]).swapaxes(0, 1)
        efficiency = np.fmin(effective_size(chains).min() / len(points), state.efficiency)
        is_fast = kish_size(weights) > _MIN_RELATIVE_EFFICIENCY * efficiency * len(weights)
        return is_fast and pareto_k(weights) <= MAX_PARETO_K

    def _run_chains(self, rng: Generator, state: RunState) -> RunState:
        proposal, (done, count) = self._frozen_proposal(state), state.chains.log_prior.shape
        if hardware().is_wide:
            self.evaluator = dataclasses.replace(self.evaluator, size=count)
        starts = rng.choice(len(state.population.points), count)
        here = rows(state.chains, -1) if done else rows(state.population, starts)
        here, visited = here._replace(log_proposal=proposal.log_density(here.points)), [state.chains]
        for _ in range(length := int(np.clip(done // 4, *_ITERATIONS_A_STEP))):
            here = self._move(rng, proposal, here, state)[0]
            visited.append(rows(here, None))
        return state._replace(chains=joined(visited), evaluations=state.evaluations + length * count)


def _far_apart(points: np.ndarray) -> np.ndarray:
    """The most central point, and then each that is furthest from those before it."""
    gaps = distances(points, points)
    chosen = [gaps.sum(axis=1).argmin()]
    while len(chosen) < _SITES:
        chosen.append(gaps[chosen].min(axis=0).argmax())
    return points[chosen]


def _stored(tree: PyTree) -> PyTree:
    """In the types that a checkpoint would give back."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(np.asarray(leaf))), tree)
