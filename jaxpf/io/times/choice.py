"""Which of a table's columns tell the time.

A column is the time if the caller names it, or if its name and its values both say so. Dates that are written
out need no name. Where only the name or only the values say so, the caller is asked.
"""

import itertools
import re

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.columns import Roles
from jaxpf.io.names import is_also_a_quantity, is_time_name, is_time_with_unit, mentions, mentions_time
from jaxpf.io.options import Options
from jaxpf.io.spellings import is_date
from jaxpf.io.tables.table import Table
from jaxpf.io.times import evidence
from jaxpf.io.times.clocks import with_time_of_day
from jaxpf.io.times.parts import find_parts
from jaxpf.io.times.periods import is_span

_FEWEST_UNEVEN_STEPS = 10
_LIKE_A_DATE = re.compile(
    r"^\d\d?\W.*\W(?:19|20)\d\d$|^[^\W\d]+\.?[- /](?:19|20)\d\d$|^(?:19|20)\d\d\D{1,3}\d|"
    r"^\d\d?[- ](?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
    re.IGNORECASE,
)


def choose_time(table: Table, options: Options, roles: Roles) -> list[int]:
    """The time's column, or those of its parts; none if rows are steps."""
    if options.time is False:
        return []
    if options.time is not None:
        named = [options.time] if isinstance(options.time, str | int) else options.time
        return [table.find(name) for name in named]
    free = roles.others(table, [])
    if len(table.names) == 1:
        return []
    numeric = [column for column in free if table.is_numeric(column)]
    # The one column of numbers is needed for the observations, whatever it is called.
    spare = [column for column in free if roles.observed is not None or numeric != [column]]
    if found := _find_time(table, free, spare):
        return found
    if suspects := [table.key(column) for column in spare if _looks_like_time(table, column)]:
        raise DataError(
            f"The column {suspects[0]!r} might be the time. Name it with {option('time')} if it is, or give "
            f"{option('time', False)} to take the rows as they come."
        )
    return []


def _find_time(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The time that the names and the values agree on. ``spare`` are not needed for the observations."""
    dated = [column for column in free if table.is_dated(column)]
    dated = [column for column in dated if not evidence.is_dotted_clock(table, column)] or dated
    # A season, or the one date of a report, gives way to a finer time.
    varying = [column for column in dated if len(table) == 1 or _varies(table, column)]
    if fine := [column for column in varying if not is_span(table, column)]:
        return with_time_of_day(table, [_only(table, fine)], spare)
    if len(dated) == 1 and len(timed := with_time_of_day(table, dated, spare)) > 1:
        return timed
    if found := find_parts(table, free, spare):
        return found
    head = table.head()
    spans = [column for column in dated if len(set(head.cells(column))) == len(head)]
    undated = [column for column in free if column not in dated]
    if not (found := spans or _numbered_times(table, undated, spare) or dated):
        return []
    column = _only(table, found)
    return with_time_of_day(table, found, spare) if evidence.is_compact_date(table, column) else found


def _numbered_times(table: Table, free: list[int], spare: list[int]) -> list[int]:
    """The columns of numbers with the best claim to be the time."""
    named = [column for column in free if _is_named_time(table, column)]
    named = [column for column in named if not is_also_a_quantity(table.names[column])] or named
    hinted = [column for column in free if column in spare and _is_hinted_time(table, column)]
    days = [column for column in named if evidence.is_compact_date(table, column)]
    running = [column for column in named if evidence.runs_one_way(evidence.first_numbers(table, column))]
    coded = [column for column in hinted if evidence.is_calendar_code(table, column)]
    return days or running or coded or named or hinted


def _only(table: Table, found: list[int]) -> int:
    if len(found) > 1:
        raise DataError(
            f"The time could be any of {[table.key(column) for column in found]}. Name it with "
            f"{option('time')}, or give {option('time', False)} to take the rows as they come."
        )
    return found[0]


def _varies(table: Table, column: int) -> bool:
    return len({*table.sample(column), table.grid[-1, column].strip()}) > 1


def _is_named_time(table: Table, column: int) -> bool:
    """Whether its values then run in order is asked once all have been read."""
    name = table.names[column]
    if not is_time_name(name):
        return False
    if is_also_a_quantity(name):
        return _counts_or_restarts(table, column)
    # Fractions that fall unevenly, after a column of row numbers, may well be a measurement.
    numbers = evidence.first_numbers(table, column)
    is_falling = evidence.direction(numbers) < 0 and (numbers % 1).any() and not evidence.is_even(numbers)
    first = evidence.first_numbers(table, 0)
    return not (is_falling and column > 0 and len(first) > 2 and (np.diff(first) == 1).all())


def _is_hinted_time(table: Table, column: int) -> bool:
    name = table.names[column]
    if is_time_name(name):
        return False
    if mentions(name, "date") and evidence.is_compact_date(table, column):
        return True
    if mentions_time(name):
        return _counts_or_restarts(table, column)
    is_unnamed = column == 0 and not (name and table.header_lines)
    return is_unnamed and evidence.is_calendar_code(table, column)


def _counts_or_restarts(table: Table, column: int) -> bool:
    """Several series in one file repeat their times, and the number of a week starts again."""
    if evidence.counts_like_time(table, column):
        return True
    numbers = evidence.first_numbers(table, column)
    distinct = np.unique(numbers)
    if len(distinct) < 2:
        return False
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    if len(steps) > 2 and np.isclose(steps, np.median(steps)).mean() > 0.7:
        return True
    if len(steps) >= _FEWEST_UNEVEN_STEPS and abs(np.sign(steps).mean()) > 0.7:
        return True
    if 2 * len(distinct) > len(numbers):
        return False
    if evidence.direction(numbers):
        return evidence.is_even(distinct) or not any(map(table.is_numeric, range(column)))
    return len(distinct) > 2 and bool((numbers[len(distinct) :] == numbers[: -len(distinct)]).all())


def _looks_like_time(table: Table, column: int) -> bool:
    name = table.names[column]
    if is_time_name(name) or (evidence.is_compact_date(table, column) and _varies(table, column)):
        return True
    cells = table.head().cells(column)
    if evidence.is_clock(table, column):
        later = sum(cell.zfill(8) > earlier.zfill(8) for earlier, cell in itertools.pairwise(cells))
        return len(cells) > 2 and not 0.2 < later / (len(cells) - 1) < 0.8
    numbers = evidence.rough_numbers(table.sample(column))
    if not len(numbers):
        # Dates in a spelling that is not known here.
        pattern = re.compile(r"\d") if mentions(name, "date") else _LIKE_A_DATE
        has_dates = column == 0 and 4 * sum(map(is_date, cells)) >= len(cells)
        return len(set(cells)) > 1 and (has_dates or table.is_mostly(column, pattern.search))
    if is_time_with_unit(name) and not any(map(table.is_numeric, range(column))):
        return True
    if len(numbers) < 3 or not evidence.direction(numbers) or not np.ptp(numbers):
        return False
    # Row numbers that count down are the sign of a file that is newest first.
    counts_down = column == 0 and len(numbers) > 3 and evidence.is_even(numbers) and numbers[0] > numbers[1]
    return mentions_time(name) or counts_down or evidence.is_calendar_code(table, column)
