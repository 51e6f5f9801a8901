"""Whether a function is affine or quadratic, read from its trace and not guessed from values."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxpf.base.records import PyTree
from jaxpf.tracing.jaxprs import called_jaxpr, propagate

# An index or a predicate that depends on the argument has an infinite degree already.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice split
    squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)


def polynomial_degree(function: Callable[[Array], PyTree], argument: Array) -> float:
    """A bound on the function's degree as a polynomial in its argument; infinite if it may be none."""
    jaxpr = jax.make_jaxpr(lambda value: function(value))(argument).jaxpr
    return max((degree or 0 for degree in propagate(jaxpr, [1], _rule)), default=0)


def _rule(equation: Any, labels: list[Any]) -> list[float] | None:
    if called_jaxpr(equation):
        return [0] if _picks_an_infinity(equation) else None
    degree = _degree(equation, [label or 0 for label in labels])
    real = (jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
    return [degree if is_real else math.inf for is_real in real]


def _picks_an_infinity(equation: Any) -> bool:
    """A density's guard for a degenerate law says nothing about where it is finite."""
    cases = equation.invars[1:]
    is_where = equation.params.get("name") == "_where"
    return is_where and all(isinstance(case, Literal) and math.isinf(case.val) for case in cases)


def _degree(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in _LINEAR:
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name == "div" and not degrees[1]:
        return degrees[0]
    if name == "triangular_solve" and not degrees[0]:
        return degrees[1]
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(equation.invars[1], Literal):
        power = float(equation.invars[1].val)
    return degrees[0] * power if power in (1, 2) else math.inf
