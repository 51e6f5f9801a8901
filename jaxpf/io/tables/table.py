"""A file's cells as text, each with the line that it came from."""

import dataclasses
import io
import itertools
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError
from jaxpf.base.names import suggestion
from jaxpf.io.cells import MISSING, is_number, plain_name
from jaxpf.io.spellings import is_date
from jaxpf.io.tables.layout import (
    CLOCK_AFTER_DATE,
    COMMENT,
    NONE,
    SAMPLE_LINES,
    SPACES,
    Layout,
    as_separator,
    find_layout,
    is_footer,
)
from jaxpf.io.tables.sources import Text

_SAMPLE_ROWS = 200
_MOST_FOOTER_LINES = 100


@dataclasses.dataclass
class Table:
    """Rows that are not empty.

    Attributes:
        lines: Each row's line in the file, from 1.
        empty_lines: Those of the empty rows between them that might be missing values.
    """

    names: list[str]
    grid: np.ndarray
    lines: np.ndarray
    empty_lines: np.ndarray
    separator: str
    notes: list[str]

    def cells(self, column: int) -> list[str]:
        """A column, without stray spaces."""
        return list(map(str.strip, self.grid[:, column]))

    def sample(self, column: int) -> list[str]:
        """Some of it, from all over."""
        return list(map(str.strip, self.grid[:: max(len(self.grid) // _SAMPLE_ROWS, 1), column]))

    def is_dated(self, column: int) -> bool:
        """Whether most of a column looks like dates, or like months such as 01.2020."""
        cells = self.sample(column)
        if all(re.fullmatch(r"(0\d|1[012])\.(1[5-9]|20)\d\d", cell) for cell in cells):
            return any(cell[0] == "0" for cell in cells)
        return 2 * sum(map(is_date, cells)) > len(cells)

    def is_numeric(self, column: int) -> bool:
        """Whether a column has numbers, and is not dates."""
        cells = [cell for cell in self.sample(column) if cell not in MISSING]
        cells = cells or [cell for cell in self.cells(column) if cell not in MISSING][:_SAMPLE_ROWS]
        return any(map(is_number, cells)) and not self.is_dated(column)

    def find(self, name: str | int) -> int:
        """The column of a name, in any letter case; or at a position from 0."""
        if isinstance(name, int) and 0 <= name < len(self.names):
            return name
        exact = [column for column, known in enumerate(self.names) if known == name]
        plain = plain_name(str(name))
        found = exact or [column for column, known in enumerate(self.names) if plain_name(known) == plain]
        if len(found) > 1:
            raise DataError(
                f"The columns at {found}, from 0, are all called {name!r}. Give a position instead."
            )
        if not found:
            raise DataError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
        return found[0]

    def where(self, row: int | np.integer, column: int) -> str:
        """The start of a sentence about a cell."""
        cell = self.grid[row, column].strip()[:60]
        return f"On line {self.lines[row]}, {cell!r} in the column {self.names[column]!r}"

    def note(self, text: str) -> None:
        """Record something that was done or assumed."""
        if text not in self.notes:
            self.notes.append(text)


def read_table(text: Text, separator: str | None, header: int | None) -> Table:
    """Cut a text's table out of its titles, comments and footers."""
    content = text.content.rstrip()
    notes = list(text.notes)
    separator = as_separator(separator) or text.separator
    lines = content.split("\n")
    # Comments and empty lines do not use up the sample.
    counted = (number for number, line in enumerate(lines) if line.strip() and not COMMENT.match(line))
    reach = next(itertools.islice(counted, SAMPLE_LINES + (header or 0), None), len(lines))
    layout = find_layout(lines[:reach], separator, header)
    if layout is None:
        raise DataError(
            f"The file's first {reach} lines hold no numbers or dates." if content else "The file is empty."
        )
    end = len(lines)
    while end > max(layout.first_line + 1, len(lines) - _MOST_FOOTER_LINES) and (
        not lines[end - 1].strip(" \t,;|")
        or COMMENT.match(lines[end - 1])
        or is_footer(lines[end - 1], layout)
    ):
        end -= 1
    for place, skipped, kept in (
        ("above", lines[: layout.first_line], layout.names is not None),
        ("below", lines[end:], 0),
    ):
        if (count := sum(bool(line.strip(" \t,;|")) for line in skipped) - kept) > 0:
            notes.append(f"Passed over {count} line{'s' * (count > 1)} {place} the table.")
    return table_of(lines[layout.first_line : end], layout, layout.first_line + 1, notes)


def table_of(lines: list[str], layout: Layout, first_line: int, notes: list[str]) -> Table:
    """The table of a body's lines."""
    body = "\n".join(lines)
    numbers = first_line + np.arange(len(lines))
    if ("#" in body or "//" in body) and COMMENT.search(body):
        kept = [not COMMENT.match(line) for line in lines]
        lines = list(itertools.compress(lines, kept))
        numbers = numbers[kept]
        body = "\n".join(lines)
    if not lines:
        raise DataError("The file has a header, but no rows.")
    grid = _parse(body, lines, numbers, layout)
    if len(grid) < len(lines):
        notes.append(
            f"{len(lines) - len(grid)} lines lie inside quoted cells, so later line numbers are low."
        )
    names = [" ".join(name.split()) for name in layout.names or map(str, range(1, layout.width + 1))]
    names += [""] * (layout.width - len(names))
    numbers = numbers[: len(grid)]
    filled = grid != ""
    if (overfull := filled[:, layout.width :].any(axis=1)).any():
        raise DataError(_too_many(numbers[overfull.argmax()], layout))
    empty = ~filled.any(axis=1)
    grid = grid[:, : layout.width]
    if layout.separator == SPACES and (short := ~empty & ~filled[:, layout.typed[-1]]).any():
        raise DataError(
            f"Line {numbers[short.argmax()]} has too few cells, and spaces do not show which is absent. "
            "Write NA there."
        )
    repeated = np.logical_and.reduce([grid[:, column] == name for column, name in enumerate(names)])
    repeated &= bool(layout.names) and not set(names) <= MISSING
    marked = np.array([layout.width == 1 or bool(lines[row].strip()) for row in np.flatnonzero(empty)], bool)
    kept_rows = ~(empty | repeated)
    if layout.width == 1:
        # That is how pandas and csv write a missing value in a lone column.
        quoted = np.array([lines[row].strip() == '""' for row in np.flatnonzero(empty)], bool)
        kept_rows[np.flatnonzero(empty)[quoted]] = True
        marked &= ~quoted
    if not kept_rows.any():
        raise DataError("The file has a header, but no rows.")
    rows = numbers[kept_rows]
    doubtful = numbers[empty][marked]
    between = doubtful[(doubtful > rows[0]) & (doubtful < rows[-1])]
    return Table(names, grid[kept_rows], rows, between, layout.separator, notes)


def _parse(body: str, lines: list[str], numbers: np.ndarray, layout: Layout) -> np.ndarray:
    width = layout.width
    if layout.separator == SPACES and ":" in body:
        body = CLOCK_AFTER_DATE.sub("T", body)
    if layout.separator not in (NONE, SPACES):
        width = max(width, *(line.count(layout.separator) + 1 for line in lines[:SAMPLE_LINES]))
    # A first row of full width keeps pandas from taking a long row's first cells for an index.
    padding = layout.separator.join("_" * (width + 1)) + "\n"
    try:
        frame = pd.read_csv(
            io.StringIO(padding + body + "\n"),
            sep=r"\s+" if layout.separator == SPACES else layout.separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+)", str(error)):
            raise DataError(_too_many(numbers[int(found[1]) - 2], layout)) from None
        if found := re.search(r"starting at row (\d+)", str(error)):
            raise DataError(
                f"A quotation mark opens on line {numbers[int(found[1]) - 1]}, and never closes."
            ) from None
        raise DataError(f"The file cannot be read as a table: {error}") from None
    return frame.to_numpy()[1:]


def _too_many(line: int, layout: Layout) -> str:
    return (
        f"Line {line} has more than the table's {layout.width} cells. Quote a cell that holds the "
        "separator, or give `separator` or `header`."
    )
