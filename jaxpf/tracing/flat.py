"""Run a program with its small arrays held as separate scalars.

Under ``vmap`` every operation then acts on flat arrays (see `jaxpf.base.columns`). Such an
array is held as *cells*, a NumPy object array of JAX scalars. A rule takes an equation and the
cells of its operands, and yields the entries of its results in row-major order. An operation
without a rule is run as it was written.
"""

import abc
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike, DTypeLike

from jaxpf.base.columns import MOST_COLUMNS, Columns, fits_columns, is_columns
from jaxpf.base.records import PyTree
from jaxpf.tracing import primitives
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import Program, bind, equations, evaluate, result_of, types_of, uses_primitive
from jaxpf.tracing.primitives import body_of, parameters
from jaxpf.tracing.prints import holds_a_print, print_in_turn

Cells: TypeAlias = np.ndarray

# The compiler takes these draws for cheap, and would repeat them for every value they feed.
_STORED = (primitives.RANDOM_BITS, primitives.ERF_INV)


class KeyCell(abc.ABC):
    """A key that is split and drawn from by its own methods, in place of JAX's primitives.

    A number that is written in the program reaches them as a Python ``int``.
    """

    @classmethod
    @abc.abstractmethod
    def opens(cls, dtype: DTypeLike) -> bool:
        """Whether JAX keys of this dtype can be held so."""

    @classmethod
    @abc.abstractmethod
    def of(cls, key: Array | Self) -> Self:
        """Open such a key, unless it is open."""

    @abc.abstractmethod
    def child(self, number: ArrayLike) -> Self:
        """What ``fold_in`` gives, and ``split`` at that position."""

    @abc.abstractmethod
    def bits(self, bit_width: int, position: ArrayLike) -> Array:
        """What ``jax.random.bits`` gives at that position."""

    @abc.abstractmethod
    def own_words(self) -> tuple[Array, ...]:
        """What ``jax.random.key_data`` gives: words that each differ between particles."""

    @abc.abstractmethod
    def closed(self) -> Array:
        """The key as JAX takes it, for any other operation."""


class _Split(NamedTuple):
    """A small array that differs between particles."""

    cells: Cells


def run_flat(program: Program, key_type: type[KeyCell], *arguments: PyTree) -> PyTree:
    """The program's result for one particle, whose small arrays come and go as `Columns`.

    A key among the arguments may be a ``key_type``. A program can be run any number of times.
    """
    values = [_from_node(node) for node in jax.tree.leaves(arguments, is_leaf=is_columns)]
    results = evaluate(program.jaxpr, values, functools.partial(_apply, key_type))
    return program.layout.unflatten(map(_to_node, results))


def _apply(key_type: type[KeyCell], equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if not any(isinstance(operand, _Split) for operand in operands):
        return bind(equation, operands)
    if name in primitives.PRINTS:
        print_in_turn(equation, [_whole(operand) for operand in operands])
        return []
    if holds_a_print(equation) or (name == primitives.JIT and _needs_rewriting(equation)):
        return evaluate(body_of(equation), operands, functools.partial(_apply, key_type))
    if (pole := primitives.pole_of(equation)) is not None:
        operands = _off_the_pole(pole, *map(_whole, operands))
    if name in _KEY_RULES and _has_small_keys(equation, key_type):
        keys, *others = map(_cells, operands)
        entries = _KEY_RULES[name](equation, _fill(map(key_type.of, keys.flat), keys.shape), *others)
    elif name in _RULES and _has_small_arrays(equation):
        entries = _RULES[name](equation, *map(_cells, operands))
    else:
        return [_from_node(result) for result in bind(equation, [_whole(operand) for operand in operands])]
    remaining = map(materialise, list(entries)) if name in _STORED else iter(entries)
    return [_Split(_fill(remaining, result.shape)) for result in types_of(equation.outvars)]


def _needs_rewriting(call: JaxprEqn) -> bool:
    """Plain scalar arithmetic is left in its jit, whose batched form JAX caches."""
    atoms = (atom for each in (call, *equations(body_of(call))) for atom in (*each.invars, *each.outvars))
    has_arrays = any(getattr(atom.aval, "shape", ()) for atom in atoms)
    has_poles = any(primitives.pole_of(each) is not None for each in equations(body_of(call)))
    return has_arrays or has_poles or uses_primitive(body_of(call), *_STORED, *_KEY_RULES)


def _off_the_pole(pole: float, factor: Array, argument: Array) -> list[Array]:
    """JAX takes 0 log 0 for 0 and its derivative for NaN, which a count of 0 at a rate of 0 would meet."""
    return [factor, jnp.where((factor == 0) & (argument == pole), pole + 1, argument)]


def _has_small_keys(equation: JaxprEqn, key_type: type[KeyCell]) -> bool:
    # Models split keys many ways and take them apart at once, so there is a looser limit.
    limit = MOST_COLUMNS**2 if equation.primitive.name == primitives.RANDOM_SPLIT else MOST_COLUMNS
    small = len(equation.outvars) == 1 and 0 < result_of(equation).size <= limit
    return small and key_type.opens(types_of(equation.invars)[0].dtype)


def _has_small_arrays(equation: JaxprEqn) -> bool:
    operands = types_of(equation.invars)
    results = types_of(equation.outvars)
    if equation.primitive.name == primitives.BITCAST and operands[0].shape != results[0].shape:
        return False
    # Taking a few entries of a long array is no gain, but a small matrix may multiply a vector.
    few_operands = all(0 < operand.size <= MOST_COLUMNS**2 for operand in operands)
    return few_operands and all(fits_columns(result.shape) for result in results)


def _fill(entries: Iterable[Any], shape: tuple[int, ...]) -> Cells:
    """Cells that take the next entries one by one, so that NumPy never tries to read a traced value."""
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def _cells(value: Any) -> Cells:
    if isinstance(value, _Split):
        return value.cells
    if jnp.ndim(value) == 0:
        return _fill([value], ())
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return _fill((array[index] for index in np.ndindex(array.shape)), array.shape)


def _as_array(cell: Array | KeyCell) -> Array:
    return cell.closed() if isinstance(cell, KeyCell) else cell


def _whole(value: Any) -> Array:
    if not isinstance(value, _Split):
        return value
    entries = [_as_array(cell) for cell in value.cells.flat]
    return jnp.stack(entries).reshape(value.cells.shape) if value.cells.ndim else entries[0]


def _from_node(node: Any) -> _Split | Array:
    if isinstance(node, KeyCell):
        return _Split(_fill([node], ()))
    if is_columns(node):
        return _Split(_fill(node.entries, node.shape))
    return _Split(_cells(node)) if fits_columns(jnp.shape(node)) else node


def _to_node(value: _Split | Array) -> Columns | Array:
    shape = value.cells.shape if isinstance(value, _Split) else jnp.shape(value)
    if shape == () or not fits_columns(shape):
        return _firm(_whole(value))
    return Columns(tuple(_firm(entry) for entry in _cells(value).flat), shape)


def _firm(value: Array | KeyCell) -> Array:
    """Without a weak type, which would make a loop's carry change type."""
    array = jnp.asarray(_as_array(value))
    return lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array


def _elementwise(equation: JaxprEqn, *operands: Cells) -> Iterator[Array]:
    return (bind(equation, [_as_array(cell) for cell in cells])[0] for cells in np.broadcast(*operands))


def _rearrange(equation: JaxprEqn, *operands: Cells) -> Iterator[Array]:
    return primitives.REARRANGEMENTS[equation.primitive.name](equation.params, *operands).flat


def _reduce(equation: JaxprEqn, cells: Cells) -> Iterator[Array]:
    (axes,) = parameters(equation)
    rows = np.moveaxis(cells, axes, range(-len(axes), 0)).reshape(result_of(equation).size, -1)
    return (functools.reduce(primitives.REDUCTIONS[equation.primitive.name], row) for row in rows)


def _cumsum(equation: JaxprEqn, cells: Cells) -> Iterator[Array]:
    axis, reverse = parameters(equation)
    sums = cells.copy()
    rows = np.moveaxis(sums, axis, -1)[..., :: -1 if reverse else 1]
    for index in np.ndindex(rows.shape[:-1]):
        rows[index] = _fill(itertools.accumulate(rows[index], lax.add), rows.shape[-1:])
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


def _positions(equation: JaxprEqn, keys: Cells) -> Iterator[tuple[KeyCell, int]]:
    """Each key, with each position in its share of the result."""
    return itertools.product(keys.flat, range(result_of(equation).size // keys.size))


def _bits(equation: JaxprEqn, keys: Cells) -> Iterator[Array]:
    (bit_width,) = parameters(equation)
    return (key.bits(bit_width, position) for key, position in _positions(equation, keys))


def _split(equation: JaxprEqn, keys: Cells) -> Iterator[KeyCell]:
    return (key.child(position) for key, position in _positions(equation, keys))


def _unwrap(_: JaxprEqn, keys: Cells) -> Iterator[Array]:
    return (word for key in keys.flat for word in key.own_words())


def _fold_in(_: JaxprEqn, keys: Cells, numbers: Cells) -> Iterator[KeyCell]:
    for key, number in np.broadcast(keys, numbers):
        yield key.child(number if isinstance(number, jax.core.Tracer) else int(number))


_RULES: dict[str, Callable[..., Iterator[Any]]] = {
    **dict.fromkeys(primitives.ELEMENTWISE, _elementwise),
    **dict.fromkeys(primitives.REARRANGEMENTS, _rearrange),
    **dict.fromkeys(primitives.REDUCTIONS, _reduce),
    primitives.CUMSUM: _cumsum,
    primitives.DOT: _dot,
}
_KEY_RULES: dict[str, Callable[..., Iterator[Any]]] = {
    primitives.RANDOM_BITS: _bits,
    primitives.RANDOM_SPLIT: _split,
    primitives.RANDOM_FOLD_IN: _fold_in,
    primitives.RANDOM_UNWRAP: _unwrap,
}


def needs_stock_keys(program: Program) -> bool:
    """Whether a program calls JAX's own gamma sampler, or reads a key's words."""
    return uses_primitive(program.jaxpr, primitives.RANDOM_GAMMA, primitives.RANDOM_UNWRAP)
