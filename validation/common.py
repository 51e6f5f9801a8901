"""What every check shares: its outcome, and the data that the repository may not hold."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

STERLING_PARAMS = {"phi": 0.97779, "sigma": 0.15850, "beta": 0.64733}


class MissingDataError(Exception):
    """A reference file is not on this machine."""


class Outcome(NamedTuple):
    """A figure, and how far below and above the expected one it may lie."""

    label: str
    expected: float
    obtained: float
    error: float
    below: float
    above: float

    @property
    def has_target(self) -> bool:
        return min(self.below, self.above) < math.inf

    @property
    def passed(self) -> bool:
        return bool(self.expected - self.below <= self.obtained <= self.expected + self.above)


def within(label: str, expected: float, obtained: Any, margin: float, error: Any = math.nan) -> Outcome:
    return Outcome(label, expected, float(obtained), float(error), margin, margin)


def at_least(label: str, floor: float, obtained: Any, error: Any = math.nan) -> Outcome:
    return Outcome(label, floor, float(obtained), float(error), 0, math.inf)


def at_most(label: str, ceiling: float, obtained: Any, error: Any = math.nan) -> Outcome:
    return Outcome(label, ceiling, float(obtained), float(error), math.inf, 0)


def reported(label: str, obtained: Any) -> Outcome:
    """A figure without a target, which need only be a number."""
    return Outcome(label, 0, float(obtained), math.nan, math.inf, math.inf)


def reference_table(name: str) -> pd.DataFrame:
    path = Path(os.environ.get("JAXPF_REFERENCE_DATA", "../shared/data")) / "reference" / name
    if not path.exists():
        raise MissingDataError(
            f"{path} is absent; set JAXPF_REFERENCE_DATA to the folder that holds reference/"
        )
    return pd.read_csv(path)


def sterling_returns() -> np.ndarray:
    returns = reference_table("gbp_usd_1981_1985.csv")["return_pct"].to_numpy()
    return returns - returns.mean()


def replicated(log_likelihood: Callable[[jax.Array], Any], runs: int) -> tuple[float, float]:
    """The log of the mean likelihood over seeds 0, 1, ..., and its standard error."""
    values = np.array([float(log_likelihood(jax.random.key(seed))) for seed in range(runs)])
    estimate = special.logsumexp(values) - np.log(runs)
    return estimate, np.exp(values - estimate).std(ddof=1) / np.sqrt(runs)
