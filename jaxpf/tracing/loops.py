"""Loops whose gradients fit in memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, is_float, length_of, row, rows, structure, tree_bytes
from jaxpf.tracing.jaxprs import hoisted

Step: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]

_MAX_STORED_BYTES = 256 * 2**20
_BRANCHING = 8

# Inside a loop, the compiler cannot merge a recomputation with the original.
_recomputed = partial(jax.checkpoint, prevent_cse=False)


def checkpointed_scan(body: Step, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    """``lax.scan``, with a backward pass that recomputes steps instead of storing them.

    It stores one carry a step. Where that is too much, it stores one for each chunk of about
    sqrt(steps), and recomputes a chunk at a time.
    """
    length = length_of(inputs)
    if length < 4 or length * tree_bytes(carry) <= _MAX_STORED_BYTES:
        return lax.scan(_recomputed(body), carry, inputs)
    apply, constants = hoisted(body, carry, row(inputs, 0))
    # Chunks can mean compiling the body twice, which only a derivative should pay for.
    return with_derivative_of(
        lambda constants, *rest: lax.scan(partial(apply, constants), *rest),
        lambda constants, *rest: _scan_in_chunks(partial(apply, constants), *rest),
    )(constants, carry, inputs)


def _scan_in_chunks(body: Step, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    length = length_of(inputs)
    scan = partial(lax.scan, _recomputed(body))
    root = math.isqrt(length)
    # A chunk length that divides evenly saves compiling the body again for the remainder.
    chunk = min(range(root // 2 + 1, 2 * root + 1), key=lambda size: (length % size > 0, abs(size - root)))
    covered = length - length % chunk
    shape = (covered // chunk, chunk)
    chunks = jax.tree.map(lambda leaf: leaf[:covered].reshape(*shape, *leaf.shape[1:]), inputs)
    carry, outputs = lax.scan(_recomputed(scan), carry, chunks)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(covered, *leaf.shape[2:]), outputs)
    if covered == length:
        return carry, outputs
    carry, rest = scan(carry, rows(inputs, slice(covered, None)))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def with_derivative_of(function: Callable[..., PyTree], twin: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """``function``, which under differentiation is replaced by another with the same values."""

    def derivative(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        leaves, layout = jax.tree.leaves(primals), structure(primals)
        # What is constant must stay so: a tangent of zero times an infinite derivative is NaN.
        moving = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(values: dict[int, Array]) -> PyTree:
            return twin(*layout.unflatten(values.get(place, leaf) for place, leaf in enumerate(leaves)))

        return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))

    replaced = jax.custom_jvp(function)
    replaced.defjvp(derivative, symbolic_zeros=True)
    return replaced


def in_forward_mode(function: Callable[[], PyTree]) -> PyTree:
    """``function()``, whose derivative in either mode comes from its Jacobian, found in forward mode.

    That serves a loop of unknown length, which has no reverse. It costs a pass for each number that varies.
    """
    apply, constants = hoisted(function)

    def linearised(constants: PyTree) -> PyTree:
        moving = {
            place: value for place, value in enumerate(constants) if value is not None and is_float(value)
        }
        point, unravel = ravel_pytree(moving)

        def at(point: Array) -> PyTree:
            return (apply([unravel(point).get(place, value) for place, value in enumerate(constants)]),) * 2

        fixed = lax.stop_gradient(point)
        jacobians, values = jax.jacfwd(at, has_aux=True)(fixed)
        return jax.tree.map(
            lambda value, jacobian: value + jnp.dot(jacobian, point - fixed), values, jacobians
        )

    return with_derivative_of(apply, linearised)(constants)


def repeat(body: Callable[[Array, PyTree], PyTree], carry: PyTree, count: int) -> PyTree:
    """Apply ``body(iteration, carry)`` a fixed number of times."""
    if count <= 1:
        return body(jnp.int32(0), carry) if count else carry
    iterations = jnp.arange(count, dtype=jnp.int32)
    return checkpointed_scan(lambda carry, i: (body(i, carry), None), carry, iterations)[0]


def repeat_up_to(body: Callable[[Array, PyTree], PyTree], carry: PyTree, count: Array, most: int) -> PyTree:
    """Apply ``body(iteration, carry)`` a traced number of times, and pay for those alone.

    A while loop has no reverse derivative. So derivatives are taken through a tree of
    conditionals over ``most`` iterations, which skips the unused ones in logarithmic time.
    """
    apply, traced = hoisted(body, jnp.int32(0), carry)

    def loop(constants: PyTree, carry: PyTree, count: Array) -> PyTree:
        return lax.fori_loop(jnp.int32(0), count, partial(apply, constants), carry)

    def differentiable_loop(constants: PyTree, carry: PyTree, count: Array) -> PyTree:
        def unless_done(iteration: Array, carry: PyTree) -> PyTree:
            is_due = iteration < count
            return choose(is_due, apply(constants, jnp.minimum(iteration, count - 1), carry), carry)

        return _conditional_tree(unless_done, _longest(count), most, jnp.int32(0), carry)

    return with_derivative_of(loop, differentiable_loop)(traced, carry, count)


@custom_vmap
def _longest(count: Array) -> Array:
    """Under ``vmap``, the batch's largest: a mapped conditional inside a custom derivative has no reverse."""
    return count


_longest.def_vmap(lambda size, is_batched, count: (_longest(count.max()), False))


def _conditional_tree(
    body: Callable[[Array, PyTree], PyTree], count: Array, span: int, first: Array, carry: PyTree
) -> PyTree:
    if span == 1:
        return body(first, carry)
    width = 1
    while width * _BRANCHING < span:
        width *= _BRANCHING

    def branch(position: Array, carry: PyTree) -> PyTree:
        start = first + position * width
        subtree = partial(_conditional_tree, body, count, width, start)
        return lax.cond(start < count, subtree, lambda c: c, carry)

    return repeat(branch, carry, -(-span // width))


def without_derivative(values: Array, reason: str) -> Array:
    """The values. An attempt to differentiate them raises a `ModelError` that gives the reason."""

    def refuse(*_: PyTree) -> NoReturn:
        raise ModelError(reason)

    return with_derivative_of(lambda values: values, refuse)(values)
