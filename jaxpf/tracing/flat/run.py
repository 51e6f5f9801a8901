"""The walk through a program. An operation without a rule is run as it was written."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpf.base.columns import fits_columns, is_columns
from jaxpf.base.records import PyTree, is_key
from jaxpf.tracing import primitives
from jaxpf.tracing.flat import control
from jaxpf.tracing.flat.axes import particles_last
from jaxpf.tracing.flat.draws import on_keys
from jaxpf.tracing.flat.entries import by_entries, wide_reduction
from jaxpf.tracing.flat.gamma import gamma_draw
from jaxpf.tracing.flat.values import Wide, as_arrays, from_node, is_open, is_own, to_node
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import (
    Program,
    bind,
    equations,
    evaluate,
    is_normal_draw,
    result_of,
    types_of,
    uses_primitive,
)
from jaxpf.tracing.primitives import body_of
from jaxpf.tracing.prints import holds_a_print, print_in_turn


def run_flat(program: Program, *arguments: PyTree) -> PyTree:
    """The program's result for one particle, whose small arrays come and go as `Columns`.

    A key among the arguments may be an `OpenKey`, whatever kind the program was traced with. If it
    cannot replace that kind, `KeyKindError` is raised. A program can be run any number of times.
    """
    _require_known_names()
    values = [_argument(node) for node in jax.tree.leaves(arguments, is_leaf=is_columns)]
    results = evaluate(program.jaxpr, values, _apply)
    return program.layout.unflatten(map(to_node, results, program.jaxpr.out_avals))


def reads_key_words(program: Program) -> bool:
    """Whether a program looks inside a key."""
    return uses_primitive(program.jaxpr, primitives.RANDOM_UNWRAP)


def draws_gamma(program: Program) -> bool:
    """Whether a program calls JAX's own gamma sampler."""
    return uses_primitive(program.jaxpr, primitives.RANDOM_GAMMA)


@functools.cache
def _require_known_names() -> None:
    """Most renamings only cost speed. After these, particles could share draws, or a check go blind."""
    key = jax.eval_shape(jax.random.key, 0)
    if not reads_key_words(Program(jax.random.key_data, key)):
        raise primitives.unknown_jax(f"jax.random.key_data is not {primitives.RANDOM_UNWRAP!r}")
    if not any(map(is_normal_draw, equations(Program(jax.random.normal, key).jaxpr))):
        raise primitives.unknown_jax(f"jax.random.normal is not a call of {primitives.NORMAL_SAMPLER!r}")


def _argument(node: Any) -> Any:
    value = from_node(node)
    if not isinstance(value, Wide) or not value.array.size:
        return value
    # Unless it is stored so, the compiler moves each reader back to the other side of the transpose.
    return Wide(materialise(*particles_last(value.array.shape, value.array)))


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if not any(map(is_own, operands)):
        return bind(equation, operands)
    given = types_of(equation.invars)
    if is_open(operands[0]) and (results := on_keys(equation, *operands)) is not None:
        return results
    if name == primitives.RANDOM_GAMMA and is_open(operands[0]):
        sampler = Program(functools.partial(gamma_draw, *primitives.parameters(equation)), *given)
        return evaluate(sampler.jaxpr, operands, _apply)
    if holds_a_print(equation) or (name == primitives.JIT and _needs_rewriting(equation)):
        return evaluate(body_of(equation), operands, _apply)
    if name in control.RULES and not primitives.depends_on_platform(equation):
        return control.RULES[name](functools.partial(evaluate, rule=_apply), equation, operands)
    is_numeric = not any(map(is_key, given))
    if (is_numeric or name in primitives.REARRANGEMENTS) and (results := by_entries(equation, operands)):
        return results
    if (reduced := wide_reduction(equation, operands[0])) is not None:
        return [from_node(reduced)]

    arrays = as_arrays(operands, given)
    if name in primitives.PRINTS:
        print_in_turn(equation, arrays)
        return []
    if (pole := primitives.pole_of(equation)) is not None:
        arrays = _off_the_pole(pole, *arrays)
    if name in primitives.ELEMENTWISE and is_numeric and _is_wide(equation):
        arrays = particles_last(result_of(equation).shape, *arrays)
    return [from_node(result) for result in bind(equation, arrays)]


def _is_wide(elementwise: JaxprEqn) -> bool:
    shape = result_of(elementwise).shape
    # A cast between words of different widths adds or drops an axis.
    if elementwise.primitive.name == primitives.BITCAST and types_of(elementwise.invars)[0].shape != shape:
        return False
    return not fits_columns(shape)


def _needs_rewriting(call: JaxprEqn) -> bool:
    """Plain scalar arithmetic is left in its jit, whose batched form JAX caches."""
    inside = list(equations(body_of(call)))
    atoms = (atom for each in (call, *inside) for atom in (*each.invars, *each.outvars))
    has_arrays = any(getattr(atom.aval, "shape", ()) for atom in atoms)
    has_keys = any(map(is_key, types_of(call.invars)))
    return has_arrays or has_keys or any(primitives.pole_of(each) is not None for each in inside)


def _off_the_pole(pole: float, factor: Array, argument: Array) -> list[Array]:
    """JAX takes 0 log 0 for 0 and its derivative for NaN, which a count of 0 at a rate of 0 would meet."""
    return [factor, jnp.where((factor == 0) & (argument == pole), pole + 1, argument)]
