"""Which of a table's columns are the observations, and in what form the model gets them."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING, is_bare_number
from jaxpf.io.names import is_label_name
from jaxpf.io.options import ColumnChoice, Options
from jaxpf.io.tables.table import Table
from jaxpf.io.times.evidence import is_spare_time


class Roles(NamedTuple):
    """The columns that a caller has given a use other than the time."""

    observed: PyTree | None
    """Positions: an array for a vector of components, and a dict of those for named ones."""
    covariates: list[int]
    selectors: list[int]

    def others(self, table: Table, time_columns: list[int]) -> list[int]:
        """The columns that have no use yet."""
        taken = {*flat(self.observed), *self.covariates, *self.selectors, *time_columns}
        return [column for column in range(len(table.names)) if column not in taken]


def named_roles(table: Table, options: Options) -> Roles:
    """From `columns`, `covariates` and `where`."""
    return Roles(
        None if options.columns is None else _find_columns(table, options.columns),
        [table.find(name) for name in options.covariates],
        [table.find(name) for name in options.where or ()],
    )


def flat(positions: PyTree) -> list[int]:
    """The columns in the order of an observation's entries."""
    return [int(column) for leaf in jax.tree.leaves(positions) for column in leaf.ravel()]


def observations(table: Table, roles: Roles, time_columns: list[int]) -> PyTree:
    """The positions that were named, or that of the one column of numbers that is left."""
    if roles.observed is not None:
        return roles.observed
    free = [
        column
        for column in roles.others(table, time_columns)
        if table.names[column] or any(table.sample(column))
    ]
    # Row numbers, as pandas and R write them.
    if len(free) > 1 and free[0] == 0 and not table.names[0] and _counts_rows(table):
        free = free[1:]
    found = [c for c in free if len(free) == 1 or table.is_numeric(c) or _may_fill_later(table, c)]
    found = [column for column in found if not is_spare_time(table, column)] or found
    if not found:
        raise DataError(
            f"There is no column of observations among {table.names}. Give {option('columns')}, or "
            f"{option('separator')}."
        )
    # Shares and sums of money that follow a column of plain numbers are worked out from it.
    plain = [column for column in found if not _has_signs(table, column)]
    if time_columns and plain == found[:1] and not is_label_name(table.names[found[0]]):
        return np.array(found[0])
    if len(found) > 1:
        also = "" if time_columns else f", and the time with {option('time')}"
        raise DataError(
            f"The observations could be any of {[table.key(column) for column in found]}. Name one with "
            f"{option('columns')}, or several for a vector{also}."
        )
    return np.array(found[0])


def gather(positions: PyTree, values: Mapping[int, np.ndarray]) -> PyTree:
    """The observations, shaped like the positions after their time axis."""
    return jax.tree.map(
        lambda leaf: np.stack([values[column] for column in leaf], 1) if leaf.ndim else values[int(leaf)],
        positions,
    )


def _find_columns(table: Table, given: ColumnChoice) -> PyTree:
    if isinstance(given, Mapping):
        return {name: _find_columns(table, part) for name, part in given.items()}
    found = [table.find(name) for name in ([given] if isinstance(given, str | int) else given)]
    if not found:
        raise DataError(f"{option('columns')} must name at least one column.")
    return np.array(found[0] if len(found) == 1 else found)


def _has_signs(table: Table, column: int) -> bool:
    cells = table.present(column)
    return bool(cells) and not any(map(is_bare_number, cells))


def _may_fill_later(table: Table, column: int) -> bool:
    """A stream's first row cannot rule out a column that it leaves empty."""
    return len(table) == 1 and table.cells(column)[0] in MISSING


def _counts_rows(table: Table) -> bool:
    """After `where`, the numbers skip as the lines do."""
    head = table.head()
    cells = head.cells(0)
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    numbers = np.array(cells, int)
    return bool(np.ptp(numbers - head.lines) == 0 and numbers[0] < head.lines[0]) or any(
        (numbers == start + np.arange(len(head))).all() for start in (0, 1)
    )
