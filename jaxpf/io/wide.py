"""Tables whose times run across the header, with a series in each row."""

import dataclasses
import re

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.io.columns import Roles, flat
from jaxpf.io.long import several_series
from jaxpf.io.names import is_time_name, mentions_time, part_of
from jaxpf.io.options import Options
from jaxpf.io.spellings import YEAR, month_number, time_axis
from jaxpf.io.tables.table import Table

_COUNT = re.compile(r"(day|week|wk|month|quarter|year|time)[ _]?\d+", re.IGNORECASE)
_PREFIXED = re.compile(rf"(\D+)({YEAR.pattern})")


def is_wide(table: Table, roles: Roles, options: Options) -> bool:
    """Whether the names are times, and no column is. A table of years by months is wide too."""
    if options.time is not None or not table.header_lines:
        return False
    if _month_columns(table):
        return roles.observed is None and not roles.covariates
    axis = _axis(table)
    rest = [column for column in roles.others(table, []) if column not in axis]
    if not axis or any(_runs_down(table, column) for column in rest):
        return False
    named = flat(roles.observed) + roles.covariates
    if not named:
        return True
    is_labelled = any(not table.is_numeric(column) and table.present(column) for column in rest)
    if is_labelled and set(named) & set(time_axis(table.names)):
        raise DataError(
            "The times run across this wide table, so each row is a series, and a column is not. Leave out "
            f"{option('columns')} and pick a row with {option('where')}, or give {option('time', False)} to "
            "read down the column."
        )
    return False


def turned(table: Table) -> Table:
    """A table of a time and a value, from the one row that is left."""
    if months := _month_columns(table):
        table.note("The months run across the table, and were read row by row.")
        times = [f"{year}-{month:0>2}" for year in table.cells(0) for month in months.values()]
        return _as_pairs(table, list(months), times, "month", "y")
    axis = _axis(table)
    labels = [column for column in range(len(table.names)) if column not in axis]
    if len(table) > 1:
        if not (telling := _telling(table, labels)):
            raise DataError(
                "The times run across this wide table, but no column tells its rows apart. Add one, or give "
                f"{option('columns')} and {option('time', False)} to read down a column."
            )
        raise several_series(table, telling, "in wide form, one in each row with the times across")
    table.note("The times run across the table, and were read from its header.")
    times = list(axis.values())
    name = next((table.cells(column)[0] for column in labels if not table.is_numeric(column)), "")
    return _as_pairs(table, list(axis), times, _time_name(times[0]), name or "y")


def turned_by_member(table: Table, labels: list[int]) -> Table:
    """A long table of a time, a value and a member. By default, ``labels`` tell the rows apart."""
    axis = _axis(table)
    labels = labels or _telling(table, [column for column in range(len(table.names)) if column not in axis])
    if _month_columns(table) or not labels:
        raise DataError(
            f"The times run across this wide table, but no column names its members. Give {option('by')}."
        )
    table.note("The times run across the table, and were read from its header.")
    times = list(axis.values())
    pairs = _as_pairs(table, list(axis), times * len(table), _time_name(times[0]), "y")
    names = np.array(
        [", ".join(filter(None, own)) for own in zip(*map(table.cells, labels), strict=True)], object
    )
    grid = np.column_stack([pairs.grid, np.repeat(names, len(axis))])
    return dataclasses.replace(pairs, names=[*pairs.names, "member"], grid=grid)


def _axis(table: Table) -> dict[int, str]:
    """Dates or years; or else several names such as cases_2020, January or week 1."""
    if axis := time_axis(table.names):
        return axis
    prefixed = {c: found for c, name in enumerate(table.names) if (found := _PREFIXED.fullmatch(name))}
    if len(prefixed) > 2 and len({found[1] for found in prefixed.values()}) == 1:
        return {column: found[2] for column, found in prefixed.items()}
    counts = {
        c: name for c, name in enumerate(table.names) if _COUNT.fullmatch(name) or month_number(name) != name
    }
    return counts if len(counts) > 2 and len({_time_name(name) for name in counts.values()}) == 1 else {}


def _time_name(time: str) -> str:
    if found := _COUNT.fullmatch(time):
        return found[1].lower()
    return "month" if month_number(time) != time else "year" if YEAR.fullmatch(time) else "date"


def _as_pairs(table: Table, columns: list[int], times: list[str], *names: str) -> Table:
    grid = np.stack([np.array(times, object), table.grid[:, columns].ravel()], axis=1)
    lines = np.repeat(table.lines, len(columns))
    return dataclasses.replace(table, names=list(names), grid=grid, lines=lines, levels=())


def _runs_down(table: Table, column: int) -> bool:
    name = table.names[column]
    is_time = (
        is_time_name(name) or table.is_dated(column) or (mentions_time(name) and table.is_numeric(column))
    )
    return is_time and len(set(table.sample(column))) > 1


def _month_columns(table: Table) -> dict[int, str]:
    """Their numbers, if a column of years is followed by January to December."""
    months = {
        column: month_number(name) for column, name in enumerate(table.names) if month_number(name) != name
    }
    is_years = part_of(table.names[0]) == "year" or not table.names[0]
    is_whole = list(months.values()) == [str(number) for number in range(1, 13)]
    return months if is_whole and is_years and table.is_mostly(0, YEAR.fullmatch) else {}


def _telling(table: Table, labels: list[int]) -> list[int]:
    """The fewest columns that give each row a label of its own, text before numbers."""
    text = [column for column in labels if not table.is_numeric(column)]
    for candidates in (text, labels):
        found: list[int] = []
        for _ in candidates:
            counts = {c: len(set(zip(*map(table.cells, [*found, c]), strict=True))) for c in candidates}
            best = max(counts, key=lambda column: (counts[column], all(table.cells(column))))
            found.append(best)
            if counts[best] == len(table):
                return sorted(found)
    return []
