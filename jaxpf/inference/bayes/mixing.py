"""R-hat and effective sample size, on split and rank-normalised chains (Vehtari and others 2021)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxpf.samplers.autocorrelation import autocovariances, initial_monotone_sum

_MIN_DRAWS = 4


def r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat of draws with axes (chain, draw, ...). It is near 1 if chains agree in location and spread."""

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
        for index in np.ndindex(result.shape) if draws.shape[1] >= _MIN_DRAWS else ():
            result[index] = statistic(np.asarray(draws[(..., *index)], float))
    return result


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    # Importing scipy.stats is slow, and a program that never asks for these should not pay for it.
    from scipy.stats import rankdata

    ranks = rankdata(values).reshape(values.shape)
    return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The mean variance within a chain, and the estimate of the target's variance from all of them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _scale_reduction(chains: np.ndarray) -> float:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: np.ndarray) -> float:
    within, total = _variances(chains)
    covariances = autocovariances(chains - chains.mean(axis=1, keepdims=True))
    correlations = np.append(1, 1 - (within - covariances[1:]) / total)
    return chains.size / max(float(initial_monotone_sum(correlations)), 1 / np.log10(chains.size))
