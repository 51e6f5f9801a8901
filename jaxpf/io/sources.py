"""From a path, an open file or a workbook to text, within limits below which the work is linear."""

import codecs
import csv
import io
import itertools
import math
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, TypeAlias

import pandas as pd
from charset_normalizer import from_bytes

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import is_number
from jaxpf.io.names import plain_name
from jaxpf.io.options import Options

Source: TypeAlias = str | os.PathLike[str] | IO[Any]

_WORKBOOK = b"PK\x03\x04"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
# Latin-1 has a character for the five bytes that Windows-1252 lacks.
_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16_le", "utf_16_be"]
_MARKED = ["utf_16", "utf_32"]
MAX_LINE = 2**20
_LONG_LINE = f"A line is longer than the limit of {MAX_LINE:,} characters."
_MAX_COLUMNS = 50_000
_MAX_SPARSE_CELLS = 2_000_000
_ERROR = re.compile(r"(?<![^,\n])#(?:[A-Z_/0]+[!?]|N/A|GETTING_DATA)(?![^,\n])")


class Text(NamedTuple):
    """A file's content."""

    lines: list[str]
    notes: list[str]
    separator: str | None = None


def load(source: Source, options: Options) -> Text:
    """Read the whole of a path, ``"-"`` for standard input, or an open file."""
    data = _read(source, options.max_bytes)
    if isinstance(data, bytes) and data.startswith(_WORKBOOK):
        return _read_sheet(data, options)
    if options.sheet is not None:
        raise DataError(f"{option('sheet')} is for xlsx files, and this is not one.")
    if isinstance(data, str):
        return Text(_lines(data), [])
    encoding = options.encoding or _encoding_of(data)
    is_guess = not options.encoding and not encoding.startswith("utf")
    notes = ["The file is not UTF-8, and was read as Windows-1252."] * is_guess
    return Text(_lines("".join(_decode([data], encoding))), notes)


def arriving_lines(file: BinaryIO, encoding: str | None) -> Iterator[str]:
    """Each line of a stream, as soon as it has ended."""
    first = file.readline(MAX_LINE)
    if first.startswith(_WORKBOOK):
        raise DataError("A workbook cannot be read a row at a time. Save it as CSV.")
    chunks = itertools.chain([first], iter(lambda: file.readline(MAX_LINE), b""))
    # In UTF-16 and UTF-32, a chunk may end within a character.
    known = encoding or _encoding_of(first[: len(first) // 2 * 2])
    if encoding or known not in _NARROW:
        texts = _decode(chunks, known)
    else:
        # A first line of ASCII says nothing of the later ones.
        texts = (text for chunk in chunks for text in _decode([chunk], _encoding_of(chunk)))
    pending = ""
    for text in texts:
        ended, mark, pending = (pending + text).rpartition("\n")
        if len(pending) >= MAX_LINE:
            raise DataError(_LONG_LINE)
        yield from _lines(ended + mark)[:-1]
    yield from filter(None, _lines(pending))


def require_shape(rows: int, columns: int, written: int = 0) -> None:
    """Refuse too many columns, or far more cells than characters ``written``: one wide row widens all."""
    if columns > _MAX_COLUMNS:
        raise DataError(f"A line has {columns:,} cells, over the limit of {_MAX_COLUMNS:,} columns.")
    if rows * columns > _MAX_SPARSE_CELLS + 10 * written:
        fault = f"The table spans {rows:,} rows by {columns:,} columns, over the limit for one so empty."
        raise DataError(f"{fault} Delete any stray cells to its right or below it.")


def _lines(text: str) -> list[str]:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if max(map(len, lines := text.replace("\ufeff", "").rstrip("\x1a").split("\n"))) > MAX_LINE:
        raise DataError(_LONG_LINE)
    return lines


def _encoding_of(data: bytes) -> str:
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise DataError(f"The file is {kind}. Save it as CSV or xlsx.")
    # The library is made for prose. It takes any short line for UTF-16, so that is offered only beside zero
    # bytes; and it finds tables messy, so its readings are ranked by how much of each is ASCII.
    offered = (_WIDE if 8 * data.count(0) > len(data) else _NARROW) + _MARKED
    readings = from_bytes(data, cp_isolation=offered, threshold=math.inf, preemptive_behaviour=False)
    texts = {each.encoding: str(each) for each in readings}
    shares = {name: len(text.encode("ascii", "ignore")) / max(len(text), 1) for name, text in texts.items()}
    return max(offered, key=lambda name: shares.get(name, -1))


def _decode(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    remedy = f"Save it as CSV or xlsx, or give its {option('encoding')}."
    try:
        for text in codecs.iterdecode(chunks, encoding):
            if "\0" in text:
                raise DataError(f"The file is not text. {remedy}")
            yield text
    except (LookupError, UnicodeError) as error:
        raise DataError(f"The file cannot be decoded ({error}). {remedy}") from None


def _read(source: Source, max_bytes: float) -> bytes | str:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        _require_size(Path(source).stat().st_size, max_bytes)
        with Path(source).open("rb") as file:
            return _read(file, max_bytes)
    if not hasattr(source, "read"):
        given = type(source).__name__
        raise TypeError(f"Expected a path or an open file, not {given}. For a table, use pf.Series.")
    parts = [source.read(len(_WORKBOOK))]
    while part := source.read(4 * MAX_LINE):
        parts.append(part)
        _require_size(sum(map(len, parts)), max_bytes)
        # Text without a line's end is refused before it is all read, and decoded.
        if len(part) == 4 * MAX_LINE and parts[0] != _WORKBOOK and {*b"\r\n", *"\r\n"}.isdisjoint(part):
            raise DataError(_LONG_LINE)
    return parts[0][:0].join(parts)


def _require_size(size: int, max_bytes: float) -> None:
    if size > max_bytes:
        sizes = f"{size / 2**20:,.1f} MiB or more, over the limit of {max_bytes / 2**20:,.1f} MiB"
        raise DataError(f"The input holds {sizes}. Cut it down, or raise {option('max_bytes')}.")


def _read_sheet(data: bytes, options: Options) -> Text:
    """A sheet has titles and footers as a text does, so its table is found in the same way."""
    try:
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
        _require_size(sum(entry.file_size for entry in entries), options.max_bytes)
        # Its warnings are about styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            rows = _chosen_rows(pd.ExcelFile(io.BytesIO(data), "openpyxl").book.worksheets, options)
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, ValueError) as error:
        raise DataError(f"The file is a zip archive, but not a readable xlsx workbook ({error}).") from error
    width = max((max(row, default=0) + 1 for row in rows.values()), default=0)
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for number in range(max(filter(rows.get, rows), default=-1) + 1):
        # A row that was never written is a bare line, whereas one of empty cells may be a missing value.
        cells = (rows[number].get(column, "") for column in range(width * (number in rows)))
        writer.writerow(" ".join(cell.split()) for cell in cells)
    content, errors = _ERROR.subn("nan", text.getvalue())
    notes = ["Cells with errors, such as #DIV/0!, were read as missing."] * (errors > 0)
    return Text(_lines(content), notes, ",")


def _chosen_rows(sheets: list[Any], options: Options) -> dict[int, dict[int, str]]:
    named = [each for each in sheets if plain_name(each.title) == plain_name(options.sheet or each.title)]
    found = [dict(_filled_cells(each, options.max_bytes)) for each in named]
    # Sheets of notes often come with the one that holds the data.
    chosen = [rows for rows in found if any(any(map(is_number, row.values())) for row in rows.values())]
    if len(chosen := chosen or [rows for rows in found if any(rows.values())] or found) != 1:
        titles = [sheet.title for sheet in sheets]
        raise DataError(f"The workbook has the sheets {titles}. Name one with {option('sheet')}.")
    return chosen[0]


def _filled_cells(sheet: Any, max_bytes: float) -> Iterator[tuple[int, dict[int, str]]]:
    """Each stored row, measured as it comes: a few bytes can put a cell anywhere, or repeat a long text."""
    # The size that a sheet declares may be wrong.
    sheet.reset_dimensions()
    size, width = 0, 1
    for number, row in enumerate(sheet.values):
        if row:
            # Formatting leaves empty cells far to the right, so the search ends at the last value.
            filled = (pair for pair in enumerate(row) if pair[1] is not None)
            cells = itertools.islice(filled, len(row) - row.count(None))
            own = {c: str(x).removesuffix(".0" * isinstance(x, float)) for c, x in cells if x != ""}
            _require_size(size := size + sum(map(len, own.values())), max_bytes)
            width = max(width, max(own, default=0) + 1)
            yield number, own
        require_shape(number + 1, width, size)
