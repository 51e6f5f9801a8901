"""From a path, an open file or a workbook to text."""

import codecs
import io
import itertools
import math
import os
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, TypeAlias

import pandas as pd
from charset_normalizer import from_bytes

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import is_number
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
_MAX_LINE = 2**20


class Text(NamedTuple):
    """A file's content, its lines ending in a line feed alone."""

    content: str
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
        return Text(_tidy(data), [])
    encoding = options.encoding or _encoding_of(data)
    is_guess = not options.encoding and not encoding.startswith("utf")
    notes = ["The file is not UTF-8, and was read as Windows-1252."] * is_guess
    return Text(_tidy("".join(_decode([data], encoding))), notes)


def arriving_lines(file: BinaryIO, encoding: str | None) -> Iterator[str]:
    """Each line of a stream, as soon as it has ended."""
    first = file.readline(_MAX_LINE)
    if first.startswith(_WORKBOOK):
        raise DataError("A workbook cannot be read a row at a time. Save it as CSV.")
    chunks = itertools.chain([first], iter(lambda: file.readline(_MAX_LINE), b""))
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
        if len(pending) >= _MAX_LINE:
            raise DataError(f"A line is longer than {_MAX_LINE:,} characters.")
        yield from _tidy(ended + mark).split("\n")[:-1]
    yield from filter(None, _tidy(pending).split("\n"))


def _tidy(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _encoding_of(data: bytes) -> str:
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise DataError(f"The file is {kind}. Save it as CSV or xlsx.")
    # The library is made for prose. It takes any short line for UTF-16, so that is offered only beside zero
    # bytes; and it finds tables messy, so its readings are ranked by how much of each is ASCII.
    offered = (_WIDE if 8 * data.count(0) > len(data) else _NARROW) + _MARKED
    readings = from_bytes(data, cp_isolation=offered, threshold=math.inf, preemptive_behaviour=False)
    shares = {each.encoding: _ascii_share(str(each)) for each in readings}
    return max(offered, key=lambda name: shares.get(name, -1))


def _ascii_share(text: str) -> float:
    return len(text.encode("ascii", "ignore")) / max(len(text), 1)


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
    parts: list[Any] = [source.read(0)]
    size = 0
    while part := source.read(2**22):
        _require_size(size := size + len(part), max_bytes)
        parts.append(part)
    return parts[0].join(parts)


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
            file = pd.ExcelFile(io.BytesIO(data), "openpyxl")
            sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
            sheet = sheets[title := _chosen_sheet(sheets, options.sheet)]
            last_blank = max(sheet.index[sheet.eq("").all(axis=1)], default=0)
            file.book[title].reset_dimensions()
            stored = list(file.book[title].iter_rows(max_row=last_blank + 1))
    except DataError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise DataError(f"The file is a zip archive, but not a readable xlsx workbook ({error}).") from error
    cells = sheet.map(lambda cell: " ".join(str(cell).split()))
    lines = cells.to_csv(header=False, index=False).splitlines()
    # A row that was never written is a bare line, whereas one of empty cells may be a missing value.
    lines = [line if row else "" for line, row in zip(lines, stored, strict=False)] + lines[len(stored) :]
    notes = ["Cells with errors, such as #DIV/0!, were read as missing."] * bool(sheet.isna().any(axis=None))
    return Text("\n".join(lines), notes, ",")


def _chosen_sheet(sheets: dict[str, pd.DataFrame], name: str | None) -> str:
    if name is not None:
        chosen = [title for title in sheets if title.strip().casefold() == name.strip().casefold()]
    else:
        # Sheets of notes often come with the one that holds the data.
        chosen = [title for title in sheets if any(map(is_number, map(str, sheets[title].values.flat)))]
        chosen = chosen or [title for title, sheet in sheets.items() if sheet.size] or list(sheets)
    if len(chosen) != 1:
        raise DataError(f"The workbook has the sheets {list(sheets)}. Name one with {option('sheet')}.")
    return chosen[0]
