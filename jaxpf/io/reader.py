"""From a file to a `Series`."""

import dataclasses
import datetime
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, DataWarning, option
from jaxpf.base.records import PyTree
from jaxpf.io import long, wide
from jaxpf.io.columns import Roles, flat, gather, named_roles, observations
from jaxpf.io.numbers import read_numbers
from jaxpf.io.options import ColumnChoice, ColumnNames, Options, RowChoice
from jaxpf.io.summary import Reading
from jaxpf.io.tables import sources
from jaxpf.io.tables.accounting import SecondTableError
from jaxpf.io.tables.cutting import read_table
from jaxpf.io.tables.table import Table
from jaxpf.io.times import order
from jaxpf.io.times.choice import choose_time
from jaxpf.io.times.parsing import parse_time
from jaxpf.series.calendar import as_unit
from jaxpf.series.covariate_rows import noting_filled
from jaxpf.series.covariates import of_rows
from jaxpf.series.series import Series, clock_of, reclocked

_Read = TypeVar("_Read")


def read_series(
    path: sources.Source,
    time: ColumnNames | None = None,
    columns: ColumnChoice | None = None,
    *,
    where: RowChoice | None = None,
    covariates: Sequence[str] = (),
    interpolation: str | None = None,
    unit: str | None = None,
    epoch: str | datetime.date | np.datetime64 | None = None,
    t0: float | str | datetime.date | np.datetime64 | None = None,
    gaps: str | None = None,
    repeats: str | None = None,
    empty_rows: str | None = None,
    missing: Iterable[str | float] = (),
    decimal: str | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    weeks: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: float = sources.MAX_BYTES,
) -> Series:
    """Read a series from CSV, TSV, space-separated text or xlsx.

    It finds the table among titles, comments and footers, and works out the separator, the decimal mark,
    the form of the dates and the time's column. It does not guess between two readings, and does not drop or
    reorder rows on a guess: what a file leaves open raises an error that names the option which settles it.

    Args:
        path: A path, ``"-"`` for standard input, or an open file.
        time: The time's column; several, as year and month; or False for rows at 1, 2, ... Rows are
            sorted by a time that is named.
        columns: A name; several, for a vector; or ``{component: names}``. Integers are positions from 0.
        where: ``{column: value}``, to read only those rows: one series of a file that holds several.
        covariates: Columns of known inputs. Their first values hold back to ``t0``.
        interpolation: Theirs, as in `Covariates`. ``"backward"`` lets a row's value act on the step to that
            row. By default it is linear, and a model without ``max_dt`` warns that its step sees the row
            before.
        unit: The unit of time for dates, such as ``"week"``. By default it is found from their spacing.
        epoch: The date of time 0.
        t0: The time or date of the initial state, as in `Series`.
        gaps: ``"fill"`` to take skipped times for missing values, or ``"steps"`` to take rows for steps.
        repeats: For rows of one time: ``"keep"``, ``"sum"``, ``"mean"``, ``"first"`` or ``"last"``.
        empty_rows: In a file without times: ``"skip"`` or ``"missing"``.
        missing: Further marks of a missing value, such as -999 or ``"<5"``.
        decimal: ``"."`` or ``","``.
        day_first: Whether 1/2/2020 is in February.
        date_format: As for ``strptime``.
        weeks: ``"iso"`` or ``"mmwr"``.
        separator: One character, ``"tab"`` or ``"space"``.
        header: The line of the columns' names, from 1.
        encoding: That of a file in neither Unicode nor Windows-1252.
        sheet: That of a workbook with several.
        max_bytes: The largest input, 256 MiB by default. A workbook counts as unpacked.

    Returns:
        A `Series`, with NaN for missing values. Its ``notes`` say what was done or assumed.

    Raises:
        DataError: If the file cannot be read, or can be read in two ways.

    Warns:
        DataWarning: If a line that might be data was left out.

    >>> import io, jaxpf as pf
    >>> pf.read_series(io.StringIO("Datum;Fälle\\n14.01.2020;2,5\\n21.01.2020;NA")).notes
    ('Time is in weeks since 2020-01-14.', '1 of 2 values are missing.')
    """
    options = Options(
        time=time,
        columns=columns,
        where=where,
        covariates=covariates,
        interpolation=interpolation,
        unit=unit,
        epoch=epoch,
        t0=t0,
        gaps=gaps,
        repeats=repeats,
        empty_rows=empty_rows,
        missing=missing,
        decimal=decimal,
        day_first=day_first,
        date_format=date_format,
        weeks=weeks,
        separator=separator,
        header=header,
        encoding=encoding,
        sheet=sheet,
        max_bytes=max_bytes,
    )
    return read_file(path, options).series


def read_file(path: sources.Source, options: Options) -> Reading:
    """The series, and where its time came from."""
    text = sources.load(path, options.encoding, options.sheet, options.max_bytes)
    reading, doubts = with_table(text, options, lambda table: _read_table(table, options))
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return reading


def with_table(
    text: sources.Text, options: Options, read: Callable[[Table], _Read]
) -> tuple[_Read, list[str]]:
    """What ``read`` makes of a text's table, and what the caller must be warned of."""
    try:
        table = read_table(text, options.separator, options.header)
        return read(table), table.doubts
    except SecondTableError as error:
        if not options.header:
            raise
        line = error.line
    # The caller has said which table is meant, so the file ends where the next one starts.
    above = "\n".join(text.content.split("\n")[: line - 1])
    reading, doubts = with_table(text._replace(content=above), options, read)
    return reading, doubts or [f"Line {line} starts another table, which was left out."]


def _read_table(table: Table, options: Options) -> Reading:
    roles = named_roles(table, options)
    table = long.select(table, options.where)
    if wide.is_wide(table, roles, options):
        table = wide.turned(table)
        roles = Roles(np.array(1), [], [])
        options = dataclasses.replace(options, time=0)
    time_columns = choose_time(table, options, roles)
    times = None
    if time_columns:
        times = parse_time(table, time_columns, options)
        times = times_of_one_series(table, time_columns, times, roles, options)
    elif options.time is None:
        order.require_one_table(table)
        long.require_one_sequence(table, roles)
    positions = observations(table, roles, time_columns)
    wanted = flat(positions) + roles.covariates
    frame = pd.DataFrame({column: read_numbers(table, column, options) for column in wanted})
    frame = as_rows(table, frame, times, options)
    series = series_of(table, frame, time_columns, positions, roles.covariates, options)
    return Reading(series, [table.key(column) for column in time_columns], len(table))


def times_of_one_series(
    table: Table, columns: list[int], times: np.ndarray, roles: Roles, options: Options
) -> np.ndarray:
    """Times that the rows may be sorted by."""
    long.require_one_series(table, columns, times, roles, options)
    times = order.counted_on(table, columns, times, options)
    order.require_sortable(table, columns, times, options)
    return times


def as_rows(table: Table, frame: pd.DataFrame, times: np.ndarray | None, options: Options) -> pd.DataFrame:
    """A table's numbers in order, indexed by their times or steps."""
    if times is None:
        return _as_steps(table, frame, options.empty_rows)
    return order.in_order(table, frame.set_axis(times), options.repeats)


def series_of(
    table: Table,
    frame: pd.DataFrame,
    time_columns: list[int],
    positions: PyTree,
    inputs: list[int],
    options: Options,
) -> Series:
    """That of such rows."""
    times = frame.index.to_numpy()
    is_dated = times.dtype.kind == "M"
    if options.unit is not None and not is_dated:
        table.note(f"The times are numbers, taken to be {as_unit(options.unit)}s as they stand.")
    values = gather(positions, {column: frame[column].to_numpy() for column in frame})
    unit = options.unit if is_dated else None
    series = Series(values, times, options.t0, unit=unit, epoch=options.epoch, gaps=options.gaps)

    seen = np.concatenate(jax.tree.leaves(series.values), axis=None)
    clock = clock_of(series)
    labels = clock.labels
    labels = dataclasses.replace(
        labels,
        time_name=table.names[time_columns[0]] or "time" if len(time_columns) == 1 else labels.time_name,
        columns=tuple(table.names[column] or "y" for column in flat(positions)),
        notes=(*table.notes, *labels.notes, f"{np.isnan(seen).sum():,} of {seen.size:,} values are missing."),
    )
    own_times = clock.times if options.gaps == "steps" else labels.times_of(times)
    given = {table.names[column]: frame[column].to_numpy() for column in inputs}
    known = of_rows(own_times, given, clock.t0, options.interpolation, labels) if given else None
    if known:
        labels = noting_filled(labels, known, own_times, clock.times)
    return reclocked(series, covariates=known, labels=labels)


def require_empty_rows_settled(lines: np.ndarray | list[int], empty_rows: str | None) -> None:
    """Refuse empty rows in a table without times, unless the caller has said what they are."""
    if len(lines) and empty_rows is None:
        raise DataError(
            f"Line {lines[0]} is empty, and without times it could be a missing value or nothing. "
            f"Give {option('empty_rows')}: 'missing' or 'skip'."
        )


def _as_steps(table: Table, frame: pd.DataFrame, empty_rows: str | None) -> pd.DataFrame:
    require_empty_rows_settled(table.empty_lines, empty_rows)
    if empty_rows == "missing":
        frame = frame.set_axis(table.lines).reindex(np.union1d(table.lines, table.empty_lines))
    table.note("No column gives the time, so the rows are at 1, 2, ...")
    return frame.set_axis(np.arange(1.0, len(frame) + 1))
