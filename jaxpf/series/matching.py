"""Matching tables by their labels, since the order of columns or rows is often an accident.

A model sees a frame's row as a plain vector. So the first frame fixes which name goes where, and
later ones are put in that order.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpf.base.errors import DataWarning, warn
from jaxpf.base.records import PyTree

Header: TypeAlias = tuple[str, ...]
# For each array that came with names, by its place in a pytree.
Headers: TypeAlias = Mapping[str, Header]

_DATES = ("datetime64", "datetime", "date", "period")


def is_pandas(value: object) -> bool:
    """Whether this is a frame or one column of it, found out without loading pandas."""
    return hasattr(value, "to_numpy") and hasattr(value, "index")


def has_dates(table: Any) -> bool:
    """Whether a pandas object's index is of dates."""
    return table.index.inferred_type in _DATES


def header_of(value: Any, is_row: bool = False) -> Header:
    """The names along the last axis, if any. A pandas Series is a column, unless it is said to be a row."""
    if isinstance(value, list | tuple):
        return next((header_of(row, is_row=True) for row in value if is_pandas(row)), ())
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    if not is_pandas(value):
        return ()
    if is_row:
        return tuple(map(str, value.index))
    # A row of a frame of one column is named after its time.
    is_column = isinstance(value.name, str) and not (len(value) == 1 and isinstance(value.index[0], str))
    return (value.name,) if is_column else ()


def headers_of(values: PyTree, like: PyTree = None) -> Headers:
    """The headers of some data. ``like`` has the shapes of one observation, if the data may be just one."""
    if isinstance(values, np.ndarray | float | int | None):
        return {}
    vectors = {place for place, leaf in _by_place(like).items() if leaf.shape}
    found = {place: header_of(leaf, place in vectors) for place, leaf in _by_place(values).items()}
    return {place: header for place, header in found.items() if header}


def shared_out(names: Sequence[str] | None, like: PyTree) -> Headers:
    """Headers from one name for each entry of an observation with these shapes."""
    sizes = {place: math.prod(leaf.shape) for place, leaf in _by_place(like).items()}
    if not names or len(names) != sum(sizes.values()):
        return {}
    rest = iter(names)
    return {place: tuple(itertools.islice(rest, size)) for place, size in sizes.items()}


def column_order(known: Header, given: Header, what: str) -> list[int] | None:
    """Where each known column is among those given; None if they can stay as they are."""
    if known == given or not (known and given):
        return None
    if sorted(known) == sorted(given) and len(set(known)) == len(known):
        return [given.index(name) for name in known]
    if _are_numbers(known) or _are_numbers(given):
        return None
    change = f"The columns of {what} are {list(given)}, but were {list(known)} before."
    has_moved = any(old != new and new in known for old, new in zip(known, given, strict=False))
    if has_moved or len(known) != len(given):
        raise ValueError(f"{change} Give the same names, in any order, with NaN for a missing value.")
    warn(f"{change} They are taken in this order: if that is right, rename them to match.", DataWarning)
    return None


def remembered(known: Headers, given: Headers) -> Headers:
    """The first names of each array. Names replace mere numbers."""
    headers = dict(known)
    for place, header in given.items():
        if place not in known or (_are_numbers(known[place]) and not _are_numbers(header)):
            headers[place] = header
    return headers


def reordered(values: PyTree, orders: Mapping[str, list[int] | None]) -> PyTree:
    """Arrays with their last axes as `column_order` gave them."""

    def reorder(path: jax.tree_util.KeyPath, leaf: np.ndarray) -> np.ndarray:
        order = orders.get(jax.tree_util.keystr(path))
        return leaf if order is None else leaf[..., order]

    return jax.tree.map_with_path(reorder, values) if any(orders.values()) else values


def rows_in_one_order(rows: Any) -> Any:
    """A list of a frame's rows, each in the order of the first. Anything else stays as it is."""
    if not (isinstance(rows, list | tuple) and any(hasattr(row, "iloc") for row in rows)):
        return rows
    known = header_of(rows)
    orders = (column_order(known, header_of(row, is_row=True), "a row") for row in rows)
    return [np.asarray(row)[..., order] if order else row for row, order in zip(rows, orders, strict=True)]


def on_same_rows(columns: Mapping[Any, Any], what: str) -> Mapping[Any, Any]:
    """Columns that are to stand side by side, with their rows in one order."""
    labelled = {name: column for name, column in columns.items() if _has_labels(column)}
    if len(labelled) < 2:
        return columns
    (first_name, first), *others = labelled.items()
    unlike = [name for name, column in others if not column.index.equals(first.index)]
    # Lengths that differ are refused later.
    if not unlike or any(len(column) != len(first) for _, column in others):
        return columns
    ordered = {name: column.sort_index() for name, column in labelled.items()}
    are_same = all(each.index.equals(ordered[first_name].index) for each in ordered.values())
    if first.index.is_unique and are_same:
        if has_dates(first):
            return {**columns, **ordered}
        return {**columns, **{name: column.reindex(first.index) for name, column in others}}
    fault = f"The {what} {first_name!r} and {unlike[0]!r} have different indexes, but are paired row by row."
    remedy = "Join them first, as pandas.concat(..., axis=1) does, or give arrays if that is meant."
    warn(f"{fault} {remedy}", DataWarning)
    return columns


def _has_labels(column: Any) -> bool:
    """An unnamed index of numbers only counts rows."""
    return is_pandas(column) and (has_dates(column) or column.index.name is not None)


def _are_numbers(header: Header) -> bool:
    """Whether the names are numbers, as pandas gives to columns without names, and to rows."""
    return all(name.isdigit() for name in header)


def _by_place(tree: PyTree) -> dict[str, Any]:
    if isinstance(tree, Mapping):
        tree = dict(tree)
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, list))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
