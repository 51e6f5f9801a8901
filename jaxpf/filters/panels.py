"""Running a filter's program for every member of a panel: compiled once, and on every core or device."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from jaxpf.base.compiling import Jitted, tuned_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.checks.findings import Finding
from jaxpf.engine.keys import member_key, root_seed
from jaxpf.engine.step import Status
from jaxpf.filters.batches import map_batch, over_batch
from jaxpf.filters.checking import Outcome, after_filter, explain_invalid
from jaxpf.filters.options import uses_densities
from jaxpf.filters.problem import Problem, check_problem
from jaxpf.series.by_name import listed
from jaxpf.series.panel import Panel
from jaxpf.statespace.panels.by_member import gather
from jaxpf.statespace.panels.each import of_unit, stacked

# The units share their model, so its densities are tested on the first few.
_TESTED_UNITS = 8


def over_panel(
    program: Callable[..., PyTree],
    key: Array,
    problem: Problem,
    params: PyTree,
    *others: PyTree,
    sizes: tuple[int, ...] = (),
) -> PyTree:
    """``program(key, problem, params, *others, *sizes)`` of each member, along a first axis.

    ``others`` may hold an `Each` too. The results are on the host, unless they are traced.
    """
    assert problem.panel is not None
    check_problem(problem, params)
    numbers = np.arange(len(problem.panel))
    fixed = key, problem, stacked((params, *others))
    if is_traced(fixed):
        return _for_units(program, sizes)(*fixed, numbers)
    return over_batch(_for_units(program, sizes), jax.device_put(fixed), numbers, *problem.typical(params))


@functools.lru_cache(maxsize=32)
def _for_units(program: Callable[..., PyTree], sizes: tuple[int, ...]) -> Jitted:
    def run(key: Array, problem: Problem, arguments: PyTree, numbers: Array) -> PyTree:
        def one(number: Array) -> PyTree:
            own = member_key(root_seed(key), number)
            return program(own, problem.unit(number), *of_unit(arguments, number), *sizes)

        return map_batch(one, *problem.typical(arguments[0]), numbers)

    return tuned_jit()(run)


def unit_run(key: Array, problem: Problem, params: PyTree, number: int) -> tuple[Array, Problem, PyTree]:
    """The key, the problem and the parameters that a member ran with."""
    return _unit_key(key, number), problem.unit(number), of_unit(params, number)


@jax.jit
def _unit_key(key: Array, number: Array) -> Array:
    return member_key(root_seed(key), number)


def after_unit(
    key: Array, problem: Problem, params: PyTree, number: int, outcome: Outcome, own: Iterable[Finding] = ()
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
            f"The sum is NaN because of {listed(invalid)}; pf.particle_filter gives the other members' "
            f"results. In {invalid[0]!r}: {explain_invalid(root_seed(own_key), own, own_params)}"
        )

    def check(number: int, _: PyTree) -> None:
        if status[number] or sampled.is_suspect[number] or uses_densities(problem.filter):
            after_unit(key, problem, params, number, Outcome(*rows((sampled, status, failed_step), number)))

    gather(panel, check)
