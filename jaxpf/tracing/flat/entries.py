"""Operations on small arrays, entry by entry.

A rule takes an equation and the cells of its operands, and yields the entries of its results in
row-major order.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpf.base.columns import MAX_COLUMNS, fits_columns
from jaxpf.tracing import primitives
from jaxpf.tracing.flat.axes import LONG_AXIS, folded
from jaxpf.tracing.flat.values import Cells, Split, Wide, cells_of, fill
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import bind, result_of, types_of
from jaxpf.tracing.primitives import parameters


def by_entries(equation: JaxprEqn, operands: list[Any]) -> list[Split] | None:
    """An equation's results, if it has a rule and its arrays are small."""
    name = equation.primitive.name
    given = types_of(equation.invars)
    results = types_of(equation.outvars)
    if name not in _RULES or not all(fits_columns(result.shape) for result in results):
        return None
    if name == primitives.BITCAST and given[0].shape != results[0].shape:
        return None
    # Taking a few entries of a long array is no gain, but a small matrix may multiply a vector.
    if not all(0 < operand.size <= MAX_COLUMNS**2 for operand in given):
        return None
    if name != primitives.DOT and any(isinstance(operand, Wide) for operand in operands):
        return None
    entries = iter(_RULES[name](equation, *map(cells_of, operands)))
    return [Split(fill(entries, result.shape)) for result in results]


def wide_reduction(equation: JaxprEqn, operand: Any) -> Array | None:
    """The result of a reduction over short axes of a larger array."""
    combine = primitives.REDUCTIONS.get(equation.primitive.name)
    if combine is None or not isinstance(operand, Wide) or not operand.array.size:
        return None
    (axes,) = parameters(equation)
    if any(operand.array.shape[axis] >= LONG_AXIS for axis in axes):
        return None
    return functools.reduce(functools.partial(folded, combine), sorted(axes, reverse=True), operand.array)


def _elementwise(equation: JaxprEqn, *operands: Cells) -> Iterator[Array]:
    entries = (bind(equation, cells)[0] for cells in np.broadcast(*operands))
    # A normal draw that is left to JAX ends so, and the compiler would repeat it for every value it feeds.
    return map(materialise, entries) if equation.primitive.name == primitives.ERF_INV else entries


def _rearrange(equation: JaxprEqn, *operands: Cells) -> Iterator[Array]:
    return primitives.rearranged(equation, *operands).flat


def _reduce(equation: JaxprEqn, cells: Cells) -> Iterator[Array]:
    (axes,) = parameters(equation)
    rows = np.moveaxis(cells, axes, range(-len(axes), 0)).reshape(result_of(equation).size, -1)
    return (functools.reduce(primitives.REDUCTIONS[equation.primitive.name], row) for row in rows)


def _cumsum(equation: JaxprEqn, cells: Cells) -> Iterator[Array]:
    axis, reverse = parameters(equation)
    sums = cells.copy()
    rows = np.moveaxis(sums, axis, -1)[..., :: -1 if reverse else 1]
    for index in np.ndindex(rows.shape[:-1]):
        rows[index] = fill(itertools.accumulate(rows[index], lax.add), rows.shape[-1:])
    return sums.flat


def _dot(equation: JaxprEqn, *operands: Cells) -> Iterator[Array]:
    [(contracted, batched)] = parameters(equation)
    dtype = result_of(equation).dtype

    def as_matrices(cells: Cells, batch: tuple[int, ...], summed: tuple[int, ...]) -> Cells:
        free = [axis for axis in range(cells.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(cells.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return cells.transpose([*batch, *free, *summed]).reshape(sizes)

    for left, right in zip(*map(as_matrices, operands, batched, contracted), strict=True):
        for row, column in itertools.product(left, right):
            terms = (jnp.asarray(a, dtype) * jnp.asarray(b, dtype) for a, b in zip(row, column, strict=True))
            yield functools.reduce(operator.add, terms)


_RULES: dict[str, Callable[..., Iterator[Any]]] = {
    **dict.fromkeys(primitives.ELEMENTWISE, _elementwise),
    **dict.fromkeys(primitives.REARRANGEMENTS, _rearrange),
    **dict.fromkeys(primitives.REDUCTIONS, _reduce),
    primitives.CUMSUM: _cumsum,
    primitives.DOT: _dot,
}
