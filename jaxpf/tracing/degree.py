"""Whether a function is affine or quadratic, read from its trace and not guessed from values."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxpf.base.records import PyTree
from jaxpf.tracing.jaxprs import Program, propagate, types_of
from jaxpf.tracing.primitives import CALLS, LINEAR, PRODUCTS, QUOTIENTS, WHERE, fixed_power, jitted_name


def polynomial_degree(function: Callable[[Array], PyTree], argument: Array) -> float:
    """A bound on the function's degree as a polynomial in its argument; infinite if it may be none."""
    degrees = propagate(Program(function, argument).jaxpr, [1], _rule)
    return max((degree or 0 for degree in degrees), default=0)


def _rule(equation: JaxprEqn, labels: list[float | None]) -> list[float] | None:
    if equation.primitive.name in CALLS:
        return [0] if _picks_an_infinity(equation) else None
    degree = _degree(equation, [label or 0 for label in labels])
    real = (jnp.issubdtype(result.dtype, jnp.floating) for result in types_of(equation.outvars))
    return [degree if is_real else math.inf for is_real in real]


def _picks_an_infinity(equation: JaxprEqn) -> bool:
    """A density's guard for a degenerate law says nothing about where it is finite."""
    is_where = jitted_name(equation) == WHERE
    return is_where and all(isinstance(x, Literal) and math.isinf(x.val) for x in equation.invars[1:])


def _degree(equation: JaxprEqn, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in PRODUCTS:
        return sum(degrees)
    # An index or a predicate that depends on the argument has an infinite degree already.
    if name in LINEAR or (name in QUOTIENTS and not degrees[QUOTIENTS[name]]):
        return max(degrees)
    power = fixed_power(equation)
    return degrees[0] * power if power in (1, 2) else math.inf
