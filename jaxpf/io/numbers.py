"""A column of text as numbers. Each column is joined into one string, which is far faster to search."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import GROUP_MARKS, MISSING, NUMBER, without_signs
from jaxpf.io.table import Table

_OTHER = {".": ",", ",": "."}
_MISFIT = {mark: re.compile(rf"(?ma)^(?!{NUMBER[mark].pattern}$).+") for mark in _OTHER}
# As 1,234 is: a number under either decimal mark.
_TWO_WAYS = {mark: re.compile(rf"(?m)^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$") for mark in _OTHER}
_WITHOUT_DIGITS = dict.fromkeys(map(ord, "0123456789+-eE\n"))
# A larger fall is nearer to a thousandfold than to none.
_SUSPECT_FALL = 1000**0.5


def read_numbers(
    table: Table, column: int, decimal: str | None, missing: Iterable[str | float] = (), fault: str = ""
) -> np.ndarray:
    """A column, with NaN for the usual marks of a missing value and for ``missing``.

    ``fault`` is what to say of a cell that is no number, if not that it may be such a mark.
    """
    fault = fault or (
        f"is not a number like the others. If it stands for no value, list it in {option('missing')}; if "
        f"the decimal mark is wrong, give {option('decimal')}; or else correct it."
    )
    own = [str(mark).strip() for mark in missing]
    absent = MISSING.union(own)
    text = joined(["" if cell in absent else cell for cell in table.cells(column)]).replace("\u2212", "-")
    marks = [decimal] if decimal else list(_OTHER) if "." in text or "," in text else ["."]
    signs: list[str] = []
    # Most columns have one mark and no groups, and need no search for a cell that does not fit.
    ungrouped = {mark: values for mark in marks if (values := _ungrouped(text, mark)) is not None}
    if not (fitting := [mark for mark in marks if mark in ungrouped or not _MISFIT[mark].search(text)]):
        text, signs = without_signs(text)
        misfits = {mark: found for mark in marks if (found := _MISFIT[mark].search(text))}
        if not (fitting := [mark for mark in marks if mark not in misfits]):
            raise table.error(max(map(_row, misfits.values())), column, fault)
        _require_one_sign(table, column, text, signs)
    mark = fitting[0] if len(fitting) == 1 else _settle_mark(table, column, text, signs)
    values = ungrouped[mark] if mark in ungrouped else _floats(text, mark)
    if np.isinf(values).any():
        raise table.error(np.isinf(values).argmax(), column, "is too large for a number.")
    if decimal is None and _are_thousands(text, values, mark) and (found := _TWO_WAYS[mark].search(text)):
        raise _two_ways(table, column, found, len(fitting) == 2)
    return np.where(np.isin(values, pd.to_numeric(own, errors="coerce")), np.nan, values)


def rough_numbers(cells: list[str]) -> np.ndarray:
    """The cells that are numbers, or none if most are not. A comma is taken for a decimal mark."""
    numbers = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce").astype(float)
    numbers = numbers[np.isfinite(numbers)]
    return numbers if 2 * len(numbers) > len(cells) else numbers[:0]


def joined(cells: list[str]) -> str:
    """A column with one line for each cell."""
    text = "\n".join(cells)
    return text if text.count("\n") < len(cells) else "\n".join(cell.replace("\n", " ") for cell in cells)


def _row(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start())


def _floats(text: str, mark: str) -> np.ndarray:
    plain = text.translate({ord(group): None for group in _OTHER[mark] + GROUP_MARKS} | {ord(mark): "."})
    return np.array([cell or "nan" for cell in plain.split("\n")], float)


def _ungrouped(text: str, mark: str) -> np.ndarray | None:
    with contextlib.suppress(ValueError):
        return None if text.translate(_WITHOUT_DIGITS | {ord(mark): None}) else _floats(text, mark)
    return None


def _require_one_sign(table: Table, column: int, bare: str, signs: list[str]) -> None:
    """An amount may go without its currency. Beside 12%, though, 0.5 could be 0.5% or 50%."""
    sign, numbers = signs[0], bare.split("\n")
    if len(set(signs)) > 1 or (sign in "%‰" and len(signs) < sum(map(bool, numbers))):
        for row, cell in enumerate(table.cells(column)):
            own = without_signs(cell)[1]
            if numbers[row] and own != [sign] and (own or (sign in "%‰" and cell.strip("0.,"))):
                remedy = f"Correct it, or list it in {option('missing')}."
                raise table.error(row, column, f"is not in {sign}, as others are. {remedy}")
    table.note(f"The numbers in {table.names[column]!r} were read as they stand, without their {sign}.")


def _settle_mark(table: Table, column: int, text: str, signs: list[str]) -> str:
    """The decimal mark of a column that fits either, from the rest of the file."""
    found = {mark: match for mark in _OTHER if mark in text and (match := _TWO_WAYS[mark].search(text))}
    if not found:
        return "."
    shown = set()
    for other in range(len(table.names)):
        sample = without_signs("\n".join(cell for cell in table.sample(other) if cell not in MISSING))[0]
        fitting = [mark for mark in _OTHER if not _MISFIT[mark].search(sample)]
        # A time such as 01.2020 says nothing of the numbers.
        shown |= set(fitting) if len(fitting) == 1 and not table.is_dated(other) else set()
    if len(shown) == 1:
        return shown.pop()
    are_dollars = signs[:1] in (["$"], ["£"]) and "." not in found and table.separator == ","
    # Beside whole numbers such as 987, a point may well be a thousands separator.
    may_group = table.separator == ";" or (table.separator != "," and re.search(r"(?m)^-?\d{2,3}$", text))
    if are_dollars or not ("," in found or may_group):
        return "."
    raise _two_ways(table, column, next(iter(found.values())), True)


def _are_thousands(text: str, values: np.ndarray, mark: str) -> bool:
    """Whether numbers with a mark, such as 1.204, sit among whole ones such as 987 as thousands would."""
    sizes = np.abs(values)
    if mark not in text or ((sizes >= 1000) | ((sizes > 0) & (sizes < 1))).any() or (sizes % 1).all():
        return False
    if re.search(rf"[eE]|[{mark}]\d{{4}}", text):
        return False
    is_marked = np.array([mark in cell for cell in text.split("\n")])
    # Zeros and codes such as -999 are written alike either way.
    telling = is_marked | ((sizes > 0) & ~np.isin(values, (-999, -99, -9)))
    sizes, is_marked = sizes[telling], is_marked[telling]
    if not len(changes := np.flatnonzero(np.diff(is_marked))):
        return False
    falls = (sizes[changes] / sizes[changes + 1]) ** np.where(is_marked[changes], -1, 1)
    has_wholes = len(set(sizes[~is_marked & (sizes >= 10)])) > 1
    if re.search(rf"(?m)[{mark}]\d\d?$", text):
        # They are thousands only if a spreadsheet has dropped their last zeros, which needs firmer proof.
        return bool(falls.min() > 100) and has_wholes
    # A program that writes 1.530 for a fraction would write 70.000, and not 70.
    return bool((has_wholes and re.search(rf"(?m)[{mark}]\d\d0$", text)) or np.median(falls) > _SUSPECT_FALL)


def _two_ways(table: Table, column: int, found: re.Match[str], do_both_fit: bool) -> DataError:
    readings = f"{re.sub('[.,]', '', found[0])} or {found[0].replace(',', '.')}"
    advice = f"Give {option('decimal')}: '.' or ','."
    loss = f"If it is the second, give {option('decimal')}. If the first, others have lost their last zeros."
    return table.error(_row(found), column, f"could be {readings}. {advice if do_both_fit else loss}")
