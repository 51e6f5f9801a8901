"""Telling ``vmap`` to put its axis last."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.base.records import PyTree, is_key, structure
from jaxpf.tracing.fusion import materialise

# A particle's own last axis of this length vectorises well enough.
LONG_AXIS = 128


def particles_last(shape: tuple[int, ...], *operands: Array) -> list[Array]:
    """An elementwise operation's operands, broadcast to its shape. Under ``vmap`` their batch axis is last.

    JAX leaves that axis in place when all the operands agree on it, so the result has it last too.
    """
    return _last_p.bind(*(jnp.broadcast_to(operand, shape) for operand in operands))


def entry_by_entry(leaf: Array) -> Array | None:
    """The particles' array with axes (entry, particle), if a model works on it in that order.

    The compiler then keeps it in that order from step to step, and this costs nothing.
    """
    if is_key(leaf) or not leaf.size or not _suits_last_axis(len(leaf), leaf.shape[1:]):
        return None
    return materialise(leaf.reshape(len(leaf), -1).T)


def folded(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """A reduction over a short axis, as elementwise operations.

    With the particles last, XLA's own takes twenty times as long once it is shared between threads.
    """
    # It is stored first, since each slice would get a copy of the code that makes it.
    return functools.reduce(combine, jnp.unstack(materialise(array), axis=axis))


def for_a_branch(particles: PyTree) -> Callable[[], PyTree]:
    """A function that gives the particles inside a ``cond``, whose edge would else transpose them twice."""
    leaves = jax.tree.leaves(particles)
    turned = list(map(entry_by_entry, leaves))
    return lambda: structure(particles).unflatten(
        leaf if entries is None else entries.T.reshape(leaf.shape)
        for leaf, entries in zip(leaves, turned, strict=True)
    )


def _suits_last_axis(size: int, shape: tuple[int, ...]) -> bool:
    return bool(shape) and shape[-1] < min(size, LONG_AXIS)


def _batch(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    batched, known = next((operand, axis) for operand, axis in pairs if axis is not None)
    size = batched.shape[known]
    own = batched.shape[:known] + batched.shape[known + 1 :]
    place = len(own) if _suits_last_axis(size, own) else 0
    shape = (*own[:place], size, *own[place:])
    kept = [axis for axis in range(len(shape)) if axis != place]
    moved = [
        lax.broadcast_in_dim(operand, shape, kept) if axis is None else jnp.moveaxis(operand, axis, place)
        for operand, axis in pairs
    ]
    return moved, [place] * len(moved)


_last_p = Primitive("jaxpf_particles_last")
_last_p.multiple_results = True
_last_p.def_impl(lambda *operands: operands)
_last_p.def_abstract_eval(lambda *operands: operands)
ad.primitive_jvps[_last_p] = lambda primals, tangents: (primals, tangents)
batching.primitive_batchers[_last_p] = _batch
mlir.register_lowering(_last_p, lambda _, *operands: operands)
