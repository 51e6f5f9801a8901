"""Reading and replacing the named entries of parameters and states."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from jaxpf.base.records import PyTree

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

WHOLE = "params"


class FrozenMapping(Mapping[_Key, _Value]):
    """An immutable, hashable mapping."""

    def __init__(self, items: Mapping[_Key, _Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: _Key) -> _Value:
        return self._items[key]

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def named(tree: PyTree) -> dict[str, PyTree]:
    """The entries of a dict, named tuple or dataclass. Anything else is one entry, "params"."""
    if isinstance(tree, Mapping):
        return dict(tree)
    if isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        return dict(tree._asdict())
    if dataclasses.is_dataclass(tree):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    return {WHOLE: tree}


def updated(tree: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    """A copy with some of the entries that `named` gives replaced."""
    if not changes:
        return tree
    if isinstance(tree, Mapping):
        return (tree if isinstance(tree, dict) else dict(tree)) | dict(changes)
    if isinstance(tree, tuple) and hasattr(tree, "_replace"):
        return tree._replace(**changes)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return dataclasses.replace(tree, **changes)
    return changes[WHOLE]


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence naming the closest known name, or all of them."""
    names = sorted(map(str, known))
    closest = difflib.get_close_matches(str(name), names, n=1)
    if closest:
        return f"Did you mean {closest[0]!r}?"
    return f"The names are {names}." if names else "There are none."
