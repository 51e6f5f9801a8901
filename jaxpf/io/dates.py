"""Cells as dates, or as the first days of periods such as 2020-W05, 2020Q1, 202003, 1901.1 and 2005-06.

Each order of day, month and year that the cells' shapes allow is tried on the whole column. If two orders
fit and give different dates, the caller is asked.

Without a letter, 2020-03 could be a month or a week, 2005-06 a month or a span of years, and 1901.1 a month
or a decimal year. The name and the column as a whole decide, or the caller is asked.
"""

import datetime
import itertools
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, PERIODS, YEAR, date_formats, normalise, shapes
from jaxpf.io.names import mentions, week_system
from jaxpf.io.numbers import joined
from jaxpf.io.options import Options, or_as_they_come
from jaxpf.io.order import LASTS, direction
from jaxpf.io.table import Table
from jaxpf.series.calendar import DAYS_SINCE_WEEK_START, NO_DATE, assembled, spell, week_starts

TWO_DIGIT_YEARS = "Years of two digits were put in the last hundred years."
_ZONED_MIDNIGHT = re.compile(r"(?m)[t ]00:00(:00)?(\.0+)? ?(z|[-+]\d\d(:?\d\d)?)$")
_SEPARATED = re.compile(rf"(?P<year>{YEAR})[-/_ :](?P<number>\d\d?)")
_REVERSED = re.compile(rf"(?P<number>\d\d?)[-/. ](?P<year>{YEAR})")
_DECIMAL = re.compile(rf"(?P<year>{YEAR})[.,](?P<number>\d\d?)0*")
COMPACT = re.compile(rf"(?P<year>{YEAR})(?P<number>0[1-9]|[1-4]\d|5[0-3])(?:\.0)?")
_COMPACT_QUARTER = re.compile(rf"(?P<year>{YEAR})(?P<number>[1-4])")
_ORDINAL = re.compile(r"(?P<year>(?:19|20)\d\d)-?(?P<number>(?!000)[0-2]\d\d|3[0-5]\d|36[0-6])")
_MAY_BE_NUMBERS = (_REVERSED, _DECIMAL, COMPACT, _COMPACT_QUARTER, _ORDINAL)
_LONGEST_SPAN = 10


def parse_dates(table: Table, column: int, day_first: bool | None) -> np.ndarray:
    """The dates of a column, in whichever one order of day and month fits all of it."""
    first = table.head(column)[0].lower()
    text = normalise(joined(table.cells(column)))
    if len(table) > 1 and _ZONED_MIDNIGHT.search(first) and len(_ZONED_MIDNIGHT.findall(text)) == len(table):
        # Local midnights stand for days, which stay a day apart when the clocks change.
        text = _ZONED_MIDNIGHT.sub("", text)
    if re.fullmatch(r"\d{8}\.0", first):
        # As pandas writes whole numbers in a column that has had gaps.
        text = text.replace(".0", "")
    found, formats = _readings(text, "dmy" if day_first is None else "d" if day_first else "m")
    if any("%y" in form for form in formats):
        table.note(TWO_DIGIT_YEARS)
    has_short_year = any(form.endswith("%y") and "%d" not in form for form in formats)
    neighbours = itertools.pairwise(text.split("\n") if has_short_year else [])
    if any(cell[:3] == later[:3] and cell != later for cell, later in neighbours):
        raise table.error(0, column, f"could be a day or a year of that month. Give {option('date_format')}.")
    furthest = max(found.values(), key=lambda dates: np.append(np.isnat(dates), True).argmax())
    fault = f"does not read as a date like the others. Correct it, or give {option('date_format')}."
    require_times(table, column, ~np.isnat(furthest), fault)
    whole = {order: dates for order, dates in found.items() if not np.isnat(dates).any()}
    if "y" in whole and any(_outdoes(whole[order], whole["y"]) for order in whole if order != "y"):
        del whole["y"]
    dates, *others = whole.values()
    if (other := next((each for each in others if (each != dates).any()), None)) is None:
        return dates
    if "." in text.partition("\n")[0].partition(":")[0] and list(whole) == ["d", "m"]:
        table.note("Dates with points were read as day.month.year.")
        return dates
    row = (other != dates).argmax()
    day_or_month = "`day_first`: true or false"
    answer = option("date_format") if "y" in whole else option("day_first", python=day_or_month)
    raise table.error(row, column, f"could be {spell(dates[row])} or {spell(other[row])}. Give {answer}.")


def require_times(table: Table, column: int, is_right: np.ndarray, fault: str) -> None:
    """Refuse the first cell that should tell a time and does not, with the likely cause."""
    if is_right.all():
        return
    row = is_right.argmin()
    if table.grid[row, column].strip() in MISSING:
        fault = f"gives no time. Correct or delete the row, {or_as_they_come()}"
    raise table.error(row, column, fault + header_advice(table, column))


def header_advice(table: Table, column: int) -> str:
    """What to do if a column's first cells are more of its header."""
    is_row = [bool(re.search(r"\d|#", cell)) for cell in table.head(column)]
    line = table.lines[np.argmax(is_row)] - 1
    advice = f" If the header reaches down to line {line}, give that as {option('header')}."
    return advice if table.header_lines and any(is_row) and not is_row[0] else ""


def latest_year() -> int:
    """The last year that two digits can stand for."""
    return datetime.date.today().year + 1


def in_format(cells: np.ndarray | list[str], form: str) -> np.ndarray:
    """Dates in one format, NaT where they do not fit. Offsets go to UTC, where an hour is always an hour."""
    if "t%" in form or "%z" in form:
        cells, form = [cell.upper() for cell in cells], form.replace("t%", "T%")
    if re.fullmatch("%[dmy](?:%[dmyY])*", form):
        # A spreadsheet drops the zero that such a date starts with.
        width = len(form) + 2 * form.count("Y")
        cells = [cell.zfill(width) if len(cell) == width - 1 else cell for cell in cells]
    try:
        dates = pd.to_datetime(np.asarray(cells, object), format=form, errors="coerce", cache=False, utc=True)
    except (ValueError, re.error) as error:
        raise DataError(f"{form!r} is not a {option('date_format')}: {error}") from None
    if "%y" in form:
        dates = dates.where(~(dates.year > latest_year()), dates - pd.DateOffset(years=100))
    return dates.tz_convert(None).to_numpy().astype(NO_DATE.dtype)


def _readings(text: str, orders: str) -> tuple[dict[str, np.ndarray], list[str]]:
    """Lines of dates under each of these first fields that their shapes allow, and the formats tried."""
    cells = np.array(text.split("\n"), object)
    kinds, distinct = pd.factorize(np.array(shapes(text).split("\n"), object))
    allowed = [date_formats(shape) for shape in distinct]
    found = {}
    for order in [order for order in orders if any(order in formats for formats in allowed)] or [""]:
        found[order] = dates = np.full(len(cells), NO_DATE)
        for kind, formats in enumerate(allowed):
            if form := formats.get(order, formats.get("")):
                dates[kinds == kind] = _of_one_shape(cells[kinds == kind], distinct[kind], form)
        # A day above 12 rules the opposite order out, without reading the column again.
        is_late = dates - dates.astype("datetime64[M]") >= np.timedelta64(12, "D")
        if is_late.any() and not np.isnat(dates).any() and not any("y" in formats for formats in allowed):
            break
    return found, [form for formats in allowed for form in formats.values()]


def _of_one_shape(cells: np.ndarray, shape: str, form: str) -> np.ndarray:
    """Such cells have their digits in the same places. Reading those is far faster than pandas' strptime."""
    codes = re.findall("%(.)", form)
    spans = [found.span() for found in re.finditer("0+", shape)]
    if not (shape.isascii() and set(codes) <= set("YmdHMS") and len(codes) == len(spans)):
        return in_format(cells, form)
    digits = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(cells), -1) - ord("0")
    numbers = (digits[:, start:end] @ 10 ** np.arange(end - start)[::-1] for start, end in spans)
    field = dict(zip(codes, numbers, strict=True))
    hour, minute, second = (field.get(code, np.zeros(1, int)) for code in "HMS")
    seconds = 3600 * hour + 60 * minute + second
    dates = assembled(field["Y"], field["m"], field.get("d", 1)) + seconds.astype("timedelta64[s]")
    return np.where((seconds <= 86_400) & (minute < 60) & (second < 60), dates, NO_DATE)


def _outdoes(dates: np.ndarray, year_first: np.ndarray) -> bool:
    """Days taken for years, as in 13/01/20 and 14/01/20, run out of order or over far too long a time."""
    return bool(direction(dates) and (not direction(year_first) or np.ptp(year_first) > 20 * np.ptp(dates)))


def read_periods(table: Table, column: int, options: Options) -> np.ndarray | None:
    """The periods' first days, or for spans their first years. None if the column is something else."""
    if options.date_format not in (None, "%Y.%m", "%Y,%m") or not (pattern := _pattern_of(table, column)):
        return None
    rows, distinct = table.distinct(column)
    cells = pd.Series(map(normalise, distinct), dtype=object)
    fields = cells.str.extract(f"^{pattern.pattern}$")
    fits = fields["year"].notna().to_numpy()
    if pattern in _MAY_BE_NUMBERS and cells[~fits].str.fullmatch(r"[\d.,]+").any():
        return None
    fault = f"is not written like the other times. Correct it, or give {option('date_format')}."
    require_times(table, column, fits[rows], fault)
    fields = fields.reindex(columns=["year", "number", "day"]).astype(float).fillna(1)
    years, numbers, days = fields.to_numpy(np.int64)[rows].T
    if pattern is _DECIMAL and cells.str.contains(r"[.,]0[1-9]").any():
        # Beside 1901.09, 1901.1 is 1901.10 that has been through a spreadsheet.
        numbers = numbers * np.where(cells.str.contains(r"[.,]\d$"), 10, 1)[rows]
    part = PERIODS.get(pattern) or _unlettered_part(table, column, pattern, years, numbers, options)
    if part == "span":
        table.note("The times are spans of years, and each was put at its first year.")
        return years.astype(float)
    if part is None:
        return None
    weeks = options.weeks or week_system([table.names[column]]) or ("iso" if pattern in PERIODS else None)
    starts = period_dates(table, column, part, years, numbers, weeks)
    table.period = table.period if (days == 1).all() else None
    return starts + (days - 1).astype("timedelta64[D]")


def is_span(table: Table, column: int) -> bool:
    """Whether a column looks like seasons or fiscal years."""
    found = [_SEPARATED.fullmatch(cell) for cell in table.sample(column)]
    are_short = all(each and int(each["number"]) == (int(each["year"]) + 1) % 100 for each in found)
    return are_short or ((pattern := _pattern_of(table, column)) in PERIODS and PERIODS[pattern] == "span")


def period_dates(
    table: Table, column: int, part: str, years: np.ndarray, numbers: np.ndarray, system: str | None
) -> np.ndarray:
    """The first day of each numbered quarter, month, week or day of a year."""
    if part == "week":
        return _week_dates(table, column, years, numbers, system)
    if part in ("quarter", "month"):
        dates = assembled(years, 3 * numbers - 2 if part == "quarter" else numbers, 1)
    else:
        dates = assembled(years, 1, 1) + (numbers - 1).astype("timedelta64[D]")
    fits = (numbers >= 1) & (dates < assembled(years + 1, 1, 1))
    require_times(table, column, fits, "does not fit in its year.")
    return dates


def _pattern_of(table: Table, column: int) -> re.Pattern[str] | None:
    cells = list(map(normalise, table.sample(column)))
    patterns = (*PERIODS, _SEPARATED, *_MAY_BE_NUMBERS)
    fitting = (each for each in patterns if 2 * sum(map(bool, map(each.fullmatch, cells))) > len(cells))
    return next(fitting, None)


def _week_dates(
    table: Table, column: int, years: np.ndarray, weeks: np.ndarray, system: str | None
) -> np.ndarray:
    """The first day of each week. Without a system, it takes the one that fits, or has fewer gaps."""
    systems = [system] if system else DAYS_SINCE_WEEK_START
    found = {name: week_starts(years, weeks, name) for name in systems}
    fitting = [name for name, dates in found.items() if not np.isnat(dates).any()]
    if len(fitting) == 2:
        gaps = {name: np.diff(np.sort(dates)) for name, dates in found.items()}
        differ = gaps["iso"] != gaps["mmwr"]
        if not (fitting := [name for name in gaps if (gaps[name][differ] == np.timedelta64(7, "D")).all()]):
            fault = f"differs between ISO and MMWR weeks. Give {option('weeks')}: 'iso' or 'mmwr'."
            raise table.error(np.argsort(found["iso"])[differ.argmax() + 1], column, fault)
    name = next(iter(fitting or found))
    fault = f"does not name a week of its year under this {option('weeks')}."
    require_times(table, column, ~np.isnat(found[name]), fault)
    table.note(f"Weeks were read as {name.upper()} weeks, and dated by their first days.")
    table.period = "W-SUN" if name == "iso" else "W-SAT"
    return found[name]


def _unlettered_part(
    table: Table, column: int, pattern: re.Pattern, years: np.ndarray, numbers: np.ndarray, options: Options
) -> str | None:
    """What the numbers count; None if the cells are plain numbers."""
    name, cells, largest = table.names[column], "\n".join(table.sample(column)), numbers.max()
    said = next((part for part in ("week", "quarter", "month") if mentions(name, part)), None)
    said = "month" if options.date_format else "week" if options.weeks else said
    turning, is_stepwise = _rhythm(years, numbers)
    if pattern is _ORDINAL:
        is_said = mentions(name, "date") or mentions(name, "day") or "-" in cells
        return "day of the year" if is_said or turning == "day of the year" else None
    if pattern is _COMPACT_QUARTER:
        return "quarter" if "quarter" in (said, turning) else None
    if pattern is _DECIMAL:
        if options.date_format or options.weeks:
            return said
        if numbers.min() < 1:
            return None
        if turning or (said and largest <= LASTS[said][-1] and is_stepwise):
            return turning or said
        may_be_months = re.search(r"(?m)[.,](?:0[1-9]|1[12])$", cells) and largest <= 12 and is_stepwise
        if may_be_months and len(table) > 1 and options.decimal is None:
            remedy = f"Give {option('date_format')} as '%Y.%m' for months, or {option('decimal')}."
            raise table.error(0, column, f"could be a month or a decimal year. {remedy}")
        return None
    if pattern is not _REVERSED and not options.weeks and _are_spans(table, column, years, numbers, said):
        return "span"
    if turning == "week" or (said == "week" and (options.weeks or turning != "month")):
        return "week"
    turns_by_quarters = turning == "quarter" and said != "month" and not re.search(r"(?m)0\d$|^0", cells)
    if turns_by_quarters or (said == "quarter" and largest <= 4 and not (numbers % 3 == 1).all()):
        return "quarter"
    if pattern is COMPACT and not (largest <= 12 and (said or np.ptp(years))):
        remedy = f"Give {option('date_format')} as '%Y%m' or '%y%m%d', or {option('weeks')}."
        raise table.error(0, column, f"could be a month, a week or a day. {remedy}")
    if len(np.unique(numbers[numbers > 12])) > 2 and largest <= 53:
        return "week"
    if largest > 12 and said != "month":
        raise table.error(numbers.argmax(), column, f"is no month. If it is a week, give {option('weeks')}.")
    return "month"


def _are_spans(table: Table, column: int, years: np.ndarray, numbers: np.ndarray, said: str | None) -> bool:
    """Whether each number ends a span of one length. As months they would be 13 or more months apart."""
    lengths = (numbers - years) % 100
    if not np.ptp(years):
        # One year alone needs its name or its number to show it.
        is_shown = numbers[0] > 12 or mentions(table.names[column], "year")
        return bool((lengths == 1).all() and said is None and is_shown)
    usual = np.bincount(lengths).argmax()
    fits = lengths == usual
    if not 1 <= usual <= _LONGEST_SPAN or len(np.unique(years[fits])) < 2 + (usual > 1) or fits.mean() < 0.75:
        return False
    require_times(table, column, fits, "is not a span of years like the others. Correct it.")
    return True


def _rhythm(years: np.ndarray, numbers: np.ndarray) -> tuple[str | None, bool]:
    """The part whose last number is followed by a new year's 1; and whether numbers mostly go up by one."""
    codes = np.unique(1000 * years + numbers)
    within = np.diff(codes)[np.diff(codes) < 500]
    is_stepwise = bool(np.median(within) == 1) if len(within) else len(codes) == 1
    before = codes[:-1][(codes[1:] % 1000 == 1) & (np.diff(codes // 1000) == 1)] % 1000
    parts = ("quarter", "month", "week", "day of the year")
    part = next((p for p in parts if np.isin(before, LASTS[p]).any() and numbers.max() <= LASTS[p][-1]), None)
    # January and April of each year are not quarters.
    return None if part == "quarter" and not is_stepwise else part, is_stepwise
