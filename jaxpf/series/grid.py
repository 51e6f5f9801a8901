"""Cutting the intervals between observations into steps, and marking those at which accumulators reset."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.names import FrozenMapping
from jaxpf.series.calendar import as_times, written_precision

_MAX_STEPS = 10**8
_STEP_TOLERANCE = 1e-6
_MAX_STRETCH = 0.05


@dataclasses.dataclass(frozen=True, repr=False)
class Every:
    """The times ``offset`` plus any whole number of periods."""

    period: float
    offset: float

    def __repr__(self) -> str:
        return f"every({self.period:g}, offset={self.offset:g})"


# None stands for every observation.
Schedule: TypeAlias = Every | tuple[float, ...] | None
Accumulators: TypeAlias = Sequence[str] | Mapping[str, Schedule | ArrayLike]


def every(period: float, offset: float = 0.0) -> Every:
    """Make a schedule for an accumulator: the times ``offset`` plus any whole number of periods.

    With ``accumulators={"yearly": every(12)}``, a model of monthly data keeps a count for the year so far.
    Each reset within the series must fall on an observation's time, though its value may be NaN.

    Args:
        period: The time between resets, in the series' unit.
        offset: The time of any one reset.

    Returns:
        A value for `Model`'s ``accumulators``, or for `compartment_model`'s ``resets``.

    >>> every(12)
    every(12, offset=0)
    """
    if not (0 < period < math.inf and math.isfinite(offset)):
        raise ValueError(f"A schedule needs a positive period and a finite offset, not {period}, {offset}.")
    return Every(float(period), float(offset))


def as_accumulators(given: Accumulators) -> FrozenMapping[str, Schedule]:
    """Each accumulator's schedule, from names alone or a dict of them."""
    if not isinstance(given, Mapping):
        return FrozenMapping(dict.fromkeys([given] if isinstance(given, str) else given))
    return FrozenMapping({name: _as_schedule(name, schedule) for name, schedule in given.items()})


def _as_schedule(name: str, given: Schedule | ArrayLike) -> Schedule:
    if given is None or isinstance(given, Every):
        return given
    if np.ndim(given) == 0:
        raise TypeError(f"The schedule of {name!r} must be pf.every(period), times or None, not {given!r}.")
    return tuple(as_times(given, f"The times at which {name!r} is reset").tolist())


def resets_at(
    name: str, schedule: Every | tuple[float, ...], edges: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Which of the intervals between ``edges`` start on the schedule, give or take ``slack``."""
    starts, ends = edges[:-1], edges[1:]
    inside = _next_time(schedule, starts + slack)
    if (missed := inside < ends - slack).any():
        row = missed.argmax()
        raise ValueError(
            f"The accumulator {name!r} is reset at time {inside[row]:.15g}, between the observations at "
            f"{starts[row]:.15g} and {ends[row]:.15g}. Add one at that time; it may be NaN."
        )
    # An empty interval keeps the count, so that tied observations both see it.
    return (_next_time(schedule, starts - slack) <= starts + slack) & (ends > starts)


def _next_time(schedule: Every | tuple[float, ...], times: np.ndarray) -> np.ndarray:
    if isinstance(schedule, Every):
        return schedule.offset + schedule.period * np.ceil((times - schedule.offset) / schedule.period)
    return np.append(schedule, np.inf)[np.searchsorted(schedule, times)]


class Grid(NamedTuple):
    """Intervals cut into steps, in float64."""

    edges: np.ndarray
    counts: np.ndarray
    starts: np.ndarray
    """The time at which each step starts."""
    intervals: np.ndarray
    """The interval of each step."""
    resets: dict[str, np.ndarray | None]

    @property
    def step_lengths(self) -> np.ndarray:
        """The length of the steps in each interval."""
        return np.diff(self.edges) / np.maximum(self.counts, 1)


def make_grid(
    edges: np.ndarray, max_dt: float | None, accumulators: Accumulators, counts: np.ndarray | None = None
) -> Grid:
    """Cut each interval between ``edges`` into equal steps: ``counts`` of them, or as few as will do."""
    gaps = edges[1:] - edges[:-1]
    scheduled = {name: when for name, when in as_accumulators(accumulators).items() if when is not None}
    resets: dict[str, np.ndarray | None] = dict.fromkeys(accumulators)
    if max_dt is None and not scheduled:
        intervals = np.flatnonzero(gaps)
        return Grid(edges, (gaps > 0).astype(np.int32), edges[intervals], intervals, resets)
    # A week in years is not quite 7 days once written down, and must not get an eighth step.
    slack = _STEP_TOLERANCE * gaps + max(written_precision(edges[1:]), written_precision(edges))
    for name, schedule in scheduled.items():
        resets[name] = resets_at(name, schedule, edges, np.minimum(slack, _MAX_STRETCH * gaps))
    fewest = (gaps > 0).astype(np.int32) if max_dt is None else _count_steps(edges, max_dt, slack)
    counts = fewest if counts is None else counts
    intervals = np.repeat(np.arange(len(gaps)), counts)
    position = np.arange(len(intervals)) - (np.cumsum(counts) - counts)[intervals]
    starts = edges[intervals] + position * (gaps / np.maximum(counts, 1))[intervals]
    return Grid(edges, counts, starts, intervals, resets)


def _count_steps(edges: np.ndarray, max_dt: float, slack: np.ndarray) -> np.ndarray:
    gaps = np.diff(edges)
    counts = np.maximum(np.ceil((gaps - np.minimum(slack, _MAX_STRETCH * max_dt)) / max_dt), gaps > 0)
    if counts.sum() > _MAX_STEPS:
        raise ValueError(
            f"`max_dt` = {max_dt:g} cuts the times from {edges[0]:.15g} to {edges[-1]:.15g} into "
            f"{counts.sum():.3g} steps, and the limit is {_MAX_STEPS:.0e}. Are they in the same unit?"
        )
    return counts.astype(np.int32)


def power_of_two(count: int) -> int:
    """The smallest power of two that is at least ``count``, and at least 2."""
    return 1 << max(count - 1, 1).bit_length()
