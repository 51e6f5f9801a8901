"""What a chain needs to know before it starts: where, with what steps, and with which filter."""

import math

import jax
import numpy as np

from jaxpf.base.compiling import model_jit
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree
from jaxpf.inference.adaptive_likelihood import AdaptiveLikelihood
from jaxpf.inference.bayes.prior import Prior
from jaxpf.inference.bayes.random_walk import FIRST_STEP
from jaxpf.inference.filter_choice import Demand, choose_filter, growth_for
from jaxpf.inference.filter_likelihood import checked_budget
from jaxpf.inference.maximum.by_units import scales_for, search_for
from jaxpf.inference.target import Target
from jaxpf.optimize.objective import ExhaustedError
from jaxpf.tracing.keys import Seed

_RUNS = 64
_MAX_ITERATIONS = 300
# A variance near 1 gives the most for the time. It is higher away from the mode, where it is measured.
AIMED_VARIANCE = 0.7
_MIN_PARTICLES = 64
# A filter for a whole posterior is tried at so many of its points.
ANCHORS = 4
_MAX_RETRIED = 2**13
# Chains start so many standard errors from the caller's point, where so many filters have under this spread.
_APART = 3.0
_START_RUNS = 4
_MAX_START_NOISE = 2.5
_HALVINGS = 10


def measured_units(root: Seed, prior: Prior, point: np.ndarray) -> np.ndarray:
    """A length for each coordinate. One that has no constraint to give it a scale is measured."""
    target = prior.target
    if target.bounded.all():
        return target.units(point)
    objective = AdaptiveLikelihood(root, target)
    objective.log_prior = lambda points: _log_priors(prior, points)
    steps, errors, _ = scales_for(objective, point.astype(float))
    # Far from the mode, a chain can afford steps of many standard errors, and needs them.
    return np.where(target.bounded, 1, np.maximum(errors, steps / 2) / FIRST_STEP)


def filter_at_mode(root: Seed, prior: Prior, evaluations: int, together: int) -> tuple[Target, np.ndarray]:
    """A filter whose log-likelihood has a variance a little under 1 at the posterior mode, and that mode."""
    target, start, aim = prior.target, prior.target.start(), math.sqrt(2 * AIMED_VARIANCE)
    objective = AdaptiveLikelihood(root, target, True, checked_budget(None, target.problem), _MAX_ITERATIONS)
    objective.log_prior = lambda points: _log_priors(prior, points)
    search = search_for(objective, start, tolerance=1)
    try:
        if search.approach().value == -math.inf:
            objective.refuse_start(start)
        demand = Demand(evaluations, AIMED_VARIANCE, together=together)
        if trial := objective.try_filters(search.mode.point, demand):
            objective.use(trial.problem)
        noise = objective.reduce_noise(search.mode.point, aim, _RUNS)
    except ExhaustedError:
        noise = math.inf
    # A chain runs single filters, so averaging them is no answer.
    if noise > aim or objective.repeats > 1:
        raise ValueError(
            f"No mode with a precise enough likelihood was found, with {objective.num_particles:,} "
            f"particles. Give {option('num_particles')}, a better start or a proposal."
        )
    growth = growth_for(noise**2 / AIMED_VARIANCE, objective.problem.settings.quasi_random)
    count = max(round(growth * objective.num_particles), _MIN_PARTICLES)
    return target.with_problem(objective.problem.resized(count)), search.mode.point.astype(start.dtype)


def starts_apart(root: Seed, prior: Prior, mode: np.ndarray, count: int) -> np.ndarray:
    """A point for each chain, in opposite pairs around the caller's, so that R-hat can show a second mode.

    The mode is no start, since in a hierarchical model it lies at the bottom of a funnel. But a chain is
    drawn towards it for as long as its filter, which was chosen there, is too noisy to let it move.
    """
    objective, start = AdaptiveLikelihood(root, prior.target), prior.target.start().astype(float)
    objective.log_prior = lambda points: _log_priors(prior, points)
    reach = np.minimum(
        _APART * scales_for(objective, start).errors, np.where(prior.target.bounded, 1, np.inf)
    )
    signs = np.random.default_rng(objective.seed).choice([-1, 1], (count, len(start)))
    points = start + reach * np.stack([signs, -signs], axis=1).reshape(-1, len(start))[:count]
    for _ in range(_HALVINGS):
        values = objective(np.repeat(points, _START_RUNS, axis=0)).total.reshape(count, -1)
        is_usable = np.array([objective.noise_of(own) < _MAX_START_NOISE for own in values])
        if is_usable.all():
            break
        points = np.where(is_usable[:, None], points, (points + mode) / 2)
    return points.astype(mode.dtype)


def precise_filter(root: Seed, target: Target, count: int, points: np.ndarray, demand: Demand) -> Target:
    """The chooser's filter for points like these, from trials of so many particles, or more if those fail."""
    try:
        problem = choose_filter(root, target.problem.resized(count), list(map(target.at, points)), demand)
    except ValueError:
        if count > _MAX_RETRIED:
            raise
        return precise_filter(root, target, 8 * count, points, demand)
    return target.with_problem(problem.resized(round_count(problem.settings.num_particles)))


def round_count(count: float) -> int:
    """Rounded up to two binary digits, so that other keys and data often find the program compiled."""
    step = 2 ** max(int(count).bit_length() - 2, 0)
    return step * math.ceil(count / step)


@model_jit()
def _log_priors(prior: Prior, points: PyTree) -> PyTree:
    return jax.vmap(prior)(points)
