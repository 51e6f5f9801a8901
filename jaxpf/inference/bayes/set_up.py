"""What a chain needs to know before it starts: its first steps' lengths, and how many particles to use."""

import math

import jax
import numpy as np

from jaxpf.base.errors import option
from jaxpf.base.records import PyTree
from jaxpf.engine.keys import Seed
from jaxpf.filters.quasi_choice import settled
from jaxpf.inference.bayes.prior import Prior
from jaxpf.inference.bayes.random_walk import FIRST_STEP
from jaxpf.inference.search.by_members import search_for
from jaxpf.inference.search.filters import FilterObjective, unwatched
from jaxpf.inference.search.member_parts import scales_for
from jaxpf.inference.search.objective import ExhaustedError, default_budget, noise_of
from jaxpf.inference.target import Target

_RUNS = 64
_MOST_ITERATIONS = 300
# A variance near 1 gives the most for the time. It is higher away from the mode, where it is measured.
_AIMED_VARIANCE = 0.7
_FEWEST_PARTICLES = 64
_MOST_TRIES = 6


def measured_units(root: Seed, prior: Prior, point: np.ndarray) -> np.ndarray:
    """A length for each coordinate. One that has no constraint to give it a scale is measured."""
    target = prior.target
    if target.transform.bounded.all():
        return target.units(point)
    objective = _posterior(root, prior, is_free=False)
    steps, errors = scales_for(objective, point.astype(float))
    # Far from the mode, a chain can afford steps of many standard errors, and needs them.
    return np.where(target.transform.bounded, 1, np.maximum(errors, steps / 2) / FIRST_STEP)


def choose_filter(root: Seed, prior: Prior) -> tuple[Target, np.ndarray]:
    """A filter whose log-likelihood has a variance a little under 1 at the mode; and that point."""
    objective = _posterior(root, prior, is_free=True)
    objective.max_iterations = _MOST_ITERATIONS
    start = prior.target.start()
    search = search_for(root, objective, start, tolerance=1)
    try:
        if search.climb().height == -math.inf:
            objective.target.refuse_start(root, start)
        point = search.peak.point
        objective.use(settled(objective.problem.as_asked, prior.target.at(point)))
        for _ in range(_MOST_TRIES):
            noise = noise_of(objective(np.tile(point, (_RUNS, 1))).total)
            if noise**2 <= 2 * _AIMED_VARIANCE:
                break
            objective.sharpen(point, noise, noise**2 / _AIMED_VARIANCE, 4 * _RUNS)
            objective.repeats = 1
    except ExhaustedError:
        noise = math.inf
    if noise**2 > 2 * _AIMED_VARIANCE:
        raise ValueError(
            f"No mode with a precise enough likelihood was found, with {objective.target.num_particles:,} "
            f"particles. Give {option('num_particles')}, a better start or a proposal."
        )
    problem = objective.problem
    growth = (noise**2 / _AIMED_VARIANCE) ** (1 / 2 if problem.settings.quasi_random and noise < 1 else 1)
    count = max(round(growth * problem.settings.num_particles), _FEWEST_PARTICLES)
    return prior.target.with_problem(problem.resized(count)), point.astype(start.dtype)


def _posterior(root: Seed, prior: Prior, is_free: bool) -> FilterObjective:
    objective = unwatched(
        root, prior.target, default_budget(prior.target.problem) if is_free else math.inf, is_free
    )
    objective.log_prior = lambda points: _log_priors(prior, points)
    return objective


@jax.jit
def _log_priors(prior: Prior, points: PyTree) -> PyTree:
    return jax.vmap(prior)(points)
