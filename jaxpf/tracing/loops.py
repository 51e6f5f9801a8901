"""Loops whose gradients fit in memory."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpf.base.records import PyTree, choose, length_of, rows, tree_bytes
from jaxpf.tracing.jaxprs import hoisted

_MOST_STORED_BYTES = 256 * 2**20
_BRANCHING = 8


def checkpointed_scan(
    body: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], carry: PyTree, inputs: PyTree
) -> tuple[PyTree, PyTree]:
    """``lax.scan``, with a backward pass that recomputes steps instead of storing them.

    It stores one carry a step. Where that is too much, it stores one for each chunk of about
    sqrt(steps), and recomputes a chunk at a time.
    """
    length = length_of(inputs)
    scan = partial(lax.scan, jax.checkpoint(body, prevent_cse=False))
    if length < 4 or length * tree_bytes(carry) <= _MOST_STORED_BYTES:
        return scan(carry, inputs)

    root = math.isqrt(length)
    # A chunk length that divides evenly saves compiling the body again for the remainder.
    chunk = min(range(root // 2 + 1, 2 * root + 1), key=lambda size: (length % size > 0, abs(size - root)))
    covered = length - length % chunk
    shape = (covered // chunk, chunk)
    chunks = jax.tree.map(lambda leaf: leaf[:covered].reshape(*shape, *leaf.shape[1:]), inputs)
    carry, outputs = lax.scan(jax.checkpoint(scan, prevent_cse=False), carry, chunks)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(covered, *leaf.shape[2:]), outputs)
    if covered == length:
        return carry, outputs
    carry, rest = scan(carry, rows(inputs, slice(covered, None)))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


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

    @jax.custom_jvp
    def loop(constants: PyTree, carry: PyTree, count: Array) -> PyTree:
        return lax.fori_loop(jnp.int32(0), count, partial(apply, constants), carry)

    def differentiable_loop(constants: PyTree, carry: PyTree, count: Array) -> PyTree:
        def unless_done(iteration: Array, carry: PyTree) -> PyTree:
            return choose(
                iteration < count, apply(constants, jnp.minimum(iteration, count - 1), carry), carry
            )

        return _conditional_tree(unless_done, _longest(count), most, jnp.int32(0), carry)

    loop.defjvp(partial(jax.jvp, differentiable_loop))
    return loop(traced, carry, count)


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
