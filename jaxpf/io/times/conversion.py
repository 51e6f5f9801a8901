"""Text in a known format as dates, NaT where it does not fit."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option

_DATE = "datetime64[us]"


def assembled(years: np.ndarray, months: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    """From whole numbers."""
    first = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = first + (np.asarray(days) - 1).astype("timedelta64[D]")
    exists = (months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == first)
    return np.where(exists, dates, np.datetime64("NaT", "D")).astype(_DATE)


def recent_years(two_digits: np.ndarray) -> np.ndarray:
    """Those of the last hundred years, next year included."""
    latest = datetime.date.today().year + 1
    return latest - (latest - two_digits) % 100


def convert_alike(cells: np.ndarray, shape: str, form: str) -> np.ndarray:
    """Cells of one shape have their digits in the same places. Reading those is far faster than strptime."""
    codes = re.findall("%(.)", form)
    spans = [found.span() for found in re.finditer("0+", shape)]
    if not (shape.isascii() and set(codes) <= set("YmdHMS") and len(codes) == len(spans)):
        return convert(cells, form)
    digits = np.frombuffer("".join(cells).encode(), np.uint8).reshape(len(cells), -1) - ord("0")
    field = {
        code: digits[:, start:end] @ 10 ** np.arange(end - start)[::-1]
        for code, (start, end) in zip(codes, spans, strict=True)
    }
    hour, minute, second = (field.get(code, np.zeros(1, int)) for code in "HMS")
    seconds = 3600 * hour + 60 * minute + second
    dates = assembled(field["Y"], field["m"], field.get("d", 1)) + seconds.astype("timedelta64[s]")
    return np.where((seconds <= 86_400) & (minute < 60) & (second < 60), dates, np.datetime64("NaT", "us"))


def convert(cells: np.ndarray, form: str) -> np.ndarray:
    """Cells in any one format. Those with an offset go to UTC, so that an hour is always an hour."""
    if "t%" in form or "%z" in form:
        cells = np.array("\n".join(cells).upper().split("\n"), object)
        form = form.replace("t%", "T%")
    if re.fullmatch("(?:%[dmyY])+", form):
        # A spreadsheet drops the zero that such a date starts with.
        width = len(form) + 2 * form.count("Y")
        cells = np.array(
            [cell.zfill(width) if len(cell) == width - 1 and form[1] != "Y" else cell for cell in cells],
            object,
        )
    try:
        dates = pd.to_datetime(cells, format=form, errors="coerce", cache=False, utc=True).tz_convert(None)
    except (ValueError, re.error) as error:
        raise DataError(f"{form!r} is not a {option('date_format')}: {error}") from None
    if "%y" in form:
        latest = datetime.date.today().year + 1
        dates = dates.where(~(dates.year > latest), dates - pd.DateOffset(years=100))
    return dates.to_numpy().astype(_DATE)
