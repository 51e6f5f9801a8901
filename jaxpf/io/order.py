"""Putting rows in order of time.

A time that the caller has named sorts the rows. One that was found only reverses a file that is newest first,
unless the sorted times prove that the rows were merely shuffled.
"""

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.accounting import second_table
from jaxpf.io.names import is_also_a_quantity, is_time_name, mentions, mentions_time, part_of
from jaxpf.io.options import CHOICES, Options, or_as_they_come
from jaxpf.io.table import Table
from jaxpf.series.calendar import make_calendar, spell

# The numbers after which each part of a time starts again.
LASTS = {
    "quarter": (4,),
    "month": (12,),
    "week": (52, 53),
    "day of the year": (365, 366),
    "day": (28, 29, 30, 31),
    "hour": (23, 24),
}
# In hours: a year, a day, and the half day of a clock without am and pm.
_CALENDAR_CYCLES = (366 * 24, 24, 12)
_WIDEST_GAP = 10
_MIN_TO_PROVE = 8


def direction(times: np.ndarray) -> int:
    """1 if times never fall, -1 if they never rise, and 0 if they do both."""
    return 1 if (times[1:] >= times[:-1]).all() else -int((times[1:] <= times[:-1]).all())


def runs_one_way(times: np.ndarray) -> bool:
    """Whether there are times, and each is beyond the last."""
    return len(times) > 0 and direction(times) != 0 and bool((times[1:] != times[:-1]).all())


def is_even(times: np.ndarray) -> bool:
    """Whether there are several gaps, all alike but for rounding."""
    gaps = np.diff(times).astype(float)
    return len(gaps) > 1 and gaps[0] != 0 and bool((np.abs(gaps / gaps[0] - 1) < 0.02).all())


def counted_on(table: Table, column: int, times: np.ndarray, options: Options) -> np.ndarray:
    """Numbers that start again, as weeks do without their year, go on counting: 52, 53, 54 for 52, 1, 2."""
    name = table.names[column]
    part = part_of(name) or next((each for each in LASTS if mentions(name, each)), None)
    if times.dtype.kind == "M" or part not in LASTS or direction(times):
        return times
    part = "day of the year" if part == "day" and times.max() > LASTS[part][-1] else part
    way, cycle = _usual_way(times), LASTS[part][-1]
    forward = times[::way]
    turns = np.flatnonzero(np.diff(forward) < 0) + 1
    last, first = forward[turns - 1], forward[turns]
    are_repeats = options.repeats and len(set(times)) < len(times)
    if are_repeats or times.max() > cycle or (last - first < cycle / 2).any():
        return times
    # An hour of 0 follows 23, and one of 1 follows 24.
    if not (is_whole := np.isin(last, LASTS[part]) & (first == (last - 23 if part == "hour" else 1))).all():
        # Large steps are more likely rows out of order.
        if np.median(np.abs(np.diff(times))) > max(1, cycle / 12) and len(times) > 3:
            return times
        fault = "starts the count again, after a gap that the file does not show. Add the larger part of the "
        fault += f"time to {option('time')}, {or_as_they_come()}"
        raise table.error(np.arange(len(times))[::way][turns[is_whole.argmin()]], column, fault)
    table.note(f"The numbers in {name!r} start again, and were counted on.")
    return (forward + np.cumsum(np.bincount(turns, last - first + 1, len(times))))[::way]


def require_sortable(table: Table, columns: list[int], times: np.ndarray, options: Options) -> None:
    """Refuse times that repeat as a second table's would, and those that a guess would reorder."""
    if runs_one_way(times):
        return
    distinct = np.sort(pd.unique(times))
    is_ordered, do_repeat = direction(times) != 0, len(distinct) < len(times)
    is_guess = not is_ordered and options.time is None and not _is_shuffle(table, columns[0], times, distinct)
    if len(table.header_lines) > 1 and options.repeats is None and (do_repeat or is_guess):
        advice = f" If both are of one series, give {option('repeats')}." * do_repeat
        raise second_table(table.header_lines[0], table.header_lines[1], advice)
    if is_ordered:
        return
    row = (_usual_way(times) * np.diff(times).astype(float) < 0).argmax() + 1
    if do_repeat and table.lines[row] > table.lines[row - 1] + 1 and not (options.repeats or options.where):
        raise DataError(
            f"Line {table.lines[row]} starts the times again after a break, as a second table would. Save "
            f"each table in a file of its own or, if they are of one series, give {option('repeats')}."
        )
    fault = f"is out of order: {spell(times[row])} follows {spell(times[row - 1])}."
    if may_restart := _starts_again(times) and not do_repeat:
        fault += " It may only have started again, as the months of a fiscal year do in January."
    if is_guess:
        keys = table.keys(columns)
        fault += f" To sort the rows by it, give {option('time')}: {keys[0] if len(keys) == 1 else keys!r}."
        fault += f" If it is not the time, name the column that is, {or_as_they_come()}"
        raise table.error(row, columns[-1], fault)
    if options.time is not None and may_restart:
        fault += f" The rows were sorted; {option('time', False)} takes them as they come."
        table.warnings.append(str(table.error(row, columns[-1], fault)))


def in_order(table: Table, frame: pd.DataFrame, repeats: str | None) -> pd.DataFrame:
    """The rows sorted by their index, with those of one time settled."""
    order = np.argsort(frame.index.to_numpy(), kind="stable")
    if not frame.index.is_monotonic_increasing:
        how = "newest first" if frame.index.is_monotonic_decreasing else "out of order, and were sorted"
        table.note(f"The rows were {how}.")
        frame = frame.iloc[order]
    times = frame.index.to_numpy()
    if not (again := times[1:] == times[:-1]).any() or repeats == "keep":
        return frame
    if repeats is None:
        first, second = table.lines[order[again.argmax() :][:2]]
        # Where every time comes several times, the rows are more likely several series without labels.
        are_few = 2 * again.sum() < max(len(times), 3)
        choices = [each for each in CHOICES["repeats"] if are_few or each != "sum"]
        fault = f"Lines {first} and {second} have the same time, {spell(times[again.argmax()])}."
        remedy = f"If they are of one series, give {option('repeats')}: one of {choices}."
        if len(table.names) > 2:
            remedy += f" If the time is in several columns, name them all with {option('time')}."
        raise DataError(f"{fault} {remedy}")
    table.note(f"Merged {again.sum():,} rows into others of the same time, by the {repeats}.")
    groups = frame.groupby(level=0)
    # A total with a part missing is not known.
    return groups.sum().mask(frame.isna().groupby(level=0).any()) if repeats == "sum" else groups.agg(repeats)


def _usual_way(times: np.ndarray) -> int:
    """The direction of most steps, or of the smaller ones if as many go each way."""
    steps = np.diff(times).astype(float)
    return 1 if (np.sign(steps).sum() or -steps.sum()) >= 0 else -1


def _is_shuffle(table: Table, column: int, times: np.ndarray, distinct: np.ndarray) -> bool:
    """Whether the sorted times make sense as a whole, which measurements and mistyped dates do not."""
    name, do_repeat = table.names[column], len(distinct) < len(times)
    if times.dtype.kind != "M":
        if is_also_a_quantity(name) or not is_time_name(name):
            return False
        if do_repeat:
            return not (distinct % 1).any() or is_even(distinct)
        if part_of(name) == "year" and distinct[0] > 1000:
            return not _has_strays(times, distinct)
        return is_even(distinct) and (distinct[0] in (0, 1) or len(distinct) >= _MIN_TO_PROVE)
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
    forward = times[:: _usual_way(times)]
    is_nearly_sorted = 4 * (forward[1:] < forward[:-1]).sum() <= len(times)
    before, own, after = forward[:-2], forward[1:-1], forward[2:]
    are_neighbours = np.searchsorted(distinct, after) - np.searchsorted(distinct, before) == 1
    is_displaced = (own < before) | (own > after)
    left_hole = are_neighbours & is_displaced & ((after - before).astype(float) > 1.5 * usual)
    return bool(gaps.max() > _WIDEST_GAP * usual or (is_nearly_sorted and left_hole.any()))


def _starts_again(times: np.ndarray) -> bool:
    """Whether dates go back only by nearly a whole cycle, as the months of a fiscal year do in January."""
    if times.dtype.kind != "M":
        return False
    steps = np.diff(times[:: _usual_way(times)]) / np.timedelta64(1, "h")
    if not (steps > 0).any() or 2 * (steps < 0).sum() > (steps > 0).sum():
        return False
    step = np.quantile(steps[steps > 0], 0.5, method="lower")
    shortfalls = (cycle + steps[steps < 0] for cycle in _CALENDAR_CYCLES if cycle >= 3 * step)
    return any(((short > step / 2) & (short < 2.5 * step)).all() for short in shortfalls)
