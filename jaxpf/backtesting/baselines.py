"""What anyone could have forecast: the latest value, give or take the changes seen so far."""

from typing import NamedTuple

import numpy as np

# Older changes are forgotten, which keeps a long backtest's cost in proportion to its length.
_REMEMBERED = 500


class Naive(NamedTuple):
    """One origin's forecasts of one component, the horizon being the first axis."""

    latest: np.ndarray
    quantiles: np.ndarray
    crps: np.ndarray


def naive_forecast(past: np.ndarray, latest: np.ndarray, actual: np.ndarray, levels: np.ndarray) -> Naive:
    """At horizon h, the latest value plus or minus a past change over h steps, each as likely as another.

    It stops at zero if the past has no negative value, and has no spread before there is such a change.
    """
    past = past[-_REMEMBERED - len(actual) :].astype(float)
    changes = np.full((len(past), *actual.shape), np.nan)
    for lag in range(1, min(len(actual) + 1, len(past))):
        changes[lag:, lag - 1] = past[lag:] - past[:-lag]
    changes[0] = np.where(np.isnan(changes).all(axis=0), 0, np.nan)
    floor = np.where((past < 0).any(axis=0), -np.inf, 0)
    ordered = np.sort(np.moveaxis(np.maximum(latest + np.concatenate([changes, -changes]), floor), 0, -1))
    count = np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True), 1)
    quantiles = np.take_along_axis(ordered, np.round((count - 1) * levels).astype(int), axis=-1)
    errors = ordered - actual[..., None]
    ranks = 2 * np.arange(ordered.shape[-1]) + 1 - count
    crps = np.nansum(np.abs(errors) / count - ranks * errors / count**2, axis=-1)
    return Naive(np.broadcast_to(latest, actual.shape), quantiles, crps)
