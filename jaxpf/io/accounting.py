"""Accounting for the lines that are not rows.

A line may be passed over in silence only if it cannot be data: a title, a header, a comment, a total or a
remark. One that might be a row is kept or warned of, and another table is an error.
"""

import functools
import itertools
import re

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, is_date, is_number, is_value, is_words
from jaxpf.io.layout import COMMENT, SPACES, Layout, cells_at, is_blank, is_data, is_remark, is_total, split
from jaxpf.io.names import plain_name, time_axis
from jaxpf.io.table import Table

_DIGITS_AS_ONES = str.maketrans("0123456789", "1" * 10)
# Such as "about 12" and "12 (est.)".
_QUALIFIED_NUMBER = r"(?:about|approx|ca?|over|under)\.? ?[\d.,]+|-?[\d.,]+ ?(?:[(\[].*|[a-z]{1,3}\.?)"
_WIDEST_OVERFLOW = 20


class SecondTableError(DataError):
    """Another table starts on ``line``, counted from 1."""

    line: int


def second_table(first: int | None, line: int, advice: str = "") -> SecondTableError:
    """The error for tables whose headers are on these lines."""
    choices = f"{first} for the first table, or " * bool(first) + f"{line} for the second"
    advice = f"Give {option('header')}: {choices}.{advice}"
    error = SecondTableError(f"Line {line} starts a second table. {advice}")
    error.line = line
    return error


def is_comment(lines: list[str], number: int, layout: Layout) -> bool:
    """A row may start with # too: as a label such as #12, or where a spreadsheet's column was too narrow."""
    if not COMMENT.match(line := lines[number]):
        return False
    if layout.width == 1 and re.fullmatch("###+", mark := line.strip('" ')):
        is_banner = any(re.match("#+[^#]", near) for near in lines[max(number - 1, 0) : number + 2])
        return is_banner or len(mark) > _WIDEST_OVERFLOW
    is_label = 0 not in layout.typed and re.match(r'\s*"?#\d', line)
    return not (is_label and is_data(split(line, layout.separator), layout.typed))


def missing_lines(table: Table, empty_rows: str | None) -> np.ndarray:
    """The empty lines that stand for missing values. Without times, only the caller knows if they do."""
    if len(table.empty_lines) and empty_rows is None:
        fault = "is empty, and without times it could be a missing value or nothing."
        remedy = f"Give {option('empty_rows')}: 'missing' or 'skip'."
        raise DataError(f"Line {table.empty_lines[0]} {fault} {remedy}")
    return table.empty_lines if empty_rows == "missing" else table.empty_lines[:0]


def header_warnings(lines: list[str], layout: Layout) -> list[str]:
    """A warning, if the names might be a flawed first row, such as 2018 (revised) beside a number."""
    names, line = layout.header.names, layout.header.line
    values = cells_at(names, layout.typed[1:])
    if line is None or 0 not in layout.typed or time_axis(names):
        return []
    is_like_row = values and all(map(is_number, values)) and re.match(r"\d{4}|\d+[-/.]\d", names[0])
    message = f"Line {line + 1}, {lines[line].strip()[:60]!r}, was taken for the header, but may be a row."
    return [message] if is_like_row else []


def footer_warnings(lines: list[str], first_line: int, layout: Layout, last_row: str) -> list[str]:
    """A warning for each of the lines below a table that might be a row."""
    fault = "was left out as a footer, but may be a row. Correct it, or start it with # to make it a comment."
    return [
        f"Line {number}, {line.strip()[:60]!r}, {fault}"
        for number, line in enumerate(lines, first_line)
        if not (is_blank(line) or COMMENT.match(line)) and _may_be_row(line, layout, last_row)
    ]


def _may_be_row(line: str, layout: Layout, last_row: str) -> bool:
    cells = split(line, layout.separator)
    own, label = cells_at(cells, layout.typed), plain_name(next(filter(None, cells)))
    if is_total(cells):
        return any(map(is_date, own))
    is_prose = layout.separator == "," and ", " in re.sub('".*?"', "", line) and ", " not in last_row
    if is_remark(label) or is_prose or any(cells[layout.width + (layout.separator == SPACES) :]):
        return False
    if layout.width == 1:
        return bool(re.fullmatch(_QUALIFIED_NUMBER, plain_name(line).strip('"')))
    if any(map(is_number, own)):
        return 0 not in layout.typed or len(label.split()) < 3 or bool(re.search(r"\d", label))
    if len(cells) < layout.width:
        return False
    # Without a value, it still has a row's form if it starts as the rows do.
    if 0 in layout.typed:
        return label[0].isdigit() and any(cell and cell in MISSING for cell in own)
    return label.isalnum() and len(layout.typed) == 1


def require_no_table_above(lines: list[str], layout: Layout) -> None:
    """Details of an export are names with their values. Lines of values one after another are a table."""
    line = layout.header.line or 0
    above = [_is_all_values(split(each, layout.separator)) for each in lines[:line]]
    if (True, True) in (pairs := list(itertools.pairwise(above))):
        raise second_table(pairs.index((True, True)), line + 1)


def require_no_table_below(lines: list[str], layout: Layout) -> None:
    """Refuse a new header among the rows. The same one again is a page break, unless it has a title."""
    # Splitting is slow, so it is kept for one line of each shape that has no number.
    mark = re.escape(layout.separator)
    has_number = re.compile(rf'(?:[^{mark}]*+{mark} *+)*? *+"?[-+$]?\.?\d').match
    is_heading = functools.cache(lambda shape: _is_heading(split(shape, layout.separator), layout))
    for number in range(layout.header.first_line + 1, len(lines) if layout.width > 1 else 0):
        if has_number(line := lines[number]) or not is_heading(line.translate(_DIGITS_AS_ONES)):
            continue
        if not COMMENT.match(line) and _starts_table(lines, number, layout):
            raise second_table(None if layout.header.line is None else layout.header.line + 1, number + 1)


def require_one_table(table: Table) -> None:
    """Without times to show that the rows go on, a header that comes again after a break starts a table."""
    for line in table.header_lines[1:]:
        if table.lines[0] < line and line - 1 not in table.lines:
            advice = f" If the rows go on, give {option('time', False)}."
            raise second_table(table.header_lines[0], line, advice)


def _is_all_values(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values > 1 and is_value(cells[0]) and 2 * values > sum(map(bool, cells))


def _is_heading(cells: list[str], layout: Layout) -> bool:
    names = [cell for cell in cells if cell]
    is_full = len(set(names) - MISSING) > 1 or (bool(names) and not cells[0])
    return is_full and any(map(is_words, cells_at(cells, layout.typed))) and not any(map(is_value, names))


def _is_title(cells: list[str], layout: Layout) -> bool:
    is_one_cell = sum(map(bool, cells)) == 1 or layout.separator == SPACES
    return is_one_cell and any(map(is_words, cells)) and not is_value(cells_at(cells, layout.typed)[-1])


def _is_labelled_figure(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:])) and not (is_total(cells) or is_remark(cells[0]))


def _starts_table(lines: list[str], number: int, layout: Layout) -> bool:
    def nearest(numbers: range) -> list[list[str]]:
        kept = (lines[n] for n in numbers if not is_blank(lines[n]) and not COMMENT.match(lines[n]))
        return [split(line, layout.separator) for line in itertools.islice(kept, 2)]

    cells, names = split(lines[number], layout.separator), layout.header.names
    before = nearest(range(number - 1, layout.header.first_line - 1, -1))
    after = nearest(range(number + 1, len(lines)))
    if not (before and after):
        return False
    # The names are the fullest row of a header.
    if _is_heading(after[0], layout) and sum(map(bool, after[0])) > sum(map(bool, cells)):
        return False
    has_title = _is_title(before[0], layout)
    is_set_apart = has_title or is_blank(lines[number - 1]) or bool(COMMENT.match(lines[number - 1]))
    # Units may come between the names and the first row.
    has_rows = any(is_data(row, layout.typed) or _is_all_values(row) for row in after)
    if not (has_rows or (is_set_apart and all(map(_is_labelled_figure, after)))):
        return False
    if cells == names or cells in layout.header.levels:
        return has_title and cells == names
    # A lone word among numbers is more likely a bad value than a name.
    shares_name = any(cell and cell in names for cell in cells)
    return shares_name or (is_set_apart if len(layout.typed) > 1 else has_title)
