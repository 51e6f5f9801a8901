"""The times that a table's columns tell."""

import re

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.names import is_time_name, mentions, week_system
from jaxpf.io.numbers import NotNumbersError, parse_numbers
from jaxpf.io.options import Options
from jaxpf.io.spellings import is_date, month_number
from jaxpf.io.tables.table import Table
from jaxpf.io.times import evidence, parts
from jaxpf.io.times.clocks import time_of_day
from jaxpf.io.times.conversion import convert
from jaxpf.io.times.dates import bad_time, parse_dates
from jaxpf.io.times.periods import read_periods

_DIGIT_FORMATS = {6: ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y"), 8: ("%d%m%Y", "%m%d%Y")}


def parse_time(table: Table, columns: list[int], options: Options) -> np.ndarray:
    """Dates, or numbers as they are written."""
    if len(columns) == 1:
        return _from_one(table, columns[0], options)
    weeks = options.weeks or week_system([table.names[column] for column in columns])
    day, clock = parts.split_parts(table, columns, weeks)
    days = _from_one(table, day["date"], options) if "date" in day else parts.days_from(table, day, weeks)
    if clock and (days.dtype.kind != "M" or table.is_mostly(day.get("date", clock[0]), _is_no_day)):
        raise DataError(
            f"Only a day can take a time of day from {table.key(clock[0])!r}. Leave it out of "
            f"{option('time')}."
        )
    return days + time_of_day(table, clock) if clock else days


def _is_no_day(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{4}\D+\d\d?", cell))


def _from_one(table: Table, column: int, options: Options) -> np.ndarray:
    if (periods := read_periods(table, column, options)) is not None:
        return periods
    is_dated = table.is_dated(column) or is_date(table.sample(column)[0])
    if options.date_format or is_dated or evidence.is_compact_date(table, column):
        return parse_dates(table, column, options.day_first, options.date_format)
    times = _numbers(table, column, options.decimal)
    name = table.names[column]
    is_date_name = mentions(name, "date") or name.casefold().startswith(("date", "datu"))
    is_in_range = 15_000 < times.min() <= times.max() < 75_000 and not table.sample(column)[0].startswith("0")
    if is_in_range and (is_date_name or _are_days_with_clock_times(times)):
        table.note("The dates are numbers, and were read as a spreadsheet's days since 1899-12-30.")
        return np.datetime64("1899-12-30", "us") + np.round(times * 86_400).astype("timedelta64[s]")
    if is_date_name:
        _require_no_date_in_digits(table, column)
    return times


def _are_days_with_clock_times(times: np.ndarray) -> bool:
    """Whole minutes give fractions such as 0.83333, which other counts lack. Julian days are larger."""
    is_on_minutes = np.abs(times * 1440 - np.round(times * 1440)).max() < 0.01
    is_recurring = np.abs(times * 10_000 - np.round(times * 10_000)).max() > 0.1
    return bool(is_on_minutes and is_recurring and len(times) > 3 and 30_000 < times[0] < 50_000)


def _numbers(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """Counts may come with a word, as Week 3 does, and months by name."""
    first = table.sample(column)[0]
    word = re.fullmatch(r"([^\W\d]+)[ _]?\d+", first)
    if month_number(first) != first or (word and (is_time_name(word[1]) or word[1].upper() in "DWMQ")):
        table = table.take(np.arange(len(table)))
        cells = (cell.removeprefix(word[1]).lstrip(" _") if word else cell for cell in table.cells(column))
        table.grid[:, column] = list(map(month_number, cells))
    try:
        times = parse_numbers(table, column, decimal)
    except NotNumbersError as error:
        raise bad_time(
            table,
            error.row,
            column,
            f"is neither a number nor a date. Correct it, give {option('date_format')} or "
            f"{option('decimal')}, name another column with {option('time')}, or give "
            f"{option('time', False)} to take the rows as they come.",
        ) from None
    if np.isnan(times).any():
        raise bad_time(table, np.isnan(times).argmax(), column, "gives no time.")
    return times


def _require_no_date_in_digits(table: Table, column: int) -> None:
    """As plain numbers, 991231 and 000101 would be far apart and in the wrong order."""
    cells = table.sample(column)
    width = max(map(len, cells))
    width += width % 2
    if not all(cell.isdecimal() and len(cell) >= width - 1 for cell in cells):
        return
    padded = np.array([cell.zfill(width) for cell in cells], object)
    if fitting := [
        form for form in _DIGIT_FORMATS.get(width, ()) if not np.isnat(convert(padded, form)).any()
    ]:
        raise DataError(
            f"{table.where(0, column)} looks like a date without separators. Give {option('date_format')}: "
            f"{' or '.join(map(repr, fitting))}."
        )
