"""Cutting a table out of its titles, comments and footers, and into cells: at once, or as lines arrive."""

import io
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, DataWarning, option, warn
from jaxpf.io import accounting
from jaxpf.io.cells import MISSING, is_value, is_words, with_clocks_joined
from jaxpf.io.layout import COMMENT, SPACES, Layout, find_layout, is_blank, is_data, is_footer, split
from jaxpf.io.options import Options
from jaxpf.io.sources import Text, require_shape
from jaxpf.io.table import Table

_SAMPLE_LINES = 300
_MAX_FOOTER_LINES = 100


def read_table(text: Text, options: Options) -> Table:
    """The one table of a text."""
    lines, header = "\n".join(text.lines).rstrip().split("\n"), options.header or 0
    if not 0 <= header <= len(lines):
        raise DataError(f"{option('header')} is {header}, but the file's lines run from 1 to {len(lines)}.")
    # Comments and empty lines do not use up the sample.
    counted = (number for number, line in enumerate(lines) if line.strip() and not COMMENT.match(line))
    reach = next(itertools.islice(counted, _SAMPLE_LINES + header, None), len(lines))
    if not any(lines):
        raise DataError("The file is empty.")
    if not (layout := find_layout(lines[:reach], options.separator or text.separator, header)):
        remedy = f"Give its {option('header')} or its {option('separator')}."
        raise DataError(f"The file's first {reach} lines hold no numbers or dates. {remedy}")
    if not header:
        accounting.require_no_table_above(lines, layout)
    accounting.require_no_table_below(lines, layout)
    start, end = layout.header.first_line, _end_of_rows(lines, layout)
    if not len(table := _cut(lines[start:end], layout, start + 1)):
        raise DataError("The file has a header, but no rows.")
    empty = table.empty_lines
    table.empty_lines = empty[(empty > table.lines[0]) & (empty < table.lines[-1])]
    table.notes += text.notes
    for place, passed in {"above": lines[:start], "below": lines[end:]}.items():
        has_names = place == "above" and bool(layout.header.names)
        if (count := sum(not is_blank(line) for line in passed) - has_names) > 0:
            table.note(f"Passed over {count} line{'s' * (count > 1)} {place} the table.")
    table.warnings += [] if header else accounting.header_warnings(lines, layout)
    table.warnings += accounting.footer_warnings(lines[end:], end + 1, layout, lines[end - 1])
    return table


def arriving_rows(lines: Iterator[str], options: Options) -> Iterator[Table]:
    """A table of one row for each that arrives, with the empty lines that came before it."""
    layout, read = _await_layout(lines, options)
    if layout is None:
        return
    held: list[str] = []
    first_line, last_row = layout.header.first_line + 1, ""
    for line in itertools.chain(read[first_line - 1 :], lines):
        held.append(line)
        if _is_row(held, len(held) - 1, layout):
            if len(table := _cut(held, layout, first_line)) > 1:
                raise DataError(f"Line {table.lines[0]} is not a row of the table, but rows follow it.")
            if len(table):
                yield table
                held, first_line, last_row = [], first_line + len(held), line
    for message in accounting.footer_warnings(held, first_line, layout, last_row):
        warn(message, DataWarning)


def _await_layout(lines: Iterator[str], options: Options) -> tuple[Layout | None, list[str]]:
    """Read until a line is plainly a row: it starts with a value, or is as wide as the header."""
    read: list[str] = []
    layout, header = None, options.header or 0
    for line in itertools.islice(lines, _SAMPLE_LINES + header):
        read.append(line)
        layout = find_layout(read, options.separator, header) if len(read) >= header else None
        if layout and layout.header.first_line < len(read) and (cells := split(line, layout.separator)):
            is_as_wide = len(cells) - (not cells[-1]) <= len(layout.header.names) <= len(cells)
            if is_as_wide or is_value(cells[0]):
                break
    if layout is None and len(read) >= _SAMPLE_LINES:
        raise DataError(f"The input is without numbers or dates in its first {len(read)} lines.")
    return layout, read


def _is_row(lines: list[str], number: int, layout: Layout) -> bool:
    """Whether the table would end with this line, if it were the last."""
    if COMMENT.match(lines[number]):
        return not accounting.is_comment(lines, number, layout)
    return not (is_blank(lines[number]) or is_footer(lines[number], layout))


def _end_of_rows(lines: list[str], layout: Layout) -> int:
    end, earliest = len(lines), max(layout.header.first_line + 1, len(lines) - _MAX_FOOTER_LINES)
    while end > earliest and not _is_row(lines, end - 1, layout):
        end -= 1
    # Several rows under one label, such as Total or All ages, are a series of their own.
    labels = {}
    for number in range(end, len(lines) if len(layout.typed) > 1 else 0):
        if is_data(cells := split(lines[number], layout.separator), layout.typed):
            labels[number] = list(filter(is_words, cells))
            if labels[number] == labels.get(number - 1) and not COMMENT.match(lines[number]):
                end = number + 1
    return end


def _cut(lines: list[str], layout: Layout, first_line: int) -> Table:
    """The table of a body's lines, without comments, empty rows, or the header where it comes again."""
    numbers, header = first_line + np.arange(len(lines)), layout.header
    if "#" in (body := "\n".join(lines)) or "//" in body:
        kept = [not accounting.is_comment(lines, number, layout) for number in range(len(lines))]
        lines, numbers = list(itertools.compress(lines, kept)), numbers[kept]
    grid, warnings = _cells(lines, numbers, layout), []
    if len(grid) < len(lines):
        # Quoted cells hold line breaks.
        extents = np.array([1 + "".join(row).count("\n") for row in grid.tolist()])
        starts = np.cumsum(extents) - extents
        warnings = _quote_warnings(lines, numbers, starts, layout)
        lines, numbers = [lines[start] for start in starts], numbers[starts]
    filled = grid != ""
    if (is_long := filled[:, layout.width :].any(axis=1)).any():
        raise _too_many(numbers[is_long.argmax()], layout)
    if layout.separator == SPACES and (is_short := filled.any(axis=1) & ~filled[:, layout.typed[-1]]).any():
        fault = "has too few cells, and spaces do not show which is absent. Write NA there."
        raise DataError(f"Line {numbers[is_short.argmax()]} {fault}")
    grid = grid[:, : layout.width]
    names = [" ".join(name.split()) for name in header.names or map(str, range(1, layout.width + 1))]
    names += [""] * (layout.width - len(names))
    is_header = _is_like(grid, names) & (not set(header.names) <= MISSING)
    header_lines = ((header.line or 0) + 1, *numbers[is_header].tolist()) if header.names else ()
    for level in header.levels if is_header.any() else ():
        is_header |= _is_like(grid, level)
    # A lone "" is how pandas writes a missing value in one column. In several, a bare line is no row at all.
    empty = {row: lines[row].strip() for row in np.flatnonzero(~filled.any(axis=1))}
    empty = {row: line for row, line in empty.items() if line != '""' or layout.width > 1}
    marked = numbers[[row for row, line in empty.items() if line or layout.width == 1]]
    rows = np.setdiff1d(np.flatnonzero(~is_header), list(empty), assume_unique=True)
    top = header.levels, header_lines
    return Table(names, grid[rows], numbers[rows], marked, layout.separator, *top, [], warnings)


def _is_like(grid: np.ndarray, cells: list[str]) -> np.ndarray:
    same = grid[:, 0] == cells[0]
    same[same] = (grid[same] == np.array(cells, object)[None]).all(axis=1)
    return same


def _quote_warnings(lines: list[str], numbers: np.ndarray, starts: np.ndarray, layout: Layout) -> list[str]:
    """Two stray quotation marks swallow the rows between them."""
    for inner in np.setdiff1d(np.arange(len(lines)), starts):
        pair = lines[inner], lines[starts[np.searchsorted(starts, inner) - 1]]
        if all(is_data(split(line.replace('"', ""), layout.separator), layout.typed) for line in pair):
            fault = "looks like a row, but lies inside a quoted cell, and was left out."
            return [f"Line {numbers[inner]} {fault}"]
    return []


def _cells(lines: list[str], numbers: np.ndarray, layout: Layout) -> np.ndarray:
    mark = layout.separator
    widths = [line.count(mark) + 1 for line in lines[:_SAMPLE_LINES] if mark != SPACES]
    width = max([layout.width, *widths]) + 1
    # A first row of full width keeps pandas from taking a long row's first cells for an index.
    body = "\n".join([mark.join("_" * width), *lines, ""])
    require_shape(len(lines), width - 1, len(body))
    data = io.BytesIO((with_clocks_joined(body) if mark == SPACES else body).encode(errors="replace"))
    as_text = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    try:
        frame = pd.read_csv(data, sep=r"\s+" if mark == SPACES else mark, skipinitialspace=True, **as_text)
    except pd.errors.ParserError as error:
        if long := next((numbers[n] for n, line in enumerate(lines) if len(split(line, mark)) > width), None):
            raise _too_many(long, layout) from None
        if opened := [numbers[n] for n, line in enumerate(lines) if line.count('"') % 2]:
            raise DataError(f"A quotation mark opens on line {opened[-1]}, and never closes.") from None
        raise DataError(f"The file cannot be read as a table: {error}") from None
    return frame.to_numpy()[1:]


def _too_many(line: int, layout: Layout) -> DataError:
    remedy = f"Quote a cell that holds the separator, or give {option('separator')} or {option('header')}."
    return DataError(f"Line {line} has more than the table's {layout.width} cells. {remedy}")
