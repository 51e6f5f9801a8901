"""A time that is spread over several columns, as a year and its parts are."""

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.names import may_be_part, mentions, mentions_time, part_of
from jaxpf.io.tables.table import Table
from jaxpf.io.times import evidence
from jaxpf.io.times.calendars import month_dates, period_dates
from jaxpf.io.times.clocks import with_time_of_day
from jaxpf.io.times.conversion import recent_years
from jaxpf.io.times.counts import LETTERS, number_in, whole_numbers
from jaxpf.io.times.dates import bad_time

_COMBINATIONS = (
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "day of the year"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "day"),
)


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
            f"Several {option('time')} columns must be a date and its time of day, or a year and its "
            f"quarter, month, week or day, unlike {[table.key(c) for c in columns]}. Without a year, give "
            f"{option('time', False)}."
        )
    return parts, rest


def days_from(table: Table, parts: dict[str, int], weeks: str | None) -> np.ndarray:
    """The dates of a year and its parts."""
    numbers = {part: whole_numbers(table, column, part) for part, column in parts.items()}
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


def _holds(table: Table, column: int, part: str) -> bool:
    largest = {"year": 9999, "day": 366}.get(part) or evidence.CYCLES[part]
    return table.is_mostly(column, lambda cell: number_in(cell, part) <= largest)


def _lettered_part(table: Table, column: int) -> str | None:
    """That which the cells themselves name, as Jan and Q1 do."""
    if not table.is_mostly(column, lambda cell: cell[:1].isalpha()):
        return None
    return next((part for part in LETTERS if _holds(table, column, part)), None)


def _next_part(table: Table, column: int, parts: dict[str, int], left: int, weeks: str | None) -> str | None:
    if "year" not in parts:
        return None if part_of(table.names[column]) else "year"
    if len(parts) > 1:
        return "day" if set(parts) == {"year", "month"} and not part_of(table.names[column]) else None
    if weeks:
        return "week"
    if said := [part for part in ("quarter", "month", "week") if mentions(table.names[column], part)]:
        return said[0]
    largest = whole_numbers(table, column, "part of a year").max()
    if largest > evidence.CYCLES["week"]:
        return "day of the year"
    if largest > evidence.CYCLES["month"]:
        raise DataError(
            f"The column {table.key(column)!r} could be a week or a day. For a week, give {option('weeks')}."
        )
    return "quarter" if largest == evidence.CYCLES["quarter"] < len(table) and left == 1 else "month"
