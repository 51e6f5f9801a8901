"""Which of a table's columns are the observations, and in what form the model gets them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxpf.base.errors import DataError
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING
from jaxpf.io.tables.table import Table
from jaxpf.io.times.choice import is_time_name

ColumnNames: TypeAlias = str | int | Sequence[str | int]
ColumnChoice: TypeAlias = ColumnNames | Mapping[str, ColumnNames]


def find_columns(table: Table, given: ColumnChoice) -> PyTree:
    """Positions: an array for a vector of components, and a dict of those for named ones."""
    if isinstance(given, Mapping):
        return {name: find_columns(table, part) for name, part in given.items()}
    found = [table.find(name) for name in ([given] if isinstance(given, str | int) else given)]
    if not found:
        raise DataError("`columns` must name at least one column.")
    return np.array(found[0] if len(found) == 1 else found)


def flat(positions: PyTree) -> list[int]:
    """The columns in the order of an observation's entries."""
    return [int(column) for leaf in jax.tree.leaves(positions) for column in leaf.ravel()]


def only_column(table: Table, taken: list[int]) -> np.ndarray:
    """The one column of numbers that is left."""
    untaken = [column for column in range(len(table.names)) if column not in taken]
    free = [column for column in untaken if table.names[column] or any(table.sample(column))]
    # Row numbers, as pandas and R write them.
    if len(free) > 1 and free[0] == 0 and not table.names[0] and _counts_rows(table):
        free = free[1:]
    found = [c for c in free if len(free) == 1 or table.is_numeric(c) or _may_fill_later(table, c)]
    found = [column for column in found if not is_time_name(table.names[column])] or found
    if not found:
        raise DataError(
            f"There is no column of observations among {table.names}. Give `columns`, or `separator`."
        )
    if len(found) > 1:
        also = "" if taken else ", and the time with `time`"
        raise DataError(
            f"The observations could be any of {[table.names[column] for column in found]}. Name them with "
            f"`columns`{also}."
        )
    return np.array(found[0])


def gather(positions: PyTree, values: Mapping[int, np.ndarray]) -> PyTree:
    """The observations, shaped like the positions after their time axis."""
    return jax.tree.map(
        lambda leaf: np.stack([values[column] for column in leaf], 1) if leaf.ndim else values[int(leaf)],
        positions,
    )


def _may_fill_later(table: Table, column: int) -> bool:
    """A stream's first row cannot rule out a column that it leaves empty."""
    return len(table.grid) == 1 and table.cells(column)[0] in MISSING


def _counts_rows(table: Table) -> bool:
    first = [cell.strip() for cell in table.grid[:100, 0]]
    return any(first == [str(number) for number in range(start, start + len(first))] for start in (0, 1))
