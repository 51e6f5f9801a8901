"""What every check shares: its outcome, and the mean of replicated likelihoods."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

STERLING_PARAMS = {"phi": 0.97779, "sigma": 0.15850, "beta": 0.64733}


class Outcome(NamedTuple):
    """A figure, and how far below and above the expected one it may lie.

    A margin that comes from the figure's own error has a ``cap``, so that noise cannot earn a pass.
    """

    label: str
    expected: float
    obtained: float
    error: float
    below: float
    above: float
    cap: float = math.inf

    @property
    def has_target(self) -> bool:
        return min(self.below, self.above) < math.inf

    @property
    def passed(self) -> bool:
        inside = self.expected - self.below <= self.obtained <= self.expected + self.above
        return bool(inside and self.above <= self.cap)


def within(label: str, expected: float, obtained: Any, margin: float, error: Any = math.nan) -> Outcome:
    return Outcome(label, expected, float(obtained), float(error), margin, margin)


def within_errors(
    label: str, expected: float, obtained: Any, error: Any, *, cap: float, multiple: float = 4.5
) -> Outcome:
    """Within so many of its own standard errors, which together may not exceed ``cap``."""
    return within(label, expected, obtained, multiple * float(error), error)._replace(cap=cap)


def at_least(label: str, floor: float, obtained: Any, error: Any = math.nan) -> Outcome:
    return Outcome(label, floor, float(obtained), float(error), 0, math.inf)


def at_most(label: str, ceiling: float, obtained: Any, error: Any = math.nan) -> Outcome:
    return Outcome(label, ceiling, float(obtained), float(error), math.inf, 0)


def reported(label: str, obtained: Any) -> Outcome:
    """A figure without a target, which need only be a number."""
    return Outcome(label, 0, float(obtained), math.nan, math.inf, math.inf)


def replicated(log_likelihood: Callable[[jax.Array], Any], runs: int) -> tuple[float, float]:
    """The log of the mean likelihood over seeds 0, 1, ..., and its standard error."""
    values = np.array([float(log_likelihood(jax.random.key(seed))) for seed in range(runs)])
    estimate = special.logsumexp(values) - np.log(runs)
    return estimate, np.exp(values - estimate).std(ddof=1) / np.sqrt(runs)
