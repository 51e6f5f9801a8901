"""What one line looks like: a comment, a row, a heading or a remark."""

import csv
import functools
import re

from jaxpf.base.errors import DataError
from jaxpf.io.cells import MISSING, is_number, plain_name
from jaxpf.io.spellings import is_date

SPACES = " "
NONE = "\x1f"
# These are cells: a spreadsheet's errors, such as #N/A and #REF!, and its mark for a narrow column.
_NO_COMMENT = r'N/A|N/?[VD]\b|[¡¿]?[A-Z/0]{3,}[!?]|##+"? *[,;|\t].*\w|####+(?: +[-+]?[\d.,]+)+ *$'
COMMENT = re.compile(rf'^[ \t]*"?(?:#(?!{_NO_COMMENT})|//).*', re.MULTILINE)
CLOCK_AFTER_DATE = re.compile(r"(?<=\d) (?=\d\d?:\d\d)")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|all(?! other))\b")
REMARK = re.compile(
    r"[^\d:]+:|[©*]|\(c\)|(?:sources?|notes?|footnotes?|copyright|quelle|page|end|rows|records|count|n|"
    r"min|minimum|max|maximum|median|avg|std|stdev|sd|subtotal|overall|insgesamt|version|"
    r"(?:last )?(?:updated?|modified|revised)|generated|exported|downloaded|retrieved|printed|created)\b"
)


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


def is_blank(line: str) -> bool:
    """Whether a line has separators at most."""
    return not line.strip(" \t,;|")


@functools.lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """A number or a date."""
    return is_number(cell) or is_date(cell)


def is_words(cell: str) -> bool:
    """Text or a rule of dashes, unlike a value, a missing one or a bound such as <5."""
    return (
        cell not in MISSING
        and not is_value(cell)
        and bool(re.match(r"[^<>~\u2264\u2265]*[^\W\d]|[-=_*`]{3}|<[A-Z]+>", cell))
    )


def cells_at(cells: list[str], columns: list[int]) -> list[str]:
    """Those of some columns, empty where the line ends early."""
    return [cells[column] if column < len(cells) else "" for column in columns]


def is_data(cells: list[str], typed: list[int]) -> bool:
    """Whether a line has values where the table has them."""
    own = cells_at(cells, typed)
    values = sum(map(is_value, own))
    return (
        values > 0
        and len(cells) > typed[-1]
        and all(cell in MISSING or is_value(cell) for cell in own)
        and (values > 1 or len(typed) == 1 or all(own))
    )


def is_total(cells: list[str]) -> bool:
    """Whether a line starts with a word such as Total."""
    return bool(_TOTAL.match(plain_name(next(filter(None, cells)))))
