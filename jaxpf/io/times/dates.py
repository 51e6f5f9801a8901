"""A column of text as dates."""

import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError
from jaxpf.io import spellings
from jaxpf.io.cells import joined
from jaxpf.io.tables.table import Table
from jaxpf.io.times.conversion import assembled, convert, convert_alike
from jaxpf.series.calendar import spell

_DATE = "datetime64[us]"
_ZONED_MIDNIGHT = re.compile(r"[t ]00:00(:00)?(\.0+)? ?(z|[-+]\d\d(:?\d\d)?)$", re.MULTILINE)
# 1970-01-01 was a Thursday. ISO weeks start on Monday, and the CDC's MMWR weeks on Sunday.
_DAYS_SINCE_WEEK_START = {"iso": 3, "mmwr": 4}


def parse_dates(
    table: Table, column: int, day_first: bool | None, date_format: str | None, weeks: str | None
) -> np.ndarray:
    """The dates of a column, in whichever one order of day and month fits all of it."""
    cells = table.cells(column)
    if date_format is not None:
        return _required(table, column, convert(np.array(cells, object), date_format), f"fit {date_format!r}")
    text = spellings.normalise(joined(cells))
    if len(cells) > 1 and _ZONED_MIDNIGHT.search(cells[0].lower()):
        # Local midnights stand for days, which stay a day apart when the clocks change.
        local, count = _ZONED_MIDNIGHT.subn("", text)
        text = local if count == len(cells) else text
    cells = text.split("\n")
    if spellings.WEEK.fullmatch(cells[0]):
        year, week, day = _fields(table, column, cells, spellings.WEEK).T
        starts = week_dates(table, column, year, week, weeks or "iso")
        return starts + np.maximum(day - 1, 0).astype("timedelta64[D]")
    if spellings.QUARTER.fullmatch(cells[0]):
        fields = _fields(table, column, cells, spellings.QUARTER)
        return month_dates(table, column, fields[:, 0] + fields[:, 3], 3 * (fields[:, 1] + fields[:, 2]) - 2)
    kinds, shapes = pd.factorize(np.array(spellings.shapes(text).split("\n"), object))
    options = [spellings.readings(shape) for shape in shapes]
    column_text = np.array(cells, object)
    orders = [order for order in ("day", "month", "year") if any(order in option for option in options)]
    if orders and day_first is not None:
        orders = ["day" if day_first else "month"]

    def read(order: str) -> np.ndarray:
        dates = np.full(len(cells), np.datetime64("NaT", "us"))
        for kind, option in enumerate(options):
            if form := option.get(order, option.get("")):
                dates[kinds == kind] = convert_alike(column_text[kinds == kind], shapes[kind], form)
        return dates

    if any("%y" in form for option in options for form in option.values()):
        table.note("Years of two digits were put in the last hundred years.")
    if any(option.get("", "").endswith("%y") and "%d" not in option[""] for option in options):
        _require_months(table, column, cells)
    found = {}
    for order in orders or [""]:
        found[order] = dates = read(order)
        # A day above 12 rules the opposite order out, without reading the column again.
        is_late = dates - dates.astype("datetime64[M]") >= np.timedelta64(12, "D")
        if len(orders) == 2 and not np.isnat(dates).any() and is_late.any():
            return dates
    return _only_reading(table, column, found, "." in shapes[0].partition(":")[0])


def month_dates(
    table: Table, column: int, years: np.ndarray, months: np.ndarray, days: np.ndarray | int = 1
) -> np.ndarray:
    """From whole numbers. ``column`` is blamed for a date that does not exist."""
    return _required(table, column, assembled(years, months, days), "make a date")


def week_dates(
    table: Table, column: int, years: np.ndarray, weeks: np.ndarray, system: str | None
) -> np.ndarray:
    """The first day of each week. Without a system, it takes the one that fits, or has fewer gaps."""
    systems = [system] if system else list(_DAYS_SINCE_WEEK_START)
    found = {name: _week_starts(years, weeks, name) for name in systems}
    fitting = {name: dates for name, dates in found.items() if not np.isnat(dates).any()}
    if not fitting:
        _required(table, column, next(iter(found.values())), "name a week of its year under this `weeks`")
    gaps = {name: np.diff(np.sort(dates)) for name, dates in fitting.items()}
    if len(gaps) == 2 and (differ := gaps["iso"] != gaps["mmwr"]).any():
        week = np.timedelta64(7, "D")
        fitting = {name: fitting[name] for name in gaps if (gaps[name][differ] == week).all()}
        if len(fitting) != 1:
            row = np.argsort(found["iso"])[differ.argmax() + 1]
            raise DataError(
                f"{table.where(row, column)} differs between ISO and MMWR weeks. Give `weeks`: 'iso' or "
                "'mmwr'."
            )
    name = next(iter(fitting))
    table.note(f"Weeks were read as {name.upper()} weeks, and dated by their first days.")
    return fitting[name]


def _week_starts(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    def first_week(years: np.ndarray) -> np.ndarray:
        """In both systems it is the one that holds 4 January."""
        fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
        return fourth - (fourth + _DAYS_SINCE_WEEK_START[system]) % 7

    days = first_week(years) + 7 * (weeks - 1)
    exists = (weeks >= 1) & (days < first_week(years + 1))
    return np.where(exists, days.astype("datetime64[D]"), np.datetime64("NaT", "D")).astype(_DATE)


def _fields(table: Table, column: int, cells: list[str], pattern: re.Pattern[str]) -> np.ndarray:
    matches = list(map(pattern.fullmatch, cells))
    if None in matches:
        raise DataError(f"{table.where(matches.index(None), column)} is not written like the first time.")
    return np.array([[int(field or 0) for field in found.groups()] for found in matches if found])


def _require_months(table: Table, column: int, cells: list[str]) -> None:
    if len(cells) > 1 and cells[0][:3] == cells[1][:3]:
        raise DataError(
            f"{table.where(0, column)} could be a day or a year of that month. Give `date_format`."
        )


def _required(table: Table, column: int, dates: np.ndarray, what: str) -> np.ndarray:
    if np.isnat(dates).any():
        raise DataError(f"{table.where(np.isnat(dates).argmax(), column)} does not {what}.")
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
        _required(
            table, column, furthest, "read as a date like the others. Correct it, or give `date_format`"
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
    option = "`date_format`" if "year" in whole else "`day_first`: true or false"
    readings = f"{spell(first[row])} or {spell(other[row])}"
    raise DataError(f"{table.where(row, column)} could be {readings}. Give {option}.")
