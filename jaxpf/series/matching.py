"""Matching tables by their labels, since the order of columns or rows is often an accident.

A model sees a frame's row as a plain vector. So the first frame fixes which name goes where, and
later ones are put in that order.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpf.base.alignment import axes_of, is_pandas, matched
from jaxpf.base.errors import DataWarning, warn
from jaxpf.base.records import PyTree

Header: TypeAlias = tuple[str, ...]
# For each array that came with names, by its place in a pytree.
Headers: TypeAlias = Mapping[str, Header]

_DATES = ("datetime64", "datetime", "date", "period")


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


def in_one_order(headers: Headers, known: Iterable[Header] = ()) -> Headers:
    """Each header as the first that has the same names, for tables that are of the same places."""
    first: dict[Header, Header] = {}
    for header in (*known, *headers.values()):
        if len(set(header)) == len(header):
            first.setdefault(tuple(sorted(header)), header)
    return {place: first.get(tuple(sorted(header)), header) for place, header in headers.items()}


def by_column(params: PyTree, columns: Sequence[str] | None) -> PyTree:
    """The parameters, with any pandas object that is labelled by the data's columns in their order."""

    def match(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        for axis, labels in enumerate(axes_of(leaf)):
            if set(map(str, labels)) & set(columns or ()):
                leaf = matched(
                    leaf, columns, f"The data's columns and params{jax.tree_util.keystr(path)}", axis
                )
        return leaf

    has_labels = columns and any(map(axes_of, jax.tree.leaves(params)))
    return jax.tree.map_with_path(match, params) if has_labels else params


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


def on_same_rows(columns: Mapping[Any, Any], what: str, rows: Any = None) -> Mapping[Any, Any]:
    """Columns that are to stand side by side, in the order of the data's ``rows``, or else in one order."""
    labelled = {name: column for name, column in columns.items() if _has_labels(column)}
    owner = f"The {what} {next(iter(labelled), '')!r} and" if rows is None else f"The data and the {what}"
    rows = _common_rows(labelled.values()) if rows is None else rows
    return {**columns, **{name: matched(own, rows, f"{owner} {name!r}") for name, own in labelled.items()}}


def rows_of(data: PyTree) -> Any:
    """The labels of the data's rows, if they have any, in the order that `on_same_rows` gives them."""
    parts = data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else [data]
    return _common_rows(filter(_has_labels, parts))


def _common_rows(columns: Iterable[Any]) -> Any:
    """The first column's labels. Of two orders of dates, the one in time is meant."""
    first, *others = [column.index for column in columns] or [None]
    is_open = not all(index.equals(first) for index in others) and first.inferred_type in _DATES
    return first.sort_values() if is_open else first


def _has_labels(column: Any) -> bool:
    """An unnamed index of whole numbers only counts rows."""
    return bool(axes_of(column)) and (column.index.name is not None or column.index.dtype.kind not in "iu")


def _are_numbers(header: Header) -> bool:
    """Whether the names are numbers, as pandas gives to columns without names, and to rows."""
    return all(name.isdigit() for name in header)


def _by_place(tree: PyTree) -> dict[str, Any]:
    if isinstance(tree, Mapping):
        tree = dict(tree)
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, list))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
