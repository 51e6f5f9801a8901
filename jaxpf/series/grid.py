"""Cutting the intervals between observations into steps of at most a given length."""

from typing import NamedTuple

import numpy as np

from jaxpf.series.resets import Accumulators, as_accumulators, resets_at
from jaxpf.series.times import written_precision

_MAX_STEPS = 10**8
_STEP_TOLERANCE = 1e-6
_MAX_STRETCH = 0.05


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
