"""Cutting a text's table out of its titles, comments and footers, and into cells."""

import io
import itertools
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING
from jaxpf.io.tables import accounting
from jaxpf.io.tables.layout import SAMPLE_LINES, Layout, as_separator, find_layout, is_footer
from jaxpf.io.tables.lines import CLOCK_AFTER_DATE, COMMENT, NONE, SPACES, is_blank, is_data, is_words, split
from jaxpf.io.tables.sources import Text
from jaxpf.io.tables.table import Table

_MOST_FOOTER_LINES = 100


def read_table(text: Text, separator: str | None, header: int | None) -> Table:
    """The one table of a text."""
    content = text.content.rstrip()
    lines = content.split("\n")
    if header is not None and not 0 <= header <= len(lines):
        raise DataError(f"{option('header')} is {header}, but the file's lines run from 1 to {len(lines)}.")
    # Comments and empty lines do not use up the sample.
    counted = (number for number, line in enumerate(lines) if line.strip() and not COMMENT.match(line))
    reach = next(itertools.islice(counted, SAMPLE_LINES + (header or 0), None), len(lines))
    layout = find_layout(lines[:reach], as_separator(separator) or text.separator, header)
    if layout is None:
        raise DataError(
            f"The file's first {reach} lines hold no numbers or dates." if content else "The file is empty."
        )
    if not header:
        accounting.require_no_table_above(lines, layout)
    accounting.require_no_table_below(lines, layout)
    start = layout.header.first_line
    end = _end_of_rows(lines, layout)
    table = table_of(lines[start:end], layout, start + 1)
    passed = {
        "above": _count(lines[:start]) - (layout.header.names is not None),
        "below": _count(lines[end:]),
    }
    table.notes += text.notes
    for place, count in passed.items():
        if count > 0:
            table.note(f"Passed over {count} line{'s' * (count > 1)} {place} the table.")
    if not header and (doubt := accounting.doubt_about_header(lines, layout)):
        table.doubts.append(doubt)
    for number, line in enumerate(lines[end:], end + 1):
        is_footnote = not is_blank(line) and not COMMENT.match(line)
        if is_footnote and (doubt := accounting.doubt_about_footer(line, number, layout, lines[end - 1])):
            table.doubts.append(doubt)
    return table


def _count(lines: list[str]) -> int:
    return sum(not is_blank(line) for line in lines)


def _end_of_rows(lines: list[str], layout: Layout) -> int:
    end = len(lines)
    while end > max(layout.header.first_line + 1, len(lines) - _MOST_FOOTER_LINES):
        line = lines[end - 1]
        if COMMENT.match(line):
            if not accounting.is_comment(lines, end - 1, layout):
                break
        elif not (is_blank(line) or is_footer(line, layout)):
            break
        end -= 1
    # Several rows under one label, such as Total or All ages, are a series of their own.
    footers = {number: split(lines[number], layout.separator) for number in range(end, len(lines))}
    labels = {
        number: [cell for cell in cells if is_words(cell)]
        for number, cells in footers.items()
        if len(layout.typed) > 1 and is_data(cells, layout.typed) and not COMMENT.match(lines[number])
    }
    repeated = [number + 1 for number, label in labels.items() if label == labels.get(number - 1)]
    return max(repeated, default=end)


def table_of(lines: list[str], layout: Layout, first_line: int) -> Table:
    """The table of a body's lines."""
    body = "\n".join(lines)
    numbers = first_line + np.arange(len(lines))
    if ("#" in body or "//" in body) and COMMENT.search(body):
        kept = [not accounting.is_comment(lines, number, layout) for number in range(len(lines))]
        lines = list(itertools.compress(lines, kept))
        numbers = numbers[kept]
        body = "\n".join(lines)
    if not lines:
        raise DataError("The file has a header, but no rows.")
    grid = _parse(body, lines, numbers, layout)
    doubts = []
    if len(grid) < len(lines):
        starts = _first_lines(grid)
        doubts = _doubts_about_quotes(lines, numbers, starts, layout)
        lines = [lines[start] for start in starts]
        numbers = numbers[starts]
    filled = grid != ""
    _require_width(filled, numbers, layout)
    grid = grid[:, : layout.width]
    header = layout.header
    names = [" ".join(name.split()) for name in header.names or map(str, range(1, layout.width + 1))]
    names += [""] * (layout.width - len(names))
    repeated = _is_like(grid, names) & (bool(header.names) and not set(names) <= MISSING)
    header_lines = () if header.names is None else ((header.line or 0) + 1, *numbers[repeated].tolist())
    if repeated.any():
        repeated |= np.logical_or.reduce([_is_like(grid, level) for level in (names, *header.levels)])
    empty = ~filled.any(axis=1)
    if layout.width == 1:
        # That is how pandas and csv write a missing value in a lone column.
        empty[empty] = [lines[row].strip() != '""' for row in np.flatnonzero(empty)]
    kept_rows = ~(empty | repeated)
    if not kept_rows.any():
        raise DataError("The file has a header, but no rows.")
    rows = numbers[kept_rows]
    marked = np.array([layout.width == 1 or bool(lines[row].strip()) for row in np.flatnonzero(empty)], bool)
    doubtful = numbers[empty][marked]
    between = doubtful[(doubtful > rows[0]) & (doubtful < rows[-1])]
    return Table(
        names, grid[kept_rows], rows, between, layout.separator, [], doubts, header.levels, header_lines
    )


def _is_like(grid: np.ndarray, cells: list[str]) -> np.ndarray:
    same = grid[:, 0] == cells[0]
    same[same] = (grid[same] == np.array(cells, object)[None]).all(axis=1)
    return same


def _first_lines(grid: np.ndarray) -> np.ndarray:
    """Where each row starts, when quoted cells hold line breaks."""
    heights = np.array([1 + "".join(row).count("\n") for row in grid.tolist()])
    return np.cumsum(heights) - heights


def _doubts_about_quotes(
    lines: list[str], numbers: np.ndarray, starts: np.ndarray, layout: Layout
) -> list[str]:
    """Two stray quotation marks swallow the rows between them."""
    for inner in np.setdiff1d(np.arange(len(lines)), starts):
        cells = split(lines[inner].replace('"', ""), layout.separator)
        opening = split(lines[starts[np.searchsorted(starts, inner) - 1]].replace('"', ""), layout.separator)
        if is_data(cells, layout.typed) and is_data(opening, layout.typed):
            return [
                f"Line {numbers[inner]} looks like a row, but lies inside a quoted cell, and was left out."
            ]
    return []


def _require_width(filled: np.ndarray, numbers: np.ndarray, layout: Layout) -> None:
    if (overfull := filled[:, layout.width :].any(axis=1)).any():
        raise DataError(_too_many(numbers[overfull.argmax()], layout))
    if layout.separator == SPACES and (short := filled.any(axis=1) & ~filled[:, layout.typed[-1]]).any():
        raise DataError(
            f"Line {numbers[short.argmax()]} has too few cells, and spaces do not show which is absent. "
            "Write NA there."
        )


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
            io.BytesIO((padding + body + "\n").encode(errors="replace")),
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
        f"separator, or give {option('separator')} or {option('header')}."
    )
