"""Scoring forecasts against what happened.

The CRPS is a proper score: a forecaster does best by giving the law that they believe in
(Gneiting and Raftery 2007).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def crps(ordered: Array, value: Array) -> Array:
    """The continuous ranked probability score, E|X - y| - E|X - X'| / 2, from sorted draws of X.

    Sorting turns the sum over pairs into one over ranks. No draw is paired with itself, so a finite
    sample gives no bias.
    """
    count = len(ordered)
    ranks = jnp.expand_dims(2 * jnp.arange(count, dtype=float) + 1 - count, range(1, ordered.ndim))
    errors = ordered - value[None]
    return jnp.abs(errors).mean(axis=0) - (ranks * errors).sum(axis=0) / (count * (count - 1.0))


def average(values: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The mean over the first axis of the entries that are scored; NaN where none is."""
    with np.errstate(invalid="ignore"):
        return np.where(scored, values, 0).sum(axis=0, dtype=float) / scored.sum(axis=0)


def auc(scores: np.ndarray, happened: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The chance that an event scored higher than a non-event, ties counting half; NaN without both."""
    # Imported here because it is slow to load.
    from scipy.stats import rankdata

    # The Mann-Whitney statistic. What is not scored ranks last, where it changes no other rank.
    ranks = rankdata(np.where(scored, scores, np.inf), axis=0)
    events = scored & happened
    with np.errstate(invalid="ignore"):
        return (average(ranks, events) - (events.sum(axis=0) + 1) / 2) / (scored & ~happened).sum(axis=0)
