"""Tracing a function, and walking through its program.

There is one walk. `evaluate` carries values along it, and `propagate` carries labels; each
caller brings only a rule for one equation.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree, is_float, is_traced, structure, tree_bytes
from jaxpf.tracing import primitives

Rule: TypeAlias = Callable[[JaxprEqn, list[Any]], Any]


class Program:
    """A function, traced on arguments of which only the shapes and dtypes matter."""

    @full_precision
    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        # A new lambda each time: JAX would cache a trace that closes over stale tracers.
        trace = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)
        # Samplers are known by their jitted functions, which a caller's `disable_jit` would dissolve.
        with jax.disable_jit(False):
            self.jaxpr, result = trace(*arguments)
        self.layout = structure(result)


def hoisted(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Callable[..., PyTree], PyTree]:
    """A function that takes the traced values that it closed over as its first argument; and those values.

    A custom derivative may not close over them.
    """
    program = Program(function, *arguments)
    # In JAX 0.12 a jaxpr holds its constants' values, which would leak. This copy has none.
    jaxpr = program.jaxpr.jaxpr.replace(constvars=program.jaxpr.jaxpr.constvars)
    layout = program.layout
    traced = [value if is_traced(value) else None for value in program.jaxpr.consts]
    fixed = [None if is_traced(value) else value for value in program.jaxpr.consts]

    def apply(constants: PyTree, *values: PyTree) -> PyTree:
        merged = [known if given is None else given for known, given in zip(fixed, constants, strict=True)]
        return layout.unflatten(jax.core.eval_jaxpr(jaxpr, merged, *jax.tree.leaves(values)))

    return apply, traced


def equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr and of those nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses_primitive(jaxpr: Jaxpr | ClosedJaxpr, *names: str) -> bool:
    """Whether a jaxpr holds any of the named primitives."""
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def has_custom_vjp(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether a function calls one whose derivative is defined for reverse mode alone."""
    return uses_primitive(Program(function, *arguments).jaxpr, primitives.CUSTOM_VJP)


def tags_in(function: Callable[..., PyTree], *arguments: PyTree) -> set[str]:
    """The names that a function gives to values with ``checkpoint_name``."""
    inside = equations(Program(function, *arguments).jaxpr)
    return {
        primitives.parameters(equation)[0] for equation in inside if equation.primitive.name == primitives.TAG
    }


def is_normal_draw(equation: JaxprEqn) -> bool:
    """Whether an equation is a call of ``jax.random.normal`` for real numbers."""
    return (
        primitives.jitted_name(equation) == primitives.NORMAL_SAMPLER
        and len(equation.invars) == len(equation.outvars) == 1
        and is_float(result_of(equation))
        and uses_primitive(primitives.body_of(equation), primitives.ERF_INV)
    )


def types_of(atoms: Sequence[Any]) -> list[ShapedArray]:
    """The shapes and dtypes of an equation's operands or results."""
    return [atom.aval for atom in atoms]


def result_of(equation: JaxprEqn) -> ShapedArray:
    """The shape and dtype of an equation's first result."""
    return types_of(equation.outvars)[0]


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation's primitive on other operands."""
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]


def evaluate(closed: ClosedJaxpr, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    """Run a jaxpr, with ``rule(equation, operands)`` listing each equation's results."""
    values = dict(zip([*closed.constvars, *closed.invars], [*closed.consts, *arguments], strict=True))
    return _walk(closed, values, rule, lambda atom: atom.val if isinstance(atom, Literal) else values[atom])


def rebuilt_scan(equation: JaxprEqn, operands: list[Any], run_body: Callable[..., list[Any]]) -> list[Any]:
    """A scan's results, with ``run_body(jaxpr, operands)`` for its body. Any further results are stacked."""
    fixed, carried = primitives.scan_sizes(equation)
    length, reverse, unroll = primitives.parameters(equation)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run_body(primitives.body_of(equation), [*operands[:fixed], *carry, *rows])
        return results[:carried], results[carried:]

    varying = operands[fixed:]
    last, stacked = lax.scan(step, varying[:carried], varying[carried:], length, reverse, unroll)
    return last + stacked


def propagate(jaxpr: Jaxpr | ClosedJaxpr, inputs: Sequence[Any], rule: Rule, blank: Any = None) -> list[Any]:
    """Label each output of a jaxpr, given labels for its inputs. Constants have the label ``blank``.

    ``rule(equation, labels)`` lists the labels of an equation's results. It is asked unless the
    labels are all None, and may return None for a call, to have its body labelled instead.
    """

    def label(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        # A print has no results.
        if not equation.outvars or all(operand is None for operand in operands):
            return [blank] * len(equation.outvars)
        if (results := rule(equation, operands)) is not None:
            return results
        return propagate(next(jaxprs_in_params(equation.params)), operands, rule, blank)

    labels = dict.fromkeys(jaxpr.constvars, blank) | dict(zip(jaxpr.invars, inputs, strict=True))
    return _walk(jaxpr, labels, label, lambda atom: blank if isinstance(atom, Literal) else labels[atom])


def _walk(jaxpr: Jaxpr | ClosedJaxpr, known: dict[Any, Any], rule: Rule, read: Callable) -> list[Any]:
    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def reads_argument(function: Callable[[Array], PyTree], argument: Array) -> bool:
    """Whether a function does anything with its argument."""
    jaxpr = Program(function, argument).jaxpr
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is jaxpr.invars[0] for atom in used)


def depends_on_argument(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether anything that a function does with its argument may reach its results."""

    def spread(equation: JaxprEqn, _: list[bool | None]) -> list[bool] | None:
        return None if equation.primitive.name in primitives.PLAIN_CALLS else [True] * len(equation.outvars)

    return any(propagate(Program(function, argument).jaxpr, [True] * len(jax.tree.leaves(argument)), spread))


def dependent_equations(function: Callable[..., PyTree], *arguments: PyTree) -> list[JaxprEqn]:
    """The outermost equations that work on a function's arguments, rather than on constants alone."""
    found = []

    def note(equation: JaxprEqn, _: list[bool | None]) -> list[bool]:
        found.append(equation)
        return [True] * len(equation.outvars)

    propagate(Program(function, *arguments).jaxpr, [True] * len(jax.tree.leaves(arguments)), note)
    return found


def largest_intermediate(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """The most bytes that one operation makes from a function's arguments, rather than from constants."""
    equations = dependent_equations(function, *arguments)
    return max((tree_bytes(types_of(equation.outvars)) for equation in equations), default=0)


def constants_of(function: Callable[..., PyTree], *arguments: PyTree) -> list[np.ndarray]:
    """The real and signed numbers that are written into a function's program, outside the calls it makes."""
    jaxpr = Program(function, *arguments).jaxpr
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    constants = [*jaxpr.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    known = (value for value in constants if not is_traced(value))
    return [np.asarray(value) for value in known if getattr(jnp.result_type(value), "kind", "") in ("f", "i")]
