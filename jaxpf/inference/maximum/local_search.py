"""What the gradient and derivative-free searches share: their budget, and how they end."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpf.engine.summaries import log_mean_exp
from jaxpf.inference.maximum.ascent import Average
from jaxpf.inference.maximum.curvature import Information
from jaxpf.inference.maximum.fit import Estimate
from jaxpf.inference.maximum.if2 import Iterate
from jaxpf.inference.maximum.objective import Evaluation
from jaxpf.inference.maximum.verdict import judge, refusal
from jaxpf.inference.target import Target


class Effort(NamedTuple):
    """The options of `mle` that every local search takes."""

    max_iterations: int
    tolerance: float
    replicates: int
    progress: bool | None


def concluded(
    method: str,
    target: Target,
    effort: Effort,
    trace: Sequence[Evaluation],
    average: Average,
    information: Information,
    fresh: Sequence[float],
) -> Estimate:
    """A finished search. ``fresh`` holds the log-likelihoods of new filters at its estimate."""
    verdict = judge(average, information, np.array(fresh), target.transform, effort.tolerance)
    value, error = map(float, jax.jit(log_mean_exp)(np.array(fresh)))
    return Estimate(method, average.point, value, error, verdict, _path(trace))


def cut_short(method: str, trace: Sequence[Evaluation]) -> Estimate:
    """A search as Ctrl-C left it."""
    last = trace[-1]
    verdict = refusal("It was interrupted.", len(last.point))
    return Estimate(method, last.point, last.value, np.nan, verdict, _path(trace), interrupted=True)


def _path(trace: Sequence[Evaluation]) -> Iterate:
    return Iterate(np.array([step.point for step in trace]), np.array([step.value for step in trace]))
