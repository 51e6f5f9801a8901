"""The times that a table's columns tell: one column, or a year and its parts, and then a time of day."""

import contextlib
import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io import dates
from jaxpf.io.cells import MISSING, is_date, month_number, normalise
from jaxpf.io.dates import period_dates, read_periods, require_times
from jaxpf.io.names import is_time_name, is_zone_name, mentions, part_of, week_system
from jaxpf.io.numbers import read_numbers, rough_numbers
from jaxpf.io.options import Options, or_as_they_come
from jaxpf.io.order import LASTS
from jaxpf.io.table import Table

# What makes a date with a year, in order of preference.
PARTS_OF_A_YEAR = (("month", "day"), ("week",), ("day of the year",), ("month",), ("quarter",), ("day",))
# With the largest number of each.
PARTS_OF_A_DAY = {"hour": 24, "minute": 59, "second": 59}
# As in Q1, M01 and W05.
_LETTERS = {"quarter": "q|qtr ?|t", "month": "m", "week": "w|wk ?|week ?|kw ?"}
_CLOCK = r"(\d\d?)[:.h]([0-5]\d)(?:[:.]((?:[0-5]\d|60)(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|([-+])(\d\d):?(\d\d)?)?"
_DIGIT_FORMATS = {6: ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y"), 8: ("%d%m%Y", "%m%d%Y")}
# By the hours ahead of UTC. A name that several zones share has its meaning in North America or Europe.
_NAMES = {0: "Z UTC GMT WET", 1: "BST WEST CET MEZ", 2: "CEST MESZ EET", 3: "EEST", 10: "AEST", 11: "AEDT"}
_NAMES |= {-3: "ADT", -4: "AST EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT", -8: "PST AKDT", -9: "AKST"}
_HOURS = {name: str(hours) for hours, names in _NAMES.items() for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+]?)(\d\d??):?(\d\d)?(?:\.0)?")
_PLAINLY = re.compile(r"(?:UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|(?:Africa|America|Asia|Australia|Europe|US)/.+")


def parse_time(table: Table, columns: list[int], options: Options) -> np.ndarray:
    """Dates, or numbers as they are written."""
    if len(columns) == 1:
        return _from_one(table, columns[0], options)
    if _is_zone(table, zone := columns[-1]):
        times = in_utc(parse_time(table, columns[:-1], options), table.cells(zone))
        require_times(table, zone, ~np.isnat(times), "gives no offset for this time. Write one, as -05:00.")
        table.note("The local times were turned into UTC.")
        return times
    whole = [c for c in columns if (table.is_dated(c) or table.is_compact_date(c)) and not table.is_clock(c)]
    if len(whole) == 1:
        days, clock = _from_one(table, whole[0], options), [c for c in columns if c != whole[0]]
        if days.dtype.kind != "M" or table.is_mostly(whole[0], re.compile(r"\d{4}\D+\d\d?").fullmatch):
            remedy = f"Leave one of the two out of {option('time')}, or add a column of years."
            raise table.error(0, whole[0], f"is no day or year for {table.key(clock[0])!r}. {remedy}")
    else:
        days, clock = _from_parts(table, columns, options)
    return days + _time_of_day(table, clock) if clock else days


def zone_warnings(table: Table, time: list[int], times: np.ndarray, options: Options) -> list[str]:
    """Ask about a column of zones that shows the clock changing; or warn, if the time was named."""
    stated = " ".join([*(table.names[column] for column in time), *table.grid[0, time]])
    # A time with an offset has used it, and times that are whole days apart should stay so.
    is_local = times.dtype.kind == "M" and not re.search(r"(?i)utc|gmt|:\d\d(\.\d+)? ?(z|[-+]\d\d)", stated)
    if not is_local or _is_zone(table, time[-1]) or not (np.diff(times) % np.timedelta64(1, "D")).any():
        return []
    for column in (column for column in range(len(table.names)) if _is_zone(table, column)):
        ahead = np.unique(times - in_utc(times, zones := table.cells(column)))
        if (len({*zones} - MISSING) + ("/" in zones[0]) if np.isnat(ahead[-1]) else len(ahead)) > 1:
            message = f"The zones in {table.key(column)!r} show that the clock changes. To turn local times "
            message += f"into UTC, give {option('time')}: {table.keys([*time, column])}."
            if options.time is None:
                raise DataError(message)
            return [message]
    return []


def _is_zone(table: Table, column: int) -> bool:
    return is_zone_name(table.names[column]) or all(map(is_zone, table.head(column)))


def holds_part(table: Table, column: int, part: str, largest: int = 0) -> bool:
    """Whether a column's cells could count this part of a time."""
    largest = largest or {"year": 9999, "day": 366}.get(part) or LASTS[part][-1]
    return table.is_mostly(column, lambda cell: number_in(cell, part) <= largest)


def lettered_part(table: Table, column: int) -> str | None:
    """The part that the cells themselves name, as Jan and Q1 do."""
    is_lettered = table.is_mostly(column, lambda cell: cell[:1].isalpha())
    return next((part for part in _LETTERS if is_lettered and holds_part(table, column, part)), None)


def has_fractional_hours(table: Table, column: int) -> bool:
    """Whether a column is hours such as 23.5. Those such as 23.30 could be minutes, and are not."""
    hours = rough_numbers(table.head(column))
    return bool((hours % 1).any() and not (4 * hours % 1).any() and 0 <= hours.min() <= hours.max() <= 24)


def clock_times(cells: Iterable[str]) -> np.ndarray:
    """Readings such as 9:30 pm, 22h00 or 24:00 as the time since midnight; in UTC, if they have an offset."""
    return np.array([_since_midnight(normalise(cell)) for cell in cells], "timedelta64[us]")


def _since_midnight(cell: str) -> datetime.timedelta | None:
    if not (found := re.fullmatch(_CLOCK, cell)):
        return None
    hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
    seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
    offset = int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes))
    return datetime.timedelta(seconds=seconds - offset) if seconds <= 86_400 else None


def _from_one(table: Table, column: int, options: Options) -> np.ndarray:
    if (periods := read_periods(table, column, options)) is not None:
        return periods
    if options.date_format:
        times = dates.in_format(table.cells(column), options.date_format)
        require_times(table, column, ~np.isnat(times), f"does not fit {options.date_format!r}.")
        return times
    name, first = table.names[column], table.head(column)[0]
    if table.is_dated(column) or is_date(first) or table.is_compact_date(column):
        return dates.parse_dates(table, column, options.day_first)
    times = _numbers(table, column, options.decimal)
    is_date_name = mentions(name, "date") or name.casefold().startswith(("date", "datu"))
    is_in_range = 15_000 < times.min() <= times.max() < 75_000 and not first.startswith("0")
    if is_in_range and (is_date_name or _are_days_with_clock_times(times)):
        table.note("The dates are numbers, and were read as a spreadsheet's days since 1899-12-30.")
        return np.datetime64("1899-12-30", "us") + np.round(times * 86_400).astype("timedelta64[s]")
    if is_date_name and (fitting := " or ".join(map(repr, _formats_of_digits(table.sample(column))))):
        remedy = f"Give {option('date_format')}: {fitting}."
        raise table.error(0, column, f"looks like a date without separators. {remedy}")
    return times


def _numbers(table: Table, column: int, decimal: str | None) -> np.ndarray:
    """Counts may come with a word, as Week 3 does, and months by name."""
    first = table.head(column)[0]
    word = re.fullmatch(r"([^\W\d]+)[ _]?\d+", first)
    if month_number(first) != first or (word and (is_time_name(word[1]) or word[1].upper() in "DWMQ")):
        table = table.take(np.arange(len(table)))
        cells = (cell.removeprefix(word[1]).lstrip(" _") if word else cell for cell in table.cells(column))
        table.grid[:, column] = list(map(month_number, cells))
    fault = f"is neither a number nor a date. Correct it, give {option('date_format')} or "
    fault += f"{option('decimal')}, name another column with {option('time')}, {or_as_they_come()}"
    times = read_numbers(table, column, decimal, fault=fault + dates.header_advice(table, column))
    require_times(table, column, ~np.isnan(times), "gives no time.")
    return times


def _are_days_with_clock_times(times: np.ndarray) -> bool:
    """Whole minutes give fractions such as 0.83333, which other counts lack. Julian days are larger."""
    is_on_minutes = np.abs(times * 1440 - np.round(times * 1440)).max() < 0.01
    is_recurring = np.abs(times * 10_000 - np.round(times * 10_000)).max() > 0.1
    return bool(is_on_minutes and is_recurring and len(times) > 3 and 30_000 < times[0] < 50_000)


def _formats_of_digits(cells: list[str]) -> list[str]:
    """The formats that make dates of all the cells. As numbers, 991231 would come after 000101."""
    width = 2 * ((max(map(len, cells)) + 1) // 2)
    if not all(cell.isdecimal() and len(cell) >= width - 1 for cell in cells):
        return []
    formats = _DIGIT_FORMATS.get(width, ())
    return [form for form in formats if not np.isnat(dates.in_format(cells, form)).any()]


def _from_parts(table: Table, columns: list[int], options: Options) -> tuple[np.ndarray, list[int]]:
    """The dates of a year and its parts, and the columns that are left for the time of day."""
    weeks = options.weeks or week_system([table.names[column] for column in columns])
    parts: dict[str, int] = {}
    for column in columns:
        if (part := part_of(table.names[column]) or lettered_part(table, column)) and part != "hour":
            parts.setdefault(part, column)
    rest = [column for column in columns if column not in parts.values()]
    # Names that say nothing are taken in order, from the largest part down.
    for column in list(rest):
        if part := _next_part(table, column, parts, len(rest), weeks):
            parts[part] = column
            rest.remove(column)
    is_known = any(set(parts) == {"year", *known} for known in PARTS_OF_A_YEAR)
    if not is_known or (rest and not any("day" in part for part in parts)):
        raise DataError(
            f"Several {option('time')} columns must be a date and its time of day, or a year and its "
            f"quarter, month, week or day, unlike {table.keys(columns)}. Without a year, give "
            f"{option('time', False)}."
        )
    numbers = {part: _whole_numbers(table, column, part) for part, column in parts.items()}
    if (years := numbers.pop("year")).max() < 100:
        table.note(dates.TWO_DIGIT_YEARS)
        years = dates.latest_year() - (dates.latest_year() - years) % 100
    require_times(table, parts["year"], (years >= 1000) & (years <= 9999), "is not a year.")
    if len(numbers) == 2:
        days = dates.assembled(years, numbers["month"], numbers["day"])
        require_times(table, parts["day"], ~np.isnat(days), "does not make a date.")
        return days, rest
    ((part, counts),) = numbers.items()
    if part == "day":
        table.note(f"Without a month, {table.names[parts[part]]!r} was read as the day of the year.")
    return period_dates(table, parts[part], part, years, counts, weeks), rest


def _next_part(table: Table, column: int, parts: dict[str, int], left: int, weeks: str | None) -> str | None:
    name = table.names[column]
    if set(parts) != {"year"}:
        following = "year" if "year" not in parts else "day" if set(parts) == {"year", "month"} else None
        return None if part_of(name) else following
    if said := ["week"] if weeks else [part for part in ("quarter", "month", "week") if mentions(name, part)]:
        return said[0]
    if (largest := _whole_numbers(table, column, "part of a year").max()) > 53:
        return "day of the year"
    if largest > 12:
        remedy = f"For a week, give {option('weeks')}."
        raise DataError(f"The column {table.key(column)!r} could be a week or a day. {remedy}")
    return "quarter" if largest == 4 < len(table) and left == 1 else "month"


def _time_of_day(table: Table, columns: list[int]) -> np.ndarray:
    """The time since midnight, from a clock's reading or from hours, minutes and seconds."""
    first, *others = columns
    if len(columns) > len(PARTS_OF_A_DAY):
        reason = f"a day has only the parts {list(PARTS_OF_A_DAY)}"
        raise DataError(f"{option('time')} names too many columns: {reason}.")
    is_packed = any(len(cell) > 2 and cell.isdecimal() for cell in table.sample(first))
    if not others and has_fractional_hours(table, first):
        times = np.round(3600 * read_numbers(table, first, None)).astype("timedelta64[s]")
    elif not others and (table.is_clock(first) or is_packed):
        rows, cells = table.distinct(first)
        times = clock_times(cells if table.is_clock(first) else _unpacked(cells))[rows]
    else:
        parts = zip(columns, PARTS_OF_A_DAY.items(), (3600, 60, 1), strict=False)
        seconds = [length * _whole_numbers(table, column, *part) for column, part, length in parts]
        return np.sum(seconds, axis=0).astype("timedelta64[s]")
    require_times(table, first, ~np.isnat(times), _is_no("time of day"))
    return times


def _unpacked(cells: np.ndarray) -> list[str]:
    """930 and 93000 stand for 9:30."""
    digits = [cell.partition(".0")[0] for cell in cells]
    width = 4 if max(map(len, digits)) <= 4 else 6
    return [re.sub(r"(\d\d)(?=\d)", r"\1:", cell and cell.zfill(width)) for cell in digits]


def number_in(cell: str, part: str) -> float:
    """The count in a cell such as 5, 5.0, W05 or May; NaN if there is none."""
    text = month_number(cell) if part == "month" else cell
    found = re.fullmatch(rf"(?i)(?:{_LETTERS.get(part, '')})?(\d{{1,6}})(?:\.0*)?", text)
    return float(found[1]) if found else np.nan


def _whole_numbers(table: Table, column: int, part: str, largest: float = np.inf) -> np.ndarray:
    rows, cells = table.distinct(column)
    numbers = np.array([number_in(cell, part) for cell in cells])[rows]
    require_times(table, column, numbers <= largest, _is_no(part))
    return numbers.astype(np.int64)


def _is_no(part: str) -> str:
    return f"is no {part}. Correct it, or name the time's columns with {option('time')}."


def is_zone(text: str) -> bool:
    """Whether text can only be a zone, unlike an offset such as -5."""
    return text in _HOURS or bool(_PLAINLY.fullmatch(text))


def in_utc(local: np.ndarray, zones: list[str]) -> np.ndarray:
    """NaT where a zone is unknown. The rows' order tells the two readings of a repeated hour apart."""

    found = np.full(len(local), np.datetime64("NaT", "us"))
    for name, rows in pd.Series(zones).groupby(np.array(zones, object)).indices.items():
        if offset := _OFFSET.fullmatch(_HOURS.get(name, name)):
            name = f"{offset[1] or '+'}{offset[2]:0>2}:{offset[3] or '00'}"
        # pandas would take a number for a date, and an abbreviation for a place whose clock changes.
        if local.dtype.kind == "M" and (offset or "/" in name):
            with contextlib.suppress(LookupError, ValueError):
                found[rows] = pd.DatetimeIndex(local[rows]).tz_localize(name, "infer").tz_convert(None)
    return found
