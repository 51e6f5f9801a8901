"""Tables of several series. A long one has a column of labels; a wide one has the times across its header."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.base.names import suggestion
from jaxpf.io import names
from jaxpf.io.cells import YEAR, is_number, is_year, month_number
from jaxpf.io.columns import Reading, flat
from jaxpf.io.names import is_label_name, is_series_name, mentions_time, plain_name
from jaxpf.io.order import direction, runs_one_way
from jaxpf.io.table import Table
from jaxpf.series.by_name import listed

_MAX_LABELS = 6
_COUNT = re.compile(r"(day|week|wk|month|quarter|year|time)[ _]?\d+", re.IGNORECASE)
_PREFIXED = re.compile(rf"(\D+)({YEAR}|2100)")


def select(table: Table, column: int, value: object) -> Table:
    """The rows that have a value in a column."""
    if not (kept := matches(table, column, value)).any():
        known = list(table.distinct(column)[1])
        hint = suggestion(value, known[:1000]).replace("names", "values")
        hint = hint if len(hint) < 200 else f"The values are {listed(known)}."
        fault = f"No row has {value!r} in the column {table.key(column)!r}, as {option('where')} asks."
        raise DataError(f"{fault} {hint}")
    table = table.take(kept)
    table.note(f"Kept the {len(table):,} of {len(kept):,} rows whose {table.key(column)!r} is {value!r}.")
    return table


def matches(table: Table, column: int, value: object) -> np.ndarray:
    """Which rows have a value: to the letter if any do, or else in another case or as a number."""
    if isinstance(value, list | tuple | set | dict):
        raise TypeError(f"{option('where')} takes one value for each column, not {value!r}.")
    rows, labels = table.distinct(column)
    if not (found := labels == (text := str(value).strip())).any():
        found = np.array([plain_name(label) == plain_name(text) for label in labels])
    if not found.any():
        found = pd.to_numeric(labels, errors="coerce") == pd.to_numeric(text, errors="coerce")
    return found[rows]


def row_labels(table: Table, columns: list[int]) -> list[str]:
    """The name that some columns together give each row."""
    return [", ".join(filter(None, cells)) for cells in zip(*map(table.cells, columns), strict=True)]


def require_one_series(reading: Reading, times: np.ndarray) -> None:
    """Refuse rows of several series, unless the caller has said what to do with rows of one time."""
    table, repeats = reading.table, reading.options.repeats
    if repeats not in (None, "keep") or not reading.others:
        return
    if runs_one_way(times) or (moments := pd.factorize(times)[0]).max() == len(times) - 1:
        if repeats is None and (found := [c for c in reading.others if _overlaps(table, times, c)]):
            raise _several(table, found[:1], f" If they are one, give {option('repeats')}: 'keep'.")
        return
    if not (found := _separating(table, moments, reading.spare)):
        return
    first, name = found[0], table.names[found[0]]
    if repeats == "keep":
        if all(is_label_name(table.names[column]) and not table.is_numeric(column) for column in found):
            table.warnings.append(str(_several(table, found, how="that are now mixed")))
    # Weeks that start again with each season are one series.
    elif len(found) > 1 or not mentions_time(name) or times.dtype.kind == "M" or direction(times):
        is_next = (after := reading.time[-1] + 1) in reading.spare and table.is_numeric(after)
        is_next = is_next and table.is_numeric(first) and not is_label_name(name)
        may_be_part = (is_next or mentions_time(name) or table.is_clock(first)) and not table.is_dated(first)
        keys = f": {table.keys(reading.time + found)}" * (after == first or not is_next)
        otherwise = f" If the time has more columns, name them all with {option('time')}{keys}."
        raise _several(table, found, otherwise * (len(found) == 1 and may_be_part))


def require_one_sequence(reading: Reading) -> None:
    """Without times, only a column's name and its repeated values show that there are several series."""
    table = reading.table
    for column in (column for column in reading.spare if is_series_name(table.names[column])):
        if len(sizes := np.bincount(table.distinct(column)[0])) > 1 and np.median(sizes) >= 2:
            raise _several(table, [column], f" If they are one, give {option('time', False)}.")


def is_wide(reading: Reading) -> bool:
    """Whether the names are times, and no column is. A table of years by months is wide too."""
    table, named = reading.table, flat(reading.observed) + reading.covariates
    if _month_columns(table):
        return not named
    axis = _axis(table)
    rest = [column for column in reading.others if column not in axis]
    if not axis or any(_runs_down(table, column) for column in rest):
        return False
    is_labelled = any(table.present(column) and not table.is_numeric(column) for column in rest)
    if is_labelled and set(named) & set(names.time_axis(table.names)):
        raise DataError(
            "The times run across this wide table, so each row is a series, and a column is not. Leave out "
            f"{option('columns')} and pick a row with {option('where')}, or give {option('time', False)} to "
            "read down the column."
        )
    return not named


def turned(table: Table, labels: list[int] | None) -> Table:
    """A wide table as a long one of a time, a value and a unit. ``labels`` are None for one series."""
    if (months := _month_columns(table)) and labels is None:
        table.note("The months run across the table, and were read row by row.")
        times = [f"{year}-{month:0>2}" for year in table.cells(0) for month in months.values()]
        return _as_long(table, list(months), times, [""] * len(table), ["month", "y"])
    axis = _axis(table)
    rest = [column for column in range(len(table.names)) if column not in axis]
    telling = labels or _telling(table, rest)
    if labels is None and len(table) > 1:
        if telling:
            raise _several(table, telling, how="in wide form, one in each row with the times across")
        remedy = f"Add one, or give {option('columns')} and {option('time', False)} to read down a column."
        raise DataError(f"The times run across this wide table, but no column tells its rows apart. {remedy}")
    if labels is not None and (months or not telling):
        remedy = f"Give {option('by')}."
        raise DataError(f"The times run across this wide table, but no column names its units. {remedy}")
    table.note("The times run across the table, and were read from its header.")
    times = list(axis.values())
    texts = (table.cells(column)[0] for column in rest if labels is None and not table.is_numeric(column))
    header = [_time_name(times[0]), next(texts, "") or "y"]
    return _as_long(table, list(axis), times * len(table), row_labels(table, telling) or [""], header)


def _several(table: Table, columns: list[int], otherwise: str = "", how: str = "in long form") -> DataError:
    """The error for series that these columns tell apart."""
    keys, labels = table.keys(columns), list(dict.fromkeys(row_labels(table, columns)))
    where = {table.key(column): table.head(column)[0] for column in columns}
    by = keys[0] if len(keys) == 1 else keys
    return DataError(
        f"The file holds {len(labels):,} series {how}, told apart by the column{'s' * (len(keys) > 1)} "
        f"{' and '.join(map(repr, keys))}: {listed(labels)}. Pick one with {option('where')}, as in "
        f"{option('where', where)}. To read them all, use "
        f"{option('by', by, python=f'pf.read_panel with by={by!r}')}.{otherwise}"
    )


def _split(groups: np.ndarray, candidates: dict[int, np.ndarray], merits: dict) -> tuple[list[int], int]:
    """The columns that split groups of rows furthest, taken greedily; and how many rows repeat a group."""
    found: list[int] = []
    while candidates and len(found) < _MAX_LABELS and (not found or groups.max() + 1 < len(groups)):
        splits = {c: pd.factorize(groups * (rows.max() + 1) + rows)[0] for c, rows in candidates.items()}
        best = max(splits, key=lambda column: (splits[column].max(), merits[column]))
        if found and splits[best].max() == groups.max():
            break
        found, groups = [*found, best], splits[best]
    return sorted(found), len(groups) - groups.max() - 1


def _separating(table: Table, moments: np.ndarray, spare: list[int]) -> list[int]:
    """The fewest columns of labels which, with the time, tell most of the rows that share a time apart."""
    codes, merits = {}, {}
    for column in spare:
        rows, labels = table.distinct(column)
        if _are_labels(name := table.names[column], rows, labels, moments):
            codes[column] = rows
            # A label is named as one, and comes in a fixed order, with few different neighbours.
            merits[column] = is_label_name(name), -len(pd.unique(rows[1:] * len(rows) + rows[:-1]))
    found, left = _split(moments, codes, merits)
    return found if 2 * left <= len(moments) - moments.max() - 1 else []


def _telling(table: Table, rest: list[int]) -> list[int]:
    """The fewest columns that give each row a label of its own, text before numbers."""
    for columns in ([column for column in rest if not table.is_numeric(column)], rest):
        codes = {column: table.distinct(column)[0] for column in columns}
        merits = {column: all(table.cells(column)) for column in columns}
        found, left = _split(np.zeros(len(table), int), codes, merits)
        if found and not left:
            return found
    return []


def _are_labels(name: str, rows: np.ndarray, labels: np.ndarray, moments: np.ndarray) -> bool:
    """Labels are few, and come again. A measurement and a remark on a corrected row are not labels."""
    crowd, is_named = np.bincount(moments).max(), is_label_name(name)
    is_text = not all(map(is_number, filter(None, labels[:100])))
    if not 1 < len(labels) <= max(crowd, len(rows) / 2 * (is_text or is_named)):
        return False
    is_like_label = is_text or all(label.isdecimal() for label in labels[:100]) or len(rows) > 2 * crowd
    do_recur = np.sort(np.bincount(rows))[-2] > 1
    return bool(is_named or (is_text and not moments.any()) or (is_like_label and do_recur))


def _overlaps(table: Table, times: np.ndarray, column: int) -> bool:
    """Whether a column's groups overlap in time, and it is named for series or sorts the rows."""
    name, is_ordered = table.names[column], direction(times) != 0
    # Times that go back are evidence already, so a weaker name will do.
    is_named = is_series_name(name) if is_ordered else is_label_name(name)
    if not is_named and (is_ordered or table.is_numeric(column) or mentions_time(name)):
        return False
    rows, labels = table.distinct(column)
    has_fractions = any("." in label and is_number(label) for label in labels[:100])
    if has_fractions or not 1 < len(labels) <= len(rows) / 2 or not (is_named or direction(rows)):
        return False
    spans = pd.Series(times).groupby(rows).agg(["min", "max", "size"]).nlargest(2, "size")
    return spans["size"].min() > 1 and spans["min"].max() < spans["max"].min()


def _axis(table: Table) -> dict[int, str]:
    """Dates or years; or else several names such as cases_2020, January or week 1."""
    if axis := names.time_axis(table.names):
        return axis
    prefixed = {c: found for c, name in enumerate(table.names) if (found := _PREFIXED.fullmatch(name))}
    if len(prefixed) > 2 and len({found[1] for found in prefixed.values()}) == 1:
        return {column: found[2] for column, found in prefixed.items()}
    counts = {column: name for column, name in enumerate(table.names) if _is_count(name)}
    return counts if len(counts) > 2 and len(set(map(_time_name, counts.values()))) == 1 else {}


def _is_count(name: str) -> bool:
    return bool(_COUNT.fullmatch(name)) or month_number(name) != name


def _time_name(time: str) -> str:
    if found := _COUNT.fullmatch(time):
        return found[1].lower()
    return "month" if month_number(time) != time else "year" if is_year(time) else "date"


def _as_long(table: Table, columns: list[int], times: list, labels: list[str], header: list[str]) -> Table:
    lines = np.repeat(table.lines, len(columns))
    grid = np.array([times, table.grid[:, columns].ravel(), np.repeat(labels, len(columns))], object).T
    return dataclasses.replace(table, names=[*header, "member"], grid=grid, lines=lines, levels=())


def _runs_down(table: Table, column: int) -> bool:
    name = table.names[column]
    is_named = names.is_time_name(name) or (mentions_time(name) and table.is_numeric(column))
    return (is_named or table.is_dated(column)) and len(set(table.sample(column))) > 1


def _month_columns(table: Table) -> dict[int, str]:
    """The months' numbers by column, if a column of years is followed by January to December."""
    months = {c: month_number(name) for c, name in enumerate(table.names) if month_number(name) != name}
    is_whole = list(months.values()) == [str(number) for number in range(1, 13)]
    is_by_year = names.part_of(table.names[0]) == "year" or not table.names[0]
    return months if is_whole and is_by_year and table.is_mostly(0, is_year) else {}
