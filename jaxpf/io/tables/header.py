"""The lines above a table's rows, and the names that they give its columns."""

import collections
import itertools
import re
from typing import NamedTuple

from jaxpf.io.cells import MISSING
from jaxpf.io.names import is_time_name, mentions_time
from jaxpf.io.spellings import is_date, time_axis
from jaxpf.io.tables.lines import COMMENT, SPACES, cells_at, is_data, is_value, is_words, split

_SYMBOL = re.compile(r"[(\[].*[)\]]|[%‰°$£¥€]+|['\u2019]?000s?|\d{4} ?= ?100|1/\w+")
_TIME_WORD = re.compile("date|datum|time|year|month|week|day|t", re.IGNORECASE)
_MOST_LEVELS = 8

Rows = dict[int, list[str]]


class Header(NamedTuple):
    """A table's top. Lines count from 0."""

    names: list[str] | None
    """None if there is no header."""
    first_line: int
    """That of the body."""
    line: int | None = None
    """That of the names."""
    levels: tuple[list[str], ...] = ()
    """The cells of each of its rows, if there are several."""


def find_header(
    lines: list[str], rows: Rows, separator: str, typed: list[int], width: int, given: int | None
) -> Header:
    """``rows`` are the cells of the lines that are neither empty nor comments; ``given`` counts from 1."""
    index_line = _line_of_index_name(rows, width)
    first_data = next(
        (n for n, cells in rows.items() if n > index_line and is_data(cells, typed)), len(lines)
    )
    above = {number: cells for number, cells in rows.items() if number < first_data}
    first_row = rows.get(first_data, [""])
    numbered = [number for number, cells in rows.items() if cells == ["", *map(str, range(width - 1))]]
    if numbered and not given:
        # As pandas names columns that have no names.
        return Header(rows[numbered[0]], numbered[0] + 1, numbered[0])
    # R leaves out the name of its row numbers.
    may_shift = separator == SPACES or (
        first_row[0] == "1" and len(first_row) == width and bool(first_row[-1])
    )
    candidates = [number for number, cells in above.items() if _is_names(cells, typed, may_shift)]
    if not (given or candidates):
        candidates = _lines_of_times(rows, first_data)
    if not (given or candidates):
        doubtful = (n for n, cells in above.items() if len(cells) == width and _may_be_row(cells, typed))
        return Header(_commented_names(lines[:first_data], separator, typed), next(doubtful, first_data))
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
    columns = list(range(max(width, len(names))))
    levels = [
        cells_at(names if n == line else rows[n], columns)
        for n in range(top, start)
        if n in rows or n == line
    ]
    levels = [_spread(level) if top + n < line else level for n, level in enumerate(levels)]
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
    spread = groups[:1]
    for column, group in enumerate(groups[1:], 1):
        spread.append(group or (spread[-1] if column > 1 else ""))
    return spread


def _full_names(levels: list[list[str]], main: int) -> list[str]:
    """A name that is absent or shared is completed from the other rows."""
    counts = collections.Counter(levels[main])
    names = [
        cells[main] if cells[main] and counts[cells[main]] == 1 else " ".join(filter(None, cells))
        for cells in zip(*levels, strict=True)
    ]
    if main < len(levels) - 1 and not any(levels[-1][1:]) and not is_time_name(names[0]):
        # pandas puts the name of its index in a row of its own.
        names[0] = levels[-1][0]
    return names


def _is_names(cells: list[str], typed: list[int], may_shift: bool) -> bool:
    own = cells_at([""] * (may_shift and len(cells) == typed[-1]) + cells, typed)
    # The name x is also a mark of a missing value.
    return (
        all(own[1:]) and not is_value(own[0]) and any(is_words(cell) or cell.lower() == "x" for cell in own)
    )


def _line_of_index_name(rows: Rows, width: int) -> int:
    """pandas ends a header of several rows with the name of its index alone. -1 if there is no such line."""
    for number, cells in itertools.islice(rows.items(), _MOST_LEVELS):
        if is_value(cells[0]):
            break
        is_below_names = all(rows.get(number - 1, [""])[1:] or [""])
        if len(cells) == width and is_below_names and is_time_name(cells[0]) and not any(cells[1:]):
            following = rows.get(number + 1, [""])
            return number if is_value(following[0]) else -1
    return -1


def _is_subheading(cells: list[str], typed: list[int], is_timed: bool) -> bool:
    """Such as units, or a rule of dashes. A label beside missing values is a row."""
    own = cells_at(cells, typed)
    if is_timed and own[0] in MISSING and len(typed) > 1:
        # Without a time or a value, there is nothing to lose.
        return not any(map(is_value, cells))
    if re.match(r"\d{4}(?! ?=)", own[0]):
        return False
    is_heading = {cell: is_words(cell) or bool(_SYMBOL.fullmatch(cell)) for cell in (*cells, *own)}
    return any(is_heading[cell] for cell in own) and all(is_heading[c] or c in MISSING for c in cells)


def _may_be_row(cells: list[str], typed: list[int]) -> bool:
    return not any(map(is_words, cells)) or (typed[0] < len(cells) and is_value(cells[typed[0]]))


def _lines_of_times(rows: Rows, first_data: int) -> list[int]:
    """The line, if any, whose names are times, and so look like data."""
    numbers = [number for number in rows if number <= first_data] + [n for n in rows if n > first_data][:1]
    for number, following in itertools.pairwise(numbers):
        axis = time_axis(rows[number])
        if len(axis) > 1 + is_value(rows[number][0]) and not time_axis(rows[following]):
            return [number]
    return []


def _commented_names(lines: list[str], separator: str, typed: list[int]) -> list[str] | None:
    """As numpy.savetxt writes them. Units may follow in a second comment."""
    fitting = []
    for line in [line for line in lines if line.strip()][:-3:-1]:
        cells = split(line.lstrip("#/ \t"), separator) if COMMENT.match(line) else []
        if not (len(cells) == typed[-1] + 1 > 1 and _is_names(cells, typed, False)):
            break
        fitting.append(cells)
    if len(fitting) == 2 and any(map(is_time_name, fitting[1])) and not any(map(is_value, fitting[1])):
        return max(reversed(fitting), key=_merit)
    return next(iter(fitting), None)
