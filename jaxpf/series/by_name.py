"""What a panel, its units' own parameters and its results share: one item for each name."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax

from jaxpf.base.names import suggestion

_Item = TypeVar("_Item")
_MAX_LISTED = 4


class ByName(Mapping[Any, _Item]):
    """An immutable dict that keeps its order as a pytree. The names 7 and "7" are one, as in a file."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __init__(self, items: Mapping[Any, _Item]) -> None:
        if not hasattr(items, "items"):
            raise TypeError(f"pf.{type(self).__name__} takes a dict by unit, not a {type(items).__name__}.")
        pairs = list(items.items())
        self._names = tuple(name for name, _ in pairs)
        self._items = {str(name): item for name, item in pairs}
        if len(self._items) < len(pairs):
            raise ValueError(f"The units' names must differ as text, unlike {listed(self._names)}.")
        if not pairs:
            raise ValueError(f"pf.{type(self).__name__} needs at least one unit.")

    def __getitem__(self, name: Hashable) -> _Item:
        if name not in self:
            raise KeyError(f"There is no unit {name!r}. {suggestion(name, self._items)}")
        return self._items[str(name)]

    def __contains__(self, name: object) -> bool:
        return str(name) in self._items

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, _Item]], Any]:
        """The items with their keys, and the static part, for JAX."""
        keyed = [(jax.tree_util.DictKey(name), item) for name, item in self._items.items()]
        return keyed, self.tree_flatten()[1]

    def tree_flatten(self) -> tuple[list[_Item], Any]:
        """The items and the names, without the keys."""
        return list(self._items.values()), self._names

    @classmethod
    def tree_unflatten(cls, names: Any, items: Sequence[_Item]) -> Self:
        """The inverse of `tree_flatten`, without the checks."""
        rebuilt = object.__new__(cls)
        rebuilt._names = names
        rebuilt._items = dict(zip(map(str, names), items, strict=True))
        return rebuilt


def by_unit(given: Any) -> Mapping[Any, Any]:
    """A panel or its results as they are; a single series or its result as the one unit, called None."""
    return given if isinstance(given, ByName) else {None: given}


def listed(names: Sequence[object]) -> str:
    """The first few names, for a message."""
    others = len(names) - _MAX_LISTED
    return ", ".join(map(repr, names[:_MAX_LISTED])) + f" and {others:,} more" * (others > 0)
