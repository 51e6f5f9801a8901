"""Splitting open keys, and drawing from them."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpf.base.columns import MAX_COLUMNS, fits_columns
from jaxpf.base.normal import normal_from
from jaxpf.tracing import primitives
from jaxpf.tracing.flat.axes import particles_last
from jaxpf.tracing.flat.values import (
    Keys,
    Split,
    Wide,
    as_arrays,
    cells_of,
    fill,
    is_own,
    keys_of,
    settled,
    whole,
)
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import bind, is_normal_draw, result_of, types_of
from jaxpf.tracing.keys import OpenKey, is_particle_key

# Models split keys many ways and take them apart at once, so more keys than numbers are held as cells.
_MAX_KEY_CELLS = MAX_COLUMNS**2


def on_keys(equation: JaxprEqn, keys: Split | Keys, *others: Any) -> list[Any] | None:
    """The results of an equation whose first operand is open keys, if it has a rule."""
    name = equation.primitive.name
    if not equation.outvars or not result_of(equation).size:
        return None
    if name == primitives.RANDOM_BITS:
        return [_draw(equation, keys, *primitives.parameters(equation))]
    if is_normal_draw(equation) and result_of(equation).dtype == np.float32:
        return [_draw(equation, keys, 32, lambda bits: materialise(normal_from(bits)))]
    if name == primitives.RANDOM_SPLIT:
        return [_split(equation, keys)]
    if name == primitives.RANDOM_FOLD_IN:
        return [_fold_in(equation, keys, *others)]
    if name == primitives.RANDOM_UNWRAP:
        return _unwrap(equation, keys)
    is_move = name in primitives.INDEXINGS or (name in primitives.REARRANGEMENTS and not others)
    if is_move and not (isinstance(keys, Split) and _has_few_results(equation) and not others):
        return _moved(equation, keys_of(keys), others)
    return None


def _has_few_results(equation: JaxprEqn) -> bool:
    return all(fits_columns(result.shape) for result in types_of(equation.outvars))


def _draw(
    equation: JaxprEqn, keys: Split | Keys, bit_width: int, transform: Callable[[Array], Array] = lambda x: x
) -> Split | Wide:
    # The compiler takes a draw for cheap, and would repeat it for every value that it feeds.
    shape = result_of(equation).shape
    if fits_columns(shape):
        words = (key.bits(bit_width, position) for key, position in _each_position(keys, shape))
        return Split(fill((transform(materialise(word)) for word in words), shape))
    key, positions = _spread(keys_of(keys), shape)
    return Wide(transform(materialise(*particles_last(shape, key.bits(bit_width, positions)))))


def _split(equation: JaxprEqn, keys: Split | Keys) -> Split | Keys:
    shape = result_of(equation).shape

    def together() -> Keys:
        key, positions = _spread(keys_of(keys), shape)
        return Keys(key.child(positions), shape)

    if math.prod(shape) > _MAX_KEY_CELLS or isinstance(keys, Keys):
        return together()
    children = (key.child(position) for key, position in _each_position(keys, shape))
    return Split(fill(children, shape), together)


def _fold_in(equation: JaxprEqn, keys: Split | Keys, numbers: Any) -> Split | Keys:
    shape = result_of(equation).shape
    if fits_columns(shape):
        pairs = np.broadcast(cells_of(keys), cells_of(numbers))
        is_written = not (is_own(numbers) or isinstance(numbers, Array))
        return Split(fill((key.child(int(number) if is_written else number) for key, number in pairs), shape))
    spread = keys_of(keys).rearranged(lambda part: jnp.broadcast_to(part, shape), shape)
    return Keys(spread.key.child(jnp.broadcast_to(whole(numbers, jnp.uint32), shape)), shape)


def _unwrap(equation: JaxprEqn, keys: Split | Keys) -> list[Split] | None:
    if not _has_few_results(equation) or not is_particle_key(types_of(equation.invars)[0].dtype):
        return None
    words = (word for key in cells_of(keys).flat for word in key.own_words())
    return [Split(fill(words, result_of(equation).shape))]


def _moved(equation: JaxprEqn, keys: Keys, indices: tuple[Any, ...]) -> list[Split | Keys]:
    places = as_arrays(indices, types_of(equation.invars[1:]))
    results = types_of(equation.outvars)
    parts = (
        bind(equation, [part, *places]) if jnp.ndim(part) else [part] * len(results)
        for part in keys.key.parts()
    )
    moved = map(keys.key.from_parts, zip(*parts, strict=True))
    return [settled(Keys(key, result.shape)) for key, result in zip(moved, results, strict=True)]


def _each_position(keys: Split | Keys, shape: tuple[int, ...]) -> list[tuple[OpenKey, int]]:
    """Each key, with each position in its share of a result of this shape."""
    cells = cells_of(keys)
    return list(itertools.product(cells.flat, range(math.prod(shape) // cells.size)))


def _spread(keys: Keys, shape: tuple[int, ...]) -> tuple[OpenKey, Array]:
    """The keys and positions of `_each_position`, as arrays of that shape."""
    leading = tuple(range(len(keys.shape)))
    share = shape[len(leading) :]
    positions = jnp.broadcast_to(lax.iota(jnp.uint32, math.prod(share)).reshape(share), shape)
    return keys.rearranged(lambda part: lax.broadcast_in_dim(part, shape, leading), shape).key, positions
