"""Scoring forecasts against what happened. Lower is better, and a missing value scores NaN.

The CRPS and the weighted interval score are proper: a forecaster does best by giving the law that they
believe in (Gneiting and Raftery 2007).

pandas objects are matched by their labels, and the scores come in the order of what happened.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.alignment import aligned, axes_of, matched
from jaxpf.base.records import is_traced

__all__ = [
    "HUB_LEVELS",
    "ScoreParts",
    "auc",
    "coverage",
    "crps",
    "interval_score_parts",
    "rmse",
    "weighted_interval_score",
]

HUB_LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
"""The 23 levels of quantiles that forecasting hubs ask for."""


class ScoreParts(NamedTuple):
    """The three parts of a weighted interval score, which sum to it.

    Attributes:
        dispersion: The penalty for the intervals' widths.
        overprediction: The penalty for intervals which lie above the value.
        underprediction: The penalty for intervals which lie below it.
    """

    dispersion: Any
    overprediction: Any
    underprediction: Any


def weighted_interval_score(
    y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, *, log: bool = False
) -> Any:
    """The weighted interval score: the mean over the levels tau of 2 max(tau (y - q), (tau - 1)(y - q)).

    With a median and central intervals, it is the score that forecasting hubs rank by. With many even levels,
    it tends to the CRPS.

    Args:
        y: What happened.
        quantiles: The forecasts, shaped like ``y`` with the levels on a further, last axis.
        levels: Numbers between 0 and 1.
        log: Whether to score log(1 + x) of both, which weighs relative errors and so evens out large and
            small places.

    Returns:
        A score for each forecast.

    References:
        Bracher, Ray, Gneiting and Reich (2021), Evaluating epidemic forecasts in an interval format, PLOS
        Computational Biology 17.

    >>> float(weighted_interval_score(10, [4, 6, 8], [0.25, 0.5, 0.75]))
    3.3333333333333335
    """
    library, excess, taus = _excess(y, quantiles, levels, log)
    return 2 * library.maximum(-taus * excess, (1 - taus) * excess).mean(axis=-1)


def interval_score_parts(
    y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, *, log: bool = False
) -> ScoreParts:
    """Split `weighted_interval_score` into the penalties for the intervals' widths and for each kind of miss.

    Args:
        y, quantiles, log: As in `weighted_interval_score`.
        levels: The quantiles' levels, which must bound central intervals: with tau comes 1 - tau.

    Returns:
        `ScoreParts`, each with a value for each forecast.

    References:
        Bracher, Ray, Gneiting and Reich (2021), Evaluating epidemic forecasts in an interval format, PLOS
        Computational Biology 17.

    >>> [round(float(part), 2) for part in interval_score_parts(10, [4, 6, 8], [0.25, 0.5, 0.75])]
    [0.67, 0.0, 2.67]
    """
    library, excess, taus = _excess(y, quantiles, levels, log)
    if not are_central(levels):
        raise ValueError(
            f"The score has parts only if the levels bound central intervals, unlike {levels!r}."
        )
    is_lower = np.where(np.isclose(taus, 0.5), 0.5, taus < 0.5)
    over = 2 * (is_lower * library.maximum(excess, 0)).mean(axis=-1)
    under = 2 * ((1 - is_lower) * library.maximum(-excess, 0)).mean(axis=-1)
    return ScoreParts(2 * ((1 - taus - is_lower) * excess).mean(axis=-1), over, under)


def are_central(levels: ArrayLike) -> bool:
    """Whether each level tau comes with 1 - tau."""
    ordered = np.sort(np.asarray(levels, float))
    return bool(np.allclose(ordered, 1 - ordered[::-1], atol=1e-6))


def crps(y: ArrayLike, draws: ArrayLike) -> Any:
    """The continuous ranked probability score, E|X - y| - E|X - X'| / 2, from draws of X.

    Sorting turns the sum over pairs into one over ranks. No draw is paired with itself, so a finite
    sample gives no bias.

    Args:
        y: What happened.
        draws: Shaped like ``y``, with at least two draws on a further, last axis.

    Returns:
        A score for each forecast.

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation, Journal of the
        American Statistical Association 102.

    >>> float(crps(0, [1, 3]))
    1.0
    """
    library, y, draws = _broadcast(y, draws, "draws")
    if draws.shape[-1] < 2:
        raise ValueError("The CRPS needs at least two draws, along the last axis.")
    return crps_of_sorted(y[..., 0], library.sort(draws, axis=-1))


def crps_of_sorted(y: Any, ordered: Any) -> Any:
    """`crps`, for draws that are in order."""
    count = ordered.shape[-1]
    errors = ordered - y[..., None]
    ranks = (2.0 * np.arange(count) + 1 - count).reshape((1,) * (errors.ndim - 1) + (-1,))
    return abs(errors).mean(axis=-1) - (errors * ranks).sum(axis=-1) / (count * (count - 1.0))


def rmse(y: ArrayLike, predicted: ArrayLike) -> Any:
    """The root mean square error over the first axis, leaving out missing values.

    Args:
        y: What happened.
        predicted: The forecasts' means.

    Returns:
        The error of each component.

    >>> float(rmse([1, 5, float("nan")], [2, 4, 0]))
    1.0
    """
    y, predicted = aligned(y=y, predicted=predicted)
    y = np.asarray(y, float)
    return np.sqrt(average((_like(y, predicted, "predicted") - y) ** 2, ~np.isnan(y)))


def coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Any:
    """The share of the values that are inside their intervals, ends included, over the first axis.

    Args:
        y: What happened.
        lower: The intervals' lower ends.
        upper: The intervals' upper ends.

    Returns:
        A share for each component.

    >>> float(coverage([1, 5], [1, 2], [3, 4]))
    0.5
    """
    y, lower, upper = aligned(y=y, lower=lower, upper=upper)
    y = np.asarray(y, float)
    low, high = _like(y, lower, "lower"), _like(y, upper, "upper")
    return average(np.where(np.isnan(low) | np.isnan(high), np.nan, (low <= y) & (y <= high)), ~np.isnan(y))


def auc(happened: ArrayLike, ranking: ArrayLike) -> Any:
    """The area under the ROC curve, over the first axis. Unlike the other scores, higher is better.

    It is the chance that an event was ranked above a non-event, with ties counting half. It is NaN unless
    there is both an event and a non-event.

    Args:
        happened: True or false, or NaN to leave a case out.
        ranking: The forecasts' probabilities, or anything that rises with them.

    Returns:
        The area under the ROC curve, for each component.

    >>> float(auc([True, True, False, False], [2, 1, 1, 0]))
    0.875
    """
    # Imported here because it is slow to load.
    from scipy.stats import rankdata

    happened, ranking = aligned(happened=happened, ranking=ranking)
    outcomes = np.asarray(happened, float)
    if not np.isin(outcomes[~np.isnan(outcomes)], (0, 1)).all():
        raise ValueError("`happened` must be true or false, or NaN to leave a case out.")
    # The Mann-Whitney statistic. What is left out ranks last, where it changes no other rank.
    ranks = rankdata(np.where(np.isnan(outcomes), np.inf, _like(outcomes, ranking, "ranking")), axis=0)
    events = outcomes == 1
    with np.errstate(invalid="ignore"):
        return (average(ranks, events) - (events.sum(axis=0) + 1) / 2) / (outcomes == 0).sum(axis=0)


def average(values: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The mean over the first axis of the entries that are scored; NaN where none is."""
    with np.errstate(invalid="ignore"):
        return np.where(scored, values, 0).sum(axis=0, dtype=float) / scored.sum(axis=0)


def _like(y: np.ndarray, values: ArrayLike, name: str) -> np.ndarray:
    """One number, or one for each outcome. A column beside a row would be scored against every outcome."""
    given = np.asarray(values, float)
    if given.ndim and given.shape != y.shape:
        raise ValueError(f"`{name}` must be shaped like what happened, {y.shape}, not {given.shape}.")
    return given


def _broadcast(y: Any, forecasts: Any, name: str) -> tuple[Any, Any, Any]:
    """NumPy's float64 unless they are traced, and ``y`` with a last axis."""
    if len(axes_of(y)) + 1 == len(axes_of(forecasts)) == 2:
        y, forecasts = aligned(y=y, **{name: forecasts})
    library: Any = jnp if is_traced((y, forecasts)) else np
    y, forecasts = library.asarray(y, float), library.asarray(forecasts, float)
    own = forecasts.shape[:-1]
    fits = not (y.ndim and own) or (
        y.ndim == len(own) and all(1 in pair or pair[0] == pair[1] for pair in zip(y.shape, own, strict=True))
    )
    if forecasts.ndim == 0 or not fits:
        raise ValueError(
            f"`{name}` must be shaped like `y`, {y.shape}, with one more axis at the end, not "
            f"{forecasts.shape}."
        )
    rank = max(y.ndim, len(own))
    return library, y.reshape(*(y.shape or (1,) * rank), 1), forecasts.reshape(*(own or (1,) * rank), -1)


def _by_level(quantiles: Any, taus: np.ndarray) -> Any:
    """A table that is labelled by level, as a pivot of a hub's file is, in the order of ``taus``."""
    if not (axes := axes_of(quantiles)):
        return quantiles
    import pandas as pd

    last = len(axes) - 1
    own = np.asarray(pd.to_numeric(axes[last].get_level_values(-1).astype(str), errors="coerce"), float)
    if not ((own > 0) & (own < 1)).all():
        return quantiles
    labelled = quantiles.set_axis(own.round(6), axis=last)
    return matched(labelled, taus.ravel().round(6), "`levels` and `quantiles`", last)


def _excess(y: Any, quantiles: Any, levels: ArrayLike, log: bool) -> tuple[Any, Any, np.ndarray]:
    """The quantiles less the value, and their levels."""
    taus = np.asarray(levels, float)
    library, y, quantiles = _broadcast(y, _by_level(quantiles, taus), "quantiles")
    if taus.shape != quantiles.shape[-1:] or not ((taus > 0) & (taus < 1)).all():
        raise ValueError(
            f"`levels` must be {quantiles.shape[-1]} numbers between 0 and 1, one for each quantile on the "
            "last axis."
        )
    if log and library is np and ((y < 0).any() or (quantiles < 0).any()):
        raise ValueError("The log scale is for values and quantiles that are not negative.")
    excess = library.log1p(quantiles) - library.log1p(y) if log else quantiles - y
    return library, excess, taus.reshape((1,) * (excess.ndim - 1) + (-1,))
