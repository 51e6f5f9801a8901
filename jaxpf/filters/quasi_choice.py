"""``quasi_random="auto"``: whether the quasi-random filter gives a precise likelihood sooner.

Ordering the particles costs time, and pays only if the variance falls by more. The model's trace rules out
the hopeless cases. For the rest, a pilot measures the fall, since that depends on the data too: no
spread of the draws helps with a gross outlier. The choice never depends on the key or on a clock, so
it can be repeated, and it leaves the likelihood unbiased.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import model_jit, tuned_jit
from jaxpf.base.records import PyTree, is_traced, record, row, static
from jaxpf.engine.batching import in_batches
from jaxpf.engine.hardware import hardware
from jaxpf.engine.quasi_random import NUM_COORDINATES, QuasiSeed
from jaxpf.engine.resampling.ordering import MAX_CELL_ENTRIES, state_entries
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.vectorise import count_quasi_draws
from jaxpf.filters.memo import remembered
from jaxpf.filters.options import against_quasi_random, settings_of
from jaxpf.filters.problem import Problem, filters_at_once
from jaxpf.tracing.jaxprs import closes_over_tracers
from jaxpf.tracing.keys import child_seed, root_seed

_MIN_PARTICLES = 16
# Beyond these, the gains that were measured did not pay for a sort.
_MAX_ENTRIES = 4
_MAX_DRAWS = 16
_PILOT_PARTICLES = 256
# Stretches of a long series are nearly independent, so it needs fewer runs.
_STRETCH = 100
_MAX_RUNS = 32
_MIN_RUNS = 4
# One standard error of the ratio of two variances from so many.
_MARGIN = math.exp(2 / math.sqrt(_MAX_RUNS - 1))
# With a smaller effective share at a typical step, the parameters are too poor to judge by.
_MIN_TYPICAL_SHARE = 0.05
# In the time of one draw: the rest of a plain step, and ordering by cells or by sorting.
_STEP_COST = 2
_CELLS_COST = 4
_SORT_COST = 11


@record
class Dimensions:
    """What the quasi-random filter would have to cover."""

    entries: int = static()
    draws: int = static()
    """The draws of one transition that it can serve."""
    only: bool = static()
    """Whether there are no others."""


def settled(problem: Problem, params: PyTree, answer: bool | None = None, pilot: bool = True) -> Problem:
    """The problem with ``"auto"`` decided at these parameters, or by a given answer."""
    if problem.filter.quasi_random != "auto" or against_quasi_random(problem.filter):
        return problem
    if not (_pays(*problem.typical(params), pilot) if answer is None else answer):
        return problem
    return _quasi_random(problem, problem.settings.num_particles)


@model_jit()
def dimensions_of(problem: Problem, params: PyTree) -> Dimensions:
    """The dimensions, read from the model's trace: call ``dimensions_of.eval_shape``."""
    model = problem.checked(params)
    particles = model.start(root_seed(jax.random.key(0)), params, 1).particles
    inputs = row(problem.values, 0) if problem.timeline is None else problem.timeline.start
    draws = count_quasi_draws(lambda key, x: problem.model.transition(key, x, params, inputs), particles)
    return Dimensions(len(state_entries(model.order_by(particles))), *draws)


def _quasi_random(problem: Problem, num_particles: int) -> Problem:
    return problem.replace(settings=settings_of(problem.filter.replace(quasi_random=True), num_particles))


def _pays(problem: Problem, params: PyTree, pilot: bool) -> bool:
    size = problem.settings.num_particles
    if size < _MIN_PARTICLES or problem.settings.shards.count > 1:
        return False
    entries, draws, only = dataclasses.astuple(dimensions_of.eval_shape(problem, params))
    if (timeline := problem.timeline) and problem.bootstrap.model.max_dt:
        draws *= timeline.max_steps if is_traced(timeline) else np.mean(timeline.num_steps)
    if not (0 < draws <= _MAX_DRAWS and entries <= _MAX_ENTRIES):
        return False
    gain = _remembered_gain(problem, params) if pilot and not is_traced((problem, params)) else math.nan
    if math.isnan(gain):
        # With nothing measured, only where it nearly always pays.
        return only and max(entries, draws) <= 2 and size >= _MIN_PARTICLES**entries
    # The gain is a power of the number of particles.
    gain = (gain / _MARGIN) ** math.log(size, _PILOT_PARTICLES)
    ordering_cost = _CELLS_COST if entries <= MAX_CELL_ENTRIES else _SORT_COST
    return bool(gain > 1 + ordering_cost / (_STEP_COST + draws))


def _remembered_gain(problem: Problem, params: PyTree) -> float:
    pilot = _quasi_random(problem.silenced(), _PILOT_PARTICLES), params

    def measure() -> float | None:
        if closes_over_tracers(lambda: _run_pilot(*pilot)):
            return None
        # Under a caller's jit of the key alone, this still runs now.
        with jax.core.eval_context():
            return _gain(*jax.device_get(_run_pilot(*pilot)))

    gain = remembered("quasi-random gain", pilot, measure)
    return math.nan if gain is None else gain


def _gain(terms: np.ndarray, ess: np.ndarray) -> float:
    """The variance with independent draws over that with even ones; NaN if the pilot cannot tell."""
    if not np.isfinite(terms).all() or np.median(ess) < _MIN_TYPICAL_SHARE * _PILOT_PARTICLES:
        return math.nan
    stretches = np.add.reduceat(terms.astype(float), np.arange(0, terms.shape[1], _STRETCH), axis=1)
    rounding = float(np.spacing(np.abs(terms).max())) ** 2
    even, independent = (half.var(axis=0).sum() + rounding for half in np.split(stretches, 2))
    return float(independent / even)


@tuned_jit()
def _run_pilot(problem: Problem, params: PyTree) -> tuple[Array, Array]:
    """Runs with even draws and then with independent ones, from one compiled filter."""
    root = root_seed(jax.random.key(0, impl="threefry2x32"))
    observer = Forgetful(lambda before, after, info: (info.log_increment, info.ess))
    runs = min(max(_MAX_RUNS * _STRETCH // problem.length, _MIN_RUNS), _MAX_RUNS)

    def run(number: Array) -> tuple[Array, Array]:
        # Draws that start beyond the last coordinate are independent.
        first, second = child_seed(root, number)
        seed = QuasiSeed(first, second, offset=number // runs * NUM_COORDINATES)
        return follow(seed, problem.particle_model, problem.inputs, params, problem.settings, observer)[2]

    # On a CPU, vmap slows the ordering of the particles.
    at_once = filters_at_once(problem, params) if hardware().is_wide else 1
    return in_batches(run, at_once, jnp.arange(2 * runs))
