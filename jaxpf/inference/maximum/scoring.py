"""Fisher scoring, for models with too many parameters to learn their curvature point by point.

The outer product of the observations' scores estimates the information (Berndt, Hall, Hall and Hausman
1974). Regressing each conditional log-likelihood on the parameters gives those scores from a number of
filters that grows only as the parameters do. If the model is smooth, the steps follow the discounted
score of Tan, Hooker and Ionides (2024), which forgets old resamplings to shed their noise.
"""

import dataclasses
import math

import jax
import numpy as np
from jax import Array

from jaxpf.base.compiling import tuned_jit
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.filters.batches import in_threads
from jaxpf.inference.search.cma import narrowed
from jaxpf.inference.search.filters import FilterObjective
from jaxpf.inference.search.objective import as_stored, noise_of
from jaxpf.inference.search.scales import measure_scales
from jaxpf.inference.search.search import Search
from jaxpf.inference.target import Target

DISCOUNT = 0.97
# A gradient costs about as much as so many values.
_GRADIENT_COST = 4
_STAGES = 4
_STEPS_A_STAGE = 12
_SCORES_A_STEP = 2
_PAIRS_A_PARAMETER = 2
_FIRST_ADAPTATIONS = 3
_WIDEST_BOUNDED = 0.7
_MOST_STRETCH = 4.0
# In standard errors: the distance of the regression's points, and the longest step in any direction.
_SPREAD = 0.7
_LONGEST_STEP = 1.5
_RATE = 0.35
_CHECKS = 8


def climb_by_scoring(root: Seed, search: Search, objective: FilterObjective, is_smooth: bool) -> float:
    """Move the search's point up, and leave it axes of about a standard error. Gives the noise there."""
    point = search.peak.point
    axes = np.diag(measure_scales(objective, point)[1])
    for _ in range(_FIRST_ADAPTATIONS - 1):
        axes = _rough_axes(search, objective, point, axes)
    values = objective(np.tile(point, (_CHECKS, 1))).total
    rate = _RATE
    for _ in range(_STAGES):
        axes = _rough_axes(search, objective, point, axes)
        search.restart(point, axes)
        iterates = [point]
        for _ in range(_STEPS_A_STAGE if is_smooth else 2):
            if is_smooth:
                value, score = _discounted_score(root, objective, iterates[-1])
                step = rate * score @ axes
                # Reverse mode multiplies a dead particle's NaN by zero.
                is_smooth = bool(np.isfinite(step).all())
            if not is_smooth:
                value, scores = _regressed_scores(search, objective, iterates[-1], axes)
                step = 2 * rate * scores.sum(axis=0)
            objective.record(iterates[-1], value)
            iterates.append(iterates[-1] + axes @ np.clip(np.nan_to_num(step), -_LONGEST_STEP, _LONGEST_STEP))
        average = np.mean(iterates[len(iterates) // 2 :], axis=0)
        found = objective(np.tile(average, (_CHECKS, 1))).total
        # The discount biases the score, and noise may carry a step too far: the values decide.
        if found.mean() > values.mean() - noise_of(values) / 2:
            point, values = average, found
        else:
            rate /= 2
    search.restart(point, axes)
    return noise_of(values)


def _rough_axes(
    search: Search, objective: FilterObjective, point: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Axes along which the outer product of the scores is nearer the identity, from small filters."""
    problem, repeats = objective.problem, objective.repeats
    objective.use(problem.resized(min(objective.hardware.small_filter, problem.settings.num_particles)))
    try:
        scores = _regressed_scores(search, objective, point, axes)[1]
    finally:
        objective.use(problem, repeats)
    information, turn = np.linalg.eigh(scores.T @ scores)
    stretched = axes @ turn / np.sqrt(np.maximum(information, _MOST_STRETCH**-2))
    return narrowed(stretched, np.where(objective.space.transform.bounded, _WIDEST_BOUNDED, np.inf))


def _regressed_scores(
    search: Search, objective: FilterObjective, point: np.ndarray, axes: np.ndarray
) -> tuple[float, np.ndarray]:
    """A typical value nearby, and each observation's slopes along the axes."""
    size = len(point)
    turns = [np.linalg.qr(search.rng.standard_normal((size, size)))[0] for _ in range(_PAIRS_A_PARAMETER)]
    offsets = _SPREAD * math.sqrt(size) * np.concatenate(turns)
    values = objective(point + np.concatenate([offsets, -offsets]) @ axes.T)
    with np.errstate(invalid="ignore"):
        differences = np.subtract(*np.split(values.terms, 2)) / 2
    usable = np.isfinite(differences).all(axis=1)
    if usable.sum() < size:
        # Slopes this steep shorten every axis.
        return -math.inf, _MOST_STRETCH * np.concatenate([np.eye(size), -np.eye(size)])
    return float(np.nanmedian(values.total)), np.linalg.lstsq(offsets[usable], differences[usable])[0].T


def _discounted_score(root: Seed, objective: FilterObjective, point: np.ndarray) -> tuple[float, np.ndarray]:
    objective.afford(_SCORES_A_STEP * _GRADIENT_COST)
    objective.spent += _SCORES_A_STEP * _GRADIENT_COST * objective.cost
    problem = objective.problem.as_asked
    settings = dataclasses.replace(problem.settings, discount=DISCOUNT)
    target = objective.target.with_problem(dataclasses.replace(problem, settings=settings))
    arguments = root, target, jax.numpy.asarray(as_stored(point))
    numbers = [np.uint32(_SCORES_A_STEP * len(objective.path) + each) for each in range(_SCORES_A_STEP)]
    program = _value_and_score.lower(*arguments, numbers[0]).compile()
    results = in_threads(
        lambda number: jax.device_get(program(*arguments, number)), numbers, objective.workers
    )
    values, scores = (np.array(field, float) for field in zip(*results, strict=True))
    return float(values.mean()), scores.mean(axis=0)


@tuned_jit()
def _value_and_score(root: Seed, target: Target, point: Array, number: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(target.log_likelihood, argnums=1)(
        seed_for(root, Purpose.PREDICT, number), point
    )
