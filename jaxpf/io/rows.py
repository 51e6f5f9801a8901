"""Reading a table a row at a time, as it arrives."""

import codecs
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import jax

from jaxpf.base.errors import DataError
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING
from jaxpf.io.columns import ColumnChoice, ColumnNames, flat, gather
from jaxpf.io.reader import check_choices, choose_columns, read_numbers, require_empty_rows_settled
from jaxpf.io.tables import sources
from jaxpf.io.tables.layout import (
    COMMENT,
    SAMPLE_LINES,
    Layout,
    as_separator,
    find_layout,
    is_footer,
    is_row,
    split,
)
from jaxpf.io.tables.table import table_of
from jaxpf.io.times.choice import Spelling, parse_time

_LONGEST_LINE = 2**20


class Row(NamedTuple):
    """One observation."""

    line: int
    time: Any
    """A date or a number; None if the table has no time."""
    y: PyTree
    covariates: dict[str, float]


def read_rows(
    file: BinaryIO,
    time: ColumnNames | None = None,
    columns: ColumnChoice | None = None,
    *,
    covariates: Iterable[str] = (),
    missing: Iterable[str | float] = (),
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    empty_rows: str | None = None,
    **spelling: Any,
) -> Iterator[Row]:
    """Each row, without waiting for the next. One row proves less than a file, so more needs an option."""
    check_choices(**spelling, empty_rows=empty_rows)
    lines = _lines(file, encoding)
    layout, read = _await_layout(lines, as_separator(separator), header)
    if layout is None:
        return
    chosen = remark = None
    empty: list[int] = []
    for number, line in enumerate(itertools.chain(read, lines), 1):
        if number <= layout.first_line or COMMENT.match(line):
            continue
        if not line.strip(" \t,;|"):
            empty += [number] if chosen and not chosen[0] and (layout.width == 1 or line.strip()) else []
            continue
        if (cells := split(line, layout.separator)) == layout.names and not set(cells) <= MISSING:
            continue
        if is_footer(line, layout):
            remark = remark or number
            continue
        if remark:
            raise DataError(f"Line {remark} is not a row of the table, but rows follow it.")
        table = table_of([line], layout, number, [])
        inputs = [table.find(name) for name in covariates]
        time_columns, positions = chosen = chosen or choose_columns(table, time, columns, inputs)
        wanted = flat(positions) + inputs
        values = {column: read_numbers(table, column, spelling.get("decimal"), missing) for column in wanted}
        require_empty_rows_settled(empty, empty_rows)
        yield from (Row(skipped, None, None, {}) for skipped in empty if empty_rows == "missing")
        empty.clear()
        yield Row(
            number,
            parse_time(table, time_columns, Spelling(**spelling))[0] if time_columns else None,
            jax.tree.map(lambda leaf: leaf[0], gather(positions, values)),
            {table.names[column]: values[column][0] for column in inputs},
        )


def _await_layout(
    lines: Iterator[str], separator: str | None, header: int | None
) -> tuple[Layout | None, list[str]]:
    """Read until a line is plainly a row."""
    read: list[str] = []
    layout = None
    for line in itertools.islice(lines, SAMPLE_LINES + (header or 0)):
        read.append(line)
        layout = find_layout(read, separator, header)
        cells = split(line, layout.separator) if layout else []
        if layout and layout.first_line < len(read) and is_row(cells, layout):
            return layout, read
    if layout is None and len(read) >= SAMPLE_LINES:
        raise DataError(f"The input is without numbers or dates in its first {len(read)} lines.")
    return layout, read


def _lines(file: BinaryIO, encoding: str | None) -> Iterator[str]:
    sources.require_encoding(encoding)
    first = file.readline(_LONGEST_LINE)
    known = encoding or sources.detect_encoding(first)
    chunks = itertools.chain([first], iter(lambda: file.readline(_LONGEST_LINE), b""))
    if first.startswith(b"PK\x03\x04"):
        raise DataError("A workbook cannot be read a row at a time. Save it as CSV.")
    pending = ""
    for text in (
        codecs.iterdecode(chunks, known) if known else (sources.decode(chunk, None)[0] for chunk in chunks)
    ):
        *whole, pending = (pending + text).split("\n")
        if len(pending) >= _LONGEST_LINE:
            raise DataError(f"A line is longer than {_LONGEST_LINE:,} characters.")
        for line in whole:
            yield from line.rstrip("\r").split("\r")
    yield from filter(None, pending.split("\r"))
