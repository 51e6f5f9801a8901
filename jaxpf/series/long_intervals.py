"""Intervals over which an accumulator counts far more than the report at their end does.

An early ``t0`` makes the first count that of the whole run-in, and a dropped row makes the next one
that of two periods. The likelihood is then wrong, and nothing else shows it.
"""

import jax
import numpy as np

from jaxpf.base.errors import DataWarning, option, warn
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.series.calendar import spell
from jaxpf.series.clock import Clock
from jaxpf.series.grid import Accumulators, as_accumulators
from jaxpf.series.skips import UNEVEN

MIN_GAPS = 3
# Nearly the two periods that one dropped row leaves.
_LONG = 1.75
# Among irregular times, no row can be seen to be dropped, but the first gap may still stand out.
_OUTSTANDING = 3
_REGULAR_SHARE = 0.6


def long_gaps(gaps: np.ndarray) -> np.ndarray:
    """Which gaps are far longer than the rest."""
    ordered = np.sort(gaps[gaps > 0])
    if len(ordered) < MIN_GAPS:
        return np.zeros(len(gaps), bool)
    usual = ordered[(len(ordered) - 1) // 2]
    is_regular = np.mean((ordered <= UNEVEN * usual) & (usual <= UNEVEN * ordered)) >= _REGULAR_SHARE
    if is_regular:
        return gaps > _LONG * usual
    return (np.arange(len(gaps)) == 0) & (gaps > _OUTSTANDING * ordered[-2])


def unscheduled(accumulators: Accumulators) -> list[str]:
    """The accumulators that start again at each observation."""
    return [name for name, schedule in as_accumulators(accumulators).items() if schedule is None]


def has_value(values: PyTree) -> bool:
    """Whether anything was observed."""
    return not all(np.isnan(leaf).all() for leaf in jax.tree.leaves(values))


def check_intervals(accumulators: Accumulators, clock: Clock, values: PyTree) -> None:
    """Warn of a series' first long interval that ends in a report."""
    if not (accumulators and unscheduled(accumulators)):
        return
    gaps = np.diff(clock.times, prepend=clock.t0)
    for row in np.flatnonzero(long_gaps(gaps)).tolist():
        # A traced series may well start with the missing value that ends a run-in.
        is_reported = row > 0 if is_traced(values) else has_value(rows(jax.device_get(values), row))
        if is_reported:
            end = spell(clock.labels.at(clock.times[row : row + 1])[0])
            fill = f"Build the series with {option('gaps', 'fill')}."
            move = f"Move {option('t0')}, or add one there."
            warn_of_interval(accumulators, gaps, row, end, fill if row else move)
            return


def warn_of_interval(accumulators: Accumulators, gaps: np.ndarray, row: int, end: str, remedy: str) -> None:
    """Say that the report at ``end`` is compared with the count of a long gap."""
    others = np.delete(gaps, row)
    warn(
        f"The accumulator {unscheduled(accumulators)[0]!r} counts over {gaps[row]:.6g} units of time before "
        f"the observation at {end}, and usually over {np.median(others[others > 0]):.6g}. Unless that "
        f"report covers it all, the count needs a missing value one period earlier to start from. {remedy}",
        DataWarning,
    )
