"""Putting rows in order of time.

A time that the caller has named sorts the rows. One that was found only reverses a file that is newest first,
unless the sorted times prove that the rows were merely shuffled.
"""

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.names import is_also_a_quantity, is_time_name, mentions, mentions_time, part_of
from jaxpf.io.options import CHOICES, Options
from jaxpf.io.tables.accounting import second_table
from jaxpf.io.tables.table import Table
from jaxpf.io.times.evidence import CYCLES, LASTS, direction, is_even
from jaxpf.series.calendar import make_calendar, spell

_HOUR = np.timedelta64(1, "h")
# A year, a day, and the half day of a clock without am and pm.
_CALENDAR_CYCLES = (366 * 24 * _HOUR, 24 * _HOUR, 12 * _HOUR)
_WIDEST_GAP = 10
_FEWEST_TO_PROVE = 8


def counted_on(table: Table, columns: list[int], times: np.ndarray, options: Options) -> np.ndarray:
    """Numbers that start again, as weeks do without their year, go on counting: 52, 53, 54 for 52, 1, 2."""
    if times.dtype.kind == "M" or direction(times):
        return times
    if options.repeats and len(np.unique(times)) < len(times):
        return times
    name = table.names[columns[0]]
    part = part_of(name) or next((each for each in CYCLES if mentions(name, each)), None)
    if part not in LASTS:
        return times
    way = _usual_way(times)
    forward = times[::way]
    turns = np.flatnonzero(np.diff(forward) < 0)
    last = forward[turns]
    first = forward[turns + 1]
    part = "day of the year" if part == "day" and times.max() > CYCLES[part] else part
    cycle = CYCLES[part]
    if times.max() > cycle or (last - first < cycle / 2).any():
        return times
    # An hour of 0 follows 23, and one of 1 follows 24.
    is_whole = np.isin(last, LASTS[part]) & (first == (last - 23 if part == "hour" else 1))
    if not is_whole.all():
        if np.median(np.abs(np.diff(times))) > max(1, cycle / 12) and len(times) > 3:
            # Large steps are more likely rows out of order.
            return times
        turn = turns[is_whole.argmin()] + 1
        raise DataError(
            f"{table.where(turn if way > 0 else len(times) - 1 - turn, columns[0])} starts the count "
            "again, after a gap that the file does not show. Add the larger part of the time to "
            f"{option('time')}, or give {option('time', False)} to take the rows as they come."
        )
    table.note(f"The numbers in {name!r} start again, and were counted on.")
    added = np.zeros(len(times))
    added[turns + 1] = last - first + 1
    return (forward + np.cumsum(added))[::way]


def require_sortable(table: Table, columns: list[int], times: np.ndarray, options: Options) -> None:
    """Refuse times that repeat without the caller's word, and those that a guess would reorder."""
    is_ordered = direction(times) != 0
    distinct = times if is_ordered else np.sort(pd.unique(times))
    do_repeat = len(distinct) < len(times) or bool((times[1:] == times[:-1]).any())
    if is_ordered and not do_repeat:
        return
    is_in_doubt = not is_ordered and options.time is None and not _is_shuffle(table, columns, times, distinct)
    if len(table.header_lines) > 1 and options.repeats is None and (do_repeat or is_in_doubt):
        advice = f" If both are of one series, give {option('repeats')}." * do_repeat
        raise second_table(table.header_lines[0], table.header_lines[1], advice)
    way = _usual_way(times)
    row = ((times[1:] < times[:-1]) if way > 0 else (times[1:] > times[:-1])).argmax() + 1
    is_after_break = not is_ordered and table.lines[row] > table.lines[row - 1] + 1
    if do_repeat and is_after_break and options.repeats is None and not options.where:
        raise DataError(
            f"Line {table.lines[row]} starts the times again after a break, as a second table would. Save "
            f"each table in a file of its own or, if they are of one series, give {option('repeats')}."
        )
    later, earlier = map(spell, (times[row], times[row - 1]))
    fault = f"{table.where(row, columns[-1])} is out of order: {later} follows {earlier}."
    if _starts_again(times) and not do_repeat:
        fault += " It may only have started again, as the months of a fiscal year do in January."
    if is_in_doubt:
        keys = [table.key(column) for column in columns]
        raise DataError(
            f"{fault} To sort the rows by it, give {option('time')}: "
            f"{keys[0] if len(keys) == 1 else keys!r}. If it is not the time, name the column that is, or "
            f"give {option('time', False)} to take the rows as they come."
        )
    if options.time is not None and not is_ordered and not do_repeat and _starts_again(times):
        table.doubts.append(f"{fault} The rows were sorted; {option('time', False)} takes them as they come.")


def require_one_table(table: Table) -> None:
    """Without times to show that the rows go on, a header that comes again after a break starts a table."""
    for line in table.header_lines[1:]:
        before = table.lines[table.lines < line]
        if len(before) and before[-1] < line - 1:
            raise second_table(
                table.header_lines[0], line, f" If the rows go on, give {option('time', False)}."
            )


def in_order(table: Table, frame: pd.DataFrame, repeats: str | None) -> pd.DataFrame:
    """The rows sorted by their index, with those of one time settled."""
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
        rest = f" If the time is in several columns, name them all with {option('time')}." * (
            len(table.names) > 2
        )
        # Where every time comes several times, the rows are more likely several series without labels.
        are_few = 2 * again.sum() < max(len(times), 3)
        choices = [choice for choice in CHOICES["repeats"] if are_few or choice != "sum"]
        raise DataError(
            f"Lines {lines[row]} and {lines[row + 1]} have the same time, {spell(times[row])}. If they are "
            f"of one series, give {option('repeats')}: one of {choices}.{rest}"
        )
    table.note(f"Merged {again.sum():,} rows into others of the same time, by the {repeats}.")
    groups = frame.groupby(level=0)
    # A total with a part missing is not known.
    return groups.sum().mask(frame.isna().groupby(level=0).any()) if repeats == "sum" else groups.agg(repeats)


def _usual_way(times: np.ndarray) -> int:
    """That of most steps, or of the smaller ones if as many go each way."""
    steps = np.diff(times).astype(float)
    lead = np.sign(steps).sum() or -steps.sum()
    return 1 if lead >= 0 else -1


def _is_shuffle(table: Table, columns: list[int], times: np.ndarray, distinct: np.ndarray) -> bool:
    """Whether the sorted times make sense as a whole, which measurements and mistyped dates do not."""
    name = table.names[columns[0]]
    do_repeat = len(distinct) < len(times)
    if times.dtype.kind != "M":
        if is_also_a_quantity(name) or not is_time_name(name):
            return False
        if do_repeat:
            return not (distinct % 1).any() or is_even(distinct)
        if part_of(name) == "year" and distinct[0] > 1000:
            return not _has_strays(times, distinct)
        return is_even(distinct) and (distinct[0] in (0, 1) or len(distinct) >= _FEWEST_TO_PROVE)
    if _starts_again(times) and not do_repeat:
        return False
    if len(distinct) < 3 or is_even(make_calendar(distinct, None).times_of(distinct)):
        return True
    is_named = mentions_time(name) or not (name and table.header_lines)
    return is_named and (do_repeat or not _has_strays(times, distinct))


def _has_strays(times: np.ndarray, distinct: np.ndarray) -> bool:
    """A mistyped time lies far from the rest, or has left a hole between the rows around it."""
    gaps = np.diff(distinct).astype(float)
    usual = np.quantile(gaps, 0.5, method="lower")
    if gaps.max() > _WIDEST_GAP * usual:
        return True
    forward = times[:: _usual_way(times)]
    if 4 * (forward[1:] < forward[:-1]).sum() > len(times):
        return False
    before, own, after = forward[:-2], forward[1:-1], forward[2:]
    are_neighbours = np.searchsorted(distinct, after) - np.searchsorted(distinct, before) == 1
    has_hole = are_neighbours & ((after - before).astype(float) > 1.5 * usual)
    return bool((has_hole & ((own < before) | (own > after))).any())


def _starts_again(times: np.ndarray) -> bool:
    """Whether dates go back only by nearly a whole cycle, as the months of a fiscal year do in January."""
    if times.dtype.kind != "M":
        return False
    steps = np.diff(times[:: _usual_way(times)])
    is_back = steps < np.timedelta64(0, "us")
    rises = steps[steps > np.timedelta64(0, "us")]
    if not len(rises) or 2 * is_back.sum() > len(rises):
        return False
    step = np.quantile(rises, 0.5, method="lower")
    shortfalls = (cycle + steps[is_back] for cycle in _CALENDAR_CYCLES if cycle >= 3 * step)
    return any(((short > step / 2) & (short < 2.5 * step)).all() for short in shortfalls)
