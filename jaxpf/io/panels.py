"""From a file of several series to a `Panel`.

The file is parsed as a whole and only then split, so that every member's dates and numbers are read alike.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, DataWarning, option
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree
from jaxpf.io import long, wide
from jaxpf.io.columns import Roles, flat, named_roles, observations
from jaxpf.io.names import is_series_name
from jaxpf.io.numbers import read_numbers
from jaxpf.io.options import ColumnNames, Options
from jaxpf.io.reader import as_rows, series_of, times_of_one_series, with_table
from jaxpf.io.tables import sources
from jaxpf.io.tables.table import Table
from jaxpf.io.times.choice import choose_time
from jaxpf.io.times.evidence import is_spare_time
from jaxpf.io.times.parsing import parse_time
from jaxpf.series.calendar import SECONDS, make_calendar
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, clock_of, reclocked
from jaxpf.series.skips import UNEVEN


def read_panel(path: sources.Source, by: ColumnNames | None = None, **options: Any) -> Panel:
    """Read several series from one file.

    A long table has a row for each member and time, and a column ``by`` of the members' names. A wide one has
    a column for each member, or a row for each with the times across its header. Names are kept as text, so
    ``"01"`` stays so. Dates get one unit and one epoch, the earliest date.

    Args:
        path: As in `read_series`.
        by: The column of the names; or several, which are joined by ", ". A wide table needs none.
        **options: Those of `read_series`. With a column for each member, ``columns`` picks the members.

    Returns:
        A `Panel`, with its members in the order of the file.

    >>> import io, jaxpf as pf
    >>> pf.read_panel(io.StringIO("town,week,cases\\nLeeds,1,4\\nLeeds,2,7\\nHull,2,1"), by="town")
    Panel(2 members of 1 to 2 observations: 'Leeds', 'Hull')
    """
    return read_members(path, by, options_of("read_panel", options))


def options_of(caller: str, given: dict[str, Any]) -> Options:
    """`read_series`' options, from another function's keywords."""
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"{caller} has no option {unknown[0]!r}. {suggestion(unknown[0], [*known, 'by'])}")
    return Options(**given)


def read_members(path: sources.Source, by: ColumnNames | None, options: Options) -> Panel:
    """`read_panel`, for options that have been gathered."""
    text = sources.load(path, options.encoding, options.sheet, options.max_bytes)
    panel, doubts = with_table(text, options, lambda table: _read_table(table, by, options))
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return panel


def _read_table(table: Table, by: ColumnNames | None, options: Options) -> Panel:
    roles = named_roles(table, options)
    table = long.select(table, options.where)
    labels = find_labels(table, by)
    roles = roles._replace(selectors=[*roles.selectors, *labels])
    if wide.is_wide(table, roles, options):
        table = wide.turned_by_member(table, labels)
        labels, roles = [2], Roles(np.array(1), [], [2])
        options = dataclasses.replace(options, time=0)
    time_columns = choose_time(table, options, roles)
    times = parse_time(table, time_columns, options) if time_columns else None
    if labels:
        positions = observations(table, roles, time_columns)
        members = [(name, rows, positions) for name, rows in groups(table, labels)]
    else:
        members = [
            (name, np.arange(len(table)), place)
            for name, place in _member_columns(table, roles, time_columns)
        ]
    wanted = {column for _, _, positions in members for column in flat(positions)} | set(roles.covariates)
    numbers = pd.DataFrame({column: read_numbers(table, column, options) for column in sorted(wanted)})
    settled = options if times is None else common_calendar(times, [rows for _, rows, _ in members], options)

    def series(name: str, rows: np.ndarray, positions: PyTree) -> Series:
        own = dataclasses.replace(table.take(rows), notes=list(table.notes))
        if labels:
            # Empty lines and a repeated header may well part one member from the next.
            own.header_lines, own.empty_lines = own.header_lines[:1], own.empty_lines[:0]
        try:
            own_times = (
                None if times is None else times_of_one_series(own, time_columns, times[rows], roles, options)
            )
            frame = as_rows(own, numbers.iloc[rows], own_times, options)
            return with_unit_as_given(
                series_of(own, frame, time_columns, positions, roles.covariates, settled), options
            )
        except ValueError as error:
            raise type(error)(f"In the member {name!r}: {error}" if labels else str(error)) from None

    found = {name: series(name, *rest) for name, *rest in members}
    return Panel(found if options.t0 is not None else _noting_starts(found))


def _noting_starts(members: dict[str, Series]) -> dict[str, Series]:
    """Say so if the members' initial states lie different times before their first rows."""
    leads = [series.times[0] - series.t0 for series in members.values()]
    if max(leads) <= UNEVEN * min(leads):
        return members
    note = (
        f"Each member's initial state is one of its own usual gaps before its first row, which is from "
        f"{min(leads):.6g} to {max(leads):.6g}. Give {option('t0')} to start them together."
    )
    return {name: _relabelled(series, note) for name, series in members.items()}


def _relabelled(series: Series, *notes: str, **changes: Any) -> Series:
    return reclocked(series, labels=clock_of(series).labels.noting(*notes, **changes))


def find_labels(table: Table, by: ColumnNames | None) -> list[int]:
    """The columns that ``by`` names."""
    return [] if by is None else [table.find(name) for name in ([by] if isinstance(by, str | int) else by)]


def groups(table: Table, labels: list[int]) -> Iterator[tuple[str, np.ndarray]]:
    """Each member's name and rows."""
    cells = np.array([table.cells(column) for column in labels], object)
    if not (named := (cells != "").any(axis=0)).all():
        raise DataError(
            f"Line {table.lines[named.argmin()]} has no member's name in the column {table.key(labels[0])!r}."
        )
    numbers, names = pd.factorize(np.array([", ".join(filter(None, own)) for own in cells.T], object))
    order = np.argsort(numbers, kind="stable")
    return zip(names, np.split(order, np.cumsum(np.bincount(numbers))[:-1]), strict=True)


def _member_columns(table: Table, roles: Roles, time_columns: list[int]) -> list[tuple[str, np.ndarray]]:
    if isinstance(roles.observed, dict):
        return list(roles.observed.items())
    others = roles.others(table, time_columns)
    for column in others:
        if is_series_name(table.names[column]) and len(set(table.cells(column))) > 1:
            raise DataError(
                f"The column {table.key(column)!r} seems to name the members: give it as {option('by')}."
            )
    numeric = [column for column in others if table.is_numeric(column) and table.names[column]]
    found = flat(roles.observed) or [column for column in numeric if not is_spare_time(table, column)]
    if len(found) < 2 and roles.observed is None:
        raise DataError(f"Which of {table.names} names the members? Give it as {option('by')}.")
    return [(str(table.key(column)), np.array(column)) for column in found]


def common_calendar(times: np.ndarray, members: list[np.ndarray], options: Options) -> Options:
    """The options, in which the unit is by default the members' finest, and the epoch their first date."""
    if times.dtype.kind != "M":
        return options
    own = (np.unique(times[rows]) for rows in members)
    units = [make_calendar(dates, None).unit for dates in own if len(dates) > 1]
    unit = options.unit or min(units or [make_calendar(np.unique(times), None).unit], key=SECONDS.__getitem__)
    return dataclasses.replace(
        options, unit=unit, epoch=times.min() if options.epoch is None else options.epoch
    )


def with_unit_as_given(series: Series, options: Options) -> Series:
    """A series whose unit counts as guessed, if the caller gave none."""
    return _relabelled(series, is_unit_guessed=options.unit is None and series.unit is not None)
