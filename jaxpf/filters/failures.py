"""Telling the user why a run failed. Nothing here is on the path of a run that succeeds."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError, ZeroLikelihoodWarning, option
from jaxpf.base.records import PyTree, choose, describe, row, rows
from jaxpf.engine import step as engine
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.keys import Seed, member_key, root_seed
from jaxpf.engine.selection import states_of
from jaxpf.engine.shards import WHOLE
from jaxpf.engine.step import Status
from jaxpf.filters.options import is_approximate, looks_ahead
from jaxpf.filters.problem import Problem
from jaxpf.statespace.checking.count_limit import limit_advice
from jaxpf.statespace.checking.faults import name_the_fault
from jaxpf.statespace.observations import all_observed
from jaxpf.statespace.panels.each import of_unit

_LONGEST_PRINTED = 20


class _Offender(NamedTuple):
    step: Array
    number: Array
    before: PyTree
    after: PyTree
    log_potential: Array
    invalid_before: Array
    invalid_after: Array
    unscored: Array
    """Whether the fault is in a look-ahead or a priority."""
    bad_start: Array
    """Whether it is in the initial weights."""


def report_failure(
    root: Seed, problem: Problem, params: PyTree, status: int, failed_step: int, depth: int = 1
) -> None:
    """Raise if the model returned NaN or ``+inf``; warn, ``depth`` calls up, if the likelihood is zero."""
    if status == Status.INVALID:
        raise ModelError(explain_invalid(root, problem, params))
    if status == Status.ZERO_LIKELIHOOD:
        warnings.warn(
            f"Every particle has likelihood zero {_where(problem, failed_step)}, so the log-likelihood "
            "is -inf. Check that observation and the parameters, or use more particles.",
            ZeroLikelihoodWarning,
            stacklevel=2 + depth,
        )


def explain_invalid(
    root: Seed, problem: Problem, params: PyTree, start: engine.FilterState | None = None
) -> str:
    """Run the filter again as far as its first NaN or ``+inf``, and say where that came from."""
    problem, params = lax.stop_gradient((problem, params))
    if problem.panel:
        number = int(jax.jit(Problem.evaluate)(problem, root, params)[1].argmax())
        cause = explain_invalid(
            root_seed(member_key(root, number)), problem.unit(number), of_unit(params, number)
        )
        return f"In the member {problem.panel.names[number]!r}: {cause}"
    offender = _find_offender(root, problem, params, start)
    parameters = f"  parameters: {describe(params, _LONGEST_PRINTED)}"
    if offender.bad_start:
        return f"`log_initial` or the initial proposal returned NaN or an infinite weight.\n{parameters}"
    if not offender.number:
        return f"The model returned NaN or +inf, but not when the run was repeated.\n{parameters}"
    before, after = (describe(state, _LONGEST_PRINTED) for state in (offender.before, offender.after))
    filter = problem.filter
    hint = ""
    if offender.invalid_before and offender.step == 0 and start is None:
        culprit = "`initial` returned NaN or +inf"
        state = before
    elif offender.unscored:
        scorers = {"the look-ahead": looks_ahead(filter), "`priority`": filter.priority}
        culprit = f"{_either(scorers)} returned NaN or an infinite score"
        state = before
    elif offender.invalid_after:
        movers = {"the proposal": filter.proposal, "`move`": filter.move, "`kind`": filter.kind}
        culprit = f"{_either({'`transition`': True} | movers)} returned NaN or +inf"
        state = f"{after}, from {before} at the previous observation"
    else:
        densities = {
            "`log_potential`" if problem.timeline is None else "`log_observation`": True,
            "`log_transition` or the proposal's `log_density`": getattr(filter.proposal, "sample", None),
            "`kind`": filter.kind,
        }
        culprit = f"{_either(densities)} returned {'NaN' if jnp.isnan(offender.log_potential) else '+inf'}"
        state = after
        if not all_observed(row(problem.values, offender.step)):
            hint = "The observation is partly missing: return one term a component, which reads that alone.\n"
    fault = ""
    if problem.timeline is not None:
        plain = problem.bootstrap
        fault = name_the_fault(plain.model, params, plain.timeline, int(offender.step), offender.before)
    return (
        f"{culprit} for {offender.number} of {problem.settings.num_particles} particles "
        f"{_where(problem, int(offender.step))}.{fault}\n  state: {state}\n{parameters}\n"
        + hint
        + f"To give such particles weight zero and count them, pass {option('on_invalid', 'drop')}."
        * (not is_approximate(filter))
        + limit_advice(offender.before, offender.after)
    )


def _either(suspects: Mapping[str, object]) -> str:
    return " or ".join(name for name, present in suspects.items() if present)


def _where(problem: Problem, step: int) -> str:
    y = describe(rows(problem.values, step), _LONGEST_PRINTED)
    if problem.timeline is None:
        return f"at step {step} (inputs {y})"
    times = problem.timeline.observations
    time = float(times.t[step]) + float(times.t_remainder[step])
    return f"at step {times.index[step]} (time {time:.12g}, observation {y})"


@jax.jit
def _find_offender(
    root: Seed, problem: Problem, params: PyTree, resumed: engine.FilterState | None
) -> _Offender:
    shards = problem.settings.shards

    def search(resumed: engine.FilterState | None) -> _Offender:
        found = shards.gather(_search(root, problem, params, resumed))
        return row(found, jnp.argmax(found.number))._replace(number=found.number.sum())

    return shards.run(search, WHOLE, (None if resumed is None else engine.state_layout(shards),), resumed)


def _search(root: Seed, problem: Problem, params: PyTree, resumed: engine.FilterState | None) -> _Offender:
    model = problem.checked(params)
    start = engine.init(root, model, params, problem.settings) if resumed is None else resumed

    def take_step(state: engine.FilterState) -> tuple[engine.FilterState, _Offender]:
        step = state.steps_taken - start.steps_taken
        moved, info = engine.step(root, model, params, problem.settings, state, row(problem.inputs, step))
        unscored = info.selection.invalid_scores
        unscored = jnp.zeros_like(info.invalid) if unscored is None else unscored
        particle = jnp.argmax(info.invalid)
        suspects = row(state.particles, jnp.argmax(unscored)), row(info.selection.parents, particle)
        parent = choose(unscored.any(), *suspects)
        return moved, _Offender(
            step=step,
            number=jnp.where(unscored.any(), unscored, info.invalid).sum(),
            before=assemble(states_of(parent)),
            after=assemble(row(states_of(moved.particles), particle)),
            log_potential=info.log_potentials[particle],
            invalid_before=invalid_particles(rows(parent, None))[0],
            invalid_after=invalid_particles(moved.particles)[particle],
            unscored=unscored.any(),
            bad_start=start.status == Status.INVALID,
        )

    def is_clean(carry: tuple[engine.FilterState, _Offender]) -> Array:
        state, offender = carry
        unfinished = state.steps_taken < start.steps_taken + problem.length
        return unfinished & (problem.settings.shards.sum(offender.number) == 0) & ~offender.bad_start

    nobody = jax.tree.map(jnp.zeros_like, jax.eval_shape(take_step, start)[1])
    return lax.while_loop(is_clean, lambda carry: take_step(carry[0]), (start, nobody))[1]
