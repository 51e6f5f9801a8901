"""Cells as dates.

Each order of day, month and year that the cells' shapes allow is tried on the whole column. If two orders
fit and give different dates, the caller is asked.
"""

import datetime
import itertools
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.cells import MISSING, date_formats, normalise, shapes
from jaxpf.io.numbers import joined
from jaxpf.io.options import or_as_they_come
from jaxpf.io.order import direction
from jaxpf.io.table import Table
from jaxpf.series.calendar import spell

NO_DATE = np.datetime64("NaT", "us")
TWO_DIGIT_YEARS = "Years of two digits were put in the last hundred years."
_ZONED_MIDNIGHT = re.compile(r"(?m)[t ]00:00(:00)?(\.0+)? ?(z|[-+]\d\d(:?\d\d)?)$")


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


def assembled(years: np.ndarray, months: np.ndarray | int, days: np.ndarray | int) -> np.ndarray:
    """Dates from whole numbers, NaT where there is none. pandas 2 has no dates before 1677."""
    first = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = first + (np.asarray(days) - 1).astype("timedelta64[D]")
    return np.where((months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == first), dates, NO_DATE)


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
