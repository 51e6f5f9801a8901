"""One level of a pytree, by name.

A class is taken apart and rebuilt as JAX does it. So its static fields are left alone, and its
``__init__`` may take whatever arguments it likes.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jaxpf.base.records import PyTree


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
