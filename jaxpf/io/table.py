"""A file's cells as text, each with the line that it came from."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.base.names import suggestion
from jaxpf.io.cells import COMPACT_DATE, MISSING, TIME_OF_DAY, YEAR, is_date, is_number, normalise
from jaxpf.io.names import is_clock_name, plain_name

_SAMPLE_ROWS = 200


@dataclasses.dataclass
class Table:
    """The rows that are not empty. What kind a column is, is judged from a sample of it.

    Attributes:
        lines: Each row's line in the file, from 1.
        empty_lines: The lines of the empty rows that might be missing values.
        levels: The cells of each row of the header, if it has several.
        header_lines: The line of the names and those that repeat it; none if there are no names.
        notes: What was done or assumed.
        warnings: What the caller must be warned of.
        period: As in `Labels`, once the times have been read as weeks.
    """

    names: list[str]
    grid: np.ndarray
    lines: np.ndarray
    empty_lines: np.ndarray
    separator: str
    levels: tuple[list[str], ...]
    header_lines: tuple[int, ...]
    notes: list[str]
    warnings: list[str]
    period: str | None = None

    def __len__(self) -> int:
        return len(self.grid)

    def cells(self, column: int, rows: slice = slice(None)) -> list[str]:
        """A column, without stray spaces."""
        return list(map(str.strip, self.grid[rows, column]))

    def sample(self, column: int) -> list[str]:
        """Some of a column, from all over."""
        return self.cells(column, slice(None, None, max(len(self) // _SAMPLE_ROWS, 1)))

    def head(self, column: int) -> list[str]:
        """The top of a column, which shows its gaps as a sample from all over does not."""
        return self.cells(column, slice(_SAMPLE_ROWS))

    def present(self, column: int) -> list[str]:
        """Some of a column's cells that are not missing."""
        cells = [cell for cell in self.sample(column) if cell not in MISSING]
        return cells or [cell for cell in self.cells(column) if cell not in MISSING][:_SAMPLE_ROWS]

    def distinct(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among a column's distinct cells, and those cells."""
        rows, cells = pd.factorize(self.grid[:, column])
        merged, cells = pd.factorize(np.array([cell.strip() for cell in cells], object))
        return merged[rows], cells

    def take(self, rows: np.ndarray | slice) -> "Table":
        """Some rows, with a copy of the notes. Empty lines may well have parted them from the others."""
        grid, lines, none = self.grid[rows], self.lines[rows], self.empty_lines[:0]
        return dataclasses.replace(self, grid=grid, lines=lines, empty_lines=none, notes=list(self.notes))

    def is_mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of a column passes a test, so that one bad cell does not hide what it is."""
        cells = self.sample(column)
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def is_dated(self, column: int) -> bool:
        """Whether most of a column looks like dates, or all of it like months such as 01.2020."""
        cells = self.sample(column)
        if all(re.fullmatch(rf"(0\d|1[012])\.{YEAR}", cell) for cell in cells):
            return any(cell[0] == "0" for cell in cells)
        return self.is_mostly(column, is_date)

    def is_compact_date(self, column: int) -> bool:
        """Whether a column holds dates such as 20200104."""
        return self.is_mostly(column, COMPACT_DATE.fullmatch)

    def is_clock(self, column: int) -> bool:
        """Whether a column holds times of day. 22.00.00 and 22h00 are those only under such a name."""
        dotted = re.compile(r"[012]?\d(?:h[0-5]\d|\.[0-5]\d\.[0-5]\d)")
        is_dotted = is_clock_name(self.names[column]) and self.is_mostly(column, dotted.fullmatch)
        return is_dotted or self.is_mostly(column, lambda cell: TIME_OF_DAY.fullmatch(normalise(cell)))

    def is_numeric(self, column: int) -> bool:
        """Whether a column has numbers, and is not dates."""
        return any(map(is_number, self.present(column))) and not self.is_dated(column)

    def find(self, name: str | int) -> int:
        """The column of a name, in any letter case and any row of the header; or at a position from 0."""
        columns = range(len(self.names))
        if isinstance(name, int) and name in columns:
            return name
        plain = plain_name(str(name))
        found = [column for column in columns if self.names[column] == name]
        found = found or [column for column in columns if plain_name(self.names[column]) == plain]
        stacks = enumerate(zip(*self.levels, strict=True))
        found = found or [c for c, cells in stacks if plain in map(plain_name, (*cells, " ".join(cells)))]
        # The command line gives positions as text.
        found = found or [column for column in columns if str(column) == name and self.key(column) == column]
        if len(found) > 1:
            remedy = f"Give one of {self.keys(found)} instead, in {option('columns')} or wherever it is named"
            raise DataError(f"Several columns are called {name!r}. {remedy}.")
        if not found:
            raise DataError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
        return found[0]

    def key(self, column: int) -> str | int:
        """What picks a column out: its name, or its position if that is empty or shared."""
        return self.keys([column])[0]

    def keys(self, columns: Iterable[int]) -> list[str | int]:
        """The `key` of each of some columns."""
        counts = collections.Counter(filter(None, self.names))
        return [self.names[column] if counts[self.names[column]] == 1 else column for column in columns]

    def error(self, row: int | np.integer, column: int, fault: str) -> DataError:
        """The error whose sentence starts with a cell and ends with ``fault``."""
        cell = self.grid[row, column].strip()
        subject = f"On line {self.lines[row]}, {cell[:60]!r} in the column {self.key(column)!r}"
        if cell.startswith("###"):
            subject += " is a spreadsheet's mark for a narrow column. Widen it and save again. As it is, it"
        return DataError(f"{subject} {fault}")

    def note(self, text: str) -> None:
        """Record something that was done or assumed."""
        if text not in self.notes:
            self.notes.append(text)
