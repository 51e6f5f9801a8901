"""Several series one after another, or mixed, with a column that tells them apart."""

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.base.names import suggestion
from jaxpf.io.cells import is_number, plain_name
from jaxpf.io.columns import Roles
from jaxpf.io.names import is_label_name, is_series_name, mentions_time
from jaxpf.io.options import Options, RowChoice
from jaxpf.io.tables.table import Table
from jaxpf.io.times.evidence import direction, is_clock, runs_one_way

_MOST_LISTED = 5
_MOST_LABELS = 6


def select(table: Table, where: RowChoice | None) -> Table:
    """The rows that have the given values."""
    for name, value in (where or {}).items():
        column = table.find(name)
        if not (kept := matches(table, column, value)).any():
            known = list(dict.fromkeys(table.cells(column)))
            hint = suggestion(value, known[:1000]).replace("names", "values")
            hint = hint if len(hint) < 200 else f"The values are {_listed(known)}."
            raise DataError(
                f"No row has {value!r} in the column {table.key(column)!r}, as {option('where')} asks. {hint}"
            )
        table = table.take(kept)
        table.empty_lines = table.empty_lines[:0]
        table.note(f"Kept the {len(table):,} of {len(kept):,} rows whose {table.key(column)!r} is {value!r}.")
    return table


def matches(table: Table, column: int, value: object) -> np.ndarray:
    """The rows that have a value: to the letter if any do, or else in another case or as a number."""
    if isinstance(value, list | tuple | set | dict):
        raise TypeError(f"{option('where')} takes one value for each column, not {value!r}.")
    rows, labels = _labels(table, column)
    text = str(value).strip()
    found = labels == text
    if not found.any():
        found = np.array([plain_name(label) == plain_name(text) for label in labels])
    if not found.any():
        found = pd.to_numeric(labels, errors="coerce") == pd.to_numeric(text, errors="coerce")
    return found[rows]


def several_series(table: Table, columns: list[int], how: str, otherwise: str = "") -> DataError:
    """The error for series that these columns tell apart."""
    keys = [table.key(column) for column in columns]
    labels = list(dict.fromkeys(zip(*map(table.cells, columns), strict=True)))
    names = f"column{'s' * (len(keys) > 1)} {' and '.join(map(repr, keys))}"
    by = keys[0] if len(keys) == 1 else keys
    return DataError(
        f"The file holds {len(labels):,} series {how}, told apart by the {names}: "
        f"{_listed([', '.join(label) for label in labels])}. Pick one with {option('where')}, as in "
        f"{option('where', dict(zip(keys, labels[0], strict=True)))}. To read them all, use "
        f"{option('by', by, python=f'pf.read_panel with by={by!r}')}.{otherwise}"
    )


def require_one_series(
    table: Table, columns: list[int], times: np.ndarray, roles: Roles, options: Options
) -> None:
    """Refuse rows of several series, unless the caller has said what to do with rows of one time."""
    if options.repeats not in (None, "keep"):
        return
    if not (others := roles.others(table, columns)):
        return
    moments = None if runs_one_way(times) else pd.factorize(times)[0]
    if moments is None or moments.max() == len(times) - 1:
        if options.repeats is None and (found := _overlapping(table, times, others)):
            raise several_series(
                table, found, "in long form", f" If they are one, give {option('repeats')}: 'keep'."
            )
        return
    if roles.observed is None and len(numeric := [c for c in others if table.is_numeric(c)]) == 1:
        others.remove(numeric[0])
    if not (found := _separating(table, moments, others)):
        return
    if options.repeats == "keep":
        if not any(map(table.is_numeric, found)) and all(is_label_name(table.names[c]) for c in found):
            table.doubts.append(str(several_series(table, found, "that are now mixed")))
        return
    name = table.names[found[0]]
    if len(found) == 1 and mentions_time(name) and times.dtype.kind != "M" and not direction(times):
        # Weeks that start again with each season are one series.
        return
    is_next = found[0] == columns[-1] + 1 and table.is_numeric(found[0]) and not is_label_name(name)
    may_be_part = (is_next or mentions_time(name) or is_clock(table, found[0])) and not table.is_dated(
        found[0]
    )
    keys = [table.key(column) for column in (*columns, *found)]
    otherwise = f" If that is more of the time, give {option('time')}: {keys}." * (
        len(found) == 1 and may_be_part
    )
    raise several_series(table, found, "in long form", otherwise)


def require_one_sequence(table: Table, roles: Roles) -> None:
    """Without times, only a column's name and its repeated values show that there are several series."""
    others = roles.others(table, [])
    numeric = [column for column in others if table.is_numeric(column)]
    for column in others:
        if is_series_name(table.names[column]) and (roles.observed is not None or numeric != [column]):
            sizes = np.bincount(_labels(table, column)[0])
            if len(sizes) > 1 and np.median(sizes) >= 2:
                raise several_series(
                    table, [column], "in long form", f" If they are one, give {option('time', False)}."
                )


def _labels(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label as a number, and the labels."""
    rows, cells = pd.factorize(table.grid[:, column])
    merged, labels = pd.factorize(np.array([cell.strip() for cell in cells], object))
    return merged[rows], labels


def _separating(table: Table, moments: np.ndarray, others: list[int]) -> list[int]:
    """The fewest columns of labels which, with the time, tell most of the rows that share a time apart."""
    labelled = {column: _labels(table, column) for column in others}
    candidates = {
        column: rows
        for column, (rows, labels) in labelled.items()
        if _are_labels(table.names[column], rows, labels, moments)
    }
    # A label is named as one, and comes in a fixed order, with few different neighbours.
    merits = {
        column: (is_label_name(table.names[column]), -len(pd.unique(rows[1:] * len(rows) + rows[:-1])))
        for column, rows in candidates.items()
    }
    found: list[int] = []
    groups = moments
    while candidates and len(found) < _MOST_LABELS and groups.max() + 1 < len(groups):
        splits = {c: pd.factorize(groups * (rows.max() + 1) + rows)[0] for c, rows in candidates.items()}
        best = max(splits, key=lambda column: (splits[column].max(), merits[column]))
        if splits[best].max() == groups.max():
            break
        found.append(best)
        groups = splits[best]
        del candidates[best]
    is_settled = 2 * (len(groups) - groups.max() - 1) <= len(groups) - moments.max() - 1
    return sorted(found) if is_settled else []


def _are_labels(name: str, rows: np.ndarray, labels: np.ndarray, moments: np.ndarray) -> bool:
    """Labels are few, and come again. A measurement and a remark on a corrected row are not labels."""
    crowd = np.bincount(moments).max()
    is_named = is_label_name(name)
    is_text = not all(map(is_number, filter(None, labels[:100])))
    if not 1 < len(labels) <= max(crowd, len(rows) / 2 * (is_text or is_named)):
        return False
    if is_named or (is_text and not moments.any()):
        return True
    are_whole = all(label.isdecimal() for label in labels[:100])
    return bool(np.sort(np.bincount(rows))[-2] > 1 and (is_text or are_whole or len(rows) > 2 * crowd))


def _overlapping(table: Table, times: np.ndarray, others: list[int]) -> list[int]:
    """A column whose groups cover the same stretch of time, if it is named for series or sorts the rows."""
    is_ordered = direction(times) != 0
    for column in others:
        # Times that go back are evidence already, so a weaker name will do.
        is_named = (is_series_name if is_ordered else is_label_name)(table.names[column])
        if not is_named and (is_ordered or table.is_numeric(column) or mentions_time(table.names[column])):
            continue
        rows, labels = _labels(table, column)
        if not 1 < len(labels) <= len(rows) / 2 or any("." in c and is_number(c) for c in labels[:100]):
            continue
        if is_named or direction(rows):
            spans = pd.Series(times).groupby(rows).agg(["min", "max", "size"]).nlargest(2, "size")
            if spans["size"].min() > 1 and spans["min"].max() < spans["max"].min():
                return [column]
    return []


def _listed(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:_MOST_LISTED])) + " and others" * (len(labels) > _MOST_LISTED)
