"""How JAX's primitives act on small arrays that are held as separate scalars.

A rule takes an equation and its operands as *cells*, NumPy object arrays of JAX scalars, and
returns the cells of the result, or a list of them for several results.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.engine.keys import OpenKey

Cells: TypeAlias = np.ndarray
Rule: TypeAlias = Callable[..., Any]


def build_cells(shape: tuple[int, ...], value_at: Callable[[tuple[int, ...]], Any]) -> Cells:
    """Cells filled one by one, so that NumPy never tries to read a traced value."""
    cells = np.empty(shape, object)
    for index in np.ndindex(shape):
        cells[index] = value_at(index)
    return cells


def as_array(cell: Any) -> Any:
    """A cell's value as JAX takes it."""
    return cell.closed() if isinstance(cell, OpenKey) else cell


def bind(equation: Any, *operands: Any) -> Any:
    """Apply an equation's primitive to other operands."""
    with equation.ctx.manager:
        return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def _elementwise(equation: Any, *operands: Cells) -> Cells:
    spread = np.broadcast_arrays(*operands)
    return build_cells(
        spread[0].shape, lambda index: bind(equation, *(as_array(cells[index]) for cells in spread))
    )


def _broadcast(equation: Any, cells: Cells) -> Cells:
    shape = equation.params["shape"]
    lengths = dict(zip(equation.params["broadcast_dimensions"], cells.shape, strict=True))
    return np.broadcast_to(cells.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(equation: Any, cells: Cells) -> Cells:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return (cells if order is None else cells.transpose(order)).reshape(equation.outvars[0].aval.shape)


def _slice(equation: Any, cells: Cells) -> Cells:
    params = equation.params
    strides = params["strides"] or (1,) * cells.ndim
    index: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return cells[index]


def _unstack(equation: Any, cells: Cells) -> list[Cells]:
    stacked = np.moveaxis(cells, equation.params["axis"], 0)
    return [stacked[row, ...] for row in range(len(stacked))]


def _reduce(combine: Callable[[Any, Any], Any], equation: Any, cells: Cells) -> Cells:
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    rows = np.moveaxis(cells, axes, range(-len(axes), 0)).reshape(*shape, -1)
    return build_cells(shape, lambda index: functools.reduce(combine, rows[index]))


def _cumsum(equation: Any, cells: Cells) -> Cells:
    axis, direction = equation.params["axis"], -1 if equation.params["reverse"] else 1
    rows = np.moveaxis(cells, axis, -1)[..., ::direction]
    sums = {index: list(itertools.accumulate(rows[index], lax.add)) for index in np.ndindex(rows.shape[:-1])}
    result = build_cells(rows.shape, lambda index: sums[index[:-1]][index[-1]])
    return np.moveaxis(result[..., ::direction], -1, axis)


def _dot(equation: Any, *operands: Cells) -> Cells:
    contracted, batched = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval

    def as_batch_free_contracted(side: int) -> Cells:
        cells, batch, summed = operands[side], list(batched[side]), list(contracted[side])
        free = [axis for axis in range(cells.ndim) if axis not in batch + summed]
        sizes = [int(np.prod([cells.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        return cells.transpose(batch + free + summed).reshape(sizes)

    left, right = as_batch_free_contracted(0), as_batch_free_contracted(1)

    def entry(index: tuple[int, ...]) -> Any:
        pairs = zip(left[index[0], index[1]], right[index[0], index[2]], strict=True)
        products = (jnp.asarray(a, result.dtype) * jnp.asarray(b, result.dtype) for a, b in pairs)
        return functools.reduce(operator.add, products)

    return build_cells((*left.shape[:2], right.shape[1]), entry).reshape(result.shape)


def _per_key_and_position(equation: Any, keys: Cells, draw: Callable[[Any, int], Any]) -> Cells:
    shape = equation.outvars[0].aval.shape
    flat_shape = (keys.size, int(np.prod(shape)) // keys.size)
    return build_cells(flat_shape, lambda index: draw(OpenKey.of(keys.flat[index[0]]), index[1])).reshape(
        shape
    )


def _random_bits(equation: Any, keys: Cells) -> Cells:
    return _per_key_and_position(
        equation, keys, lambda key, position: key.bits(equation.params["bit_width"], position)
    )


def _fold_in(equation: Any, *operands: Cells) -> Cells:
    keys, numbers = np.broadcast_arrays(*operands)
    return build_cells(keys.shape, lambda index: OpenKey.of(keys[index]).child(numbers[index]))


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type cbrt ceil clamp clz convert_element_type copy cos cosh digamma div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac integer_pow is_finite jaxpf_elementwise
    jaxpf_materialise le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **{name: functools.partial(_reduce, combine) for name, combine in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda equation, *parts: np.concatenate(parts, equation.params["dimension"]),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "reshape": _reshape,
    "rev": lambda equation, cells: np.flip(cells, equation.params["dimensions"]),
    "slice": _slice,
    "split": lambda equation, cells: np.split(
        cells, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"]
    ),
    "squeeze": _reshape,
    "stack": lambda equation, *parts: np.stack(parts, equation.params["axis"]),
    "tile": lambda equation, cells: np.tile(cells, equation.params["reps"]),
    "transpose": lambda equation, cells: cells.transpose(equation.params["permutation"]),
    "unstack": _unstack,
}

# These hold for particle keys only.
KEY_RULES: dict[str, Rule] = {
    "random_bits": _random_bits,
    "random_split": lambda equation, keys: _per_key_and_position(equation, keys, OpenKey.child),
    "random_fold_in": _fold_in,
}
