"""From a path, standard input or a workbook to text."""

import codecs
import contextlib
import csv
import datetime
import io
import os
import sys
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import is_number

Source: TypeAlias = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 256 * 2**20
# UTF-32 first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


class Text(NamedTuple):
    """A file's content, its lines ending in a line feed alone."""

    content: str
    notes: list[str]
    separator: str | None = None


def load(source: Source, encoding: str | None, sheet: str | None, max_bytes: float) -> Text:
    """Read a path, ``"-"`` for standard input, or an open file."""
    data = _read(source, max_bytes)
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet, max_bytes)
    if sheet is not None:
        raise DataError(f"{option('sheet')} is for xlsx files, and this is not one.")
    content, notes = (data, []) if isinstance(data, str) else decode(data, encoding)
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return Text(content.replace("\ufeff", "").rstrip("\x1a"), notes)


def detect_encoding(data: bytes) -> str | None:
    """The encoding that a file's first bytes prove, if they do."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = (data[start:2000:2] for start in (0, 1))
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def require_encoding(name: str | None) -> None:
    """Refuse one that Python does not know."""
    try:
        "x".encode(name or "utf-8")
    except LookupError:
        raise DataError(f"There is no {option('encoding')} called {name!r}.") from None


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Text, and a note if the encoding was a guess."""
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise DataError(f"The file is {kind}. Save it as CSV or xlsx.")
    require_encoding(encoding)
    known = encoding or detect_encoding(data)
    notes = []
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise DataError(
                f"Byte {error.start} of the file is not {known}. Give its {option('encoding')}."
            ) from None
        text = data.decode("cp1252", "replace")
        notes = ["The file is not UTF-8, and was read as Windows-1252."]
    if "\0" in text:
        raise DataError(f"The file is not text. Save it as CSV or xlsx, or give its {option('encoding')}.")
    return text, notes


def _read(source: Source, max_bytes: float) -> bytes | str:
    with contextlib.ExitStack() as stack:
        if isinstance(source, str) and source == "-":
            source = getattr(sys.stdin, "buffer", sys.stdin)
        elif isinstance(source, str | os.PathLike):
            _require_size(Path(source).stat().st_size, max_bytes)
            source = stack.enter_context(Path(source).open("rb"))
        elif not hasattr(source, "read"):
            raise TypeError(
                f"Expected a path or an open file, not {type(source).__name__}. For a table, use pf.Series."
            )
        parts: list[Any] = [source.read(0)]
        size = 0
        while part := source.read(2**22):
            _require_size(size := size + len(part), max_bytes)
            parts.append(part)
        return parts[0].join(parts)


def _require_size(size: int, max_bytes: float) -> None:
    if size > max_bytes:
        raise DataError(
            f"The input holds {size / 2**20:,.1f} MiB or more, over the limit of {max_bytes / 2**20:,.1f} "
            f"MiB. Cut it down, or raise {option('max_bytes')}."
        )


def _workbook(data: bytes, sheet: str | None, max_bytes: float) -> Text:
    # Imported here because it is slow to load.
    import openpyxl

    with warnings.catch_warnings():
        # They are about styles and extensions, which do not touch the values.
        warnings.simplefilter("ignore", UserWarning)
        try:
            entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
            _require_size(sum(entry.file_size for entry in entries), max_bytes)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = _chosen_sheet(book, sheet).iter_rows(values_only=True)
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
        except DataError:
            raise
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
            raise DataError(
                f"The file is a zip archive, but not a readable xlsx workbook ({error})."
            ) from error
    return Text(text.getvalue(), [], ",")


def _chosen_sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        # Some programs record a wrong size, which would cut the rows short.
        sheet.reset_dimensions()
    if name is not None:
        chosen = [title for title in sheets if title.strip().casefold() == name.strip().casefold()]
    else:
        chosen = [
            title for title, sheet in sheets.items() if any(map(any, sheet.iter_rows(values_only=True)))
        ]
        # Sheets of notes often come with the one that holds the data.
        with_values = [title for title in chosen if len(chosen) > 1 and _has_values(sheets[title])]
        chosen = with_values or chosen
    if len(chosen or sheets) > 1 or (name is not None and not chosen):
        raise DataError(f"The workbook has the sheets {list(sheets)}. Name one with {option('sheet')}.")
    return sheets[(chosen or list(sheets))[0]]


def _has_values(sheet: Any) -> bool:
    rows = sheet.iter_rows(values_only=True)
    return any(is_number(_cell_text(value)) for row in rows for value in row)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
