"""Exact recursions, for the models that have them, and the extended Kalman filter."""

from jaxpf.exact.hidden_markov import StateProbabilities, ViterbiPath, forward, forward_backward, viterbi
from jaxpf.exact.kalman import KalmanResult, extended_kalman_filter, kalman_filter, kalman_smoother

__all__ = [
    "KalmanResult",
    "StateProbabilities",
    "ViterbiPath",
    "extended_kalman_filter",
    "forward",
    "forward_backward",
    "kalman_filter",
    "kalman_smoother",
    "viterbi",
]
