"""R-hat and effective sample size, on split and rank-normalised chains (Vehtari and others 2021)."""

from collections.abc import Callable

import numpy as np
from scipy import special

_LEAST_DRAWS = 4


def r_hat(draws: np.ndarray) -> np.ndarray:
    """For draws with axes (chain, draw, ...): near 1 if the chains agree in location and in spread."""

    def of_entry(values: np.ndarray) -> float:
        folded = np.abs(values - np.median(values))
        return np.fmax.reduce([_scale_reduction(_normal_scores(_halves(part))) for part in (values, folded)])

    return _each_entry(of_entry, draws)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """How many independent draws would locate the bulk of the distribution as well."""
    return _each_entry(lambda values: _effective_size(_normal_scores(_halves(values))), draws)


def _each_entry(statistic: Callable[[np.ndarray], float], draws: np.ndarray) -> np.ndarray:
    result = np.full(draws.shape[2:], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for index in np.ndindex(result.shape) if draws.shape[1] >= _LEAST_DRAWS else ():
            result[index] = statistic(np.asarray(draws[(..., *index)], float))
    return result


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, position, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[position].reshape(values.shape)
    return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within chains, and in all."""
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def _scale_reduction(chains: np.ndarray) -> float:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: np.ndarray) -> float:
    length, (within, total) = chains.shape[1], _variances(chains)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    # Geyer's rule: sums of neighbouring lags are positive and falling, until noise takes over.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return chains.size / np.maximum(time, 1 / np.log10(chains.size))
