"""Finding the table in a text: its separator, its header, and where its rows start and end."""

import collections
import csv
import functools
import re
from typing import NamedTuple

from jaxpf.base.errors import DataError
from jaxpf.io.cells import MISSING, is_number, plain_name
from jaxpf.io.spellings import is_date

SPACES = " "
NONE = "\x1f"
# In order of preference.
_SEPARATORS = ("\t", ";", "|", ",", SPACES, NONE)
COMMENT = re.compile(r'^[ \t]*"?(?:#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|//).*', re.MULTILINE)
CLOCK_AFTER_DATE = re.compile(r"(?<=\d) (?=\d\d?:\d\d)")
SAMPLE_LINES = 300
_USUAL_REMARKS = 5
_TIME_WORD = re.compile("date|datum|time|year|month|week|day|t", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|all)\b")


class Layout(NamedTuple):
    """How a text's lines make a table."""

    separator: str
    names: list[str] | None
    """None if there is no header."""
    first_line: int
    """That of the body, from 0."""
    width: int
    typed: list[int]
    """The columns that hold numbers or dates."""
    score: float
    has_total_labels: bool
    """Whether ordinary rows start with a word such as All."""


def as_separator(given: str | None) -> str | None:
    """A caller's separator as one character."""
    separator = {"\\t": "\t", "tab": "\t", "space": SPACES}.get(given or "", given)
    if separator is not None and len(separator) != 1:
        raise DataError(f"`separator` must be one character, 'tab' or 'space', not {given!r}.")
    return separator


def split(line: str, separator: str) -> list[str]:
    """One line's cells."""
    if separator == SPACES:
        line = CLOCK_AFTER_DATE.sub("T", line.replace("\t", " ").strip())
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error as error:
        raise DataError(f"A line cannot be read as cells: {error}.") from None


def find_layout(lines: list[str], separator: str | None, header: int | None) -> Layout | None:
    """The best reading of a text's first lines; None if they hold no numbers or dates."""
    if separator is None and lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])):
        separator = declared[1]
    present = [mark for mark in _SEPARATORS if mark == NONE or any(mark in line for line in lines)]
    layouts = filter(None, (_try(lines, mark, header) for mark in ([separator] if separator else present)))
    best = max(layouts, key=lambda layout: layout.score, default=None)
    if separator or best is None or not (body := _under_a_lone_name(lines, best)):
        return best
    if all(line.startswith(f"{number},") for number, line in enumerate(body, 1)):
        raise DataError(
            f"Line {best.first_line + 1}, {body[0]!r}, could be a row number and a value, or one number. "
            "Give `separator`: ',' for the first reading, or ';' for the second."
        )
    return _try(lines, NONE, header)


def _under_a_lone_name(lines: list[str], layout: Layout) -> list[str]:
    """The rows, if they were cut at commas that the header lacks and that could be decimal marks."""
    if layout.separator != "," or not layout.names or "," in lines[layout.first_line - 1]:
        return []
    rest = (line.strip() for line in lines[layout.first_line :] if not COMMENT.match(line))
    body = [line for line in rest if line and not is_footer(line, layout)]
    return body if all(is_number(line) or line in MISSING for line in body) else []


def is_row(cells: list[str], layout: Layout) -> bool:
    """Whether a line is plainly one of the table's: it starts with a value, or is as wide as the header."""
    return bool(cells) and (
        _is_value(cells[0]) or len(cells) - (not cells[-1]) <= len(layout.names or ()) <= len(cells)
    )


def is_footer(line: str, layout: Layout) -> bool:
    """Whether a line at the end of a file is a remark or a total, and not a row."""
    cells = split(line, layout.separator)
    words = [cell for cell in cells if _is_words(cell)]
    if not words:
        return False
    typed = [cells[column] for column in layout.typed if column < len(cells) and cells[column]]
    if (_is_total(cells) and not layout.has_total_labels) or not typed:
        return True
    if not _is_words(typed[0]):
        return False
    # A lone word among numbers is more likely a bad value than a remark.
    is_remark = bool(re.search(r"[ :]", typed[0])) or len(cells) > layout.width
    return is_remark or (
        len(layout.typed) > 1 and (len(typed) < len(layout.typed) or not all(map(_is_value, typed[1:])))
    )


def _try(lines: list[str], separator: str, header: int | None) -> Layout | None:
    split_lines = ((n, split(line, separator)) for n, line in enumerate(lines) if not COMMENT.match(line))
    rows = {number: cells for number, cells in split_lines if any(cells) and number >= (header or 0)}
    data = [cells for cells in rows.values() if any(map(_is_value, cells))]
    # Titles and footers may hold a number, which in a short file must not outvote the rows.
    plain = [cells for cells in data if _is_value(cells[0])]
    data = plain if plain and len(data) - len(plain) <= _USUAL_REMARKS else data[len(data) // 4 :]
    widths = collections.Counter(len(cells) for cells in data if len(cells) > 1 or separator == NONE)
    width = max(widths, key=lambda each: (widths[each], each), default=1)
    # Some programs leave out a row's last cells if they are empty.
    bulk = [cells + [""] * (width - len(cells)) for cells in data if len(cells) <= width]
    typed = [column for column in range(width) if _is_typed([cells[column] for cells in bulk])]
    if not typed:
        return None
    names, start = _find_top(lines, rows, separator, typed, width, header)
    filled = sum(any(cells[column] for cells in bulk) for column in range(width))
    score = len(typed) / filled * len(bulk) / len(data) + 0.01 * (separator != SPACES and width > 1)
    if names is not None:
        # Under a header such as t,y the row 1,2 is two cells, and not one number.
        is_cut_wrongly = any(re.search(r"[;|\t]" if width > 1 else r"[,;|\t]", name) for name in names)
        score += 0.1 if is_cut_wrongly else 1 if len(names) >= filled else 0.5
    titles = [cells for number, cells in rows.items() if number < start]
    body = [cells for cells in data if cells not in titles]
    has_total_labels = any(map(_is_total, body[:-1] or body))
    return Layout(separator, names, start, max(width, len(names or ())), typed, score, has_total_labels)


def _find_top(
    lines: list[str],
    rows: dict[int, list[str]],
    separator: str,
    typed: list[int],
    width: int,
    header: int | None,
) -> tuple[list[str] | None, int]:
    """The columns' names, and the body's first line."""
    first_data = next((number for number, cells in rows.items() if _is_data(cells, typed)), len(lines))
    above = {number: cells for number, cells in rows.items() if number < first_data}
    first_row = rows.get(first_data, [""])
    numbered = [number for number, cells in rows.items() if cells == ["", *map(str, range(width - 1))]]
    if numbered and not header:
        # As pandas names columns that have no names.
        return rows[numbered[0]], numbered[0] + 1
    # R leaves out the name of its row numbers.
    may_shift = separator == SPACES or (
        first_row[0] == "1" and len(first_row) == width and bool(first_row[-1])
    )
    candidates = [number for number, cells in above.items() if _is_header(cells, typed, may_shift)]
    if not (header or candidates):
        doubtful = (
            n for n, cells in above.items() if len(cells) == width and _starts_with_value(cells, typed)
        )
        return _commented_header(lines[:first_data], separator, typed), next(doubtful, first_data)

    def merit(number: int) -> tuple[int, bool, int]:
        return sum(map(bool, rows[number][:width])), any(map(_TIME_WORD.fullmatch, rows[number])), number

    line = header - 1 if header else max(candidates, key=merit)
    names = split(lines[line], separator)
    start = line + 1
    while start < first_data and width > 1 and _is_subheading(rows.get(start, [])):
        start += 1
    joined = [column for column, cell in enumerate(first_row) if re.search(r"\dT\d\d?:", cell)]
    if separator == SPACES and joined and len(names) == width + 1:
        # The date and the time of day have become one cell.
        del names[joined[0] + 1]
    return [""] * (may_shift and len(names) == width - 1) + names, start


def _is_subheading(cells: list[str]) -> bool:
    """Such as units, or a rule of dashes."""
    return any(map(_is_words, cells)) and all(_is_words(cell) or cell in MISSING for cell in cells)


def _is_total(cells: list[str]) -> bool:
    return bool(_TOTAL.match(plain_name(next(filter(None, cells)))))


@functools.lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _is_words(cell: str) -> bool:
    return (
        cell not in MISSING
        and not _is_value(cell)
        and bool(re.match(r"[^<>~\u2264\u2265]*[^\W\d]|[-=_*`]{3}", cell))
    )


def _is_typed(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell not in MISSING]
    return bool(present) and 2 * sum(map(_is_value, present)) >= len(present)


def _is_data(cells: list[str], typed: list[int]) -> bool:
    own = [cells[column] for column in typed if column < len(cells)]
    values = sum(map(_is_value, own))
    return (
        values > 0
        and len(own) == len(typed)
        and all(cell in MISSING or _is_value(cell) for cell in own)
        and (values > 1 or len(typed) == 1 or all(own))
    )


def _starts_with_value(cells: list[str], typed: list[int]) -> bool:
    return not any(map(_is_words, cells)) or (typed[0] < len(cells) and _is_value(cells[typed[0]]))


def _is_header(cells: list[str], typed: list[int], may_shift: bool) -> bool:
    cells = [""] * (may_shift and len(cells) == typed[-1]) + cells
    own = [cells[column] if column < len(cells) else "" for column in typed]
    # The name x is also a mark of a missing value.
    return (
        all(own[1:]) and not _is_value(own[0]) and any(_is_words(cell) or cell.lower() == "x" for cell in own)
    )


def _commented_header(lines: list[str], separator: str, typed: list[int]) -> list[str] | None:
    """As numpy.savetxt writes it."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    cells = split(last.lstrip("#/ \t"), separator) if COMMENT.match(last) else []
    return cells if len(cells) == typed[-1] + 1 > 1 and _is_header(cells, typed, False) else None
