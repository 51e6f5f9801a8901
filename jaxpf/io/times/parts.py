"""A time that is spread over several columns: a day or a longer period, and perhaps a time of day."""

import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError
from jaxpf.io.names import is_clock_name, may_be_part, mentions, mentions_time, part_of
from jaxpf.io.spellings import TIME_OF_DAY, month_number, normalise
from jaxpf.io.tables.table import Table
from jaxpf.io.times import evidence
from jaxpf.io.times.calendars import month_dates, period_dates
from jaxpf.io.times.conversion import recent_years
from jaxpf.io.times.dates import bad_time

_COMBINATIONS = (
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "day of the year"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "day"),
)
_CLOCK_PARTS = {"hour": 24, "minute": 59, "second": 59}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# As in Q1, M01 and W05.
_LETTERS = {"quarter": "q|qtr ?|t", "month": "m", "week": "w|wk ?|week ?|kw ?"}
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|([-+])(\d\d):?(\d\d)?)?")


def find_parts(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The columns that are named as a year and its parts, and hold what those do."""
    parts: dict[str, int] = {}
    for column in free:
        name = table.names[column]
        part = part_of(name) or next(
            (each for each in ("year", "month", "day") if may_be_part(name, each)), None
        )
        part = _lettered_part(table, column) if part is None and mentions_time(name) else part
        if part and _holds(table, column, part):
            parts.setdefault(part, column)
    if "year" not in parts:
        return []
    years = table.head().cells(parts["year"])
    for combination in _COMBINATIONS:
        if not set(combination) <= set(parts):
            continue
        is_day_alone = len(combination) == 2 and "day" in combination[1]
        # One day in each year is something that was measured, such as the day of flowering.
        if is_day_alone and (parts[combination[1]] not in spare or len(set(years)) == len(years) > 2):
            continue
        columns = [parts[part] for part in combination]
        return with_time_of_day(table, columns, spare) if "day" in combination[-1] else columns
    return []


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
    if not (is_clock_name(name) and evidence.are_whole_numbers(table, column, 240_000)):
        return False
    if evidence.are_whole_numbers(table, column, 24) and part_of(name) == "hour":
        return False
    cells = table.head().cells(column)
    if not all(re.fullmatch(r"\d\d?|[012]?\d(?:[0-5]\d){1,2}", cell) for cell in cells):
        return False
    return do_days_repeat or (len(set(map(len, cells))) == 1 and any(cell[0] == "0" for cell in cells))


def split_parts(table: Table, columns: list[int], weeks: str | None) -> tuple[dict[str, int], list[int]]:
    """The columns of the day by their parts, a whole date being "date"; and those of the time of day."""
    whole = [c for c in columns if table.is_dated(c) or evidence.is_compact_date(table, c)]
    whole = [column for column in whole if not evidence.is_dotted_clock(table, column)]
    if len(whole) == 1:
        return {"date": whole[0]}, [column for column in columns if column != whole[0]]
    parts: dict[str, int] = {}
    rest = []
    for column in columns:
        part = part_of(table.names[column]) or _lettered_part(table, column)
        if part is None or part in parts or part == "hour":
            rest.append(column)
        else:
            parts[part] = column
    # Names that say nothing are taken in order, from the largest part down.
    for column in list(rest):
        if part := _next_part(table, column, parts, len(rest), weeks):
            parts[part] = column
            rest.remove(column)
    is_day = any("day" in part for part in parts)
    if not any(set(parts) == set(combination) for combination in _COMBINATIONS) or (rest and not is_day):
        raise DataError(
            "Several `time` columns must be a date and its time of day, or a year and its quarter, month, "
            f"week or day, unlike {[table.key(c) for c in columns]}. Without a year, give time=False."
        )
    return parts, rest


def days_from(table: Table, parts: dict[str, int], weeks: str | None) -> np.ndarray:
    """The dates of a year and its parts."""
    numbers = {part: _whole_numbers(table, column, part) for part, column in parts.items()}
    years = numbers.pop("year")
    if years.max() < 100:
        table.note("Years of two digits were put in the last hundred years.")
        years = recent_years(years)
    elif (is_wrong := (years < 1000) | (years > 9999)).any():
        raise bad_time(table, is_wrong.argmax(), parts["year"], "is not a year.")
    if len(numbers) == 2:
        return month_dates(table, parts["day"], years, numbers["month"], numbers["day"])
    ((part, counts),) = numbers.items()
    if part == "day":
        table.note(f"Without a month, {table.names[parts[part]]!r} was read as the day of the year.")
    return period_dates(
        table, parts[part], "day of the year" if part == "day" else part, years, counts, weeks
    )


def time_of_day(table: Table, columns: list[int]) -> np.ndarray:
    """The time since midnight, from a clock's reading or from hours, minutes and seconds."""
    if len(columns) > len(_CLOCK_PARTS):
        raise DataError(f"`time` names too many columns: a day has only the parts {list(_CLOCK_PARTS)}.")
    first = columns[0]
    if len(columns) == 1 and (evidence.is_clock(table, first) or evidence.is_dotted_clock(table, first)):
        rows, cells = pd.factorize(table.grid[:, first])
        seconds = np.array([_clock_seconds(cell) for cell in cells])[rows]
    elif (
        len(columns) == 1
        and (width := max(map(len, table.sample(first)))) > 2
        and table.sample(first)[0].isdecimal()
    ):
        # As 930 and 93000 stand for 9:30.
        digits = _whole_numbers(table, first, "time of day") * (100 if width <= 4 else 1)
        hours, minutes = np.divmod(digits // 100, 100)
        is_valid = (minutes < 60) & (digits % 100 < 60) & (digits <= 240_000)
        seconds = np.where(is_valid, 3600 * hours + 60 * minutes + digits % 100, np.nan)
    else:
        seconds = np.zeros(len(table))
        for column, (part, largest) in zip(columns, _CLOCK_PARTS.items(), strict=False):
            numbers = _whole_numbers(table, column, part)
            if numbers.max() > largest:
                raise _not_a_part(table, (numbers > largest).argmax(), column, part)
            seconds += _SECONDS[part] * numbers
    if np.isnan(seconds).any():
        raise _not_a_part(table, np.isnan(seconds).argmax(), columns[0], "time of day")
    return np.round(seconds * 1e6).astype("timedelta64[us]")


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


def _number_in(cell: str, part: str) -> float:
    text = month_number(cell.strip()) if part == "month" else cell.strip()
    found = re.fullmatch(rf"(?:{_LETTERS.get(part, '')})?(\d{{1,6}})(?:\.0*)?", text, re.IGNORECASE)
    return float(found[1]) if found else np.nan


def _whole_numbers(table: Table, column: int, part: str) -> np.ndarray:
    rows, cells = pd.factorize(table.grid[:, column])
    numbers = np.array([_number_in(cell, part) for cell in cells])[rows]
    if np.isnan(numbers).any():
        raise _not_a_part(table, np.isnan(numbers).argmax(), column, part)
    return numbers.astype(np.int64)


def _not_a_part(table: Table, row: np.integer, column: int, part: str) -> DataError:
    return bad_time(table, row, column, f"is no {part}. Correct it, or name the time's columns with `time`.")


def _holds(table: Table, column: int, part: str) -> bool:
    largest = {"year": 9999, "day": 366}.get(part) or evidence.CYCLES[part]
    return table.is_mostly(column, lambda cell: _number_in(cell, part) <= largest)


def _lettered_part(table: Table, column: int) -> str | None:
    """That which the cells themselves name, as Jan and Q1 do."""
    if not table.is_mostly(column, lambda cell: cell[:1].isalpha()):
        return None
    return next((part for part in _LETTERS if _holds(table, column, part)), None)


def _next_part(table: Table, column: int, parts: dict[str, int], left: int, weeks: str | None) -> str | None:
    if "year" not in parts:
        return None if part_of(table.names[column]) else "year"
    if len(parts) > 1:
        return "day" if set(parts) == {"year", "month"} and not part_of(table.names[column]) else None
    if weeks:
        return "week"
    if said := [part for part in ("quarter", "month", "week") if mentions(table.names[column], part)]:
        return said[0]
    largest = _whole_numbers(table, column, "part of a year").max()
    if largest > evidence.CYCLES["week"]:
        return "day of the year"
    if largest > evidence.CYCLES["month"]:
        raise DataError(
            f"The column {table.key(column)!r} could be a week or a day. For a week, give `weeks`."
        )
    return "quarter" if largest == evidence.CYCLES["quarter"] < len(table) and left == 1 else "month"
