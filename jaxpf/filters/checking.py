"""What a filter gives the checks after it has run. Those before a run are in `Problem.checked`."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.compiling import model_jit, unoptimised_jit
from jaxpf.base.errors import ModelError, option
from jaxpf.base.records import PyTree, is_key, is_traced, row, rows
from jaxpf.checks.approximation import approximation_findings
from jaxpf.checks.data import resolution_findings
from jaxpf.checks.densities import filter_findings
from jaxpf.checks.failures import find_offender, invalid, limit_advice, printed, where
from jaxpf.checks.findings import Finding, report
from jaxpf.checks.precision import has_large_numbers, seem_large, seems_coarse
from jaxpf.checks.runs import after_run
from jaxpf.checks.sampled_states import NOTHING_SAMPLED, SampledStates, Sampling, spread_steps
from jaxpf.engine.run import Forgetful, Observer, follow
from jaxpf.engine.step import FilterState, Status
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.options import Filter, is_approximate, looks_ahead, settings_of, uses_densities
from jaxpf.filters.problem import Problem, unit_run
from jaxpf.series.by_name import listed
from jaxpf.series.panel import Panel
from jaxpf.statespace.families.waiting import delays_by_shares
from jaxpf.statespace.model import Model
from jaxpf.statespace.observations import all_observed
from jaxpf.statespace.panels.by_member import gather
from jaxpf.statespace.panels.each import of_unit
from jaxpf.tracing.keys import Purpose, Seed, root_seed, seed_for, unit_key

_PILOT_PARTICLES = 64
# The units of a panel share their model, so its densities are tested on the first few.
_TESTED_UNITS = 8
_MAX_ANSWERS = 64
# The findings on densities, by the values that they were tested at.
_answers: dict[Hashable, tuple[Finding, ...]] = {}


class RunOutcome(NamedTuple):
    """What the checks need to know of a run."""

    sampled: SampledStates
    status: Array | int = Status.OK
    failed_step: Array | int = -1
    key: Array | None = None
    """The key of the run, which is repeated if the model returned NaN."""
    length: int = 0
    """The number of observations so far, if the problem holds only the latest."""
    tests_densities: bool = True


def follow_and_sample(
    root: Seed, problem: Problem, params: PyTree, observer: Observer, width: int = 2
) -> tuple[FilterState, PyTree, PyTree, SampledStates]:
    """What `follow` gives for a problem, and ``width`` states from some of its steps, for the checks."""
    model, sampling = problem.checked(params), Sampling(observer, problem.length, width)
    run = follow(root, model, problem.inputs, params, problem.settings, sampling, problem.stop)
    state, (memory, kept), saved = run
    return state, memory, saved, _sampled_states(problem, kept)


def _sampled_states(problem: Problem, kept: PyTree) -> SampledStates:
    """The states that a `Sampling` observer has kept, in the form that the checks take."""
    steps, states = jnp.asarray(spread_steps(problem.length)), assemble(kept)
    is_suspect = problem.timeline is not None and seems_coarse(states) | seem_large(problem.values)
    return SampledStates(steps, states, is_suspect)


def after_filter(
    problem: Problem, params: PyTree, outcome: RunOutcome | None = None, own: Iterable[Finding] = ()
) -> None:
    """Raise or warn of what is wrong with a run, beginning with the algorithm's ``own`` findings.

    An algorithm that runs many filters gives no outcome. A small pilot filter then samples the states, but
    is compiled only on some sign of trouble.
    """
    problem, params = problem.typical(params)
    case = problem.case(params)
    if outcome is None:
        if problem.timeline is None:
            return
        is_needed = not is_traced(case) and (uses_densities(problem.filter) or has_large_numbers(case))
        outcome = RunOutcome(pilot(problem, params) if is_needed else NOTHING_SAMPLED)
    if not is_traced(outcome.status) and outcome.status:
        after_run(case, chain(own, _failure_findings(problem, params, outcome)))
    else:
        after_run(case, [*own, *_density_findings(problem, params, outcome)], outcome.sampled, outcome.length)


def kind_findings(problem: Problem, params: PyTree, result: PyTree) -> Iterator[Finding]:
    """Whether the block or the ensemble filter was far from the plain weighting of its own particles."""
    causes = problem.filter.kind and problem.filter.kind._causes
    if causes and not is_traced(result) and not result.status:
        terms, reference = result.conditional_log_likelihoods, result.extras["reference"]
        steps = np.arange(len(terms))
        yield from approximation_findings(problem.case(params), steps, terms, reference, causes)


def after_unit(
    key: Array,
    problem: Problem,
    params: PyTree,
    number: int,
    outcome: RunOutcome,
    own: Iterable[Finding] = (),
) -> None:
    """`after_filter` for one unit of a panel."""
    key, problem, params = unit_run(key, problem, params, number)
    after_filter(problem, params, outcome._replace(key=key, tests_densities=number < _TESTED_UNITS), own)


def after_panel(key: Array, problem: Problem, params: PyTree, panel: Panel, outcomes: PyTree) -> None:
    """`after_filter` for a sum over the units, which one NaN makes an error."""
    status, failed_step, sampled = outcomes
    if invalid := [name for name, own in zip(panel, status, strict=True) if own == Status.INVALID]:
        own_key, own, own_params = unit_run(key, problem, params, int(status.argmax()))
        raise ModelError(
            f"The sum is NaN because of {listed(invalid)}; pf.particle_filter gives the other units' "
            f"results. In {invalid[0]!r}: {explain_invalid(root_seed(own_key), own, own_params)}"
        )

    def check(number: int, _: PyTree) -> None:
        if status[number] or sampled.is_suspect[number] or uses_densities(problem.filter):
            outcome = RunOutcome(*rows((sampled, status, failed_step), number))
            after_unit(key, problem, params, number, outcome)
        elif isinstance(problem.model, Model) and (number == 0 or delays_by_shares(problem.model)):
            report(resolution_findings(problem.unit(number).case(of_unit(params, number))))

    gather(panel, check)


def pilot(problem: Problem, params: PyTree) -> SampledStates:
    """The states of a small bootstrap filter."""
    plain = Filter(on_invalid="drop", ess_threshold=1.0)
    settings = settings_of(plain, _PILOT_PARTICLES)
    small = Problem(problem.model, problem.values, problem.timeline, plain, settings)
    return _run_pilot(small.silenced(), params)


@unoptimised_jit()
def _run_pilot(problem: Problem, params: PyTree) -> SampledStates:
    # The run itself checks the model, and its warnings must not come twice.
    sampling = Sampling(Forgetful(), problem.length, _PILOT_PARTICLES // 2 - 1)
    root = root_seed(jax.random.key(0))
    run = follow(root, problem.bootstrap, problem.inputs, params, problem.settings, sampling, problem.stop)
    return _sampled_states(problem, run[1][1])


def _density_findings(problem: Problem, params: PyTree, outcome: RunOutcome) -> Iterable[Finding]:
    """The findings on the densities that a filter relies on.

    The test takes longer than a small filter, so it is made once for the same parameters and data.
    """
    filter, sampled = problem.filter, outcome.sampled
    is_wanted = outcome.tests_densities and uses_densities(filter) and sampled is not NOTHING_SAMPLED
    if not is_wanted or is_traced((sampled, params)):
        return ()
    # A twisting is no function of the user's.
    proposal = filter.proposal if getattr(filter.proposal, "sample", None) else None
    leaves, layout = jax.tree.flatten((problem.model, params, problem.values))
    question = proposal, filter.move, layout, jnp.result_type(float), *map(_fingerprint, leaves)
    if (answer := _answers.get(question)) is None:
        if len(_answers) >= _MAX_ANSWERS:
            _answers.clear()
        answer = tuple(filter_findings(problem.case(params), sampled, proposal, filter.move))
        _answers[question] = answer
    return answer


def _failure_findings(problem: Problem, params: PyTree, outcome: RunOutcome) -> Iterator[Finding]:
    """Why a run failed. Nothing is run again unless the finding is asked for."""
    if outcome.status == Status.INVALID:
        assert outcome.key is not None
        yield Finding("running", "problem", explain_invalid(root_seed(outcome.key), problem, params))
        return
    place = where(problem.case(params), int(outcome.failed_step), with_observation=True)
    message = (problem.filter.kind and problem.filter.kind._when_impossible) or (
        f"Every particle has likelihood zero {place}, so the log-likelihood is -inf. Check that observation "
        "and the parameters, or use more particles."
    )
    yield Finding("likelihood", "problem", message)


def explain_invalid(root: Seed, problem: Problem, params: PyTree, start: FilterState | None = None) -> str:
    """Run the filter again as far as its first NaN or ``+inf``, and say which function returned that."""
    problem, params = lax.stop_gradient((problem, params))
    if problem.panel:
        number = int(model_jit()(Problem.evaluate)(problem, root, params)[1].argmax())
        own: PyTree = root_seed(unit_key(root, number)), problem.unit(number), of_unit(params, number)
        return f"In the unit {problem.panel.names[number]!r}: {explain_invalid(*own)}"
    case, parameters = problem.case(params), f"\n  parameters: {printed(params)}"
    seed, size = seed_for(root, Purpose.START), problem.settings.num_particles
    if problem.filter.kind and (cause := problem.filter.kind._explain_invalid(seed, case, size)):
        return cause + parameters
    offender = find_offender(root, problem.particle_model, problem.inputs, params, problem.settings, start)
    if offender.bad_start:
        return f"`log_initial` or the initial proposal returned NaN or an infinite weight.{parameters}"
    if not offender.number:
        return f"The model returned NaN or +inf, but not when the run was repeated.{parameters}"
    filter, step, state = problem.filter, int(offender.step), printed(offender.before)
    advice = f"To give such particles weight zero and count them, pass {option('on_invalid', 'drop')}."
    advice *= not is_approximate(filter)
    if offender.invalid_before and step == 0 and start is None:
        culprit = "`initial` returned NaN or +inf"
    elif offender.unscored and isinstance(filter.lookahead, Guide) and not filter.priority:
        culprit, state = "`transition` returned NaN or +inf", f"one like {state} at the previous observation"
    elif offender.unscored:
        scorers = {"the look-ahead": looks_ahead(filter), "`priority`": filter.priority}
        culprit = f"{_either(scorers)} returned NaN or an infinite score"
    elif offender.invalid_after:
        movers = {"the proposal": filter.proposal, "`move`": filter.move, "`kind`": filter.kind}
        culprit = f"{_either({'`transition`': True} | movers)} returned NaN or +inf"
        state = f"{printed(offender.after)}, from {state} at the previous observation"
    else:
        densities = {
            "`log_potential`" if problem.timeline is None else "`log_observation`": True,
            "`log_transition` or the proposal's `log_density`": getattr(filter.proposal, "sample", None),
            "`kind`": filter.kind,
        }
        culprit = f"{_either(densities)} returned {'NaN' if jnp.isnan(offender.log_potential) else '+inf'}"
        state = printed(offender.after)
        if not all_observed(row(problem.values, step)):
            hint = "The observation is partly missing: return one term a component, which reads that alone."
            advice = f"{hint}\n{advice}"
    count = f"{offender.number} of {size} particles"
    headline = f"{culprit} for {count} {where(case, step, with_observation=True)}"
    message = invalid(case, headline, step, offender.before, state)
    return f"{message}\n{advice}{limit_advice(offender.before, offender.after)}"


def _either(suspects: Mapping[str, object]) -> str:
    return " or ".join(name for name, present in suspects.items() if present)


def _fingerprint(leaf: Array) -> Hashable:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.shape, array.dtype, hash(array.tobytes())
