"""From a file of several series to a `Panel`, and from one of revisions to the data at each release.

The file is parsed as a whole and only then split, so that every unit's dates and numbers are read alike.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.base.records import PyTree
from jaxpf.io.choice import is_spare_time
from jaxpf.io.columns import Reading, flat
from jaxpf.io.names import is_series_name
from jaxpf.io.options import ColumnNames, Options, as_tuple
from jaxpf.io.reader import options_of, series_of, start_reading, times_of_one_series, with_table
from jaxpf.io.several import row_labels
from jaxpf.io.sources import Source
from jaxpf.io.table import Table
from jaxpf.io.times import parse_time
from jaxpf.series.calendar import SECONDS, make_calendar, spell
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, clock_of, reclocked
from jaxpf.series.skips import UNEVEN


def read_panel(path: Source, by: ColumnNames | None = None, **options: Any) -> Panel:
    """Read several series from one file.

    A long table has a row for each unit and time, and a column ``by`` of the units' names. A wide one has
    a column for each unit, or a row for each with the times across its header. Names are kept as text, so
    ``"01"`` stays so. Dates get one unit of time and one epoch, the earliest date.

    Args:
        path: As in `read_series`.
        by: The column of the names; or several, which are joined by ", ". A wide table needs none.
        **options: The options of `read_series`. With a column for each unit, ``columns`` picks the units.

    Returns:
        A `Panel`, with its units in the order of the file.

    >>> import io, jaxpf as pf
    >>> pf.read_panel(io.StringIO("town,week,cases\\nLeeds,1,4\\nLeeds,2,7\\nHull,2,1"), by="town")
    Panel(2 members of 1 to 2 observations: 'Leeds', 'Hull')
    """
    given = options_of(**options)
    return with_table(path, given, lambda table: _read_panel(start_reading(table, given, as_tuple(by))))


def read_releases(
    path: Source, released: str | int, by: ColumnNames | None = None, **options: Any
) -> dict[str, Any]:
    """Read data that were revised, for the ``releases`` of `backtest`.

    Each row has the date on which it was released. A release holds the latest value so far for each time, so
    the file may list every release whole, or only what changed.

    Args:
        path: As in `read_series`.
        released: The column of those dates, often called ``as_of`` or ``issue``.
        by: As in `read_panel`, if the file holds several series.
        **options: The options of `read_series`.

    Returns:
        ``{date: data}`` from first to last, each a `Series`, or with ``by`` a `Panel`.

    >>> import io, jaxpf as pf
    >>> text = "as_of,week,cases\\n1,1,4\\n2,1,6\\n2,2,3"
    >>> {date: data.values.tolist() for date, data in pf.read_releases(io.StringIO(text), "as_of").items()}
    {'1': [4.0], '2': [6.0, 3.0]}
    """
    given = options_of(**options)
    labels = (*as_tuple(by), released)
    return with_table(path, given, lambda table: _read_releases(table, given, labels))


def _read_panel(reading: Reading) -> Panel:
    times = reading.times()
    if reading.labels:
        groups = _rows_by_name(reading.table, reading.labels)
        positions = dict.fromkeys(groups, reading.observations())
    else:
        positions = _columns_by_name(reading)
        groups, times = dict.fromkeys(positions, slice(None)), times_of_one_series(reading, times)
    numbers = reading.numbers(sorted(set(flat(list(positions.values())))))
    common = _with_common_calendar(reading, times, groups)
    found = {}
    for name, rows in groups.items():
        own = dataclasses.replace(common, table=reading.table.take(rows))
        own_times = None if times is None else times[rows]
        try:
            if reading.labels:
                # A repeated header may well part one unit from the next.
                own.table.header_lines = own.table.header_lines[:1]
                own_times = times_of_one_series(own, own_times)
            else:
                own.table.empty_lines = reading.table.empty_lines
            frame = numbers.iloc[rows][sorted({*flat(positions[name]), *reading.covariates})]
            found[name] = series_of(own, frame, own_times, positions[name])
        except ValueError as error:
            error.args = (f"In the unit {name!r}: " * bool(reading.labels) + str(error),)
            raise
    leads = [series.times[0] - series.t0 for series in found.values()]
    if reading.options.t0 is None and max(leads) > UNEVEN * min(leads):
        note = "Each unit's initial state is one of its own usual gaps before its first row, which is from "
        note += f"{min(leads):.6g} to {max(leads):.6g}. Give {option('t0')} to start them together."
        for name, series in found.items():
            found[name] = reclocked(series, labels=clock_of(series).labels.noting(note))
    return Panel(found)


def _read_releases(table: Table, options: Options, named: tuple) -> dict[str, Any]:
    """``named`` are the columns of the units' names, and then that of the releases' dates."""
    reading = start_reading(table, options, named, may_turn=False)
    table, (*labels, stamp) = reading.table, reading.labels
    if options.repeats or (times := reading.times()) is None:
        remedy = f"name its column with {option('time')}, and leave out {option('repeats')}"
        raise DataError(f"Revisions are matched by their time: {remedy}.")
    # On a copy, since releases may be numbered by week where the times are not.
    stamps = parse_time(dataclasses.replace(table), [stamp], options)
    groups = _rows_by_name(table, labels) if labels else {"": np.arange(len(table))}
    for rows in groups.values():
        if (again := pd.MultiIndex.from_arrays([stamps[rows], times[rows]]).duplicated()).any():
            remedy = f"If the file holds several series, name their column with {option('by')}."
            line = table.lines[rows[again.argmax()]]
            raise DataError(f"Line {line} repeats a time within one release. {remedy}")
    positions = reading.observations()
    numbers = reading.numbers(flat(positions))
    common = _with_common_calendar(reading, times, groups)

    def as_it_stood(rows: np.ndarray) -> Series:
        rows = rows[np.lexsort((stamps[rows], times[rows]))]
        latest = rows[np.append(times[rows][1:] != times[rows][:-1], True)]
        return series_of(common, numbers.iloc[latest], times[latest], positions)

    releases = {}
    for date in np.unique(stamps):
        known = {name: rows[stamps[rows] <= date] for name, rows in groups.items()}
        stood = {name: as_it_stood(rows) for name, rows in known.items() if len(rows)}
        releases[spell(date)] = Panel(stood) if labels else stood[""]
    return releases


def _rows_by_name(table: Table, labels: list[int]) -> dict[str, Any]:
    if "" in (names := row_labels(table, labels)):
        line = table.lines[names.index("")]
        raise DataError(f"Line {line} has no unit's name in the column {table.key(labels[0])!r}.")
    groups = pd.Series(names).groupby(names).indices
    return {name: groups[name] for name in dict.fromkeys(names)}


def _columns_by_name(reading: Reading) -> dict[str, PyTree]:
    """The positions of units that stand side by side."""
    table = reading.table
    if isinstance(reading.observed, dict):
        return reading.observed
    named = [column for column in reading.others if is_series_name(table.names[column])]
    if found := table.keys(column for column in named if len(set(table.cells(column))) > 1):
        raise DataError(f"The column {found[0]!r} seems to name the units: give it as {option('by')}.")
    numeric = [column for column in reading.others if table.is_numeric(column) and table.names[column]]
    columns = flat(reading.observed) or [column for column in numeric if not is_spare_time(table, column)]
    if len(columns) < 2 and reading.observed is None:
        raise DataError(f"Which of {table.names} names the units? Give it as {option('by')}.")
    return dict(zip(map(str, table.keys(columns)), map(np.array, columns), strict=True))


def _with_common_calendar(reading: Reading, times: np.ndarray | None, groups: dict) -> Reading:
    """By default the unit of time is the finest of the groups of rows, and the epoch is the first date."""
    if times is None or times.dtype.kind != "M":
        return reading
    spaced = [dates for rows in groups.values() if len(dates := np.unique(times[rows])) > 1]
    units = [make_calendar(dates, None).unit for dates in spaced or [np.unique(times)]]
    epoch = times.min() if reading.options.epoch is None else reading.options.epoch
    options = reading.options.replace(epoch=epoch)
    return dataclasses.replace(reading, options=options, common_unit=min(units, key=SECONDS.__getitem__))
