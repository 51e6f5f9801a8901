"""Following named inputs to a program's outputs, and noting what they pass through on the way."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxpf.tracing import primitives
from jaxpf.tracing.jaxprs import Program, propagate, types_of


class Influence(NamedTuple):
    """What a value was made from."""

    names: frozenset[str] = frozenset()
    random: bool = False
    discrete: frozenset[str] = frozenset()
    """The names that set the law of a category, or of a count from a sampler that is not known."""
    counted: frozenset[str] = frozenset()
    """The names that set the law of a count from a known sampler."""
    thresholded: frozenset[str] = frozenset()
    """The names that were rounded, or compared once noise was in."""


Influences: TypeAlias = Sequence[Influence | None]
NOISE = Influence(random=True)


def follow(program: Program, inputs: Influences) -> Influences:
    """The influences on a program's outputs, given those on its inputs. None stands for a constant."""
    return propagate(program.jaxpr, inputs, _rule)


def join(labels: Iterable[Influence | None]) -> Influence:
    """All of these influences together."""
    fields = zip(Influence(), *filter(None, labels), strict=True)
    return Influence._make(functools.reduce(operator.or_, field) for field in fields)


def settle(turn: Callable[[Influences], Influences], carry: Influences) -> Influences:
    """The influences on a loop's carry after any number of turns."""
    carry = [label or Influence() for label in carry]
    while (after := [join(pair) for pair in zip(carry, turn(carry), strict=True)]) != carry:
        carry = after
    return carry


def _rule(equation: JaxprEqn, labels: Influences) -> Influences | None:
    name = equation.primitive.name
    joined = join(labels)
    if name == primitives.COND:
        branches = [propagate(branch, labels[1:], _rule) for branch in jaxprs_in_params(equation.params)]
        return [join([labels[0], *results]) for results in zip(*branches, strict=True)]
    if name == primitives.SCAN:
        return _scan(equation, labels)
    if name == primitives.WHILE:
        return _while(equation, labels)
    compares = name in primitives.COMPARISONS
    chooses = name in primitives.ARG_EXTREMES or (compares and NOISE in labels)
    if primitives.jitted_name(equation) in primitives.COUNT_SAMPLERS:
        joined = joined._replace(counted=joined.names)
    elif chooses and joined.random:
        joined = joined._replace(discrete=joined.names)
    elif _is_plain_call(equation):
        return None
    elif _makes_integers(equation) or ((compares or name == primitives.SIGN) and joined.random):
        joined = joined._replace(thresholded=joined.names)
    return [joined] * len(equation.outvars)


def _is_plain_call(equation: JaxprEqn) -> bool:
    """A function with its own derivative may compare and branch inside, and be smooth all the same."""
    if primitives.jitted_name(equation) == primitives.GAMMA_SAMPLER:
        return False
    signatures = [(len(body.invars), len(body.outvars)) for body in jaxprs_in_params(equation.params)]
    is_call = signatures == [(len(equation.invars), len(equation.outvars))]
    return is_call and equation.primitive.name not in primitives.CUSTOM_DERIVATIVES


def _makes_integers(equation: JaxprEqn) -> bool:
    """Whether it makes whole numbers of reals, as a rounding, a cast or a search does."""
    takes = {getattr(each.dtype, "kind", "") for each in types_of(equation.invars)}
    gives = {getattr(each.dtype, "kind", "") for each in types_of(equation.outvars)}
    truncates = "f" in takes and gives <= {"i", "u"} and equation.primitive.name != primitives.BITCAST
    return truncates or equation.primitive.name in primitives.ROUNDINGS


def _scan(equation: JaxprEqn, labels: Influences) -> Influences:
    first, size = primitives.scan_sizes(equation)

    def turn(carry: Influences) -> Influences:
        inputs = [*labels[:first], *carry, *labels[first + size :]]
        return propagate(primitives.body_of(equation), inputs, _rule)

    carry = settle(lambda carry: turn(carry)[:size], labels[first : first + size])
    return [*carry, *turn(carry)[size:]]


def _while(equation: JaxprEqn, labels: Influences) -> Influences:
    test, test_constants, body, body_constants = primitives.parameters(equation)
    first = test_constants + body_constants

    def turn(carry: Influences) -> Influences:
        (going_on,) = propagate(test, [*labels[:test_constants], *carry], _rule)
        results = propagate(body, [*labels[test_constants:first], *carry], _rule)
        return [join([going_on, result]) for result in results]

    return settle(turn, labels[first:])
