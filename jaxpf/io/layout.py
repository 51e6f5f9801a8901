"""Finding the table in a text: its separator, its header, and which of its columns hold values.

Each separator is tried on the first lines. The one that wins gives a header that names every column, and the
largest share of columns that hold numbers or dates.
"""

import collections
import csv
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, TIME_OF_DAY, is_date, is_number, is_value, is_words, with_clocks_joined
from jaxpf.io.names import is_time_name, mentions_time, plain_name, time_axis
from jaxpf.io.sources import require_shape

SPACES = " "
# The separator of a table of one column.
NONE = "\x1f"
# These are cells: a spreadsheet's errors, such as #N/A and #REF!, and its mark for a narrow column.
_NO_COMMENT = r'N/A|N/?[VD]\b|[¡¿]?[A-Z/0]{3,}[!?]|##+"? *[,;|\t].*\w|####+(?: +[-+]?[\d.,]+)+ *$'
COMMENT = re.compile(rf'^[ \t]*"?(?:#(?!{_NO_COMMENT})|//)')
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|all(?! other))\b")
_REMARK = re.compile(
    r"[^\d:]+:|[©*]|\(c\)|(?:sources?|notes?|footnotes?|copyright|quelle|page|end|rows|records|count|n|"
    r"min|minimum|max|maximum|median|avg|std|stdev|sd|subtotal|overall|insgesamt|version|"
    r"(?:last )?(?:updated?|modified|revised)|generated|exported|downloaded|retrieved|printed|created)\b"
)
# In order of preference.
_SEPARATORS = ("\t", ";", "|", ",", SPACES, NONE)
_USUAL_REMARKS = 5
_SYMBOL = re.compile(r"[(\[].*[)\]]|[%‰°$£¥€]+|['\u2019]?000s?|\d{4} ?= ?100|1/\w+")
_TIME_WORD = re.compile("date|datum|time|year|month|week|day|t", re.IGNORECASE)
_MAX_LEVELS = 8

# The cells of the lines that are neither empty nor comments, by their numbers from 0.
Rows = dict[int, list[str]]


class Header(NamedTuple):
    """A table's top. Lines count from 0."""

    names: list[str]
    """Empty if there is no header."""
    first_line: int
    """The first line of the body."""
    line: int | None = None
    """The line of the names."""
    levels: tuple[list[str], ...] = ()
    """The cells of each of its rows, if there are several."""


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


def split(line: str, separator: str) -> list[str]:
    """One line's cells."""
    if separator == SPACES:
        line = with_clocks_joined(line.replace("\t", " ").strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        # A cell is too long for the module, as a whole line may be under a wrong separator.
        cells = line.split(separator)
    require_shape(1, len(cells))
    return list(map(str.strip, cells))


def is_blank(line: str) -> bool:
    """Whether a line has separators at most."""
    return not line.strip(" \t,;|")


def cells_at(cells: list[str], columns: Iterable[int]) -> list[str]:
    """A line's cells in some columns, empty where the line ends early."""
    return [cells[column] if column < len(cells) else "" for column in columns]


def is_data(cells: list[str], typed: list[int]) -> bool:
    """Whether a line has values where the table has them."""
    own = cells_at(cells, typed)
    values = sum(map(is_value, own))
    is_enough = values > 1 or (values == 1 and all(own))
    return is_enough and len(cells) > typed[-1] and all(cell in MISSING or is_value(cell) for cell in own)


def is_total(cells: list[str]) -> bool:
    """Whether a line starts with a word such as Total."""
    return bool(_TOTAL.match(plain_name(next(filter(None, cells)))))


def is_remark(cell: str) -> bool:
    """Whether a cell starts as a note under a table does."""
    return bool(_REMARK.match(plain_name(cell)))


def find_layout(lines: list[str], separator: str | None, header: int | None) -> Layout | None:
    """The best reading of a text's first lines; None if they hold no numbers or dates."""
    if separator is None and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])):
        separator = declared[1]
    present = [mark for mark in _SEPARATORS if mark == NONE or any(mark in line for line in lines)]
    layouts = filter(None, (_try(lines, mark, header) for mark in ([separator] if separator else present)))
    best = max(layouts, key=lambda layout: layout.score, default=None)
    if separator or not (best and best.separator == "," and best.header.names):
        return best
    # Commas that the header lacks may be decimal marks.
    start = best.header.first_line
    rest = (line.strip() for line in lines[start:] if not COMMENT.match(line))
    body = [line for line in rest if line and not is_footer(line, best)]
    if "," in lines[start - 1] or not (body and all(is_number(line) or line in MISSING for line in body)):
        return best
    if all(line.startswith(f"{number},") for number, line in enumerate(body, 1)):
        remedy = f"Give {option('separator')}: ',' for the first reading, or ';' for the second."
        fault = f"Line {start + 1}, {body[0]!r}, could be a row number and a value, or one number."
        raise DataError(f"{fault} {remedy}")
    return _try(lines, NONE, header)


def is_footer(line: str, layout: Layout) -> bool:
    """Whether a line at the end of a file is a remark or a total, and not a row."""
    if not any(map(is_words, cells := split(line, layout.separator))):
        return False
    own = list(filter(None, cells_at(cells, layout.typed)))
    if (is_total(cells) and not layout.has_total_labels) or not own:
        return True
    # A lone word among numbers is more likely a bad value than a remark.
    is_no_row = is_remark(own[0]) or len(own) < len(layout.typed) or not all(map(is_value, own[1:]))
    is_prose = bool(re.search("[ :]", own[0])) or len(cells) > layout.width
    return is_words(own[0]) and (is_prose or (len(layout.typed) > 1 and is_no_row))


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
    aligned = [cells_at(cells, range(width)) for cells in data if len(cells) <= width]
    columns = list(zip(*aligned, strict=True))
    present = [[cell for cell in cells if cell not in MISSING] for cells in columns]
    typed = [c for c, cells in enumerate(present) if 0 < len(cells) <= 2 * sum(map(is_value, cells))]
    if not typed:
        return None
    top = _find_header(lines, rows, separator, typed, width, header)
    filled = sum(map(any, columns))
    clocks = sum(all(TIME_OF_DAY.fullmatch(cell.lower()) for cell in cells) for cells in columns)
    score = (len(typed) + clocks) / filled * len(aligned) / len(data)
    score += 0.01 * (separator != SPACES and width > 1)
    if top.names:
        # Under a header such as t,y the row 1,2 is two cells, and not one number.
        is_cut_wrongly = any(re.search(r"[;|\t]" if width > 1 else r"[,;|\t]", name) for name in top.names)
        score += 0.1 if is_cut_wrongly else 1 if len(top.names) >= filled else 0.5
    titles = [cells for number, cells in rows.items() if number < top.first_line]
    body = [cells for cells in data if cells not in titles and is_data(cells, typed)]
    has_total_labels = any(map(is_total, body[:-1] or body))
    return Layout(separator, top, max(width, len(top.names)), typed, score, has_total_labels)


def _find_header(
    lines: list[str], rows: Rows, separator: str, typed: list[int], width: int, given: int | None
) -> Header:
    """The header above the first row of data, or on the line ``given``, which counts from 1."""
    numbered = [number for number, cells in rows.items() if cells == ["", *map(str, range(width - 1))]]
    if numbered and not given:
        # As pandas names columns that have no names.
        return Header(rows[numbered[0]], numbered[0] + 1, numbered[0])
    index_line = _line_of_index_name(rows, width)
    first_data = next((n for n in rows if n > index_line and is_data(rows[n], typed)), len(lines))
    above = {number: cells for number, cells in rows.items() if number < first_data}
    first_row = rows.get(first_data, [""])
    # R leaves out the name of its row numbers.
    is_numbered = first_row[0] == "1" and len(first_row) == width and first_row[-1] != ""
    may_shift = separator == SPACES or is_numbered
    candidates = [number for number, cells in above.items() if _is_names(cells, typed, may_shift)]
    if not (given or (candidates := candidates or _lines_of_times(rows, first_data))):
        flawed = (n for n, cells in above.items() if len(cells) == width and _may_be_row(cells, typed))
        return Header(_commented_names(lines[:first_data], separator, typed), next(flawed, first_data))
    line = given - 1 if given else _line_of_names({number: rows[number][:width] for number in candidates})
    names = split(lines[line], separator)
    start = max(line, index_line) + 1
    is_timed = is_date(cells_at(first_row, typed)[0]) or mentions_time(cells_at(names, typed)[0])
    for number in (number for number in above if number >= start and width > 1):
        if not _is_subheading(rows[number], typed, is_timed):
            break
        start = number + 1
    joined = [column for column, cell in enumerate(first_row) if re.search(r"\dT\d\d?:", cell)]
    if separator == SPACES and joined and len(names) == width + 1:
        # The date and the time of day have become one cell.
        del names[joined[0] + 1]
    names = [""] * (may_shift and len(names) == width - 1) + names
    top = line
    while any(rows.get(top - 1, [])[1:]):
        top -= 1
    if start - top == 1 or separator == SPACES:
        return Header(names, start, line)
    columns = range(max(width, len(names)))
    groups = [_spread(cells_at(rows[number], columns)) for number in range(top, line)]
    units = [rows[number] for number in range(line + 1, start) if number in rows]
    levels = [cells_at(cells, columns) for cells in (*groups, names, *units)]
    return Header(_full_names(levels, line - top), start, line, tuple(levels))


def _line_of_names(candidates: Rows) -> int:
    """The last of the fullest lines, unless the one just above it is the names and it is their units."""

    def fullness(number: int) -> tuple[int, bool]:
        return sum(map(bool, candidates[number])), any(map(_TIME_WORD.fullmatch, candidates[number]))

    line = max(candidates, key=lambda number: (fullness(number), number))
    block = [line]
    while (above := block[-1] - 1) in candidates and not any(map(is_value, candidates[above])):
        block.append(above)
    return max(block, key=lambda number: (fullness(number), _merit(candidates[number]), number))


def _merit(cells: list[str]) -> tuple[int, int, int]:
    """Names speak of time, and are more varied than units or tickers."""
    timeliness = any(map(mentions_time, cells)) + any(map(is_time_name, cells))
    return timeliness, -sum(bool(_SYMBOL.fullmatch(cell)) for cell in cells), len(set(cells))


def _spread(groups: list[str]) -> list[str]:
    """A merged cell is saved in its first column alone."""
    filled: Iterable[str] = itertools.accumulate(groups[1:], lambda before, group: group or before)
    return [groups[0], *filled]


def _full_names(levels: list[list[str]], main: int) -> list[str]:
    """A name that is absent or shared is completed from the other rows."""
    counts = collections.Counter(levels[main])
    stacks = [" ".join(filter(None, cells)) for cells in zip(*levels, strict=True)]
    names = [name if name and counts[name] == 1 else stacks[c] for c, name in enumerate(levels[main])]
    if main < len(levels) - 1 and not any(levels[-1][1:]) and not is_time_name(names[0]):
        # pandas puts the name of its index in a row of its own.
        names[0] = levels[-1][0]
    return names


def _is_names(cells: list[str], typed: list[int], may_shift: bool) -> bool:
    own = cells_at([""] * (may_shift and len(cells) == typed[-1]) + cells, typed)
    # The name x is also a mark of a missing value.
    has_word = any(is_words(cell) or cell.lower() == "x" for cell in own)
    return has_word and all(own[1:]) and not is_value(own[0])


def _line_of_index_name(rows: Rows, width: int) -> int:
    """pandas ends a header of several rows with the name of its index alone. -1 if there is no such line."""
    for number, cells in itertools.islice(rows.items(), _MAX_LEVELS):
        if is_value(cells[0]):
            break
        is_below_names = all(rows.get(number - 1, [""])[1:] or [""])
        if len(cells) == width and is_below_names and is_time_name(cells[0]) and not any(cells[1:]):
            return number if is_value(rows.get(number + 1, [""])[0]) else -1
    return -1


def _is_subheading(cells: list[str], typed: list[int], is_timed: bool) -> bool:
    """Such as units, or a rule of dashes. A label beside missing values is a row."""
    own = cells_at(cells, typed)
    if is_timed and own[0] in MISSING and len(typed) > 1:
        # Without a time or a value, there is nothing to lose.
        return not any(map(is_value, cells))
    headings = {cell for cell in cells if is_words(cell) or _SYMBOL.fullmatch(cell)}
    starts_with_year = re.match(r"\d{4}(?! ?=)", own[0])
    return not starts_with_year and not headings.isdisjoint(own) and set(cells) <= headings | MISSING


def _may_be_row(cells: list[str], typed: list[int]) -> bool:
    return not any(map(is_words, cells)) or is_value(cells[typed[0]])


def _lines_of_times(rows: Rows, first_data: int) -> list[int]:
    """The line, if any, whose names are times, and so look like data."""
    numbers = [number for number in rows if number <= first_data] + [n for n in rows if n > first_data][:1]
    for number, following in itertools.pairwise(numbers):
        axis = time_axis(rows[number])
        if len(axis) > 1 + is_value(rows[number][0]) and not time_axis(rows[following]):
            return [number]
    return []


def _commented_names(lines: list[str], separator: str, typed: list[int]) -> list[str]:
    """As numpy.savetxt writes them. Units may follow in a second comment."""
    fitting = []
    for line in [line for line in lines if line.strip()][:-3:-1]:
        cells = split(line.lstrip("#/ \t"), separator) if COMMENT.match(line) else []
        if not (len(cells) == typed[-1] + 1 > 1 and _is_names(cells, typed, False)):
            break
        fitting.append(cells)
    if len(fitting) == 2 and any(map(is_time_name, fitting[1])) and not any(map(is_value, fitting[1])):
        return max(reversed(fitting), key=_merit)
    return next(iter(fitting), [])
