"""What was read from a file, in a sentence or two."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpf.series.calendar import make_calendar, spell
from jaxpf.series.series import Series, clock_of


class Reading(NamedTuple):
    """A series, with what only its file knew."""

    series: Series
    time_columns: list[str | int]
    rows: int

    def summary(self) -> str:
        """The rows and missing values, and the time's column, span and spacing."""
        clock = clock_of(self.series)
        missing = sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(self.series.values))
        names = ", ".join(map(repr, clock.columns or ()))
        read = f"Read {_counted(self.rows, 'row')} of {names}, with {_counted(missing, 'missing value')}."
        if not self.time_columns:
            return f"{read} There is no time column."
        source = " and ".join(
            repr(key) if isinstance(key, str) else f"column {key}" for key in self.time_columns
        )
        times = clock.index
        return f"{read} The time is {source}, from {spell(times[0])} to {spell(times[-1])}{_spacing(times)}."


def _spacing(times: np.ndarray) -> str:
    unit = ""
    if times.dtype.kind == "M":
        calendar = make_calendar(times, None)
        unit = calendar.unit
        times = calendar.times_of(times)
    if not len(gaps := np.diff(times)):
        return ""
    # Rounded decimal years differ in their last digits.
    if np.ptp(gaps) <= 1e-4 * gaps.max():
        return f", {_counted(gaps.mean(), unit)} apart"
    return f", {gaps.min():,.7g} to {_counted(gaps.max(), unit)} apart"


def _counted(count: float, noun: str) -> str:
    number = f"{count:,}" if isinstance(count, int) else f"{count:,.7g}"
    return f"{number} {noun}{'s' * (number != '1')}" if noun else number
