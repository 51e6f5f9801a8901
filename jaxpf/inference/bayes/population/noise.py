"""The Monte Carlo noise of the log-likelihood, which may differ greatly between parts of a posterior.

An estimate whose log has the variance v is usually low by v / 2, and makes up for that with rare large
values. So a part where v is large is missing from a sample of any practical size, and the weights, Pareto k
and R-hat all look healthy. Only a second filter at the same point shows it.
"""

import numpy as np
from numpy.random import Generator

from jaxpf.base.records import rows
from jaxpf.inference.bayes.population.evaluation import Evaluator, Points

NOISE_POINTS = 48
# A likelihood of zero counts as this noisy.
_MAX_VARIANCE = 16
# The true log-likelihood may exceed the larger of two estimates by so many times their gap.
_GAPS = 1.5


def noise_variance(rng: Generator, evaluator: Evaluator, points: np.ndarray, power: float = 1) -> float:
    """The variance of the log of this power of the likelihood, from two new filters at some of the points."""
    tried = np.repeat(rng.choice(points, NOISE_POINTS, replace=False), 2, axis=0)
    pairs = evaluator(rng, tried, np.zeros(len(tried))).log_likelihood.reshape(-1, 2)
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.fmin((power * np.diff(pairs)[:, 0]) ** 2 / 2, _MAX_VARIANCE)
    # NaN does not count, since more particles would not cure it.
    return float(np.mean(squares * ~np.isnan(pairs).any(axis=1)))


def possibly_heaviest(rng: Generator, evaluator: Evaluator, draws: Points) -> Points:
    """The draws of a proposal whose weights might be the largest, were it not for noise; noisiest first."""
    pairs = np.array([draws.log_weights(), evaluator(rng, draws.points, draws.log_proposal).log_weights()])
    with np.errstate(invalid="ignore"):
        gaps = np.fmin(np.ptp(pairs, axis=0), (2 * _MAX_VARIANCE) ** 0.5)
    heaviest = np.argsort(-pairs.max(axis=0) - _GAPS * gaps)[:NOISE_POINTS]
    return rows(draws, heaviest[np.argsort(-gaps[heaviest])])


def worst_variance(rng: Generator, evaluator: Evaluator, draws: Points) -> float:
    """The log-likelihood's variance at the noisiest third of the draws that might matter."""
    noisiest = possibly_heaviest(rng, evaluator, draws).points[: NOISE_POINTS // 3]
    return noise_variance(rng, evaluator, np.repeat(noisiest, 3, axis=0))
