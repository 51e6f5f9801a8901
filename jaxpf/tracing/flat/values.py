"""The forms in which values that differ between particles are held.

``vmap`` puts the particles on the first axis, so a compiler vectorises along the state's own short
axis, or not at all. So a small array is held as *cells*, a NumPy object array of JAX scalars, and a
larger one is worked on with the particles last. Values that all particles share are plain arrays.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpf.base.columns import Columns, fits_columns, is_columns
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import OpenKey, is_particle_key

Cells: TypeAlias = np.ndarray


class KeyKindError(Exception):
    """A program that was traced with one kind of key does something that an open key cannot do."""


class Split(NamedTuple):
    """A small array, of numbers or of open keys."""

    cells: Cells
    as_keys: Callable[[], "Keys"] | None = None
    """A cheaper way to these keys than stacking them."""


class Wide(NamedTuple):
    """An array that is too large to split, and is worked on with the particles last."""

    array: Array


class Keys(NamedTuple):
    """An array of open keys, as one whose words are arrays."""

    key: OpenKey
    shape: tuple[int, ...]

    def rearranged(self, move: Callable[[Array], Array], shape: tuple[int, ...]) -> "Keys":
        """The keys at other places."""
        parts = (move(part) if jnp.ndim(part) else part for part in self.key.parts())
        return Keys(self.key.from_parts(parts), shape)


def is_own(value: object) -> bool:
    """Whether a value may differ between particles."""
    return isinstance(value, Split | Wide | Keys)


def is_open(value: object) -> bool:
    """Whether a value is made of open keys."""
    if isinstance(value, Split):
        return all(isinstance(cell, OpenKey) for cell in value.cells.flat)
    return isinstance(value, Keys)


def fill(entries: Iterable[Any], shape: tuple[int, ...]) -> Cells:
    """Cells that take the next entries one by one, so that NumPy never tries to read a traced value."""
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def cells_of(value: Any) -> Cells:
    """The entries of any value."""
    if isinstance(value, Split):
        return value.cells
    if isinstance(value, Keys):
        indices = np.ndindex(value.shape)
        return fill((value.rearranged(operator.itemgetter(at), ()).key for at in indices), value.shape)
    value = materialise(value.array) if isinstance(value, Wide) else value
    if jnp.ndim(value) == 0:
        return fill([value], ())
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return fill((array[index] for index in np.ndindex(array.shape)), array.shape)


def keys_of(value: Any) -> Keys:
    """Open keys, as `Keys`."""
    if not is_open(value):
        raise KeyKindError
    if isinstance(value, Keys):
        return value
    if value.as_keys:
        return value.as_keys()
    keys = list(value.cells.flat)
    parts = (
        words[0] if all(word is words[0] for word in words) else jnp.stack(words).reshape(value.cells.shape)
        for words in zip(*(key.parts() for key in keys), strict=True)
    )
    return Keys(keys[0].from_parts(parts), value.cells.shape)


def whole(value: Any, dtype: DTypeLike) -> Array:
    """Any value as the array that the program has, with this dtype."""
    if isinstance(value, Keys):
        return jnp.broadcast_to(_closed(value.key, dtype), value.shape)
    if not isinstance(value, Split):
        return value.array if isinstance(value, Wide) else value
    entries = [_closed(cell, dtype) for cell in value.cells.flat]
    if not value.cells.ndim:
        return entries[0]
    # The loop that stacks them is not vectorised, so their own arithmetic must stay out of it.
    return jnp.stack([materialise(entry) for entry in entries]).reshape(value.cells.shape)


def as_arrays(values: Iterable[Any], kinds: Iterable[jax.core.ShapedArray]) -> list[Array]:
    """Each of some values made `whole`."""
    return [whole(value, kind.dtype) for value, kind in zip(values, kinds, strict=True)]


def from_node(node: Any) -> Split | Wide | Keys:
    """An array, an open key or `Columns`, in the form that suits it."""
    if isinstance(node, OpenKey):
        return Split(fill([node], ()))
    if is_columns(node):
        entries = (cells_of(from_node(entry)).item() for entry in node.entries)
        return Split(fill(entries, node.shape))
    shape = jnp.shape(node)
    if is_particle_key(jax.typeof(node).dtype) and 0 not in shape:
        return settled(Keys(OpenKey.of(node), shape))
    return Split(cells_of(node)) if fits_columns(shape) else Wide(node)


def settled(keys: Keys) -> Split | Keys:
    """The same keys, as cells if they are few."""
    return Split(cells_of(keys), lambda: keys) if fits_columns(keys.shape) else keys


def to_node(value: Any, kind: jax.core.ShapedArray) -> Columns | Array:
    """The inverse of `from_node`, with keys closed."""
    if kind.shape == () or not fits_columns(kind.shape):
        return strongly_typed(whole(value, kind.dtype))
    entries = (strongly_typed(_closed(entry, kind.dtype)) for entry in cells_of(value).flat)
    return Columns(tuple(entries), kind.shape)


def _closed(cell: Array | OpenKey, dtype: DTypeLike) -> Array:
    if not isinstance(cell, OpenKey):
        return cell
    if not is_particle_key(dtype):
        raise KeyKindError
    return cell.closed()


def strongly_typed(value: Array) -> Array:
    """The array without a weak type, which would make a loop's carry change type."""
    array = jnp.asarray(value)
    return lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array
