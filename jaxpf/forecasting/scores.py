"""Scoring forecasts against what happened."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def crps(ordered: Array, value: Array) -> Array:
    """The continuous ranked probability score of sorted draws, without the bias of a finite sample."""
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
    areas = np.full(scores.shape[1:], np.nan)
    for entry in np.ndindex(areas.shape):
        column: Any = (slice(None), *entry)
        events, others = (
            scores[column][scored[column] & (happened[column] == flag)] for flag in (True, False)
        )
        if len(events) and len(others):
            below = sum(np.searchsorted(np.sort(others), events, side) for side in ("left", "right"))
            areas[entry] = np.mean(below) / (2 * len(others))
    return areas
