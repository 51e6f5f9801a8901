"""What each of a table's columns is used for, and in what form the model gets the observations."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING, is_bare_number
from jaxpf.io.choice import is_spare_time
from jaxpf.io.names import is_label_name
from jaxpf.io.numbers import read_numbers
from jaxpf.io.options import ColumnChoice, Options, as_tuple
from jaxpf.io.table import Table
from jaxpf.io.times import parse_time


@dataclasses.dataclass
class Reading:
    """A table, what the caller said of it, and the uses of its columns.

    Attributes:
        observed: The positions that `columns` names: an array for a vector, and a dict of those by component.
        selectors: The columns of `where`.
        labels: The columns that tell several series, or releases, apart.
        time: The time's column, or those of its parts; none if rows are steps.
        common_unit: The unit of time that the dates of a panel suggest, for all its series.
    """

    table: Table
    options: Options
    observed: PyTree | None
    covariates: list[int]
    selectors: list[int]
    labels: list[int]
    time: list[int]
    common_unit: str | None = None

    @property
    def others(self) -> list[int]:
        """The columns that have no use yet."""
        taken = {*flat(self.observed), *self.covariates, *self.selectors, *self.labels, *self.time}
        return [column for column in range(len(self.table.names)) if column not in taken]

    @property
    def spare(self) -> list[int]:
        """The `others`, less a lone column of numbers, which is the observations whatever it is called."""
        numeric = list(filter(self.table.is_numeric, self.others)) if self.observed is None else []
        return [column for column in self.others if numeric != [column]]

    def times(self) -> np.ndarray | None:
        """Each row's date or time, if rows have one."""
        return parse_time(self.table, self.time, self.options) if self.time else None

    def numbers(self, observed: list[int]) -> pd.DataFrame:
        """The values of these columns and of the covariates, by position."""
        marks = self.options.decimal, self.options.missing
        return pd.DataFrame({c: read_numbers(self.table, c, *marks) for c in observed + self.covariates})

    def observations(self) -> PyTree:
        """The positions that were named, or that of the one column of numbers that is left."""
        if self.observed is not None:
            return self.observed
        table = self.table
        free = [column for column in self.others if table.names[column] or any(table.sample(column))]
        if len(free) > 1 and free[0] == 0 and not table.names[0] and _counts_rows(table):
            free = free[1:]
        found = [column for column in free if len(free) == 1 or _may_be_numeric(table, column)]
        if not (found := [column for column in found if not is_spare_time(table, column)] or found):
            remedy = f"Give {option('columns')}, or {option('separator')}."
            raise DataError(f"There is no column of observations among {table.names}. {remedy}")
        # Shares and sums of money that follow a column of plain numbers are worked out from it.
        plain = [c for c in found if any(map(is_bare_number, table.present(c) or ["0"]))]
        is_first_plain = self.time and plain == found[:1] and not is_label_name(table.names[found[0]])
        if len(found) > 1 and not is_first_plain:
            remedy = f"Name one with {option('columns')}, or several for a vector"
            remedy += "" if self.time else f", and the time with {option('time')}"
            raise DataError(f"The observations could be any of {table.keys(found)}. {remedy}.")
        return np.array(found[0])


def flat(positions: PyTree) -> list[int]:
    """The columns in the order of an observation's entries."""
    return [int(column) for leaf in jax.tree.leaves(positions) for column in leaf.ravel()]


def gather(positions: PyTree, numbers: pd.DataFrame) -> PyTree:
    """The observations, shaped like the positions after their time axis."""
    return jax.tree.map(lambda leaf: np.ascontiguousarray(numbers[leaf.tolist()]), positions)


def find_columns(table: Table, given: ColumnChoice) -> PyTree:
    """The positions that the option `columns` names."""
    if isinstance(given, Mapping):
        return {name: find_columns(table, part) for name, part in given.items()}
    if not (found := list(map(table.find, as_tuple(given)))):
        raise DataError(f"{option('columns')} must name at least one column.")
    return np.array(found[0] if len(found) == 1 else found)


def _may_be_numeric(table: Table, column: int) -> bool:
    """A stream's first row cannot rule out a column that it leaves empty."""
    return table.is_numeric(column) or (len(table) == 1 and table.head(column)[0] in MISSING)


def _counts_rows(table: Table) -> bool:
    """Whether the first column is pandas' or R's row numbers. After `where`, they skip as the lines do."""
    if not all(cell.isdecimal() and len(cell) < 10 for cell in table.head(0)):
        return False
    numbers = np.array(table.head(0), int)
    follow_lines = np.ptp(numbers - table.lines[: len(numbers)]) == 0 and numbers[0] < table.lines[0]
    return bool(follow_lines or (numbers[0] <= 1 and (np.diff(numbers) == 1).all()))
