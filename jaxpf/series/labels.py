"""A series as its owner knows it: dates and names."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxpf.series.calendar import Calendar, are_dates, as_dates, make_calendar, spell, typical_gap


@dataclasses.dataclass(frozen=True)
class Labels:
    """What turns a model's numbers back into a table's.

    Attributes:
        calendar: Set if times stand for dates.
        rows: If rows count as the steps 1, 2, ..., their own dates or times: a dtype and its bytes.
        time_name: The name of the table's time.
        columns: The names of the observations' entries, in order.
        notes: What was done to the data, and what was assumed.
        is_unit_guessed: Whether the calendar's unit came from the dates' spacing.
        are_gaps_settled: Whether the owner asked for rows to count as steps.
        headers: The columns' names in each table that the data came in, by its place among them.
        period: If each date is the first day of a period, pandas' name for its frequency.
        are_counts: Whether the data were whole numbers. Equality leaves it out, so that other values share
            a compiled program.
    """

    calendar: Calendar | None = None
    rows: tuple[str, bytes] | None = None
    time_name: str = "time"
    columns: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    is_unit_guessed: bool = False
    are_gaps_settled: bool = False
    headers: tuple[tuple[str, tuple[str, ...]], ...] = ()
    period: str | None = None
    are_counts: bool = dataclasses.field(default=False, compare=False)

    def noting(self, *notes: str, **changes: Any) -> "Labels":
        """A copy with further notes, and any other changes."""
        return dataclasses.replace(self, notes=self.notes + notes, **changes)

    def with_rows(self, own: np.ndarray) -> "Labels":
        """A copy for rows that count as steps."""
        return self.noting(calendar=None, rows=(own.dtype.str, own.tobytes()), is_unit_guessed=False)

    @functools.cached_property
    def own_rows(self) -> np.ndarray | None:
        """`rows` as an array."""
        return None if self.rows is None else np.frombuffer(self.rows[1], self.rows[0])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The owner's dates or times. Steps beyond the last row go on as the rows did."""
        if (own := self.own_rows) is None:
            return times if self.calendar is None else self.calendar.dates_of(times)
        steps = np.round(times).astype(int)
        beyond = np.maximum(steps - len(own), 0)
        return np.where(beyond > 0, _later(own, beyond), own[np.clip(steps, 1, len(own)) - 1])

    def times_of(self, given: Any) -> Any:
        """Times, from dates or as they are."""
        if not are_dates(given):
            return given
        if self.calendar is not None:
            return self.calendar.times_of(given)
        if self.own_rows is None or self.own_rows.dtype.kind != "M":
            raise TypeError("The data have no dates, so give times as numbers.")
        dates = as_dates(given)
        known = self.at(np.arange(1, 2 * len(self.own_rows) + 10_000))
        if not np.isin(dates, known).all():
            raise ValueError(f"{spell(np.setdiff1d(dates, known)[0])} is not the date of a step.")
        return np.searchsorted(known, dates) + 1.0


def _later(own: np.ndarray, steps: np.ndarray) -> np.ndarray:
    if own.dtype.kind != "M":
        return own[-1] + steps * typical_gap(own)
    days = own.astype("datetime64[D]")
    calendar = make_calendar(own, None)
    times = calendar.times_of(own)
    if calendar.unit == "day" and typical_gap(times) == 1 and len(own) > 5 and np.is_busday(days).all():
        return np.busday_offset(days[-1], steps) + (own[-1] - days[-1])
    return calendar.dates_of(times[-1] + steps * typical_gap(times))
