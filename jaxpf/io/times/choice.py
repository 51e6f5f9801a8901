"""Which of a table's columns tell the time, and what they say."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpf.base.errors import DataError
from jaxpf.io.cells import plain_name
from jaxpf.io.numbers import parse_numbers
from jaxpf.io.spellings import month_number
from jaxpf.io.tables.table import Table
from jaxpf.io.times import dates

_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|año|anno",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|tag|jour",
    "week": "week|wk|woche|kw|semaine",
    "quarter": "quarter|qtr",
}
_WHOLE = "t|time|times|date|dates|datum|timestamp|datetime|step|period|zeit"
_WHOLE += "|days|weeks|months|years|hours?|year_?week"
_SYSTEM = r"(?:(iso|mmwr|epi)[ _]?)?"
_COMBINATIONS = (("year", "month", "day"), ("year", "month"), ("year", "week"), ("year", "quarter"))


class Spelling(NamedTuple):
    """The options that settle how times and numbers are written."""

    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    weeks: str | None = None


def choose_time(
    table: Table, time: str | int | Sequence[str | int] | bool | None, taken: Sequence[int]
) -> list[int]:
    """The time's column, or those of its parts; none if rows are steps. ``taken`` hold other things."""
    if time is False:
        return []
    if time is not None:
        return [table.find(name) for name in ([time] if isinstance(time, str | int) else time)]
    free = [column for column in range(len(table.names)) if column not in taken]
    if len(table.names) == 1:
        return []
    found = [column for column in free if table.is_dated(column)]
    parts = {part: column for column in free if (part := _part(table.names[column]))}
    if not found:
        for combination in _COMBINATIONS:
            if set(combination) <= set(parts) and not ("week" in parts and combination == ("year", "month")):
                return [parts[part] for part in combination]
        found = [column for column in free if is_time_name(table.names[column])]
    if len(found) > 1:
        raise DataError(
            f"The time could be any of {[table.names[column] for column in found]}. Name it with `time`."
        )
    return found


def is_time_name(name: str) -> bool:
    """Whether a column is called as times are."""
    return bool(_part(name) or re.fullmatch(_WHOLE, _bare(name)))


def parse_time(table: Table, columns: list[int], spelling: Spelling) -> np.ndarray:
    """Dates, or numbers as they are written."""
    hints = {found[1] for column in columns if (found := re.match(_SYSTEM, plain_name(table.names[column])))}
    weeks = spelling.weeks or ("iso" if "iso" in hints else "mmwr" if hints & {"mmwr", "epi"} else None)
    if len(columns) > 1:
        return _from_parts(table, columns, weeks)
    column = columns[0]
    name = plain_name(table.names[columns[0]])
    sample = table.sample(column)
    is_compact = all(re.fullmatch(r"(1[5-9]|20)\d\d(0[1-9]|1[012])[0-3]\d", cell) for cell in sample)
    if spelling.date_format or is_compact or table.is_dated(column):
        return dates.parse_dates(table, column, spelling.day_first, spelling.date_format, weeks)
    times = _present(table, column, parse_numbers(table, column, spelling.decimal))
    if re.match("dat[eu]", name) and 15_000 < times.min() <= times.max() < 75_000:
        table.note("The dates are numbers, and were read as a spreadsheet's days since 1899-12-30.")
        return np.datetime64("1899-12-30", "us") + np.round(times * 86_400).astype("timedelta64[s]")
    if not all(re.fullmatch(r"(1[5-9]|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", cell) for cell in sample):
        return times
    years, rest = np.divmod(times.astype(np.int64), 100)
    if weeks or "week" in name:
        return dates.week_dates(table, column, years, rest, weeks)
    if rest.max() <= 12 and ("month" in name or np.ptp(years)):
        return dates.month_dates(table, column, years, rest)
    raise DataError(
        f"{table.where(0, column)} could be a month or a week. Give `date_format` as '%Y%m', or `weeks`."
    )


def _from_parts(table: Table, columns: list[int], weeks: str | None) -> np.ndarray:
    parts = {_part(table.names[column]): column for column in columns}
    if not any(set(parts) == set(combination) for combination in _COMBINATIONS):
        if len(columns) == 2 and table.is_dated(columns[0]):
            raise DataError("A date and a time of day must be in one column.")
        raise DataError(
            f"Several `time` columns must be named as one of {_COMBINATIONS}, unlike "
            f"{[table.names[column] for column in columns]}."
        )
    if "month" in parts:
        names, rows = np.unique(np.array(table.cells(parts["month"])), return_inverse=True)
        table.grid[:, parts["month"]] = np.array([month_number(name) for name in names], object)[rows]
    whole = {}
    for part, column in parts.items():
        values = _present(table, column, parse_numbers(table, column, "."))
        bad = (values != np.round(values)) | (values > 9999) | (values < (1000 if part == "year" else 0))
        if bad.any():
            raise DataError(f"{table.where(bad.argmax(), column)} is not a {part}.")
        whole[part] = values.astype(np.int64)
    if "week" in whole:
        return dates.week_dates(table, parts["week"], whole["year"], whole["week"], weeks)
    months = whole["month"] if "month" in whole else 3 * whole["quarter"] - 2
    return dates.month_dates(table, columns[-1], whole["year"], months, whole.get("day", 1))


def _present(table: Table, column: int, times: np.ndarray) -> np.ndarray:
    if np.isnan(times).any():
        raise DataError(
            f"{table.where(np.isnan(times).argmax(), column)} gives no time. Correct or delete the row."
        )
    return times


def _bare(name: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r" ?[(\[].*", "", plain_name(name))


def _part(name: str) -> str | None:
    parts = (part for part, words in _PARTS.items() if re.fullmatch(f"{_SYSTEM}(?:{words})", _bare(name)))
    return next(parts, None)
