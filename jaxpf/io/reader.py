"""From a file to a `Series`, and from a stream to its rows."""

import dataclasses
import datetime
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, DataWarning, option, warn
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree, rows
from jaxpf.io import order, several
from jaxpf.io.accounting import SecondTableError, missing_lines, require_one_table
from jaxpf.io.choice import choose_time
from jaxpf.io.columns import Reading, find_columns, flat, gather
from jaxpf.io.cutting import arriving_rows, read_table
from jaxpf.io.options import ColumnChoice, ColumnNames, Options, RowChoice, as_tuple
from jaxpf.io.sources import Source, arriving_lines, load
from jaxpf.io.table import Table
from jaxpf.io.times import zone_warnings
from jaxpf.series.calendar import as_unit
from jaxpf.series.covariates import noting_filled, of_rows
from jaxpf.series.series import Series, clock_of, reclocked

_Read = TypeVar("_Read")


def read_series(
    path: Source,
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
    max_bytes: float = 256 * 2**20,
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
        interpolation: How the covariates are interpolated, as in `Covariates`. ``"backward"`` lets a row's
            value act on the step to that row. By default it is linear, and a model without ``max_dt`` warns
            that its step sees the row before.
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
        encoding: The encoding of a file that is in neither Unicode nor Windows-1252.
        sheet: The sheet to read, in a workbook with several.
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
    given = dict(locals())
    return read_file(given.pop("path"), Options(**given))[0]


def options_of(**given: Any) -> Options:
    """Some options of `read_series`, with its defaults for the others."""
    _, *parameters = inspect.signature(read_series).parameters.values()
    defaults = {parameter.name: parameter.default for parameter in parameters}
    if unknown := sorted(set(given) - set(defaults)):
        raise TypeError(f"There is no option {unknown[0]!r}. {suggestion(unknown[0], [*defaults, 'by'])}")
    return Options(**defaults | given)


def read_file(path: Source, options: Options) -> tuple[Series, Reading]:
    """The series in a file, and how its table was read."""
    return with_table(path, options, lambda table: _read_one(start_reading(table, options)))


class Row(NamedTuple):
    """One observation."""

    line: int
    time: Any
    """A date or a number; None if the table has no time."""
    y: PyTree
    covariates: dict[str, float]
    columns: tuple[str, ...] = ()
    """The names of the entries of ``y``."""


def read_rows(file: BinaryIO, **given: Any) -> Iterator[Row]:
    """Each row, without waiting for the next. One row proves less than a file, so more needs an option."""
    options = options_of(**given)
    where = options.where or {}
    reading = table = first = None
    for table in arriving_rows(arriving_lines(file, options.encoding), options):
        if not all(several.matches(table, table.find(name), value)[0] for name, value in where.items()):
            continue
        if reading is None:
            reading = start_reading(table, options, may_turn=False)
            positions = reading.observations()
        elif not (reading.time or where):
            yield from (Row(int(line), None, None, {}) for line in missing_lines(table, options.empty_rows))
        reading.table = table
        numbers, times = reading.numbers(flat(positions)), reading.times()
        if times is not None and times.dtype.kind == "M" and (first := first or (table.grid, times)):
            both = dataclasses.replace(table, grid=np.vstack([first[0], table.grid]))
            for message in zone_warnings(both, reading.time, np.append(first[1], times), options):
                warn(message, DataWarning)
        covariates = {table.names[column]: numbers[column][0] for column in reading.covariates}
        names = tuple(table.names[column] for column in flat(positions))
        yield Row(int(table.lines[0]), rows(times, 0), rows(gather(positions, numbers), 0), covariates, names)
    if table is not None and reading is None:
        raise DataError(f"No row has the values that {option('where')} asks for, {options.where}.")


def with_table(path: Source, options: Options, read: Callable[[Table], _Read]) -> _Read:
    """What ``read`` makes of a file's table, after any warnings about the file."""
    text = load(path, options)
    left_out = []
    while True:
        try:
            result = read(table := read_table(text, options))
        except SecondTableError as error:
            if not options.header:
                raise
            # The caller has said which table is meant, so the file ends where the next one starts.
            text = text._replace(lines=text.lines[: error.line - 1])
            left_out = [f"Line {error.line} starts another table, which was left out."]
        else:
            for message in dict.fromkeys(table.warnings or left_out):
                warn(message, DataWarning)
            return result


def start_reading(table: Table, options: Options, by: tuple | None = None, may_turn: bool = True) -> Reading:
    """Pick the rows of `where`, make a wide table long, and find the time. ``by`` is None for one series."""
    observed = None if options.columns is None else find_columns(table, options.columns)
    named = options.covariates, options.where, by
    covariates, selectors, labels = (list(map(table.find, each or ())) for each in named)
    for column, value in zip(selectors, (options.where or {}).values(), strict=True):
        table = several.select(table, column, value)
    reading = Reading(table, options, observed, covariates, selectors, labels, [])
    if options.time is not None:
        reading.time = [] if options.time is False else list(map(table.find, as_tuple(options.time)))
    elif may_turn and table.header_lines and several.is_wide(reading):
        table = several.turned(table, None if by is None else labels)
        return Reading(table, options.replace(time=0), np.array(1), [], [], labels=[2], time=[0])
    elif len(table.names) > 1:
        reading.time = choose_time(table, reading.others, reading.spare)
    return reading


def _read_one(reading: Reading) -> tuple[Series, Reading]:
    if not reading.time and reading.options.time is None:
        require_one_table(reading.table)
        several.require_one_sequence(reading)
    times = times_of_one_series(reading, reading.times())
    positions = reading.observations()
    return series_of(reading, reading.numbers(flat(positions)), times, positions), reading


def times_of_one_series(reading: Reading, times: np.ndarray | None) -> np.ndarray | None:
    """Times that the rows may be sorted by."""
    if times is None:
        return None
    reading.table.warnings += zone_warnings(reading.table, reading.time, times, reading.options)
    several.require_one_series(reading, times)
    times = order.counted_on(reading.table, reading.time[0], times, reading.options)
    order.require_sortable(reading.table, reading.time, times, reading.options)
    return times


def series_of(reading: Reading, frame: pd.DataFrame, times: np.ndarray | None, positions: PyTree) -> Series:
    """The series of a table's numbers, which are in ``frame`` by column."""
    table, options = reading.table, reading.options
    if times is None:
        lines = np.union1d(table.lines, missing_lines(table, options.empty_rows))
        frame = frame.set_axis(table.lines).reindex(lines)
        table.note("No column gives the time, so the rows are at 1, 2, ...")
        times = np.arange(1.0, len(frame) + 1)
    frame = order.in_order(table, frame.set_axis(times), options.repeats)
    times = frame.index.to_numpy()
    unit = options.unit or reading.common_unit if times.dtype.kind == "M" else None
    if options.unit is not None and unit is None:
        table.note(f"The times are numbers, taken to be {as_unit(options.unit)}s as they stand.")
    values = gather(positions, frame)
    series = Series(values, times, options.t0, unit=unit, epoch=options.epoch, gaps=options.gaps)

    seen = np.concatenate(jax.tree.leaves(series.values), axis=None)
    clock = clock_of(series)
    labels = dataclasses.replace(
        clock.labels,
        time_name=table.names[reading.time[0]] or "time" if len(reading.time) == 1 else clock.time_name,
        period=table.period,
        is_unit_guessed=options.unit is None and series.unit is not None,
        columns=tuple(table.names[column] or "y" for column in flat(positions)),
        notes=(*table.notes, *series.notes, f"{np.isnan(seen).sum():,} of {seen.size:,} values are missing."),
    )
    if not (given := {table.names[column]: frame[column].to_numpy() for column in reading.covariates}):
        return reclocked(series, labels=labels)
    own_times = clock.times if options.gaps == "steps" else labels.times_of(times)
    known = of_rows(own_times, given, clock.t0, options.interpolation, labels)
    return reclocked(series, covariates=known, labels=noting_filled(labels, known, own_times, clock.times))
