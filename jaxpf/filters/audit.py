"""Checks on a run that has succeeded, for the faults that give a plausible and wrong number.

A run keeps a few witnesses, and raises a flag if their values call for a closer look. Only then, or if the
filter relies on the user's densities, is anything more compiled or run.
"""

import functools
import warnings
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import hasty_jit
from jaxpf.base.errors import ModelWarning, PrecisionWarning
from jaxpf.base.records import PyTree, is_traced, row, rows
from jaxpf.engine.invalid import as_log_density
from jaxpf.engine.keys import root_seed
from jaxpf.engine.run import follow
from jaxpf.engine.witnesses import Witnesses, Witnessing
from jaxpf.filters.options import Filter, settings_of
from jaxpf.filters.problem import Problem
from jaxpf.statespace.checking import transitions
from jaxpf.statespace.checking.agreement import Evidence, Failings, Law, as_vectors, compare, judge
from jaxpf.statespace.checking.precision import precision_complaint
from jaxpf.statespace.checking.spacing import LARGE, seem_large, seems_coarse, warn_of_coarse_data
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import Model
from jaxpf.statespace.observations import all_observed, density_or_zero
from jaxpf.statespace.timeline import Timeline
from jaxpf.tracing.jaxprs import constants_of

_PILOT_PARTICLES = 64
_MOST_PASSES = 8


def is_suspect(problem: Problem, found: Witnesses) -> Array:
    """Whether float32 needs a closer look. It is cheap enough for every run."""
    if problem.timeline is None:
        return jnp.array(False)
    return seems_coarse(found.states) | seem_large(problem.values)


def audit(
    problem: Problem, params: PyTree, found: Witnesses, suspect: Array | bool, depth: int = 1, length: int = 0
) -> None:
    """Warn, ``depth`` calls up, of what is wrong. Under ``jit`` only data that are not traced can be judged.

    ``length`` is the number of observations so far, if the problem holds only the latest.
    """
    if problem.timeline is None:
        return
    if is_traced((suspect, found, params)):
        warn_of_coarse_data(problem.values, depth + 1)
        return
    if uses_densities(problem.filter):
        passes = _passes(problem.model, problem.filter.proposal, problem.filter.move)
        if len(passes) < _MOST_PASSES:
            if complaint := _density_complaint(problem, params, found):
                warnings.warn(complaint, ModelWarning, stacklevel=2 + depth)
            else:
                passes.append(True)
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
    if problem.timeline is None:
        return
    if is_traced((problem, params)):
        warn_of_coarse_data(problem.values, depth + 1)
    elif uses_densities(problem.filter) or _has_large_numbers(problem, params):
        audit(problem, params, *pilot(problem, params), depth + 1)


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


def pilot(problem: Problem, params: PyTree) -> tuple[Witnesses, Array]:
    """The witnesses of a small bootstrap filter, and whether it `is_suspect`."""
    plain = Filter(on_invalid="drop", ess_threshold=1.0)
    settings = settings_of(plain, _PILOT_PARTICLES)
    small = Problem(problem.model, problem.values, problem.timeline, plain, settings)
    return _run_pilot(small.silenced(), params)


@hasty_jit()
def _run_pilot(problem: Problem, params: PyTree) -> tuple[Witnesses, Array]:
    observer = Witnessing(problem.length, width=_PILOT_PARTICLES // 2 - 1)
    root = root_seed(jax.random.key(0))
    found = observer.witnesses(
        follow(root, problem.bootstrap, problem.inputs, params, problem.settings, observer)[1]
    )
    return found, is_suspect(problem, found)


@functools.lru_cache(maxsize=64)
def _passes(*functions: object) -> list[bool]:
    """A mark for each time that these have passed, so that a loop of small filters soon pays nothing."""
    return []


def _density_complaint(problem: Problem, params: PyTree, found: Witnesses) -> str | None:
    """What is wrong with the densities that this filter's proposal or move relies on, if anything."""
    plain = problem.bootstrap
    if getattr(problem.filter.proposal, "sample", None):
        verdict = jax.device_get(_against_proposal(problem.silenced(), params, found))
        if verdict.wrong or verdict.incomplete:
            return (
                "The weights of this proposal are wrong, and so are the results. `log_transition` and the "
                "proposal's `log_density` must be the densities of `transition` and of its `sample`, "
                "constants included, and it must set any entry without noise as `transition` does."
            )
    if problem.filter.move and plain.model.log_transition:
        verdict = jax.device_get(transitions.across_states(plain.model, params, plain.timeline, found))
        # Leaving out a lagged entry does no harm if the move leaves it alone too.
        is_harmless = not (
            verdict.wrong
            or (verdict.incomplete and _moves_noiseless_entry(problem.silenced(), params, found))
        )
        if not is_harmless:
            return f"The move's `log_target` is wrong. {transitions.in_words(verdict)}"
    return None


@hasty_jit()
def _against_proposal(problem: Problem, params: PyTree, found: Witnesses) -> Failings:
    plain = problem.bootstrap
    proposal: Any = problem.filter.proposal

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        last = LastStep(plain.model, params, plain.timeline, step)
        y, ctx = row((problem.values, plain.timeline.observations), step)
        x = rows(states, 0)
        proposed = Law(
            lambda key: proposal.sample(key, x, y, params, last.ctx),
            lambda x_next: as_log_density(
                proposal.log_density(x_next, x, y, params, last.ctx), "log_density"
            ),
        )
        density = density_or_zero(plain.model, y, plain.stand_ins, states, params, ctx)

        # A proposal need not cover the states that the observation rules out.
        def counts(x_next: PyTree) -> Array:
            return last.taken & all_observed(y) & (density(x_next) > -jnp.inf)

        return compare(key, transitions.step_law(last, x), proposed, transitions.DRAWS, counts)

    return judge(jax.vmap(trial)(*transitions.next_steps(found, plain.timeline)))


@hasty_jit()
def _moves_noiseless_entry(problem: Problem, params: PyTree, found: Witnesses) -> Array:
    plain = problem.bootstrap
    kernel: Any = problem.filter.move

    def trial(key: Array, step: Array, states: PyTree) -> tuple[Array, Array]:
        last = LastStep(plain.model, params, plain.timeline, step)
        law = transitions.step_law(last, rows(states, 0))
        keys = jax.random.split(key, (2, transitions.DRAWS))
        drawn = jax.vmap(law.sample)(keys[0])
        moved = jax.vmap(lambda key, x: kernel(key, x, law.log_density, params))(keys[1], drawn)
        drawn, moved = as_vectors(drawn), as_vectors(moved)
        return (drawn == drawn[:1]).all(axis=0), (moved != drawn).any(axis=0)

    is_noiseless, is_moved = jax.vmap(trial)(*transitions.next_steps(found, plain.timeline))
    return (is_noiseless.all(axis=0) & is_moved.any(axis=0)).any()
