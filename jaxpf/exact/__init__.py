"""Exact recursions, for the models that have them, and Gaussian filters that approximate others."""

from typing import TYPE_CHECKING

from jaxpf.exact.deterministic import Trajectory, trajectory
from jaxpf.exact.hidden_markov import StateProbabilities, ViterbiPath, forward, forward_backward, viterbi
from jaxpf.exact.kalman import KalmanResult, extended_kalman_filter, kalman_filter, kalman_smoother
from jaxpf.exact.laplace import laplace_filter
from jaxpf.exact.unscented import unscented_kalman_filter

if TYPE_CHECKING:
    from jaxpf.inference.maximum.exact_mle import mle

__all__ = [
    "KalmanResult",
    "StateProbabilities",
    "Trajectory",
    "ViterbiPath",
    "extended_kalman_filter",
    "forward",
    "forward_backward",
    "kalman_filter",
    "kalman_smoother",
    "laplace_filter",
    "mle",
    "trajectory",
    "unscented_kalman_filter",
    "viterbi",
]


def __getattr__(name: str) -> object:
    # The search is built on this package, so it can only be loaded later.
    if name != "mle":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jaxpf.inference.maximum.exact_mle import mle

    return mle
