"""A year and a number in one cell: 2020-W05, 2020Q1, 202003, 1901.1 or 2005-06.

Without a letter, 2020-03 could be a month or a week, 2005-06 a month or a span of years, and 1901.1 a month
or a decimal year. The name and the column as a whole decide, or the caller is asked.
"""

import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.names import mentions, week_system
from jaxpf.io.options import Options
from jaxpf.io.spellings import PERIODS, normalise
from jaxpf.io.tables.table import Table
from jaxpf.io.times.calendars import period_dates
from jaxpf.io.times.dates import bad_time
from jaxpf.io.times.evidence import CYCLES, LASTS

_YEAR = r"(?P<year>(?:1[5-9]|20)\d\d)"
_SEPARATED = re.compile(rf"{_YEAR}[-/_ :](?P<number>\d\d?)")
_REVERSED = re.compile(rf"(?P<number>\d\d?)[-/. ]{_YEAR}")
_DECIMAL = re.compile(rf"{_YEAR}[.,](?P<number>\d\d?)0*")
_COMPACT = re.compile(rf"{_YEAR}(?P<number>0[1-9]|[1-4]\d|5[0-3])(?:\.0)?")
_COMPACT_QUARTER = re.compile(rf"{_YEAR}(?P<number>[1-4])")
_ORDINAL = re.compile(r"(?P<year>(?:19|20)\d\d)-?(?P<number>(?!000)[0-2]\d\d|3[0-5]\d|36[0-6])")
_LONGEST_SPAN = 10
_AS_MONTHS = ("%Y.%m", "%Y,%m")


def read_periods(table: Table, column: int, options: Options) -> np.ndarray | None:
    """The periods' first days, or for spans their first years. None if the column is something else."""
    if options.date_format not in (None, *_AS_MONTHS):
        return None
    weeks = options.weeks or week_system([table.names[column]])
    for pattern, part in PERIODS.items():
        if _fits(table, column, pattern):
            fields = _fields(table, column, pattern)
            if part == "span":
                return _spans(table, fields["year"])
            starts = period_dates(table, column, part, fields["year"], fields["number"], weeks or "iso")
            return starts + np.maximum(fields.get("day", 0) - 1, 0).astype("timedelta64[D]")
    for pattern in (_SEPARATED, _REVERSED, _DECIMAL, _COMPACT, _COMPACT_QUARTER, _ORDINAL):
        if not _fits(table, column, pattern):
            continue
        if (found := _unlettered(table, column, pattern)) is None:
            return None
        years, numbers = found
        meant = _part(table, column, pattern, years, numbers, options)
        if meant == "span":
            return _spans(table, years)
        return None if meant is None else period_dates(table, column, meant, years, numbers, weeks)
    return None


def is_span(table: Table, column: int) -> bool:
    """Whether a column looks like seasons or fiscal years."""
    if any(part == "span" and _fits(table, column, pattern) for pattern, part in PERIODS.items()):
        return True
    found = [_SEPARATED.fullmatch(cell) for cell in table.sample(column)]
    return all(each and int(each["number"]) == (int(each["year"]) + 1) % 100 for each in found)


def _fits(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    return table.is_mostly(column, lambda cell: pattern.fullmatch(normalise(cell)))


def _fields(table: Table, column: int, pattern: re.Pattern[str]) -> dict[str, np.ndarray]:
    rows, cells = pd.factorize(table.grid[:, column])
    matches = [pattern.fullmatch(normalise(cell.strip())) for cell in cells]
    if None in matches:
        row = (rows == matches.index(None)).argmax()
        raise bad_time(table, row, column, "is not written like the other times. Correct it.")
    fields = [found.groupdict("0") for found in matches if found]
    return {name: np.array([int(each[name]) for each in fields])[rows] for name in pattern.groupindex}


def _unlettered(table: Table, column: int, pattern: re.Pattern[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """None if a cell shows that the column is plain numbers after all."""
    cells = [cell.strip() for cell in pd.unique(table.grid[:, column])]
    if pattern is not _SEPARATED and any(
        re.fullmatch(r"[\d.,]+", c) and not pattern.fullmatch(c) for c in cells
    ):
        return None
    fields = _fields(table, column, pattern)
    numbers = fields["number"]
    if pattern is _DECIMAL and any(re.search(r"[.,]0[1-9]", cell) for cell in cells):
        # Beside 1901.09, 1901.1 is 1901.10 that has been through a spreadsheet.
        numbers = (
            np.where([bool(re.search(r"[.,]\d\s*$", cell)) for cell in table.grid[:, column]], 10, 1)
            * numbers
        )
    return fields["year"], numbers


def _part(
    table: Table,
    column: int,
    pattern: re.Pattern[str],
    years: np.ndarray,
    numbers: np.ndarray,
    options: Options,
) -> str | None:
    """What the numbers count; None if the cells are plain numbers."""
    name = table.names[column]
    said = next((part for part in ("week", "quarter", "month") if mentions(name, part)), None)
    said = "month" if options.date_format else "week" if options.weeks else said
    turning = _part_that_turns(years, numbers)
    if pattern is _ORDINAL:
        is_said = mentions(name, "date") or mentions(name, "day") or "-" in table.sample(column)[0]
        return "day of the year" if is_said or turning == "day of the year" else None
    if pattern is _COMPACT_QUARTER:
        return "quarter" if "quarter" in (said, turning) else None
    if pattern is _DECIMAL:
        return _decimal_part(table, column, years, numbers, said, turning, options)
    if pattern is not _REVERSED and not options.weeks and _are_spans(table, column, years, numbers, said):
        return "span"
    if said == "week" and (options.weeks or turning != "month"):
        return "week"
    is_padded = any(re.search(r"0\d$|^0", cell) for cell in table.sample(column))
    if turning == "week" or (turning == "quarter" and said != "month" and not is_padded):
        return turning
    if said == "quarter" and numbers.max() <= 4 and not (numbers % 3 == 1).all():
        return "quarter"
    if pattern is not _COMPACT:
        if len(np.unique(numbers[numbers > 12])) > 2 and numbers.max() <= 53:
            return "week"
        if numbers.max() > 12 and said != "month":
            raise DataError(
                f"{table.where(numbers.argmax(), column)} is no month. If it is a week, give "
                f"{option('weeks')}."
            )
        return "month"
    if numbers.max() <= 12 and (said or np.ptp(years)):
        return "month"
    raise DataError(
        f"{table.where(0, column)} could be a month, a week or a day. Give {option('date_format')} as '%Y%m' "
        f"or '%y%m%d', or {option('weeks')}."
    )


def _are_spans(table: Table, column: int, years: np.ndarray, numbers: np.ndarray, said: str | None) -> bool:
    """Whether each number ends a span of one length. As months they would be 13 or more months apart."""
    lengths = (numbers - years) % 100
    if not np.ptp(years):
        # One year alone needs its name or its number to show it.
        is_shown = numbers[0] > 12 or mentions(table.names[column], "year")
        return bool((lengths == 1).all() and said is None and is_shown)
    usual = np.bincount(lengths).argmax()
    fits = lengths == usual
    fewest = 2 if usual == 1 else 3
    if not 1 <= usual <= _LONGEST_SPAN or len(np.unique(years[fits])) < fewest or fits.mean() < 0.75:
        return False
    if not fits.all():
        raise bad_time(table, fits.argmin(), column, "is not a span of years like the others. Correct it.")
    return True


def _decimal_part(
    table: Table,
    column: int,
    years: np.ndarray,
    numbers: np.ndarray,
    said: str | None,
    turning: str | None,
    options: Options,
) -> str | None:
    if options.date_format or options.weeks:
        return said
    if numbers.min() < 1:
        return None
    if turning or (said and numbers.max() <= CYCLES[said] and _is_stepwise(years, numbers)):
        return turning or said
    is_hundredths = any(re.search(r"[.,](?:0[1-9]|1[12])$", cell) for cell in table.sample(column))
    may_be_months = is_hundredths and numbers.max() <= 12 and _is_stepwise(years, numbers)
    if may_be_months and len(table) > 1 and options.decimal is None:
        raise DataError(
            f"{table.where(0, column)} could be a month or a decimal year. Give {option('date_format')} as "
            f"'%Y.%m' for months, or {option('decimal')}."
        )
    return None


def _is_stepwise(years: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether the numbers within a year mostly go up by one."""
    steps = np.diff(np.unique(1000 * years + numbers))
    within = steps[steps < 500]
    return bool(np.median(within) == 1) if len(within) else len(steps) == 0


def _part_that_turns(years: np.ndarray, numbers: np.ndarray) -> str | None:
    """That whose last number is followed by the first of a new year, and is never passed."""
    codes = np.unique(1000 * years + numbers)
    before = codes[:-1][(codes[1:] % 1000 == 1) & (np.diff(codes // 1000) == 1)] % 1000
    for part in ("quarter", "month", "week", "day of the year"):
        lasts = LASTS[part]
        if np.isin(before, lasts).any() and numbers.max() <= lasts[-1]:
            # January and April of each year are not quarters.
            is_whole = part != "quarter" or _is_stepwise(years, numbers)
            return part if is_whole else None
    return None


def _spans(table: Table, years: np.ndarray) -> np.ndarray:
    table.note("The times are spans of years, and each was put at its first year.")
    return years.astype(float)
