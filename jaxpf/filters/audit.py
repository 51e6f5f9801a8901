"""Checks on a run that has succeeded, for the faults that give a plausible and wrong number.

A run keeps a few witnesses, and raises a flag if their values call for a closer look. Only then, or if the
filter relies on the user's densities, is anything more compiled or run.
"""

import collections
import functools
import warnings
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.errors import ModelWarning, PrecisionWarning
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.feynman_kac import ParticleModel
from jaxpf.engine.keys import Seed, root_seed
from jaxpf.engine.run import Forgetful, Observer, follow
from jaxpf.engine.step import FilterState
from jaxpf.engine.witnesses import Witnesses, Witnessing
from jaxpf.filters.density_checks import density_complaint
from jaxpf.filters.failures import report_failure
from jaxpf.filters.options import Filter, settings_of
from jaxpf.filters.problem import Problem
from jaxpf.statespace.checking.precision import precision_complaint
from jaxpf.statespace.checking.spacing import LARGE, seem_large, seems_coarse, warn_of_coarse_data
from jaxpf.statespace.model import Model
from jaxpf.statespace.timeline import Timeline
from jaxpf.tracing.jaxprs import constants_of

_PILOT_PARTICLES = 64
_MOST_PASSES = 8


class Sample(NamedTuple):
    """The witnesses of a run, and whether float32 needs a closer look."""

    found: Witnesses
    suspect: Array | bool


def witnessed(
    root: Seed, problem: Problem, params: PyTree, observer: Observer, width: int = 2
) -> tuple[FilterState, PyTree, PyTree, Sample]:
    """`Problem.follow`, with a sample of ``width`` particles a step. It is cheap enough for every run."""
    return _witnessed(
        root, problem, problem.checked(params), params, Witnessing(problem.length, observer, width)
    )


def _witnessed(
    root: Seed, problem: Problem, model: ParticleModel, params: PyTree, witnessing: Witnessing
) -> tuple[FilterState, PyTree, PyTree, Sample]:
    state, memory, saved = follow(
        root, model, problem.inputs, params, problem.settings, witnessing, problem.stop
    )
    found = witnessing.witnesses(memory)
    suspect = problem.timeline is not None and seems_coarse(found.states) | seem_large(problem.values)
    return state, memory[0], saved, Sample(found, suspect)


def report_run(
    key: Array,
    problem: Problem,
    params: PyTree,
    status: Array,
    failed_step: Array,
    sample: Sample,
    depth: int = 1,
) -> None:
    """Say why a run failed, or else `audit` it."""
    if not is_traced(status) and status:
        report_failure(root_seed(key), problem, params, int(status), int(failed_step), depth + 1)
    else:
        audit(problem, params, sample, depth + 1)


def audit(problem: Problem, params: PyTree, sample: Sample, depth: int = 1, length: int = 0) -> None:
    """Warn, ``depth`` calls up, of what is wrong. Under ``jit`` only data that are not traced can be judged.

    ``length`` is the number of observations so far, if the problem holds only the latest.
    """
    if problem.timeline is None:
        return
    found, suspect = sample
    if is_traced((sample, params)):
        warn_of_coarse_data(problem.values, depth + 1)
        return
    if uses_densities(problem.filter):
        record = _record_of(problem.model, problem.filter.proposal, problem.filter.move)
        if record["passes"] < _MOST_PASSES:
            if complaint := density_complaint(problem, params, found):
                warnings.warn(complaint, ModelWarning, stacklevel=2 + depth)
            else:
                record["passes"] += 1
    if suspect:
        run = (
            cast(Model, problem.model),
            params,
            problem.timeline,
            problem.values,
            found,
            length or problem.length,
        )
        if complaint := precision_complaint(*run):
            warnings.warn(complaint, PrecisionWarning, stacklevel=2 + depth)


def audit_by_pilot(problem: Problem, params: PyTree, depth: int = 1) -> None:
    """`audit`, for an algorithm whose own runs keep no witnesses. A pilot is compiled only on some sign."""
    problem, params = problem.typical(params)
    if problem.timeline is None:
        return
    if is_traced((problem, params)):
        warn_of_coarse_data(problem.values, depth + 1)
    elif uses_densities(problem.filter) or _has_large_numbers(problem, params):
        audit(problem, params, pilot(problem, params), depth + 1)


def uses_densities(filter: Filter) -> bool:
    """Whether a filter relies on densities that the user wrote for its steps."""
    return bool(getattr(filter.proposal, "sample", None) or filter.move)


def _has_large_numbers(problem: Problem, params: PyTree) -> bool:
    """Whether the data seem large, or the initial state is made from a large number."""
    model: Any = problem.model
    start = cast(Timeline, problem.timeline).start
    placed = jax.device_put(params)
    numbers = constants_of(lambda key: model.initial(key, placed, start), jax.random.key(0))
    is_large = any((np.isfinite(array) & (np.abs(array) > LARGE)).any() for array in numbers)
    return is_large or bool(seem_large(problem.values, np))


def pilot(problem: Problem, params: PyTree) -> Sample:
    """That of a small bootstrap filter."""
    plain = Filter(on_invalid="drop", ess_threshold=1.0)
    settings = settings_of(plain, _PILOT_PARTICLES)
    small = Problem(problem.model, problem.values, problem.timeline, plain, settings)
    return _run_pilot(small.silenced(), params)


@unoptimised_jit()
def _run_pilot(problem: Problem, params: PyTree) -> Sample:
    # The run itself checks the model, and its warnings must not come twice.
    witnessing = Witnessing(problem.length, Forgetful(), _PILOT_PARTICLES // 2 - 1)
    return _witnessed(root_seed(jax.random.key(0)), problem, problem.bootstrap, params, witnessing)[-1]


@functools.lru_cache(maxsize=64)
def _record_of(*functions: object) -> collections.Counter[str]:
    """How often these have passed, so that a loop of small filters soon pays nothing."""
    return collections.Counter()
