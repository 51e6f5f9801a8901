"""Accumulators that start again on a schedule of their own."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.names import FrozenMapping
from jaxpf.series.times import as_times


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
