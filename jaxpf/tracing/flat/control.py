"""A model's own loops and branches, rebuilt so that arrays stay split and keys open inside them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpf.base.records import PyTree, choose
from jaxpf.tracing import primitives
from jaxpf.tracing.flat.values import (
    Keys,
    as_arrays,
    from_node,
    is_open,
    is_own,
    keys_of,
    settled,
    to_node,
    whole,
)
from jaxpf.tracing.jaxprs import Program, bind, evaluate, types_of
from jaxpf.tracing.keys import OpenKey

Run: TypeAlias = Callable[[ClosedJaxpr, list[Any]], list[Any]]


class _Carry(NamedTuple):
    """How a loop's values are carried from one iteration to the next."""

    kinds: list[ShapedArray]
    are_open: list[bool]

    def packed(self, values: list[Any]) -> list[PyTree]:
        return [
            [jnp.broadcast_to(part, kind.shape) for part in keys_of(value).key.parts()]
            if stays_open
            else to_node(value, kind)
            for value, kind, stays_open in zip(values, self.kinds, self.are_open, strict=True)
        ]

    def unpacked(self, nodes: list[PyTree]) -> list[Any]:
        return [
            settled(Keys(OpenKey.from_parts(node), kind.shape)) if stays_open else from_node(node)
            for node, kind, stays_open in zip(nodes, self.kinds, self.are_open, strict=True)
        ]


def _scan(run: Run, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    fixed, carried = primitives.scan_sizes(equation)
    length, reverse, unroll = primitives.parameters(equation)
    results = types_of(equation.outvars)
    first = operands[fixed : fixed + carried]
    carry = _Carry(results[:carried], list(map(is_open, first)))
    inputs = zip(operands[fixed + carried :], types_of(equation.invars[fixed + carried :]), strict=True)
    scanned = [_by_rows(value, kind) for value, kind in inputs]

    def step(nodes: list[PyTree], rows: list[PyTree]) -> tuple[list[PyTree], list[Array]]:
        own = [restore(row) for (_, restore), row in zip(scanned, rows, strict=True)]
        values = run(primitives.body_of(equation), [*operands[:fixed], *carry.unpacked(nodes), *own])
        return carry.packed(values[:carried]), as_arrays(values[carried:], results[carried:])

    tables = [table for table, _ in scanned]
    last, stacked = lax.scan(step, carry.packed(first), tables, length, reverse, unroll)
    return carry.unpacked(last) + [from_node(array) for array in stacked]


def _by_rows(value: Any, kind: ShapedArray) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """What to scan over, and how to make a value of a row of it."""
    if not is_open(value):
        return whole(value, kind.dtype), lambda row: from_node(row) if is_own(value) else row
    parts = keys_of(value).key.parts()

    def restore(row: list[Array | None]) -> Any:
        words = (shared if word is None else word for word, shared in zip(row, parts, strict=True))
        return settled(Keys(OpenKey.from_parts(words), kind.shape[1:]))

    return [part if jnp.ndim(part) else None for part in parts], restore


def _while(run: Run, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    test, for_test, body, for_body = primitives.parameters(equation)
    fixed = for_test + for_body
    if test.out_avals[0].shape:
        rewritten = Program(functools.partial(_until_all_end, equation), *types_of(equation.invars))
        return run(rewritten.jaxpr, operands)
    carry = _Carry(types_of(equation.outvars), list(map(is_open, operands[fixed:])))
    last = lax.while_loop(
        lambda nodes: whole(run(test, operands[:for_test] + carry.unpacked(nodes))[0], bool),
        lambda nodes: carry.packed(run(body, operands[for_test:fixed] + carry.unpacked(nodes))),
        carry.packed(operands[fixed:]),
    )
    return carry.unpacked(last)


def _until_all_end(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """A loop that the model has mapped, and whose test is therefore an array, as one with a single test."""
    test, for_test, body, for_body = primitives.parameters(equation)
    fixed = for_test + for_body

    def goes_on(values: list[Array]) -> Array:
        return evaluate(test, [*operands[:for_test], *values], bind)[0]

    def step(values: list[Array]) -> list[Array]:
        return choose(goes_on(values), evaluate(body, [*operands[for_test:fixed], *values], bind), values)

    return lax.while_loop(lambda values: goes_on(values).any(), step, list(operands[fixed:]))


def _cond(run: Run, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    (bodies,) = primitives.parameters(equation)
    kinds = types_of(equation.outvars)
    branches = [lambda body=body: list(map(to_node, run(body, operands[1:]), kinds)) for body in bodies]
    return [from_node(node) for node in lax.switch(whole(operands[0], jnp.int32), branches)]


RULES = {primitives.SCAN: _scan, primitives.WHILE: _while, primitives.COND: _cond}
