"""Accounting for the lines that are not rows.

A line may be passed over in silence only if it cannot be data: a title, a header, a comment, a total or a
remark. One that might be a row is kept or warned of, and another table is an error.
"""

import itertools
import re

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, is_number, is_overflow, plain_name
from jaxpf.io.spellings import is_date, time_axis
from jaxpf.io.tables.layout import Layout
from jaxpf.io.tables.lines import (
    COMMENT,
    REMARK,
    SPACES,
    cells_at,
    is_blank,
    is_data,
    is_total,
    is_value,
    is_words,
    split,
)

_DIGITS_AS_ONES = str.maketrans("0123456789", "1" * 10)
# Such as "about 12" and "12 (est.)".
_QUALIFIED_NUMBER = re.compile(
    r"(?:about|approx|ca?|over|under)\.? ?[\d.,]+|-?[\d.,]+ ?(?:[(\[].*|[a-z]{1,3}\.?)"
)
_WIDEST_OVERFLOW = 20


class SecondTableError(DataError):
    """Another table starts on a line, counted from 1."""

    line: int


def second_table(first: int | None, line: int, advice: str = "") -> SecondTableError:
    """The error for tables whose headers are on these lines."""
    other = f"{first} for the first table, or " if first else ""
    error = SecondTableError(
        f"Line {line} starts a second table. Give {option('header')}: {other}{line} for the second.{advice}"
    )
    error.line = line
    return error


def is_comment(lines: list[str], number: int, layout: Layout) -> bool:
    """A row may start with # too: as a label such as #12, or where a spreadsheet's column was too narrow."""
    line = lines[number]
    if not COMMENT.match(line):
        return False
    if layout.width == 1 and is_overflow(mark := line.strip('" ')):
        is_banner = any(re.match("#+[^#]", near) for near in lines[max(number - 1, 0) : number + 2])
        return is_banner or len(mark) > _WIDEST_OVERFLOW
    if 0 in layout.typed or not re.match(r'\s*"?#\d', line):
        return True
    return not is_data(split(line, layout.separator), layout.typed)


def doubt_about_header(lines: list[str], layout: Layout) -> str | None:
    """A warning, if the names might be a first row with a flaw, such as 2018 (revised) beside a number."""
    names = layout.header.names
    if layout.header.line is None or not names or time_axis(names) or 0 not in layout.typed:
        return None
    values = cells_at(names, layout.typed[1:])
    if not (values and all(map(is_number, values)) and re.match(r"\d{4}|\d+[-/.]\d", names[0])):
        return None
    line = layout.header.line
    return f"Line {line + 1}, {lines[line].strip()[:60]!r}, was taken for the header, but may be a row."


def doubt_about_footer(line: str, number: int, layout: Layout, last_row: str) -> str | None:
    """A warning, if a line that was left out below the table might be a row."""
    if not _may_be_row(line, layout, last_row):
        return None
    return (
        f"Line {number}, {line.strip()[:60]!r}, was left out as a footer, but may be a row. Correct it, or "
        "start it with # to make it a comment."
    )


def _may_be_row(line: str, layout: Layout, last_row: str) -> bool:
    cells = split(line, layout.separator)
    own = cells_at(cells, layout.typed)
    label = plain_name(next(filter(None, cells)))
    if is_total(cells):
        return any(map(is_date, own))
    is_prose = layout.separator == "," and ", " in re.sub('".*?"', "", line) and ", " not in last_row
    if REMARK.match(label) or is_prose or any(cells[layout.width + (layout.separator == SPACES) :]):
        return False
    if layout.width == 1:
        return bool(_QUALIFIED_NUMBER.fullmatch(plain_name(line).strip('"')))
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
    if layout.header.line is None:
        return
    above = [split(line, layout.separator) for line in lines[: layout.header.line]]
    for number, pair in enumerate(itertools.pairwise(above)):
        if all(_is_all_values(cells) for cells in pair):
            raise second_table(number, layout.header.line + 1)


def _is_all_values(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values > 1 and is_value(cells[0]) and 2 * values > sum(map(bool, cells))


def require_no_table_below(lines: list[str], layout: Layout) -> None:
    """Refuse a new header among the rows. The same one again is a page break, unless it has a title."""
    if layout.width == 1:
        return
    start = layout.header.first_line
    # Splitting is slow, so it is kept for one line of each shape that has a second name and no number.
    mark = re.escape(layout.separator)
    cell = rf"[^{mark}\n]*+{mark}"
    number_cell = rf'(?:{cell})*? *+"?[-+$]?\.?\d'
    name_cell = rf"(?:{cell})+?(?!(?i:na|nan|n/a|null|[-.])\n)[^{mark}\n]"
    found = re.findall(rf"\n(?!{number_cell})(?={name_cell})(.+)", "\n".join(lines[start:]))
    suspects = {line: line.translate(_DIGITS_AS_ONES) for line in set(found)}
    shapes = {
        shape for shape in set(suspects.values()) if _is_heading(split(shape, layout.separator), layout)
    }
    headings = {line for line, shape in suspects.items() if shape in shapes and not COMMENT.match(line)}
    for number in range(start + 1, len(lines) if headings else 0):
        if lines[number] in headings and _starts_table(lines, number, layout):
            first = layout.header.line
            raise second_table(None if first is None else first + 1, number + 1)


def _is_heading(cells: list[str], layout: Layout) -> bool:
    names = [cell for cell in cells if cell]
    is_full = len(set(names)) > 1 or (bool(names) and not cells[0])
    own = cells_at(cells, layout.typed)
    return is_full and any(map(is_words, own)) and not any(map(is_value, names))


def _is_label_and_number(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:])) and not (is_total(cells) or REMARK.match(plain_name(cells[0])))


def _is_title(cells: list[str], layout: Layout) -> bool:
    is_one_cell = sum(map(bool, cells)) == 1 or layout.separator == SPACES
    return is_one_cell and any(map(is_words, cells)) and not is_value(cells_at(cells, layout.typed)[-1])


def _starts_table(lines: list[str], number: int, layout: Layout) -> bool:
    def nearest(numbers: range) -> list[list[str]]:
        kept = (lines[n] for n in numbers if not is_blank(lines[n]) and not COMMENT.match(lines[n]))
        return [split(line, layout.separator) for line in itertools.islice(kept, 2)]

    cells = split(lines[number], layout.separator)
    before = nearest(range(number - 1, layout.header.first_line - 1, -1))
    after = nearest(range(number + 1, len(lines)))
    # Units may come between the names and the first row.
    has_rows = any(is_data(row, layout.typed) or _is_all_values(row) for row in after)
    if not before or not after:
        return False
    has_title = _is_title(before[0], layout)
    is_set_apart = has_title or is_blank(lines[number - 1]) or bool(COMMENT.match(lines[number - 1]))
    if not (has_rows or (is_set_apart and all(map(_is_label_and_number, after)))):
        return False
    # The names are the fullest row of a header.
    if _is_heading(after[0], layout) and sum(map(bool, after[0])) > sum(map(bool, cells)):
        return False
    names = layout.header.names or []
    if cells in layout.header.levels and cells != names:
        return False
    if cells == names:
        return has_title
    is_alike = any(cell and cell in names for cell in cells)
    if len(layout.typed) == 1:
        # A lone word among numbers is more likely a bad value than a name.
        return has_title or is_alike
    return is_alike or is_set_apart
