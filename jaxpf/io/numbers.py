"""A column of text as numbers. Each column is joined into one string, which is far faster to search."""

import contextlib
import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import GROUP_MARKS, MISSING, is_overflow, joined, without_signs
from jaxpf.io.options import Options
from jaxpf.io.tables.table import Table

_OTHER = {".": ",", ",": "."}
# As 1,234 is: a number under either decimal mark.
_TWO_WAYS = {mark: re.compile(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$", re.MULTILINE) for mark in _OTHER}
_WITHOUT_DIGITS = dict.fromkeys(map(ord, "0123456789+-eE\n"))
# A larger fall is nearer to a thousandfold than to none.
_SUSPECT_FALL = 1000**0.5


def _misfit(decimal: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}([{_OTHER[decimal]}{GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*"
    groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    number = rf"[-+]?(?:(?:\d+|{groups})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"^(?!{number}$).+", re.MULTILINE | re.ASCII)


_MISFIT = {mark: _misfit(mark) for mark in _OTHER}
_Place = Callable[[re.Match[str]], str]


class NotNumbersError(DataError):
    """A cell is no number under any decimal mark."""

    row: int


def read_numbers(table: Table, column: int, options: Options) -> np.ndarray:
    """A column, with a caller's own marks missing too, however a numeric one is written."""
    marks = [str(mark).strip() for mark in options.missing]
    values = parse_numbers(table, column, options.decimal, MISSING | set(marks))
    return np.where(np.isin(values, pd.to_numeric(marks, errors="coerce")), np.nan, values)


def parse_numbers(
    table: Table, column: int, decimal: str | None, missing: frozenset[str] = MISSING
) -> np.ndarray:
    """NaN where a cell is a mark of a missing value."""
    cells = table.cells(column)
    present = ~np.fromiter(map(missing.__contains__, cells), bool, len(cells))
    values = np.full(len(cells), np.nan)
    if present.any():
        cells = list(itertools.compress(cells, present.tolist()))
        values[present] = _numbers(table, column, cells, np.flatnonzero(present), decimal)
    if np.isinf(values).any():
        raise DataError(f"{table.where(np.isinf(values).argmax(), column)} is too large for a number.")
    return values


def _numbers(
    table: Table, column: int, cells: list[str], rows: np.ndarray, decimal: str | None
) -> np.ndarray:
    text = joined(cells).replace("\u2212", "-")

    def place(found: re.Match[str]) -> str:
        return table.where(rows[found.string.count("\n", 0, found.start())], column)

    marks = [decimal] if decimal else list(_OTHER)
    if not text.translate(_WITHOUT_DIGITS):
        marks = marks[:1]
    # Most columns have one mark and no groups, and need no search for a cell that does not fit.
    ungrouped = {mark: values for mark in marks if (values := _ungrouped(text, mark)) is not None}
    fitting = [mark for mark in marks if mark in ungrouped or _fitting(text, [mark])]
    signs: list[str] = []
    if not fitting:
        text, signs = without_signs(text)
        fitting = _fitting(text, marks)
    if not fitting:
        misfits = filter(None, (_MISFIT[mark].search(text) for mark in marks))
        raise _refusal(table, column, rows[text.count("\n", 0, max(map(re.Match.start, misfits)))])
    if signs:
        _require_one_sign(table, column, cells, rows, signs)
    mark = fitting[0] if len(fitting) == 1 else _settle_mark(table, column, text, signs, place)
    values = ungrouped[mark] if mark in ungrouped else _floats(text, mark)
    if decimal is None and _are_thousands(text, values, mark) and (found := _TWO_WAYS[mark].search(text)):
        raise _two_ways(found, place, len(fitting) == 2)
    return values


def _floats(text: str, mark: str) -> np.ndarray:
    plain = text.translate({ord(group): None for group in _OTHER[mark] + GROUP_MARKS} | {ord(mark): "."})
    return np.array(plain.split("\n"), float)


def _ungrouped(text: str, mark: str) -> np.ndarray | None:
    if not text.translate(_WITHOUT_DIGITS | {ord(mark): None}):
        with contextlib.suppress(ValueError):
            return _floats(text, mark)
    return None


def _fitting(text: str, marks: list[str]) -> list[str]:
    return [mark for mark in marks if not _MISFIT[mark].search(text)]


def _refusal(table: Table, column: int, row: int) -> NotNumbersError:
    if is_overflow(table.grid[row, column].strip()):
        advice = (
            "is a spreadsheet's mark for a narrow column. "
            f"Widen it and save again, or list it in {option('missing')}"
        )
    else:
        advice = (
            f"is not a number like the others. If it stands for no value, list it in {option('missing')}; if "
            f"the decimal mark is wrong, give {option('decimal')}; or else correct it"
        )
    error = NotNumbersError(f"{table.where(row, column)} {advice}.")
    error.row = row
    return error


def _require_one_sign(
    table: Table, column: int, cells: list[str], rows: np.ndarray, signs: list[str]
) -> None:
    """An amount may go without its currency. Beside 12%, though, 0.5 could be 0.5% or 50%."""
    sign = signs[0]
    if len(set(signs)) > 1 or (sign in "%‰" and len(signs) < len(cells)):
        for row, cell in zip(rows, cells, strict=True):
            own = without_signs(cell)[1]
            if own != [sign] and (own or (sign in "%‰" and cell.strip("0.,"))):
                raise DataError(
                    f"{table.where(row, column)} is not in {sign}, as others are. Correct it, or list it in "
                    f"{option('missing')}."
                )
    table.note(f"The numbers in {table.names[column]!r} were read as they stand, without their {sign}.")


def _settle_mark(table: Table, column: int, text: str, signs: list[str], place: _Place) -> str:
    """The decimal mark of a column that fits either, from the rest of the file."""
    found = {mark: match for mark in _OTHER if mark in text and (match := _TWO_WAYS[mark].search(text))}
    if not found:
        return "."
    shown = set()
    for other in range(len(table.names)):
        sample = "\n".join(cell for cell in table.sample(other) if cell not in MISSING)
        fitting = _fitting(without_signs(sample)[0], list(_OTHER))
        # A time such as 01.2020 says nothing of the numbers.
        shown |= set(fitting) if len(fitting) == 1 and not table.is_dated(other) else set()
    if len(shown) == 1:
        return shown.pop()
    if signs[:1] in (["$"], ["£"]) and "." not in found and table.separator == ",":
        return "."
    # Beside whole numbers such as 987, a point may well be a thousands separator.
    if "," not in found and (
        table.separator == "," or (table.separator != ";" and not re.search(r"(?m)^-?\d{2,3}$", text))
    ):
        return "."
    raise _two_ways(next(iter(found.values())), place, True)


def _are_thousands(text: str, values: np.ndarray, mark: str) -> bool:
    """Whether numbers with a mark, such as 1.204, sit among whole ones such as 987 as thousands would."""
    sizes = np.abs(values)
    if mark not in text or sizes.max() >= 1000 or ((sizes > 0) & (sizes < 1)).any():
        return False
    if "e" in text or "E" in text or re.search(rf"[{mark}]\d{{4}}", text) or (sizes % 1).all():
        return False
    is_marked = np.array([mark in cell for cell in text.split("\n")])
    # Zeros and codes such as -999 are written alike either way.
    telling = is_marked | ((values != 0) & ~np.isin(values, (-999, -99, -9)))
    sizes = sizes[telling]
    is_marked = is_marked[telling]
    if not len(changes := np.flatnonzero(np.diff(is_marked))):
        return False
    ratios = sizes[changes] / sizes[changes + 1]
    wholes = len(set(sizes[~is_marked & (sizes >= 10)]))
    falls = np.where(is_marked[changes], 1 / ratios, ratios)
    if re.search(rf"(?m)[{mark}]\d\d?$", text):
        # They are thousands only if a spreadsheet has dropped their last zeros, which needs firmer proof.
        return bool(falls.min() > 100) and wholes > 1
    # A program that writes 1.530 for a fraction would write 70.000, and not 70.
    is_padded = bool(re.search(rf"(?m)[{mark}]\d\d0$", text)) and wholes > 1
    return is_padded or bool(np.median(falls) > _SUSPECT_FALL)


def _two_ways(found: re.Match[str], place: _Place, do_both_fit: bool) -> DataError:
    readings = f"{re.sub('[.,]', '', found[0])} or {found[0].replace(',', '.')}"
    advice = f"Give {option('decimal')}: '.' or ','."
    if not do_both_fit:
        advice = (
            f"If it is the second, give {option('decimal')}. If the first, others have lost their last zeros."
        )
    return DataError(f"{place(found)} could be {readings}. {advice}")
