"""Dates from the numbers of a year and of its months, weeks or days."""

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.tables.table import Table
from jaxpf.io.times.conversion import assembled
from jaxpf.io.times.dates import required

_DATE = "datetime64[us]"
# 1970-01-01 was a Thursday. ISO weeks start on Monday, and the CDC's MMWR weeks on Sunday.
_DAYS_SINCE_WEEK_START = {"iso": 3, "mmwr": 4}


def period_dates(
    table: Table, column: int, part: str, years: np.ndarray, numbers: np.ndarray, system: str | None
) -> np.ndarray:
    """The first day of each numbered quarter, month, week or day of a year."""
    if part == "week":
        return _week_dates(table, column, years, numbers, system)
    if part == "day of the year":
        first = assembled(years, np.ones_like(years), 1)
        dates = first + (numbers - 1).astype("timedelta64[D]")
        exists = dates.astype("datetime64[Y]") == first
        return required(table, column, np.where(exists, dates, np.datetime64("NaT", "us")), "fit in its year")
    return month_dates(table, column, years, 3 * numbers - 2 if part == "quarter" else numbers)


def month_dates(
    table: Table, column: int, years: np.ndarray, months: np.ndarray, days: np.ndarray | int = 1
) -> np.ndarray:
    """From whole numbers. ``column`` is blamed for a date that does not exist."""
    return required(table, column, assembled(years, months, days), "make a date")


def _week_dates(
    table: Table, column: int, years: np.ndarray, weeks: np.ndarray, system: str | None
) -> np.ndarray:
    """The first day of each week. Without a system, it takes the one that fits, or has fewer gaps."""
    systems = [system] if system else list(_DAYS_SINCE_WEEK_START)
    found = {name: _week_starts(years, weeks, name) for name in systems}
    fitting = {name: dates for name, dates in found.items() if not np.isnat(dates).any()}
    if not fitting:
        required(
            table, column, next(iter(found.values())), f"name a week of its year under this {option('weeks')}"
        )
    gaps = {name: np.diff(np.sort(dates)) for name, dates in fitting.items()}
    if len(gaps) == 2 and (differ := gaps["iso"] != gaps["mmwr"]).any():
        week = np.timedelta64(7, "D")
        fitting = {name: fitting[name] for name in gaps if (gaps[name][differ] == week).all()}
        if len(fitting) != 1:
            row = np.argsort(found["iso"])[differ.argmax() + 1]
            raise DataError(
                f"{table.where(row, column)} differs between ISO and MMWR weeks. Give {option('weeks')}: "
                "'iso' or 'mmwr'."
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
