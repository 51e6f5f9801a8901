"""Series with skipped times, which a model of one step a row would take for consecutive."""

from typing import NamedTuple

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.series.calendar import make_calendar, spell
from jaxpf.series.labels import Labels

# Months differ by a tenth, and rounded decimal years by a little more.
UNEVEN = 1.3
_OFF_GRID = 0.2
_MAX_SPLITS = 3.5
_MAX_FILLED_ROWS = 10**7


class Skip(NamedTuple):
    """A series' first long gap, in words."""

    where: str
    is_error: bool


def skip_remedy() -> str:
    """The two ways to settle a skip, in words."""
    return (
        f"Read or build the series with {option('gaps', 'fill')}, to make the skipped times missing values, "
        f"or with {option('gaps', 'steps')}, to count each row as one step, as for trading days."
    )


def are_even(gaps: np.ndarray) -> bool:
    """Whether these gaps, ties apart, are of about one length."""
    return bool(gaps.max(initial=0) <= UNEVEN * gaps[gaps > 0].min(initial=np.inf))


def find_skip(times: np.ndarray, labels: Labels) -> Skip | None:
    """A series from a table must settle its gaps. One whose times were given as numbers is only warned."""
    if labels.are_gaps_settled:
        return None
    shown = labels.at(times)
    if labels.rows is not None:
        times = make_calendar(shown, None).times_of(shown)
    gaps = np.diff(times)
    if not gaps.any() or not (long := gaps > UNEVEN * gaps[gaps > 0].min()).any():
        return None
    if not (labels.notes or labels.rows):
        # Without the place, so that such series share compiled programs.
        return Skip("are uneven", False)
    return Skip(f"skip from {spell(shown[long.argmax()])} to {spell(shown[long.argmax() + 1])}", True)


def grid_positions(times: np.ndarray, labels: Labels) -> np.ndarray:
    """Where each time falls on the regular grid that fills the skips."""
    gaps = np.diff(times)
    if not gaps.any():
        return np.arange(len(times))
    step = _grid_step(gaps[gaps > 0])
    counts = np.maximum(np.round(gaps / step), 1)
    off = (gaps > 0) & (np.abs(gaps / step - counts) > _OFF_GRID)
    if off.any() or counts.sum() > _MAX_FILLED_ROWS:
        row = off.argmax() if off.any() else gaps.argmax()
        start, end = labels.at(times[row : row + 2])
        raise DataError(
            f"The gaps cannot be filled: that from {spell(start)} to {spell(end)} is "
            f"{gaps[row] / step:.4g} times the step. Use {option('gaps', 'steps')}, or a model that reads "
            "ctx.dt."
        )
    return np.concatenate([[0], np.cumsum(counts)]).astype(int)


def _grid_step(gaps: np.ndarray) -> float:
    if (gaps == np.round(gaps)).all():
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:
        step = float(gaps[gaps <= UNEVEN * gaps.min()].mean())
    # A weekly series with the odd week of 8 days is not a daily one.
    middle = np.quantile(gaps, 0.5, method="lower")
    usual = gaps[np.abs(gaps / middle - 1) <= _OFF_GRID]
    return float(np.median(usual)) if 2 * len(usual) >= len(gaps) and middle > _MAX_SPLITS * step else step
