"""From a caller's data to a recursion's result: for one series, or for each member of a panel."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple, TypeAlias

from jaxpf.base.records import PyTree, rows
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.precision import GaussianRun
from jaxpf.checks.runs import after_run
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


# From a series' case, the caller's parameters, the series, the result and the recursion's extra: the
# findings on the run, and what float32 is judged by.
Review: TypeAlias = Callable[
    [Case, PyTree, Series, PyTree, PyTree], tuple[Iterable[Finding], GaussianRun | None]
]


def solve(
    recursion: Callable[..., PyTree],
    review: Review,
    model: Model,
    params: PyTree,
    data: PyTree,
    untimed: Collection[str] = (),
) -> PyTree:
    """``recursion(model, params, timeline, values)`` gives a result, and an extra for ``review``."""
    if isinstance(data, LaidOut):
        return recursion(model, params, idling(data.timeline), data.values)[0]
    if not isinstance(data, Panel):
        series = as_series(data)
        timeline = make_timeline(clock_of(series), model)
        check_intervals(model.accumulators, clock_of(series), series.values)
        case = Case(model, complete_params(model, params), timeline, series.values)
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

    return gather(data, lambda number, series: unpadded(results, number, series, untimed), check)
