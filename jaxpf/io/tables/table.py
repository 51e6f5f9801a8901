"""A file's cells as text, each with the line that it came from."""

import dataclasses
import functools
import re
from collections.abc import Callable

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.base.names import suggestion
from jaxpf.io.cells import MISSING, is_number, plain_name
from jaxpf.io.spellings import is_date

_SAMPLE_ROWS = 200


@dataclasses.dataclass
class Table:
    """Rows that are not empty.

    Attributes:
        lines: Each row's line in the file, from 1.
        empty_lines: Those of the empty rows between them that might be missing values.
        notes: What was done or assumed.
        doubts: What the caller must be warned of.
        levels: The cells of each row of the header, if it has several.
        header_lines: The line of the names and those that repeat it; none if there are no names.
    """

    names: list[str]
    grid: np.ndarray
    lines: np.ndarray
    empty_lines: np.ndarray
    separator: str
    notes: list[str]
    doubts: list[str]
    levels: tuple[list[str], ...] = ()
    header_lines: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.grid)

    def cells(self, column: int) -> list[str]:
        """A column, without stray spaces."""
        return list(map(str.strip, self.grid[:, column]))

    def sample(self, column: int) -> list[str]:
        """Some of it, from all over."""
        return list(map(str.strip, self.grid[:: max(len(self) // _SAMPLE_ROWS, 1), column]))

    def head(self) -> "Table":
        """The first rows."""
        return self.take(slice(_SAMPLE_ROWS))

    def take(self, rows: np.ndarray | slice) -> "Table":
        """Some rows, which share the notes."""
        return dataclasses.replace(self, grid=self.grid[rows], lines=self.lines[rows])

    def is_mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of a column passes a test, so that one bad cell does not hide what it is."""
        cells = self.sample(column)
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def is_dated(self, column: int) -> bool:
        """Whether most of a column looks like dates, or like months such as 01.2020."""
        if column not in self._dated:
            cells = self.sample(column)
            if all(re.fullmatch(r"(0\d|1[012])\.(1[5-9]|20)\d\d", cell) for cell in cells):
                self._dated[column] = any(cell[0] == "0" for cell in cells)
            else:
                self._dated[column] = self.is_mostly(column, is_date)
        return self._dated[column]

    def is_numeric(self, column: int) -> bool:
        """Whether a column has numbers, and is not dates."""
        return any(map(is_number, self.present(column))) and not self.is_dated(column)

    def present(self, column: int) -> list[str]:
        """Some of a column's cells that are not missing."""
        cells = [cell for cell in self.sample(column) if cell not in MISSING]
        return cells or [cell for cell in self.cells(column) if cell not in MISSING][:_SAMPLE_ROWS]

    def find(self, name: str | int) -> int:
        """The column of a name, in any letter case and any row of the header; or at a position from 0."""
        if isinstance(name, int) and 0 <= name < len(self.names):
            return name
        plain = plain_name(str(name))
        found = [column for column, known in enumerate(self.names) if known == name]
        found = found or [column for column, known in enumerate(self.names) if plain_name(known) == plain]
        found = found or [
            column
            for column, cells in enumerate(zip(*self.levels, strict=True))
            if plain in map(plain_name, (*cells, " ".join(cells)))
        ]
        # The command line gives positions as text.
        found = found or [column for column in range(len(self.names)) if str(self.key(column)) == name]
        if len(found) > 1:
            raise DataError(
                f"Several columns are called {name!r}. Give one of {[self.key(column) for column in found]} "
                f"instead, in {option('columns')} or wherever it is named."
            )
        if not found:
            raise DataError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
        return found[0]

    def key(self, column: int) -> str | int:
        """What picks a column out: its name, or its position if that is empty or shared."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else column

    def where(self, row: int | np.integer, column: int) -> str:
        """The start of a sentence about a cell."""
        cell = self.grid[row, column].strip()[:60]
        return f"On line {self.lines[row]}, {cell!r} in the column {self.key(column)!r}"

    def note(self, text: str) -> None:
        """Record something that was done or assumed."""
        if text not in self.notes:
            self.notes.append(text)

    @functools.cached_property
    def _dated(self) -> dict[int, bool]:
        return {}
