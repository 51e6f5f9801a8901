"""Finding the table in a text: its separator, its header, and which of its columns hold values."""

import collections
import re
from typing import NamedTuple

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, is_number, plain_name
from jaxpf.io.spellings import TIME_OF_DAY
from jaxpf.io.tables.header import Header, find_header
from jaxpf.io.tables.lines import COMMENT, NONE, REMARK, SPACES, is_data, is_total, is_value, is_words, split

# In order of preference.
_SEPARATORS = ("\t", ";", "|", ",", SPACES, NONE)
SAMPLE_LINES = 300
_USUAL_REMARKS = 5


class Layout(NamedTuple):
    """How a text's lines make a table."""

    separator: str
    header: Header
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
        raise DataError(f"{option('separator')} must be one character, 'tab' or 'space', not {given!r}.")
    return separator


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
            f"Line {best.header.first_line + 1}, {body[0]!r}, could be a row number and a value, or one "
            f"number. Give {option('separator')}: ',' for the first reading, or ';' for the second."
        )
    return _try(lines, NONE, header)


def _under_a_lone_name(lines: list[str], layout: Layout) -> list[str]:
    """The rows, if they were cut at commas that the header lacks and that could be decimal marks."""
    if layout.separator != "," or not layout.header.names or "," in lines[layout.header.first_line - 1]:
        return []
    rest = (line.strip() for line in lines[layout.header.first_line :] if not COMMENT.match(line))
    body = [line for line in rest if line and not is_footer(line, layout)]
    return body if all(is_number(line) or line in MISSING for line in body) else []


def is_row(cells: list[str], layout: Layout) -> bool:
    """Whether a line is plainly one of the table's: it starts with a value, or is as wide as the header."""
    return bool(cells) and (
        is_value(cells[0]) or len(cells) - (not cells[-1]) <= len(layout.header.names or ()) <= len(cells)
    )


def is_footer(line: str, layout: Layout) -> bool:
    """Whether a line at the end of a file is a remark or a total, and not a row."""
    cells = split(line, layout.separator)
    words = [cell for cell in cells if is_words(cell)]
    if not words:
        return False
    typed = [cells[column] for column in layout.typed if column < len(cells) and cells[column]]
    if (is_total(cells) and not layout.has_total_labels) or not typed:
        return True
    if not is_words(typed[0]):
        return False
    # A lone word among numbers is more likely a bad value than a remark.
    is_remark = bool(re.search(r"[ :]", typed[0])) or len(cells) > layout.width
    is_remark |= len(layout.typed) > 1 and bool(REMARK.match(plain_name(typed[0])))
    return is_remark or (
        len(layout.typed) > 1 and (len(typed) < len(layout.typed) or not all(map(is_value, typed[1:])))
    )


def _try(lines: list[str], separator: str, header: int | None) -> Layout | None:
    split_lines = ((n, split(line, separator)) for n, line in enumerate(lines) if not COMMENT.match(line))
    rows = {number: cells for number, cells in split_lines if any(cells) and number >= (header or 0)}
    data = [cells for cells in rows.values() if any(map(is_value, cells))]
    # Titles and footers may hold a number, which in a short file must not outvote the rows.
    plain = [cells for cells in data if is_value(cells[0])]
    data = plain if plain and len(data) - len(plain) <= _USUAL_REMARKS else data[len(data) // 4 :]
    widths = collections.Counter(len(cells) for cells in data if len(cells) > 1 or separator == NONE)
    width = max(widths, key=lambda each: (widths[each], each), default=1)
    # Some programs leave out a row's last cells if they are empty.
    bulk = [cells + [""] * (width - len(cells)) for cells in data if len(cells) <= width]
    typed = [column for column in range(width) if _is_typed([cells[column] for cells in bulk])]
    if not typed:
        return None
    top = find_header(lines, rows, separator, typed, width, header)
    names = top.names
    filled = sum(any(cells[column] for cells in bulk) for column in range(width))
    clocks = sum(
        all(TIME_OF_DAY.fullmatch(cells[column].lower()) for cells in bulk) for column in range(width)
    )
    score = (len(typed) + clocks) / filled * len(bulk) / len(data) + 0.01 * (
        separator != SPACES and width > 1
    )
    if names is not None:
        # Under a header such as t,y the row 1,2 is two cells, and not one number.
        is_cut_wrongly = any(re.search(r"[;|\t]" if width > 1 else r"[,;|\t]", name) for name in names)
        score += 0.1 if is_cut_wrongly else 1 if len(names) >= filled else 0.5
    titles = [cells for number, cells in rows.items() if number < top.first_line]
    body = [cells for cells in data if cells not in titles and is_data(cells, typed)]
    has_total_labels = any(map(is_total, body[:-1] or body))
    return Layout(separator, top, max(width, len(names or ())), typed, score, has_total_labels)


def _is_typed(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell not in MISSING]
    return bool(present) and 2 * sum(map(is_value, present)) >= len(present)
