"""Reading and replacing the named entries of parameters and states.

An entry inside another is named with dots, as in tables: ``"dynamics.phi"``. A class is taken apart and
rebuilt as JAX does it. So its static fields are left alone, and its ``__init__`` may take whatever arguments
it likes.
"""

import dataclasses
import difflib
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax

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


class Entries(dict[str, PyTree]):
    """A pytree's entries. It lists the outermost, and also finds those inside them."""

    def __init__(self, tree: PyTree) -> None:
        outermost = _outermost(tree)
        super().__init__({WHOLE: tree} if outermost is None else outermost)
        self._tree = tree
        self._is_whole = outermost is None

    def __missing__(self, name: str) -> PyTree:
        return self._inner[name][1]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._inner

    def get(self, name: str, default: PyTree = None) -> PyTree:
        """The entry, if there is one."""
        return self[name] if name in self else default  # noqa: SIM401

    def all_names(self) -> list[str]:
        """The names of the entries at every depth."""
        return [*self, *self._inner]

    def route(self, name: str) -> tuple[str, ...]:
        """The outermost entry that holds this one, and then the branches that lead to it."""
        return (name,) if super().__contains__(name) or name not in self else self._inner[name][0]

    def holds(self, outer: str, name: str) -> bool:
        """Whether ``name`` is ``outer``, or is inside it."""
        route = self.route(outer)
        return self.route(name)[: len(route)] == route

    def split(self, names: Iterable[str], around: Collection[str]) -> list[str]:
        """The same entries, each taken apart just far enough for those of ``around`` to stand alone."""
        found = []
        for name in names:
            if any(other != name and self.holds(name, other) for other in around):
                inner = self._inner.items()
                parts = [part for part, (route, _) in inner if route[:-1] == self.route(name)]
                found += self.split([part for part in parts if jax.tree.leaves(self[part])], around)
            else:
                found.append(name)
        return list(dict.fromkeys(found))

    def is_static(self, name: str) -> bool:
        """Whether the name is that of a field which JAX does not trace."""
        outer, _, field = name.rpartition(".")
        return name not in self and field in attributes(self.get(outer) if outer else self._tree)

    @functools.cached_property
    def _inner(self) -> dict[str, tuple[tuple[str, ...], PyTree]]:
        """The route to each entry inside another, and its value."""
        found = {}

        def visit(route: tuple[str, ...], node: PyTree) -> None:
            for name, child in branches(node).items():
                further = (*route, name)
                found[".".join(map(str, further[self._is_whole :]))] = further, child
                visit(further, child)

        for name, entry in self.items():
            visit((name,), entry)
        return found


def named(tree: PyTree) -> Entries:
    """The entries of a dict or named tuple, or the fields of a dataclass that are not static.

    Anything else is one entry, "params", whose parts go by their own names.
    """
    return Entries(tree)


def updated(tree: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    """A copy with some of the entries that `named` gives replaced."""
    if not changes:
        return tree
    # A model's checks note which entries of a dict are read, so none is read without need.
    if isinstance(tree, dict) and not any("." in str(name) for name in changes.keys() - tree.keys()):
        return tree | dict(changes)
    entries = named(tree)
    outermost: dict[str, PyTree] = {}
    for name, value in changes.items():
        outer, *route = entries.route(name)
        outermost[outer] = _replaced(outermost.get(outer, entries.get(outer)), route, value)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        if set(outermost) <= set(branches(tree)):
            return with_branches(tree, outermost)
        if not isinstance(tree, Mapping):
            return dataclasses.replace(tree, **outermost)
    if isinstance(tree, Mapping):
        return (tree if isinstance(tree, dict) else dict(tree)) | outermost
    if isinstance(tree, tuple) and hasattr(tree, "_replace"):
        return tree._replace(**outermost)
    return outermost[WHOLE]


def with_absent(params: PyTree, values: Mapping[str, PyTree]) -> PyTree:
    """A dict of parameters, with these values first for the names that it lacks. A class stays as it is."""
    if not isinstance(params, Mapping | None):
        return params
    given = named(params or {})
    outermost = {name: value for name, value in values.items() if given.route(name) == (name,)}
    if dataclasses.is_dataclass(params) and set(outermost) <= set(given):
        return params
    return outermost | dict(given)


def require_one_array(params: PyTree, name: str, option: str) -> None:
    """Refuse the name of an entry that has several parts, where an option gives it one array."""
    entries = named(params)
    if branches(entries[name]) and not isinstance(entries[name], list | tuple):
        inner = [part for part in entries.all_names() if part != name and entries.holds(name, part)]
        raise ValueError(f"{option} names {name!r}, which is not one array. Name its parts: {inner}.")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence naming the closest known name, or all of them."""
    if isinstance(known, Entries):
        if known.is_static(str(name)):
            return "It is a static field, which cannot vary."
        known = known.all_names()
    names = sorted(map(str, known))
    closest = difflib.get_close_matches(str(name), names, n=1)
    if closest:
        return f"Did you mean {closest[0]!r}?"
    return f"The names are {names}." if names else "There are none."


def _outermost(tree: PyTree) -> dict[str, PyTree] | None:
    if isinstance(tree, Mapping):
        return dict(tree)
    if isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        return dict(tree._asdict())
    if not dataclasses.is_dataclass(tree):
        return None
    fields = attributes(tree)
    traced = branches(tree)
    # One that JAX takes apart in some other way than by its fields does not show which are static.
    if jax.tree_util.all_leaves([tree]) or not set(traced) <= set(fields):
        return fields
    return {name: traced[name] for name in fields if name in traced}


def _replaced(tree: PyTree, route: list[str], value: PyTree) -> PyTree:
    if not route:
        return value
    return with_branches(tree, {route[0]: _replaced(branches(tree)[route[0]], route[1:], value)})


def branches(tree: PyTree) -> dict[str, PyTree]:
    """A node's children, by their keys or attributes, or else by their numbers. A leaf has none."""
    names, children, _ = _opened(tree)
    return dict(zip(names, children, strict=True))


def with_branches(tree: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    """A copy with some of its `branches` replaced."""
    names, children, structure = _opened(tree)
    return structure.unflatten([changes.get(name, old) for name, old in zip(names, children, strict=True)])


def attributes(tree: PyTree) -> dict[str, Any]:
    """What an instance holds, whether JAX traces it or not."""
    if dataclasses.is_dataclass(tree):
        names = [field.name for field in dataclasses.fields(tree)]
    else:
        names = [*getattr(tree, "__dict__", ()), *getattr(tree, "__slots__", ())]
    return {name: getattr(tree, name) for name in names if hasattr(tree, name)}


def _opened(tree: PyTree) -> tuple[list[str], list[PyTree], Any]:
    if jax.tree_util.all_leaves([tree]):
        return [], [], None
    found, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in found]
    if not isinstance(tree, list | tuple | Mapping) and all(map(str.isdigit, names)):
        names = _attribute_names(structure, names)
    return names, [child for _, child in found], structure


def _attribute_names(structure: Any, numbers: list[str]) -> list[str]:
    """For a class that was registered without keys: put a marker in each place, and see where it lands."""
    markers = [object() for _ in numbers]
    try:
        landed = {id(value): name for name, value in attributes(structure.unflatten(markers)).items()}
    except Exception:
        # Its own code may insist on arrays.
        return numbers
    return [landed.get(id(marker), number) for marker, number in zip(markers, numbers, strict=True)]
