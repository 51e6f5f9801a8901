"""Questions about traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr and of those nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses_primitive(jaxpr: Any, name: str) -> bool:
    """Whether a jaxpr holds the named primitive."""
    return any(equation.primitive.name == name for equation in equations(jaxpr))


def reads_argument(function: Callable[[jax.Array], Any], argument: jax.Array) -> bool:
    """Whether a function does anything with its argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is jaxpr.invars[0] for atom in used)


def called_jaxpr(equation: Any) -> Any:
    """The closed jaxpr that an equation runs once on its operands, as ``jit`` does; or None."""
    parameter = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
    return parameter and equation.params[parameter]


def propagate(jaxpr: Any, inputs: Sequence[Any], rule: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """Label each output of a jaxpr, given labels for its inputs. Constants have the label None.

    ``rule(equation, labels)`` lists the labels of an equation's results. It is asked only if
    some operand has one, and may return None for a call, to have its body labelled instead.
    """
    labels = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return None if isinstance(atom, core.Literal) else labels.get(atom)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if any(label is not None for label in operands):
            results = rule(equation, operands) or propagate(called_jaxpr(equation).jaxpr, operands, rule)
            labels.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
