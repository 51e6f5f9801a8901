"""From a caller's data to a recursion's result: for one series, or for each member of a panel."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpf.base.errors import ModelError, ZeroLikelihoodWarning
from jaxpf.base.records import PyTree, describe, is_traced, rows
from jaxpf.series.long_intervals import check_intervals
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of
from jaxpf.statespace.checking.faults import name_the_fault
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.by_member import gather, on_host, unpadded
from jaxpf.statespace.panels.each import by_parameter, of_unit, stacked
from jaxpf.statespace.panels.stack import idling, over_stack, stack_of
from jaxpf.statespace.parameters import complete_for_units, complete_params
from jaxpf.statespace.timeline import Timeline, make_timeline


class LaidOut(NamedTuple):
    """Data whose times are laid out already, which a search hands to a recursion inside its own program."""

    values: PyTree
    timeline: Timeline


class Solved(NamedTuple):
    """One series' result, and what is needed to say what is wrong with it."""

    model: Model
    given: PyTree
    """The caller's parameters, before they were rounded to the working precision."""
    series: Series
    timeline: Timeline
    result: PyTree
    extra: PyTree


def solve(
    recursion: Callable[..., PyTree],
    judge: Callable[[Solved], None],
    model: Model,
    params: PyTree,
    data: PyTree,
    untimed: Collection[str] = (),
) -> PyTree:
    """``recursion(model, params, timeline, values)`` gives a result, and an extra for ``judge``."""
    if isinstance(data, LaidOut):
        return recursion(model, params, idling(data.timeline), data.values)[0]
    if not isinstance(data, Panel):
        series = as_series(data)
        timeline = make_timeline(clock_of(series), model)
        check_intervals(model.accumulators, clock_of(series), series.values)
        result, extra = recursion(model, complete_params(model, params), timeline, series.values)
        judge(Solved(model, params, series, timeline, result, extra))
        return dataclasses.replace(result, _clock=clock_of(series))
    stack = stack_of(data, model)
    complete = complete_for_units(model, params, stack.names)
    results, extras = on_host(over_stack(recursion, model, stacked(complete), stack))

    def judge_member(number: int, series: Series, result: PyTree) -> None:
        given = of_unit(by_parameter(params), stack.names[number], by_name=True)
        judge(Solved(model, given, series, stack.unit(number)[1], result, rows(extras, number)))

    return gather(data, lambda number, series: unpadded(results, number, series, untimed), judge_member, 3)


def report_terms(solved: Solved, terms: Array, state_before: Callable[[int], PyTree]) -> None:
    """Raise if a conditional log-likelihood is NaN or ``+inf``, and warn if one is ``-inf``."""
    if is_traced(terms) or np.isfinite(terms).all():
        return
    params = complete_params(solved.model, solved.given)
    invalid = ~(np.asarray(terms) < np.inf)
    step = int((invalid if invalid.any() else np.isneginf(terms)).argmax())
    where = f"at step {step} (time {solved.series.times[step]:.15g})"
    if invalid.any():
        cause = name_the_fault(solved.model, params, solved.timeline, step, state_before(step))
        raise ModelError(
            "The recursion met NaN or +inf "
            f"{where}.{cause or ' `log_observation` returned it, or was given it.'}\n  parameters: "
            f"{describe(params, 20)}"
        )
    message = f"No state can explain the observation {where}, so the log-likelihood is -inf."
    warnings.warn(message, ZeroLikelihoodWarning, stacklevel=6)
