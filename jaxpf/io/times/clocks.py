"""A time of day in columns of its own, beside the day."""

import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.names import is_clock_name, may_be_part, mentions_time, part_of
from jaxpf.io.numbers import parse_numbers
from jaxpf.io.spellings import TIME_OF_DAY, normalise
from jaxpf.io.tables.table import Table
from jaxpf.io.times import evidence
from jaxpf.io.times.counts import not_a_part, whole_numbers

_CLOCK_PARTS = {"hour": 24, "minute": 59, "second": 59}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|([-+])(\d\d):?(\d\d)?)?")


def with_time_of_day(table: Table, columns: list[int], spare: list[int]) -> list[int]:
    """The columns of a day, and then any that tell the time within it."""
    others = [column for column in spare if column not in columns]
    days = list(zip(*map(table.head().cells, columns), strict=True))
    if any(re.search(r"\d:(?!00)|[1-9]\d?:|^\d{10}", cell) for day in days for cell in day):
        return columns
    do_days_repeat = len(set(days)) < len(days)
    for column in others:
        if _is_whole_clock(table, column, column == columns[-1] + 1, do_days_repeat):
            return [*columns, column]
    found = list(columns)
    for part, largest in _CLOCK_PARTS.items():
        fitting = [column for column in others if part_of(table.names[column]) == part]
        # A short name, such as HR or min, must come next in line.
        if (column := found[-1] + 1) in others and (do_days_repeat or len(found) > 1):
            fitting += [column] * may_be_part(table.names[column], part)
        if not (fitting := [c for c in fitting if evidence.are_whole_numbers(table, c, largest)]):
            break
        found.append(fitting[0])
    return found


def _is_whole_clock(table: Table, column: int, is_next: bool, do_days_repeat: bool) -> bool:
    """Whether one column holds the day's time, and not its sunrise or some duration."""
    name = table.names[column] if table.header_lines else ""
    if evidence.is_clock(table, column) or evidence.is_dotted_clock(table, column):
        if not do_days_repeat and np.isnan(list(map(_clock_seconds, table.sample(column)))).any():
            return False
        return is_clock_name(name) or (is_next and (do_days_repeat or not name or mentions_time(name)))
    if part_of(name) == "hour" and _has_fractions(table, column):
        return do_days_repeat
    if not (is_clock_name(name) and evidence.are_whole_numbers(table, column, 240_000)):
        return False
    if evidence.are_whole_numbers(table, column, 24) and part_of(name) == "hour":
        return False
    cells = table.head().cells(column)
    if not all(re.fullmatch(r"\d\d?|[012]?\d(?:[0-5]\d){1,2}", cell) for cell in cells):
        return False
    return do_days_repeat or (len(set(map(len, cells))) == 1 and any(cell[0] == "0" for cell in cells))


def time_of_day(table: Table, columns: list[int]) -> np.ndarray:
    """The time since midnight, from a clock's reading or from hours, minutes and seconds."""
    if len(columns) > len(_CLOCK_PARTS):
        raise DataError(
            f"{option('time')} names too many columns: a day has only the parts {list(_CLOCK_PARTS)}."
        )
    first = columns[0]
    if len(columns) == 1 and (evidence.is_clock(table, first) or evidence.is_dotted_clock(table, first)):
        rows, cells = pd.factorize(table.grid[:, first])
        seconds = np.array([_clock_seconds(cell) for cell in cells])[rows]
    elif len(columns) == 1 and _has_fractions(table, first):
        seconds = np.round(3600 * parse_numbers(table, first, None))
    elif len(columns) == 1 and any(len(cell) > 2 and cell.isdecimal() for cell in table.sample(first)):
        seconds = _packed_seconds(table, first)
    else:
        seconds = np.zeros(len(table))
        for column, (part, largest) in zip(columns, _CLOCK_PARTS.items(), strict=False):
            numbers = whole_numbers(table, column, part)
            if numbers.max() > largest:
                raise not_a_part(table, (numbers > largest).argmax(), column, part)
            seconds += _SECONDS[part] * numbers
    if np.isnan(seconds).any():
        raise not_a_part(table, np.isnan(seconds).argmax(), columns[0], "time of day")
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _has_fractions(table: Table, column: int) -> bool:
    """Whether a column is hours such as 23.5. Those such as 23.30 could be minutes, and are not."""
    hours = evidence.first_numbers(table, column)
    return bool((hours % 1).any() and not (4 * hours % 1).any() and 0 <= hours.min() <= hours.max() <= 24)


def _packed_seconds(table: Table, column: int) -> np.ndarray:
    """930 and 93000 stand for 9:30."""
    digits = whole_numbers(table, column, "time of day")
    if digits.max() < 10_000 and max(map(len, table.sample(column))) <= 4:
        digits = 100 * digits
    hours, minutes = np.divmod(digits // 100, 100)
    is_valid = (minutes < 60) & (digits % 100 < 60) & (digits <= 240_000)
    return np.where(is_valid, 3600 * hours + 60 * minutes + digits % 100, np.nan)


def _clock_seconds(cell: str) -> float:
    """In UTC, if there is an offset."""
    text = re.sub(
        r"^(\d\d?)[.h](\d\d)(?:\.(\d\d))?$",
        lambda found: ":".join(found.groups("00")),
        normalise(cell.strip()),
    )
    if not (TIME_OF_DAY.fullmatch(text) and (found := _CLOCK.fullmatch(text.replace(",", ".")))):
        return np.nan
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("0")
    hours = int(hour) % 12 + 12 * (half == "pm") if half != "0" else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(second)
    if int(minute) > 59 or float(second) >= 61 or seconds > 86_400:
        return np.nan
    return seconds - (-1 if sign == "-" else 1) * (3600 * int(zone_hours) + 60 * int(zone_minutes))
