"""How much a Markov chain's memory adds to the variance of its mean (Geyer 1992).

Both functions take NumPy's arrays or JAX's, and answer in kind: waste-free SMC calls them under
``jit``, and the diagnostics of a posterior in double precision.
"""

from typing import TypeVar

import numpy as np
from jax import Array

_Values = TypeVar("_Values", np.ndarray, Array)


def autocovariances(centred: _Values) -> _Values:
    """The autocovariance at each lag, averaged over the chains, from values with axes (chain, draw)."""
    fft = centred.__array_namespace__().fft
    length = centred.shape[1]
    return fft.irfft((abs(fft.rfft(centred, 2 * length)) ** 2).mean(axis=0))[:length] / length


def initial_monotone_sum(lags: _Values) -> _Values:
    """The sum over lags of both signs. Neighbours' sums are positive and falling, until noise takes over."""
    pairs = lags[: len(lags) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return 2 * lags.__array_namespace__().minimum.accumulate(pairs).clip(0).sum() - lags[0]
