"""A column of text as numbers. Each column is joined into one string, which is far faster to search."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from jaxpf.base.errors import DataError
from jaxpf.io.cells import GROUP_MARKS, MISSING, joined
from jaxpf.io.tables.table import Table

_OTHER = {".": ",", ",": "."}
# As 1,234 is: a number under either decimal mark.
_TWO_WAYS = {mark: re.compile(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$", re.MULTILINE) for mark in _OTHER}


def _misfit(decimal: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}([{_OTHER[decimal]}{GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*"
    number = rf"[-+]?(?:(?:\d+|{groups})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"^(?!{number}$).+", re.MULTILINE | re.ASCII)


_MISFIT = {mark: _misfit(mark) for mark in _OTHER}


def parse_numbers(
    table: Table, column: int, decimal: str | None, missing: frozenset[str] = MISSING
) -> np.ndarray:
    """NaN where a cell is a mark of a missing value."""
    cells = table.cells(column)
    present = np.array([cell not in missing for cell in cells], bool)
    values = np.full(len(cells), np.nan)
    if not present.any():
        return values
    text = joined(list(itertools.compress(cells, present.tolist()))).replace("\u2212", "-")

    def where(found: re.Match[str]) -> str:
        return table.where(np.flatnonzero(present)[text.count("\n", 0, found.start())], column)

    misfits = {mark: _MISFIT[mark].search(text) for mark in ([decimal] if decimal else _OTHER)}
    fitting = [mark for mark, found in misfits.items() if found is None]
    if not fitting:
        found = max((found for found in misfits.values() if found), key=re.Match.start)
        raise DataError(
            f"{where(found)} is not a number like the others. If it stands for no value, list it in "
            "`missing`; if the decimal mark is wrong, give `decimal`; or else correct it."
        )
    mark = fitting[0] if len(fitting) == 1 else _settle_mark(table, column, text, where)
    plain = text.translate({ord(group): None for group in _OTHER[mark] + GROUP_MARKS} | {ord(mark): "."})
    values[present] = np.array(plain.split("\n"), float)
    if np.isinf(values).any():
        raise DataError(f"{table.where(np.isinf(values).argmax(), column)} is too large for a number.")
    return values


def _settle_mark(table: Table, column: int, text: str, where: Callable[[re.Match[str]], str]) -> str:
    """The decimal mark of a column that fits either, from the rest of the file."""
    found = {mark: match for mark in _OTHER if mark in text and (match := _TWO_WAYS[mark].search(text))}
    if not found:
        return "."
    shown = set()
    for other in range(len(table.names)):
        sample = "\n".join(cell for cell in table.sample(other) if cell not in MISSING)
        fitting = [mark for mark in _OTHER if not _MISFIT[mark].search(sample)]
        # A time such as 01.2020 says nothing of the numbers.
        shown |= set(fitting) if len(fitting) == 1 and not table.is_dated(other) else set()
    if len(shown) == 1:
        return shown.pop()
    # Beside whole numbers such as 987, a point may well be a thousands separator.
    if "," not in found and (
        table.separator == "," or (table.separator != ";" and not re.search(r"(?m)^-?\d{2,3}$", text))
    ):
        return "."
    first = next(iter(found.values()))
    raise DataError(
        f"{where(first)} could be {re.sub('[.,]', '', first[0])} or {first[0].replace(',', '.')}. Give "
        "`decimal`: '.' or ','."
    )
