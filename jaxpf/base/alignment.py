"""Pairing pandas objects by their labels, since the order of rows or columns is often an accident.

The same labels in another order are matched. Labels that differ are warned of, and paired by position. An
array has no labels, and the numbers 0, 1, ... that pandas makes up differ from none.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpf.base.errors import DataWarning, warn


def is_pandas(value: object) -> bool:
    """Whether this is a frame or one column of it, found out without loading pandas."""
    return hasattr(value, "to_numpy") and hasattr(value, "index")


def axes_of(value: Any) -> Sequence[Any]:
    """The labels along each axis; none for an array."""
    return getattr(value, "axes", ()) if is_pandas(value) else ()


def matched(value: Any, labels: Any, what: str, axis: int = 0) -> Any:
    """``value`` in the order of ``labels`` along an axis. ``what`` names the two, for the warning."""
    # Lengths that differ are the caller's to refuse.
    if labels is None or axis >= len(axes_of(value)) or len(labels) != value.shape[axis]:
        return value
    # Imported here because it is slow to load.
    import pandas as pd

    known, given = labels if isinstance(labels, pd.Index) else pd.Index(labels), value.axes[axis]
    if given.nlevels > 1 and set(given.names) == set(known.names) and None not in given.names:
        given = given.reorder_levels(known.names)
    if given.equals(known):
        return value
    # The names 7 and "7" are one, as they are in a panel.
    ours, theirs = (each.to_flat_index() for each in (known, given))
    if ours.dtype.kind != theirs.dtype.kind:
        ours, theirs = ours.astype(str), theirs.astype(str)
    if ours.is_unique and theirs.is_unique and ((order := theirs.get_indexer(ours)) >= 0).all():
        return value.take(order, axis=axis)
    is_made_up = any(each.name is None and each.equals(pd.RangeIndex(len(each))) for each in (known, given))
    if not is_made_up and (unlike := np.asarray(ours, object) != np.asarray(theirs, object)).any():
        pair = f"{known[unlike.argmax()]} with {given[unlike.argmax()]}"
        remedy = "Give them the same labels, or give arrays if that is meant."
        warn(f"{what} have different indexes, but are paired by position: {pair}. {remedy}", DataWarning)
    return value


def aligned(**named: Any) -> list[Any]:
    """The arguments, each pandas object having its rows and columns in the order of the first."""
    first = next((name for name, value in named.items() if axes_of(value)), "")
    for axis, labels in enumerate(axes_of(named.get(first))):
        named = {name: matched(own, labels, f"`{first}` and `{name}`", axis) for name, own in named.items()}
    return list(named.values())


def square(table: Any, name: str) -> Any:
    """A table between places, with its columns in the order of its rows."""
    return matched(table, next(iter(axes_of(table)), None), f"The rows and columns of `{name}`", 1)
