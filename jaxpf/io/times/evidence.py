"""What a column's values say about whether it is a time. Only a sample of them is looked at."""

import re

import numpy as np
import pandas as pd

from jaxpf.io.names import is_also_a_quantity, is_clock_name, is_time_name, is_time_with_unit, mentions
from jaxpf.io.spellings import COMPACT_DATE, TIME_OF_DAY, YEAR, normalise
from jaxpf.io.tables.table import Table

YEAR_AND_NUMBER = re.compile(r"(?:1[5-9]|20)\d\d(?:0[1-9]|[1-4]\d|5[0-3])")
# The numbers after which each part of a time starts again.
LASTS = {
    "quarter": (4,),
    "month": (12,),
    "week": (52, 53),
    "day of the year": (365, 366),
    "day": (28, 29, 30, 31),
    "hour": (23, 24),
}
CYCLES = {part: max(lasts) for part, lasts in LASTS.items()}
# Between years, months or weeks; and from 201912 or 201952 to 202001.
_CALENDAR_GAPS = (1, 2, 3, 4, 5, 10, 100, 89, 49)


def rough_numbers(cells: list[str]) -> np.ndarray:
    """The cells that are numbers, or none if most are not. A comma is taken for a decimal mark."""
    numbers = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce").astype(float)
    numbers = numbers[np.isfinite(numbers)]
    return numbers if 2 * len(numbers) > len(cells) else numbers[:0]


def first_numbers(table: Table, column: int) -> np.ndarray:
    """Those of the first rows, which show the gaps as a sample from all over does not."""
    return rough_numbers(table.head().cells(column))


def direction(times: np.ndarray) -> int:
    """1 if they never fall, -1 if they never rise, and 0 if they do both."""
    if (times[1:] >= times[:-1]).all():
        return 1
    return -int((times[1:] <= times[:-1]).all())


def runs_one_way(times: np.ndarray) -> bool:
    """Whether there are times, and each is beyond the last."""
    return len(times) > 0 and direction(times) != 0 and bool((times[1:] != times[:-1]).all())


def is_even(times: np.ndarray) -> bool:
    """Whether there are several gaps, all alike but for rounding."""
    gaps = np.diff(times).astype(float)
    return len(gaps) > 1 and gaps[0] != 0 and bool((np.abs(gaps / gaps[0] - 1) < 0.02).all())


def is_clock(table: Table, column: int) -> bool:
    """Whether a column holds times of day."""
    return table.is_mostly(column, lambda cell: ":" in cell and TIME_OF_DAY.fullmatch(normalise(cell)))


def is_dotted_clock(table: Table, column: int) -> bool:
    """Such as 22.00.00 or 22h00, which is a time of day only under that name and beside a date."""
    pattern = re.compile(r"[012]?\d(?:h[0-5]\d|\.[0-5]\d\.[0-5]\d)")
    return is_clock_name(table.names[column]) and table.is_mostly(column, pattern.fullmatch)


def is_compact_date(table: Table, column: int) -> bool:
    """Such as 20200104."""
    return table.is_mostly(column, COMPACT_DATE.fullmatch)


def is_calendar_code(table: Table, column: int) -> bool:
    """Whether numbers are compact dates, months or weeks, or years, and lie as close together as times do."""
    if is_compact_date(table, column):
        return True
    is_years = all(map(YEAR.fullmatch, table.sample(column)))
    if not (is_years or all(map(YEAR_AND_NUMBER.fullmatch, table.sample(column)))):
        return False
    numbers = first_numbers(table, column)
    # Measurements that lie among the years are close together too, once they are sorted.
    gaps = np.abs(np.diff(numbers if is_years else np.sort(numbers)))
    gaps = gaps[gaps > 0]
    if len(numbers) < 2 + is_years or not len(gaps):
        return False
    return 2 * (gaps == gaps.min()).sum() >= len(gaps) and gaps.min() in _CALENDAR_GAPS


def are_whole_numbers(table: Table, column: int, largest: int) -> bool:
    """Whether a column could be a part of a time, such as its hour."""
    return table.is_mostly(
        column, lambda cell: re.fullmatch(r"\d{1,6}(?:\.0+)?", cell) and float(cell) <= largest
    )


def counts_like_time(table: Table, column: int) -> bool:
    """For a name that might be a quantity's: evenly spaced, or the first column, in order."""
    numbers = first_numbers(table, column)
    if not runs_one_way(rough_numbers(table.sample(column))) or not runs_one_way(numbers):
        return False
    if is_even(numbers) or is_calendar_code(table, column):
        return True
    name = table.names[column]
    if is_time_with_unit(name) or (len(numbers) > 2 and numbers.min() == 0):
        return True
    if any(map(table.is_numeric, range(column))):
        return False
    if len(numbers) < 3:
        # So few rows run one way by chance.
        is_code = table.is_mostly(column, YEAR.fullmatch) or table.is_mostly(
            column, YEAR_AND_NUMBER.fullmatch
        )
        return is_code or mentions(name, "date") or (is_time_name(name) and direction(numbers) > 0)
    if not is_also_a_quantity(name):
        return True
    gaps = np.diff(numbers)
    return bool(gaps.min() > 0 and 2 * np.isclose(gaps, gaps.min()).sum() >= len(gaps))


def is_spare_time(table: Table, column: int) -> bool:
    """Whether a column tells the time again, as the year beside a date does, and so is no observation."""
    name = table.names[column]
    if not is_time_name(name):
        return False
    if is_also_a_quantity(name):
        return name in ("MM", "KW") or counts_like_time(table, column)
    numbers = rough_numbers(table.present(column))
    return not (numbers % 1).any() or direction(numbers) != 0
