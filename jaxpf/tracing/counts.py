"""Following count draws through a function, with any NaN that a cast to an integer has hidden.

A cast to an integer turns NaN into 0. So the cast sets a flag, which travels beside the value as the NaN
would have: through arithmetic and loops, but not out of the side of a ``where`` that is not taken.
"""

import enum
import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from jaxpf.base.records import PyTree, is_float, is_key
from jaxpf.tracing import primitives
from jaxpf.tracing.jaxprs import (
    Program,
    bind,
    equations,
    evaluate,
    propagate,
    rebuilt_scan,
    result_of,
    types_of,
)
from jaxpf.tracing.primitives import COUNT_SAMPLERS, PLAIN_CALLS, body_of, jitted_name


class Summands(enum.Flag):
    """What was added up to make a value."""

    ARGUMENTS = enum.auto()
    DRAWS = enum.auto()


class Flagged(NamedTuple):
    """A value, and where it should have been NaN: None if nowhere."""

    value: Any
    is_nan: Array | None


def follow_counts(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Any, list[Flagged], list[Summands], bool]:
    """The layout of a function's result, its leaves, their `Summands`, and whether draws are cast."""
    program, leaves = Program(function, *arguments), jax.tree.leaves(arguments)
    summands, casts = _summands_of(program.jaxpr)
    if casts or any(jnp.issubdtype(kind.dtype, jnp.integer) for kind in program.jaxpr.out_avals):
        results = _run_flagged(program.jaxpr, leaves, casts)
    else:
        # A model in floats runs as it was written.
        results = list(map(_as_flagged, evaluate(program.jaxpr, leaves, bind)))
    return program.layout, results, summands, bool(casts)


def _summands_of(jaxpr: ClosedJaxpr) -> tuple[list[Summands], set[JaxprEqn]]:
    """The `Summands` of each result, and the casts of draws to integers that might not hold them."""
    casts = set()

    def label(equation: JaxprEqn, operands: list[Summands]) -> list[Summands] | None:
        name = equation.primitive.name
        summands = functools.reduce(operator.or_, operands)
        if jitted_name(equation) in COUNT_SAMPLERS:
            summands = Summands.DRAWS
        elif name in PLAIN_CALLS:
            return None
        elif name not in primitives.ADDING:
            # Draws may be scaled before they are added, as by a matrix of reactions.
            summands &= Summands.DRAWS if name in primitives.PRODUCTS else Summands(0)
        elif Summands.DRAWS in summands and _narrows(equation):
            casts.add(equation)
        return [summands] * len(equation.outvars)

    return propagate(jaxpr, [Summands.ARGUMENTS] * len(jaxpr.in_avals), label, blank=Summands(0)), casts


def _run_flagged(jaxpr: ClosedJaxpr, arguments: Sequence[Any], casts: Collection[JaxprEqn]) -> list[Flagged]:
    """A program's results. One of the ``casts`` also sets the flag if its value is out of range."""

    def rule(equation: JaxprEqn, given: list[Any]) -> list[Flagged]:
        name, operands = equation.primitive.name, list(map(_as_flagged, given))
        values, flags = [each.value for each in operands], [each.is_nan for each in operands]
        is_call = name in PLAIN_CALLS and jitted_name(equation) not in primitives.SAMPLERS
        is_flagged = any(flag is not None for flag in flags)
        is_arithmetic = is_call and is_flagged and not any(map(is_key, types_of(equation.invars)))
        if is_arithmetic or (is_call and _may_set_flag(equation)):
            return _run_flagged(body_of(equation), operands, casts)
        if name in _CONTROL and _may_set_flag(equation) and (rebuilt := _CONTROL[name](equation, operands)):
            return rebuilt
        results = bind(equation, values)
        if name == primitives.SELECT and is_flagged:
            flags = [flags[0], lax.select_n(values[0], *(_filled(each).is_nan for each in operands[1:]))]
        elif name not in primitives.ELEMENTWISE:
            flags = [flag.any() for flag in flags if flag is not None]
        if equation in casts:
            limits, real = jnp.iinfo(results[0].dtype), jnp.asarray(values[0], float)
            flags.append(~((real >= float(limits.min)) & (real < limits.max + 1.0)))
        elif _narrows(equation):
            flags.append(jnp.isnan(values[0]) if is_float(types_of(equation.invars)[0]) else None)
        elif jitted_name(equation) == primitives.STOCK_POISSON:
            flags.append(results[0] < 0)
        present = [flag for flag in flags if flag is not None]
        return [
            Flagged(result, functools.reduce(operator.or_, present) if present else None)
            for result in results
        ]

    return list(map(_as_flagged, evaluate(jaxpr, arguments, rule)))


def _as_flagged(value: Any) -> Flagged:
    return value if isinstance(value, Flagged) else Flagged(value, None)


def _filled(each: Flagged) -> Any:
    """With a flag for every entry, as a loop or a branch needs."""
    flag = False if each.is_nan is None else each.is_nan
    return Flagged(each.value, jnp.broadcast_to(flag, jnp.shape(each.value)))


def _narrows(equation: JaxprEqn) -> bool:
    """Whether it is a cast to an integer type that cannot hold every value of its operand's."""
    if equation.primitive.name != primitives.CAST:
        return False
    given, made = types_of(equation.invars)[0].dtype, result_of(equation).dtype
    return jnp.issubdtype(made, jnp.integer) and not np.can_cast(given, made)


def _may_set_flag(equation: JaxprEqn) -> bool:
    inside = (each for body in jaxprs_in_params(equation.params) for each in equations(body))
    return any(_narrows(each) or jitted_name(each) == primitives.STOCK_POISSON for each in inside)


def _run_body(body: ClosedJaxpr, operands: list[Flagged]) -> list[Flagged]:
    return list(map(_filled, _run_flagged(body, operands, _summands_of(body)[1])))


def _scan(equation: JaxprEqn, operands: list[Flagged]) -> list[Flagged]:
    fixed, _ = primitives.scan_sizes(equation)
    return rebuilt_scan(equation, [*operands[:fixed], *map(_filled, operands[fixed:])], _run_body)


def _while(equation: JaxprEqn, operands: list[Flagged]) -> list[Flagged]:
    test, for_test, body, for_body = primitives.parameters(equation)
    # A loop that the model has mapped has an array of tests, and cannot be rebuilt in this way.
    if test.out_avals[0].shape:
        return []
    return lax.while_loop(
        lambda carry: _run_body(test, operands[:for_test] + carry)[0].value,
        lambda carry: _run_body(body, operands[for_test : for_test + for_body] + carry),
        list(map(_filled, operands[for_test + for_body :])),
    )


def _cond(equation: JaxprEqn, operands: list[Flagged]) -> list[Flagged]:
    if primitives.depends_on_platform(equation):
        return []
    (bodies,), index = primitives.parameters(equation), _filled(operands[0])
    results = lax.switch(index.value, [functools.partial(_run_body, body, operands[1:]) for body in bodies])
    return [Flagged(value, is_nan | index.is_nan) for value, is_nan in results]


_CONTROL = {primitives.SCAN: _scan, primitives.WHILE: _while, primitives.COND: _cond}
