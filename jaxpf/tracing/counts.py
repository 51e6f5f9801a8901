"""Which of a function's results are made of count draws."""

import enum
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpf.base.records import PyTree
from jaxpf.tracing.jaxprs import Program, bind, evaluate, propagate, result_of
from jaxpf.tracing.primitives import ADDING, CAST, COUNT_SAMPLERS, PLAIN_CALLS, PRODUCTS, jitted_name


class Summands(enum.Flag):
    """What was added up to make a value."""

    ARGUMENTS = enum.auto()
    DRAWS = enum.auto()


def follow_counts(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree, list[Array]]:
    """The function's result, the `Summands` of each leaf, and the draws that it casts to integers."""
    program = Program(function, *arguments)
    casts = set()
    cast_draws = []

    def label(equation: JaxprEqn, operands: list[Summands]) -> list[Summands] | None:
        name = equation.primitive.name
        summands = functools.reduce(operator.or_, operands)
        if jitted_name(equation) in COUNT_SAMPLERS:
            summands = Summands.DRAWS
        elif name in PLAIN_CALLS:
            return None
        elif name not in ADDING:
            # Draws may be scaled before they are added, as by a matrix of reactions.
            summands &= Summands.DRAWS if name in PRODUCTS else Summands(0)
        elif name == CAST and Summands.DRAWS in summands:
            casts.add(equation)
        return [summands] * len(equation.outvars)

    def run(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if equation in casts and jnp.issubdtype(result_of(equation).dtype, jnp.integer):
            cast_draws.extend(operands)
        return bind(equation, operands)

    leaves = jax.tree.leaves(arguments)
    labels = propagate(program.jaxpr, [Summands.ARGUMENTS] * len(leaves), label, blank=Summands(0))
    results = evaluate(program.jaxpr, leaves, run)
    return program.layout.unflatten(results), program.layout.unflatten(labels), cast_draws
