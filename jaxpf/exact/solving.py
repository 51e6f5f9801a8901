"""From a caller's data to a recursion's result: for one series, or for each unit of a panel."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.records import PyTree, rows
from jaxpf.checks.findings import Case
from jaxpf.checks.runs import after_run, before_run
from jaxpf.engine.weights import CompensatedSum
from jaxpf.series.long_intervals import check_intervals
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.by_member import gather, on_host, unpadded
from jaxpf.statespace.panels.each import by_parameter, of_unit, stacked
from jaxpf.statespace.parameters import complete_for_units, complete_params
from jaxpf.statespace.stack import idling, over_stack, stack_of
from jaxpf.statespace.timeline import Timeline, make_timeline


class LaidOut(NamedTuple):
    """Data whose times are laid out already, which a search hands to a recursion inside its own program."""

    values: PyTree
    timeline: Timeline


@dataclasses.dataclass(frozen=True)
class Recursion:
    """``function(case, *options)``, which gives a result and an extra, compiled once for equal options."""

    function: Callable[..., tuple[PyTree, PyTree]]
    options: tuple[Hashable, ...] = ()

    def __call__(self, model: Model, params: PyTree, timeline: Timeline, values: PyTree) -> PyTree:
        return _recur(self, Case(model, params, timeline, values))


@model_jit("recursion")
@full_precision
def _recur(recursion: Recursion, case: Case) -> PyTree:
    before_run(case)
    return recursion.function(case, *recursion.options)


def solve(
    recursion: Recursion, review: Callable[..., PyTree], model: Model, params: PyTree, data: PyTree
) -> PyTree:
    """A recursion's result for a caller's data, checked.

    ``review(case, given, series, result, extra)`` gives the rest of the arguments of `after_run` for one
    series. ``given`` are the caller's parameters, before they were rounded to the working precision.
    """
    if isinstance(data, LaidOut):
        return recursion(model, params, idling(data.timeline), data.values)[0]
    if not isinstance(data, Panel):
        series = as_series(data)
        timeline = make_timeline(clock_of(series), model)
        check_intervals(model.accumulators, clock_of(series), series.values)
        case = Case(model, complete_params(model, params, clock_of(series).columns), timeline, series.values)
        result, extra = recursion(*case)
        after_run(case, *review(case, params, series, result, extra))
        return dataclasses.replace(result, _clock=clock_of(series))
    stack = stack_of(data, model)
    complete = complete_for_units(model, params, stack.names)
    results, extras = on_host(over_stack(recursion, model, stacked(complete), stack))

    def check(number: int, series: Series, result: PyTree) -> None:
        given = of_unit(by_parameter(params), stack.names[number], by_name=True)
        case = Case(model, of_unit(complete, number), stack.unit(number)[1], series.values)
        after_run(case, *review(case, given, series, result, rows(extras, number)))

    return gather(data, lambda number, series: unpadded(results, number, series), check)


def assimilate_all(
    assimilate: Callable[..., PyTree], first: PyTree, case: Case, scan: Callable[..., PyTree] = lax.scan
) -> tuple[Array, Array, PyTree]:
    """Take in every observation by ``assimilate(law, y, ctx) -> (law, term, saved)``.

    Gives the log-likelihood, its terms, and what was saved of each step.
    """

    def take_step(carry: tuple[PyTree, CompensatedSum], inputs: PyTree) -> tuple[PyTree, PyTree]:
        law, term, saved = assimilate(carry[0], *inputs)
        return (law, carry[1].add(term)), (term, saved)

    start = first, CompensatedSum(jnp.zeros(()), jnp.zeros(()))
    (_, total), (terms, saved) = scan(take_step, start, (case.values, case.timeline.observations))
    return total.value, terms, saved
