"""Elementwise functions that get to see the whole swarm."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def over_whole_swarm(function: Callable[..., Array], *operands: Array) -> Array:
    """``function(*operands)``, but under ``vmap`` the function is given the whole batch.

    It can then skip work that no particle needs, where ``vmap`` would run both branches of a
    ``cond``. Each entry of the result must depend on the same entries of the operands alone,
    which have one rank and broadcast. The result has the last one's dtype, and no derivative.
    """
    return _elementwise_p.bind(*jax.lax.stop_gradient(operands), function=function)


def _result(*operands: Any, function: Callable[..., Array]) -> Any:
    shape = jnp.broadcast_shapes(*(operand.shape for operand in operands))
    return jax.core.ShapedArray(shape, operands[-1].dtype)


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], function: Callable[..., Array]
) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    aligned = (operand[None] if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs)
    return _elementwise_p.bind(*aligned, function=function), 0


def _call(*operands: Array, function: Callable[..., Array]) -> Array:
    return function(*operands)


_elementwise_p = Primitive("jaxpf_elementwise")
_elementwise_p.def_impl(_call)
_elementwise_p.def_abstract_eval(_result)
batching.primitive_batchers[_elementwise_p] = _batch
mlir.register_lowering(_elementwise_p, mlir.lower_fun(_call, multiple_results=False))
