"""Choosing the columns of a table that tell the time.

A column is the time if the caller names it, or if its name and its values both say so. Dates that are written
out need no name. Where only the name or only the values say so, the caller is asked.
"""

import itertools
import re

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io import names, times
from jaxpf.io.cells import is_date, is_year
from jaxpf.io.dates import COMPACT, is_span
from jaxpf.io.names import is_also_a_quantity, is_time_name, is_time_with_unit, mentions, mentions_time
from jaxpf.io.numbers import rough_numbers
from jaxpf.io.options import or_as_they_come
from jaxpf.io.order import direction, is_even, runs_one_way
from jaxpf.io.table import Table

_MIN_UNEVEN_STEPS = 10
# Between years, months or weeks; and from 201912 or 201952 to 202001.
_CALENDAR_GAPS = (1, 2, 3, 4, 5, 10, 100, 89, 49)
_LIKE_A_DATE = r"(?i)^\d\d?\W.*\W(?:19|20)\d\d$|^[^\W\d]+\.?[- /](?:19|20)\d\d$|^(?:19|20)\d\d\D{1,3}\d|"
_LIKE_A_DATE += r"^\d\d?[- ](?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"


def choose_time(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The time's column or columns among ``free``; none if rows are steps.

    Those in ``spare`` are not needed for the observations.
    """
    dated = [column for column in free if table.is_dated(column)]
    dated = [column for column in dated if not table.is_clock(column)] or dated
    # A season, or the one date of a report, gives way to a finer time.
    if fine := [c for c in dated if (len(table) == 1 or _varies(table, c)) and not is_span(table, c)]:
        return _with_time_of_day(table, _only(table, fine), spare)
    if len(dated) == 1 and len(timed := _with_time_of_day(table, dated, spare)) > 1:
        return timed
    if found := _year_and_parts(table, free, spare):
        return found
    spans = [column for column in dated if len(set(table.head(column))) == len(table.head(column))]
    if found := _only(table, spans or _numbered_times(table, sorted({*free} - {*dated}), spare) or dated):
        return _with_time_of_day(table, found, spare) if table.is_compact_date(found[0]) else found
    if suspects := table.keys(column for column in spare if _looks_like_time(table, column)):
        remedy = f"Name it with {option('time')} if it is, {or_as_they_come()}"
        raise DataError(f"The column {suspects[0]!r} might be the time. {remedy}")
    return []


def is_spare_time(table: Table, column: int) -> bool:
    """Whether a column tells the time again, as the year beside a date does, and so is no observation."""
    if not is_time_name(name := table.names[column]):
        return False
    if is_also_a_quantity(name):
        return name in ("MM", "KW") or _counts_like_time(table, column)
    numbers = rough_numbers(table.present(column))
    return not (numbers % 1).any() or direction(numbers) != 0


def _only(table: Table, found: list[int]) -> list[int]:
    if len(found) > 1:
        remedy = f"Name it with {option('time')}, {or_as_they_come()}"
        raise DataError(f"The time could be any of {table.keys(found)}. {remedy}")
    return found


def _varies(table: Table, column: int) -> bool:
    return len({*table.sample(column), table.grid[-1, column].strip()}) > 1


def _year_and_parts(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The columns that are named as a year and its parts, and hold what those do."""
    parts: dict[str, int] = {}
    for column in free:
        name = table.names[column]
        short = (part for part in ("year", "month", "day") if names.may_be_part(name, part))
        part = names.part_of(name) or next(short, None)
        part = times.lettered_part(table, column) if part is None and mentions_time(name) else part
        if part and times.holds_part(table, column, part):
            parts.setdefault(part, column)
    for known in (known for known in times.PARTS_OF_A_YEAR if {"year", *known} <= set(parts)):
        columns, years = [parts[part] for part in ("year", *known)], table.head(parts["year"])
        # One day in each year is something that was measured, such as the day of flowering.
        if "day" not in known[0] or (columns[1] in spare and not len(set(years)) == len(years) > 2):
            return _with_time_of_day(table, columns, spare) if "day" in known[-1] else columns
    return []


def _with_time_of_day(table: Table, columns: list[int], spare: list[int]) -> list[int]:
    """The columns of a day, and then any that tell the time within it."""
    others = [column for column in spare if column not in columns]
    days = list(zip(*map(table.head, columns), strict=True))
    if any(re.search(r"\d:(?!00)|[1-9]\d?:|^\d{10}", cell) for day in days for cell in day):
        return columns
    do_days_repeat = len(set(days)) < len(days)
    for column in others:
        if _is_whole_clock(table, column, column == columns[-1] + 1, do_days_repeat):
            return [*columns, column]
    found = list(columns)
    for part, largest in times.PARTS_OF_A_DAY.items():
        fitting = [column for column in others if names.part_of(table.names[column]) == part]
        # A short name, such as HR or min, must come next in line.
        if (column := found[-1] + 1) in others and (do_days_repeat or len(found) > 1):
            fitting += [column] * names.may_be_part(table.names[column], part)
        if not (fitting := [column for column in fitting if times.holds_part(table, column, part, largest)]):
            break
        found.append(fitting[0])
    return found


def _is_whole_clock(table: Table, column: int, is_next: bool, do_days_repeat: bool) -> bool:
    """Whether one column holds the day's time, and not its sunrise or some duration."""
    name, cells = table.names[column] if table.header_lines else "", table.head(column)
    if table.is_clock(column):
        follows_day = is_next and (do_days_repeat or not name or mentions_time(name))
        is_called_so = names.is_clock_name(name) or follows_day
        return is_called_so and (do_days_repeat or not np.isnat(times.clock_times(cells)).any())
    if (is_hour := names.part_of(name) == "hour") and times.has_fractional_hours(table, column):
        return do_days_repeat
    if not names.is_clock_name(name) or (is_hour and times.holds_part(table, column, "hour")):
        return False
    are_packed = all(re.fullmatch(r"\d\d?|[012]?\d(?:[0-5]\d){1,2}", cell) for cell in cells)
    are_padded = len(set(map(len, cells))) == 1 and any(cell.startswith("0") for cell in cells)
    return are_packed and times.holds_part(table, column, "clock", 240_000) and (do_days_repeat or are_padded)


def _numbered_times(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The columns of numbers with the best claim to be the time."""
    named = [column for column in free if _is_named_time(table, column)]
    named = [column for column in named if not is_also_a_quantity(table.names[column])] or named
    hinted = [column for column in sorted({*free} & {*spare}) if _is_hinted_time(table, column)]
    running = [column for column in named if runs_one_way(rough_numbers(table.head(column)))]
    coded = [column for column in hinted if _is_calendar_code(table, column)]
    return list(filter(table.is_compact_date, named)) or running or coded or named or hinted


def _is_named_time(table: Table, column: int) -> bool:
    """Whether a column is named as the time, and may be it. Its order is asked once all has been read."""
    if not is_time_name(name := table.names[column]):
        return False
    if is_also_a_quantity(name):
        return _counts_or_restarts(table, column)
    # Fractions that fall unevenly, after a column of row numbers, may well be a measurement.
    numbers, first = rough_numbers(table.head(column)), rough_numbers(table.head(0))
    is_falling = direction(numbers) < 0 and (numbers % 1).any() and not is_even(numbers)
    return not (is_falling and column > 0 and len(first) > 2 and (np.diff(first) == 1).all())


def _is_hinted_time(table: Table, column: int) -> bool:
    if is_time_name(name := table.names[column]):
        return False
    if mentions(name, "date") and table.is_compact_date(column):
        return True
    if mentions_time(name):
        return _counts_or_restarts(table, column)
    return column == 0 and not (name and table.header_lines) and _is_calendar_code(table, column)


def _is_calendar_code(table: Table, column: int) -> bool:
    """Whether numbers are compact dates, months or weeks, or years, and lie as close together as times do."""
    are_years = all(map(is_year, table.sample(column)))
    if not (are_years or all(map(COMPACT.fullmatch, table.sample(column)))):
        return table.is_compact_date(column)
    numbers = rough_numbers(table.head(column))
    # Measurements that lie among the years are close together too, once they are sorted.
    gaps = np.abs(np.diff(numbers if are_years else np.sort(numbers)))
    if len(numbers) < 2 + are_years or not len(gaps := gaps[gaps > 0]):
        return False
    return 2 * (gaps == gaps.min()).sum() >= len(gaps) and gaps.min() in _CALENDAR_GAPS


def _counts_like_time(table: Table, column: int) -> bool:
    """For a name that might be a quantity's: evenly spaced, or the first column of numbers, in order."""
    name, numbers = table.names[column], rough_numbers(table.head(column))
    if not (runs_one_way(rough_numbers(table.sample(column))) and runs_one_way(numbers)):
        return False
    starts_at_zero = len(numbers) > 2 and numbers.min() == 0
    if is_even(numbers) or starts_at_zero or is_time_with_unit(name) or _is_calendar_code(table, column):
        return True
    if any(map(table.is_numeric, range(column))):
        return False
    if len(numbers) < 3:
        # So few rows run one way by chance.
        is_code = table.is_mostly(column, is_year) or table.is_mostly(column, COMPACT.fullmatch)
        return is_code or mentions(name, "date") or (is_time_name(name) and direction(numbers) > 0)
    gaps = np.diff(numbers)
    return not is_also_a_quantity(name) or bool(gaps.min() > 0 and np.isclose(gaps, gaps.min()).mean() >= 0.5)


def _counts_or_restarts(table: Table, column: int) -> bool:
    """Several series in one file repeat their times, and the number of a week starts again."""
    if _counts_like_time(table, column):
        return True
    numbers = rough_numbers(table.head(column))
    distinct, steps = np.unique(numbers), np.diff(numbers)[np.diff(numbers) != 0]
    is_regular = len(steps) > 2 and np.isclose(steps, np.median(steps)).mean() > 0.7
    if is_regular or (len(steps) >= _MIN_UNEVEN_STEPS and abs(np.sign(steps).mean()) > 0.7):
        return True
    if not 2 <= len(distinct) <= len(numbers) / 2:
        return False
    if direction(numbers):
        return is_even(distinct) or not any(map(table.is_numeric, range(column)))
    return len(distinct) > 2 and bool((numbers[len(distinct) :] == numbers[: -len(distinct)]).all())


def _looks_like_time(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.head(column)
    if is_time_name(name) or (table.is_compact_date(column) and _varies(table, column)):
        return True
    if table.is_clock(column):
        later = sum(cell.zfill(8) > earlier.zfill(8) for earlier, cell in itertools.pairwise(cells))
        return len(cells) > 2 and not 0.2 < later / (len(cells) - 1) < 0.8
    if not len(numbers := rough_numbers(table.sample(column))):
        # Dates in a spelling that is not known here.
        pattern = re.compile(r"\d" if mentions(name, "date") else _LIKE_A_DATE)
        has_dates = column == 0 and 4 * sum(map(is_date, cells)) >= len(cells)
        return len(set(cells)) > 1 and (has_dates or table.is_mostly(column, pattern.search))
    if is_time_with_unit(name) and not any(map(table.is_numeric, range(column))):
        return True
    if len(numbers) < 3 or not direction(numbers) or not np.ptp(numbers):
        return False
    # Row numbers that count down are the sign of a file that is newest first.
    counts_down = column == 0 and len(numbers) > 3 and is_even(numbers) and numbers[0] > numbers[1]
    return mentions_time(name) or counts_down or _is_calendar_code(table, column)
