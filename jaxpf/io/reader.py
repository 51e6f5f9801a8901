"""From a file to a `Series`."""

import dataclasses
import datetime
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError
from jaxpf.base.records import PyTree
from jaxpf.io.cells import MISSING
from jaxpf.io.columns import ColumnChoice, ColumnNames, find_columns, flat, gather, only_column
from jaxpf.io.numbers import parse_numbers
from jaxpf.io.tables import sources
from jaxpf.io.tables.table import Table, read_table
from jaxpf.io.times.choice import Spelling, choose_time, parse_time
from jaxpf.series.calendar import as_unit, spell
from jaxpf.series.covariates import Covariates
from jaxpf.series.series import Series, clock_of

_CHOICES = {
    "decimal": (".", ","),
    "day_first": (True, False),
    "weeks": ("iso", "mmwr"),
    "repeats": ("keep", "sum", "mean", "first", "last"),
    "empty_rows": ("skip", "missing"),
}


def read_series(
    path: sources.Source,
    time: ColumnNames | None = None,
    columns: ColumnChoice | None = None,
    *,
    covariates: Sequence[str] = (),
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
    the form of the dates and the time's column. Rows are put in order of time. It does not guess between
    two readings: what a file leaves open raises an error that names the option which settles it.

    Args:
        path: A path, ``"-"`` for standard input, or an open file.
        time: The time's column; several, as year and month; or False for rows at 1, 2, ...
        columns: A name; several, for a vector; or ``{component: names}``. Integers are positions from 0.
        covariates: Columns to interpolate linearly. Their first values hold back to ``t0``.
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

    >>> import io, jaxpf as pf
    >>> pf.read_series(io.StringIO("Datum;Fälle\\n14.01.2020;2,5\\n21.01.2020;NA")).notes
    ('Time is in weeks since 2020-01-14.', '1 of 2 values are missing.')
    """
    spelling = Spelling(decimal, day_first, date_format, weeks)
    check_choices(**spelling._asdict(), repeats=repeats, empty_rows=empty_rows)
    table = read_table(sources.load(path, encoding, sheet, max_bytes), separator, header)
    inputs = [table.find(name) for name in ([covariates] if isinstance(covariates, str) else covariates)]
    time_columns, positions = choose_columns(table, time, columns, inputs)
    frame = pd.DataFrame(
        {column: read_numbers(table, column, decimal, missing) for column in flat(positions) + inputs}
    )
    if time_columns:
        frame = _in_order(table, frame.set_axis(parse_time(table, time_columns, spelling)), repeats)
    else:
        frame = _as_steps(table, frame, empty_rows)
    times = frame.index.to_numpy()
    is_dated = times.dtype.kind == "M"
    if unit is not None and not is_dated:
        table.note(f"The times are numbers, taken to be {as_unit(unit)}s as they stand.")
    values = gather(positions, {column: frame[column].to_numpy() for column in frame})
    series = Series(values, times, t0, unit=unit if is_dated else None, epoch=epoch, gaps=gaps)

    seen = frame[flat(positions)].to_numpy()
    clock = clock_of(series)
    labels = clock.labels
    labels = dataclasses.replace(
        labels,
        time_name=table.names[time_columns[0]] or "time" if len(time_columns) == 1 else labels.time_name,
        columns=tuple(table.names[column] or "y" for column in flat(positions)),
        notes=(*table.notes, *labels.notes, f"{np.isnan(seen).sum():,} of {seen.size:,} values are missing."),
    )
    own_times = clock.times if gaps == "steps" else labels.times_of(times)
    known = _covariates(
        {table.names[column]: frame[column].to_numpy() for column in inputs}, own_times, clock.t0
    )
    return Series.tree_unflatten(
        dataclasses.replace(clock, covariates=known, labels=labels), (series.values,)
    )


def check_choices(**options: object) -> None:
    """Refuse an option that is none of its choices."""
    for name, value in options.items():
        if value is not None and value not in _CHOICES.get(name, [value]):
            raise ValueError(f"`{name}` must be one of {list(_CHOICES[name])}, not {value!r}.")


def choose_columns(
    table: Table, time: ColumnNames | None, columns: ColumnChoice | None, inputs: list[int]
) -> tuple[list[int], PyTree]:
    """The columns of the time, and the positions of the observations."""
    positions = None if columns is None else find_columns(table, columns)
    time_columns = choose_time(table, time, flat(positions) + inputs)
    return time_columns, only_column(table, time_columns + inputs) if positions is None else positions


def read_numbers(
    table: Table, column: int, decimal: str | None, missing: Iterable[str | float]
) -> np.ndarray:
    """A column, with a caller's own marks missing too, however a numeric one is written."""
    marks = [str(mark).strip() for mark in ([missing] if isinstance(missing, str | int | float) else missing)]
    values = parse_numbers(table, column, decimal, MISSING | set(marks))
    return np.where(np.isin(values, pd.to_numeric(marks, errors="coerce")), np.nan, values)


def _in_order(table: Table, frame: pd.DataFrame, repeats: str | None) -> pd.DataFrame:
    lines = table.lines
    if not frame.index.is_monotonic_increasing:
        newest_first = frame.index.is_monotonic_decreasing
        table.note(
            "The rows were newest first." if newest_first else "The rows were out of order, and were sorted."
        )
        order = np.argsort(frame.index.to_numpy(), kind="stable")
        frame = frame.iloc[order]
        lines = lines[order]
    times = frame.index.to_numpy()
    if not (again := times[1:] == times[:-1]).any() or repeats == "keep":
        return frame
    if repeats is None:
        row = again.argmax()
        raise DataError(
            f"Lines {lines[row]} and {lines[row + 1]} have the same time, {spell(times[row])}. If they are "
            f"of one series, give `repeats`: one of {list(_CHOICES['repeats'])}."
        )
    table.note(f"Merged {again.sum():,} rows into others of the same time, by the {repeats}.")
    groups = frame.groupby(level=0)
    # A total with a part missing is not known.
    return groups.sum().mask(frame.isna().groupby(level=0).any()) if repeats == "sum" else groups.agg(repeats)


def require_empty_rows_settled(lines: np.ndarray | list[int], empty_rows: str | None) -> None:
    """Refuse empty rows in a table without times, unless the caller has said what they are."""
    if len(lines) and empty_rows is None:
        raise DataError(
            f"Line {lines[0]} is empty, and without times it could be a missing value or nothing. "
            "Give `empty_rows`: 'missing' or 'skip'."
        )


def _as_steps(table: Table, frame: pd.DataFrame, empty_rows: str | None) -> pd.DataFrame:
    require_empty_rows_settled(table.empty_lines, empty_rows)
    if empty_rows == "missing":
        frame = frame.set_axis(table.lines).reindex(np.union1d(table.lines, table.empty_lines))
    table.note("No column gives the time, so the rows are at 1, 2, ...")
    return frame.set_axis(np.arange(1.0, len(frame) + 1))


def _covariates(columns: dict[str, np.ndarray], times: np.ndarray, t0: float) -> Covariates | None:
    if not columns:
        return None
    times, rows = np.unique(np.concatenate([[t0], times]), return_index=True)
    return Covariates(times, {name: column[np.maximum(rows - 1, 0)] for name, column in columns.items()})
