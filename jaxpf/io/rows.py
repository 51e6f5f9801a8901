"""Reading a table a row at a time, as it arrives."""

import codecs
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import jax

from jaxpf.base.errors import DataError, DataWarning, option
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING
from jaxpf.io.columns import flat, gather, named_roles, observations
from jaxpf.io.long import matches
from jaxpf.io.numbers import read_numbers
from jaxpf.io.options import Options
from jaxpf.io.reader import require_empty_rows_settled
from jaxpf.io.tables import sources
from jaxpf.io.tables.accounting import doubt_about_footer, is_comment
from jaxpf.io.tables.cutting import table_of
from jaxpf.io.tables.layout import SAMPLE_LINES, Layout, as_separator, find_layout, is_footer, is_row
from jaxpf.io.tables.lines import is_blank, split
from jaxpf.io.tables.table import Table
from jaxpf.io.times.choice import choose_time
from jaxpf.io.times.parsing import parse_time

_LONGEST_LINE = 2**20


class Row(NamedTuple):
    """One observation."""

    line: int
    time: Any
    """A date or a number; None if the table has no time."""
    y: PyTree
    covariates: dict[str, float]
    columns: tuple[str, ...] = ()
    """The names of those in ``y``."""


def read_rows(file: BinaryIO, **given: Any) -> Iterator[Row]:
    """Each row, without waiting for the next. One row proves less than a file, so more needs an option."""
    options = Options(**given)
    time_columns = positions = None
    is_any_passed = False
    empty: list[int] = []
    for number, table in _tables(file, options):
        if table is None:
            empty += [number] if time_columns == [] and not options.where else []
            continue
        if not all(
            matches(table, table.find(name), value)[0] for name, value in (options.where or {}).items()
        ):
            is_any_passed = True
            continue
        if time_columns is None:
            roles = named_roles(table, options)
            time_columns = choose_time(table, options, roles)
            positions = observations(table, roles, time_columns)
        values = {
            column: read_numbers(table, column, options) for column in flat(positions) + roles.covariates
        }
        require_empty_rows_settled(empty, options.empty_rows)
        yield from (Row(skipped, None, None, {}) for skipped in empty if options.empty_rows == "missing")
        empty.clear()
        yield Row(
            number,
            parse_time(table, time_columns, options)[0] if time_columns else None,
            jax.tree.map(lambda leaf: leaf[0], gather(positions, values)),
            {table.names[column]: values[column][0] for column in roles.covariates},
            tuple(table.names[column] for column in flat(positions)),
        )
    if is_any_passed and time_columns is None:
        raise DataError(f"No row has the values that {option('where')} asks for, {options.where}.")


def _tables(file: BinaryIO, options: Options) -> Iterator[tuple[int, Table | None]]:
    """Each row's line, and the row as a table. None is an empty row that might be a missing value."""
    lines = _lines(file, options.encoding)
    layout, read = _await_layout(lines, as_separator(options.separator), options.header)
    if layout is None:
        return
    last_row = ""
    remarks: dict[int, str] = {}
    for number, line in enumerate(itertools.chain(read, lines), 1):
        if number <= layout.header.first_line or is_comment([line], 0, layout):
            continue
        if is_blank(line):
            yield from [(number, None)] * bool(layout.width == 1 or line.strip())
        elif (cells := split(line, layout.separator)) == layout.header.names and not set(cells) <= MISSING:
            continue
        elif is_footer(line, layout):
            remarks[number] = line
        elif remarks:
            raise DataError(f"Line {min(remarks)} is not a row of the table, but rows follow it.")
        else:
            last_row = line
            yield number, table_of([line], layout, number)
    for number, line in remarks.items():
        if doubt := doubt_about_footer(line, number, layout, last_row):
            warnings.warn(doubt, DataWarning, stacklevel=2)


def _await_layout(
    lines: Iterator[str], separator: str | None, header: int | None
) -> tuple[Layout | None, list[str]]:
    """Read until a line is plainly a row."""
    read: list[str] = []
    layout = None
    for line in itertools.islice(lines, SAMPLE_LINES + (header or 0)):
        read.append(line)
        layout = find_layout(read, separator, header) if len(read) >= (header or 0) else None
        cells = split(line, layout.separator) if layout else []
        if layout and layout.header.first_line < len(read) and is_row(cells, layout):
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
