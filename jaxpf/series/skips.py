"""Series with skipped times, which a model of one step a row would take for consecutive."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpf.base.records import PyTree
from jaxpf.series.calendar import make_calendar, spell
from jaxpf.series.labels import Labels

# Months differ by a tenth, and rounded decimal years by a little more.
UNEVEN = 1.3
_OFF_GRID = 0.2
_MOST_FILLED_ROWS = 10**7
REMEDY = (
    "Read or build the series with gaps='fill', to make the skipped times missing values, or with "
    "gaps='steps', to count each row as one step, as for trading days."
)


class Skip(NamedTuple):
    """A series' first long gap, in words."""

    where: str
    is_error: bool


def find_skip(times: np.ndarray, labels: Labels | None) -> Skip | None:
    """A series from a table must settle its gaps. One whose times were given as numbers is only warned."""
    shown = times if labels is None else labels.at(times)
    if labels is not None and labels.own_rows is not None:
        if labels.are_gaps_settled:
            return None
        times = make_calendar(shown, None).times_of(shown)
    gaps = np.diff(times)
    if not gaps.any() or not (long := gaps > UNEVEN * gaps[gaps > 0].min()).any():
        return None
    if labels is None or not (labels.notes or labels.rows):
        # Without the place, so that such series share compiled programs.
        return Skip("are uneven", False)
    return Skip(f"skip from {spell(shown[long.argmax()])} to {spell(shown[long.argmax() + 1])}", True)


def fill_skips(values: PyTree, times: np.ndarray, labels: Labels) -> tuple[PyTree, np.ndarray, Labels]:
    """The series on a regular grid, NaN where it had no row."""
    gaps = np.diff(times)
    if not gaps.any():
        return values, times, labels
    step = _grid_step(gaps[gaps > 0])
    counts = np.maximum(np.round(gaps / step), 1)
    if (
        off := (gaps > 0) & (np.abs(gaps / step - counts) > _OFF_GRID)
    ).any() or counts.sum() > _MOST_FILLED_ROWS:
        ends = labels.at(times[[row := int(off.argmax() if off.any() else gaps.argmax()), row + 1]])
        raise ValueError(
            f"The gaps cannot be filled: that from {spell(ends[0])} to {spell(ends[1])} is "
            f"{gaps[row] / step:.4g} times the shortest. Use gaps='steps', or a model that reads ctx.dt."
        )
    rows = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    if not (added := rows[-1] + 1 - len(times)):
        return values, times, labels

    def spread(component: np.ndarray) -> np.ndarray:
        full = np.full((rows[-1] + 1, *component.shape[1:]), np.nan)
        full[rows] = component
        full.flags.writeable = False
        return full

    grid = np.interp(np.arange(rows[-1] + 1), rows, times)
    return (
        jax.tree.map(spread, values),
        grid,
        labels.noting(f"Filled {added:,} skipped times with missing values."),
    )


def _grid_step(gaps: np.ndarray) -> float:
    if (gaps == np.round(gaps)).all():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(gaps[gaps <= UNEVEN * gaps.min()].mean())
