"""From a file of revisions to the data as they stood at each release."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, DataWarning, option
from jaxpf.io import long
from jaxpf.io.columns import flat, named_roles, observations
from jaxpf.io.numbers import read_numbers
from jaxpf.io.options import ColumnNames, Options
from jaxpf.io.panels import common_calendar, find_labels, groups, options_of, with_unit_as_given
from jaxpf.io.reader import series_of, with_table
from jaxpf.io.tables import sources
from jaxpf.io.tables.table import Table
from jaxpf.io.times.choice import choose_time
from jaxpf.io.times.parsing import parse_time
from jaxpf.series.calendar import spell
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series


def read_releases(
    path: sources.Source, released: str | int, by: ColumnNames | None = None, **options: Any
) -> dict[str, Any]:
    """Read data that were revised, for the ``releases`` of `backtest`.

    Each row has the date on which it was released. A release holds the latest value so far for each time, so
    the file may list every release whole, or only what changed.

    Args:
        path: As in `read_series`.
        released: The column of those dates, often called ``as_of`` or ``issue``.
        by: As in `read_panel`, if the file holds several series.
        **options: Those of `read_series`.

    Returns:
        ``{date: data}`` from first to last, each a `Series`, or with ``by`` a `Panel`.

    >>> import io, jaxpf as pf
    >>> text = "as_of,week,cases\\n1,1,4\\n2,1,6\\n2,2,3"
    >>> {date: data.values.tolist() for date, data in pf.read_releases(io.StringIO(text), "as_of").items()}
    {'1': [4.0], '2': [6.0, 3.0]}
    """
    given = options_of("read_releases", options)
    text = sources.load(path, given.encoding, given.sheet, given.max_bytes)
    releases, doubts = with_table(text, given, lambda table: _read_table(table, released, by, given))
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return releases


def _read_table(
    table: Table, released: str | int, by: ColumnNames | None, options: Options
) -> dict[str, Any]:
    roles = named_roles(table, options)
    table = long.select(table, options.where)
    labels, stamp = find_labels(table, by), table.find(released)
    roles = roles._replace(selectors=[*roles.selectors, *labels, stamp])
    if not (time_columns := choose_time(table, options, roles)) or options.repeats:
        raise DataError(
            f"Revisions are matched by their time: name its column with {option('time')}, and leave out "
            f"{option('repeats')}."
        )
    times, stamps = parse_time(table, time_columns, options), parse_time(table, [stamp], options)
    members = dict(groups(table, labels)) if labels else {"": np.arange(len(table))}
    for rows in members.values():
        if (again := pd.MultiIndex.from_arrays([stamps[rows], times[rows]]).duplicated()).any():
            raise DataError(
                f"Line {table.lines[rows[again.argmax()]]} repeats a time within one release. If the file "
                f"holds several series, name their column with {option('by')}."
            )
    positions = observations(table, roles, time_columns)
    numbers = pd.DataFrame(
        {column: read_numbers(table, column, options) for column in flat(positions) + roles.covariates}
    )
    settled = common_calendar(times, list(members.values()), options)

    def as_it_stood(rows: np.ndarray) -> Series:
        rows = rows[np.lexsort((stamps[rows], times[rows]))]
        latest = rows[np.append(times[rows][1:] != times[rows][:-1], True)]
        frame = numbers.iloc[latest].set_axis(times[latest])
        own = dataclasses.replace(table, notes=list(table.notes))
        return with_unit_as_given(
            series_of(own, frame, time_columns, positions, roles.covariates, settled), options
        )

    releases = {}
    for date in np.unique(stamps):
        known = {name: rows[stamps[rows] <= date] for name, rows in members.items()}
        stood = {name: as_it_stood(rows) for name, rows in known.items() if len(rows)}
        releases[spell(date)] = Panel(stood) if labels else stood[""]
    return releases
