"""A column of text as dates."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io import spellings
from jaxpf.io.cells import MISSING, is_overflow, joined
from jaxpf.io.tables.lines import is_value
from jaxpf.io.tables.table import Table
from jaxpf.io.times.conversion import convert, convert_alike
from jaxpf.series.calendar import spell

_ZONED_MIDNIGHT = re.compile(r"[t ]00:00(:00)?(\.0+)? ?(z|[-+]\d\d(:?\d\d)?)$", re.MULTILINE)


def parse_dates(table: Table, column: int, day_first: bool | None, date_format: str | None) -> np.ndarray:
    """The dates of a column, in whichever one order of day and month fits all of it."""
    cells = table.cells(column)
    if date_format is not None:
        return required(table, column, convert(np.array(cells, object), date_format), f"fit {date_format!r}")
    text = spellings.normalise(joined(cells))
    if len(cells) > 1 and _ZONED_MIDNIGHT.search(cells[0].lower()):
        # Local midnights stand for days, which stay a day apart when the clocks change.
        local, count = _ZONED_MIDNIGHT.subn("", text)
        text = local if count == len(cells) else text
    if re.fullmatch(r"\d{8}\.0", cells[0]):
        # As pandas writes whole numbers in a column that has had gaps.
        text = text.replace(".0", "")
    cells = text.split("\n")
    kinds, shapes = pd.factorize(np.array(spellings.shapes(text).split("\n"), object))
    readings = [spellings.readings(shape) for shape in shapes]
    column_text = np.array(cells, object)
    orders = [order for order in ("day", "month", "year") if any(order in formats for formats in readings)]
    if orders and day_first is not None:
        orders = ["day" if day_first else "month"]

    def read(order: str) -> np.ndarray:
        dates = np.full(len(cells), np.datetime64("NaT", "us"))
        for kind, formats in enumerate(readings):
            if form := formats.get(order, formats.get("")):
                dates[kinds == kind] = convert_alike(column_text[kinds == kind], shapes[kind], form)
        return dates

    if any("%y" in form for formats in readings for form in formats.values()):
        table.note("Years of two digits were put in the last hundred years.")
    if any(formats.get("", "").endswith("%y") and "%d" not in formats[""] for formats in readings):
        _require_months(table, column, cells)
    found = {}
    for order in orders or [""]:
        found[order] = dates = read(order)
        # A day above 12 rules the opposite order out, without reading the column again.
        is_late = dates - dates.astype("datetime64[M]") >= np.timedelta64(12, "D")
        if len(orders) == 2 and not np.isnat(dates).any() and is_late.any():
            return dates
    return _only_reading(table, column, found, "." in shapes[0].partition(":")[0])


def _require_months(table: Table, column: int, cells: list[str]) -> None:
    if any(cell[:3] == later[:3] and cell != later for cell, later in itertools.pairwise(cells)):
        raise DataError(
            f"{table.where(0, column)} could be a day or a year of that month. Give {option('date_format')}."
        )


def bad_time(table: Table, row: int | np.integer, column: int, fault: str) -> DataError:
    """The error for a cell that should tell a time, with its likely cause."""
    cell = table.grid[row, column].strip()
    if is_overflow(cell):
        fault = (
            "is a spreadsheet's mark for a narrow column. "
            f"Widen it and save again, or give {option('time', False)}."
        )
    elif cell in MISSING:
        fault = (
            "gives no time. "
            f"Correct or delete the row, or give {option('time', False)} to take the rows as they come."
        )
    if row == 0 and table.header_lines and not re.search(r"\d|#", cell):
        head = table.head()
        if lines := [
            line for line, cell in zip(head.lines, head.cells(column), strict=True) if is_value(cell)
        ]:
            fault += f" If the header reaches down to line {lines[0] - 1}, give that as {option('header')}."
    return DataError(f"{table.where(row, column)} {fault}")


def required(table: Table, column: int, dates: np.ndarray, what: str) -> np.ndarray:
    """The dates, if none is NaT."""
    if np.isnat(dates).any():
        raise bad_time(table, np.isnat(dates).argmax(), column, f"does not {what}.")
    return dates


def _outdoes(dates: np.ndarray, year_first: np.ndarray) -> bool:
    """Days taken for years, as in 13/01/20 and 14/01/20, run out of order or over far too long a time."""

    def is_ordered(values: np.ndarray) -> bool:
        return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())

    return is_ordered(dates) and (not is_ordered(year_first) or bool(np.ptp(year_first) > 20 * np.ptp(dates)))


def _only_reading(table: Table, column: int, found: dict[str, np.ndarray], is_dotted: bool) -> np.ndarray:
    whole = {order: dates for order, dates in found.items() if not np.isnat(dates).any()}
    if not whole:
        furthest = max(found.values(), key=lambda dates: np.isnat(dates).argmax())
        required(
            table,
            column,
            furthest,
            f"read as a date like the others. Correct it, or give {option('date_format')}",
        )
    if "year" in whole and any(
        _outdoes(dates, whole["year"]) for order, dates in whole.items() if order != "year"
    ):
        del whole["year"]
    first, *others = whole.values()
    other = next((dates for dates in others if (dates != first).any()), None)
    if other is None:
        return first
    if is_dotted and list(whole) == ["day", "month"]:
        table.note("Dates with points were read as day.month.year.")
        return first
    row = (other != first).argmax()
    answer = option("day_first", python="`day_first`: true or false")
    answer = option("date_format") if "year" in whole else answer
    readings = f"{spell(first[row])} or {spell(other[row])}"
    raise DataError(f"{table.where(row, column)} could be {readings}. Give {answer}.")
