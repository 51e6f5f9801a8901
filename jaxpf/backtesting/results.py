"""What a backtest returns, and scoring its forecasts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpf import scores
from jaxpf.backtesting.baselines import Naive, naive_forecast
from jaxpf.backtesting.issuing import Query
from jaxpf.backtesting.stages import Window
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, length_of, record, static, structure
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.series import Series, clock_of

# One component's values, and whether each is an event.
_Flagged = tuple[np.ndarray, np.ndarray]
_TABULATED = "rmse crps coverage auc num_forecasts wis dispersion overprediction underprediction log_wis"


@record
class Persistence:
    """The scores of the baseline that forecasts the latest value seen.

    Attributes:
        rmse: The root mean square error, by horizon.
        crps: The mean absolute error, which is the CRPS of a forecast without spread.
        auc: With an ``event``, the area under the ROC curve.
    """

    rmse: PyTree
    crps: PyTree
    auc: PyTree


@record
class Baseline:
    """The scores of the latest value, plus or minus a past change over as many steps.

    It remembers the last 500 changes, and stops at zero if the data so far have no negative value.

    Attributes:
        crps, wis, log_wis, coverage, calibration: As in `Backtest`.
    """

    crps: PyTree
    wis: PyTree
    log_wis: PyTree
    coverage: PyTree
    calibration: PyTree


@record
class Backtest:
    """The scores of rolling-origin forecasts by horizon, the first axis, for each component.

    Attributes:
        rmse: The root mean square error of the forecast's mean.
        crps: The mean continuous ranked probability score: an absolute error for distributions.
        coverage: The share of values inside the interval, ends included.
        auc: With an ``event``, the area under the ROC curve of its probability.
        num_forecasts: How many were scored: those with a value, and an earlier one to persist.
        persistence: The scores of the latest value, on the same forecasts.
        mean: Each forecast's mean, with axes (origin, horizon). NaN beyond the data.
        lower: The lower end of each forecast's central interval.
        upper: The upper end of that interval.
        probability: With an ``event``, the probability that each forecast gave to it.
        wis: The mean weighted interval score of the quantiles.
        dispersion, overprediction, underprediction: The parts of ``wis``. They are NaN unless the levels
            bound central intervals.
        log_wis: ``wis`` on the scale log(1 + x), a quantile below 0 counting as 0. It is NaN if a value is
            negative.
        calibration: The share of values below each quantile, ties counting half, with the level as the last
            axis. It should be near the level.
        baseline: The scores of the latest value with past changes as its spread.
        quantiles: Each forecast's quantiles, with axes (origin, horizon, ..., level).
        observed: The values that the forecasts are scored against, with axes (origin, horizon).
        levels: The levels of the quantiles.
        fits: With ``refit_every``, each `Fit` in turn.
    """

    rmse: PyTree
    crps: PyTree
    coverage: PyTree
    auc: PyTree
    num_forecasts: PyTree
    persistence: Persistence
    mean: PyTree
    lower: PyTree
    upper: PyTree
    probability: PyTree
    _clock: Clock = static()
    wis: PyTree = None
    dispersion: PyTree = None
    overprediction: PyTree = None
    underprediction: PyTree = None
    log_wis: PyTree = None
    calibration: PyTree = None
    baseline: Any = None
    quantiles: PyTree = None
    observed: PyTree = None
    levels: PyTree = None
    fits: tuple[Any, ...] = ()

    @property
    def times(self) -> np.ndarray:
        """The origins' times."""
        return self._clock.times

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the scores, by component and horizon."""
        own = {name: getattr(self, name) for name in _TABULATED.split()}
        own |= {f"persistence_{name}": value for name, value in vars(self.persistence).items()}
        own |= {f"baseline_{name}": value for name, value in vars(self.baseline).items()}
        own = {name: tree for name, tree in own.items() if tree is not None and "calibration" not in name}
        components = frames.entries(self.rmse, "y", 1, self._clock.columns)
        axes = {"stream": list(components), "horizon": 1 + np.arange(length_of(self.rmse))}
        columns = {name: np.hstack(list(frames.entries(tree, "y").values())) for name, tree in own.items()}
        return frames.table(columns, frames.product_index(axes))

    def __repr__(self) -> str:
        names = "rmse", "crps", "wis", "coverage"
        shown = ", ".join(f"{name}={describe(getattr(self, name))}" for name in names)
        return f"Backtest({shown}, baseline wis={describe(self.baseline.wis)})"


def scored(query: Query, final: Series, windows: list[Window], issued: PyTree, fits: tuple) -> Backtest:
    """One series' backtest, from its forecasts with axes (origin, horizon)."""
    origins = [np.arange(window.first, window.stop) for window in windows]
    clock = dataclasses.replace(clock_of(final), times=final.times[np.concatenate(origins)])
    targets = np.concatenate(origins)[:, None] + 1 + np.arange(query.horizon)

    def at_targets(values: np.ndarray) -> np.ndarray:
        beyond = np.full((query.horizon, *values.shape[1:]), np.nan)
        return np.concatenate([values, beyond], dtype=np.result_type(values, np.nan))[targets]

    def of_component(values: np.ndarray, flags: np.ndarray, own: PyTree, *stood: _Flagged) -> Backtest:
        inside = np.expand_dims(targets < len(values), tuple(range(1 - values.ndim, 0)))
        if (broken := inside & np.isnan(own.mean)).any():
            time = clock.times[np.argwhere(broken)[0, 0]]
            raise ModelError(f"The model returned NaN or +inf in the forecast from time {time:.15g}.")
        masks = (inside if part.ndim == inside.ndim else inside[..., None] for part in own)
        own = own._make(np.where(mask, part, np.nan) for mask, part in zip(masks, own, strict=True))
        truth = at_targets(values), at_targets(flags)
        return _score(query, clock, own, truth, *_naive(query, origins, stood, truth[0]))

    def with_flags(values: PyTree) -> PyTree:
        # On the final data's rows, so that the event is traced for one length.
        padded = jax.tree.map(lambda own, like: np.concatenate([own, like[len(own) :]]), values, final.values)
        return jax.tree.map(lambda *pair: pair, padded, jax.device_get(query.happens(padded)))

    final_flags = jax.device_get(query.happens(final.values))
    stood = [with_flags(window.values) for window in windows]
    by_component = jax.tree.map(of_component, jax.device_get(final.values), final_flags, issued, *stood)
    result = jax.tree.transpose(structure(final.values), None, by_component)
    return jax.device_put(dataclasses.replace(result, levels=query.levels, fits=fits))


def _naive(
    query: Query, origins: list[np.ndarray], stood: Sequence[_Flagged], actual: np.ndarray
) -> tuple[Naive, np.ndarray]:
    """The baselines' forecasts from the data as they stood, and whether the latest value was an event."""
    levels = np.append([(1 - query.level) / 2, (1 + query.level) / 2], query.levels)
    forecasts: list[Naive] = []
    events = []
    for own, (values, flags) in zip(origins, stood, strict=True):
        steps = np.expand_dims(np.arange(len(values)), tuple(range(1, values.ndim)))
        last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, steps))
        latest, latest_flags = (np.take_along_axis(part, last_seen, 0) for part in (values, flags))
        for row in own:
            forecasts.append(naive_forecast(values[: row + 1], latest[row], actual[len(forecasts)], levels))
        events.append(latest_flags[own, None])
    return Naive(*map(np.stack, zip(*forecasts, strict=True))), np.concatenate(events)


def _score(
    query: Query, clock: Clock, own: PyTree, truth: _Flagged, naive: Naive, was_event: np.ndarray
) -> Backtest:
    """The backtest of one component."""
    actual, levels = truth[0], query.levels
    is_scored = ~np.isnan(actual) & ~np.isnan(naive.latest)
    y, happened = (np.where(is_scored, part, np.nan) for part in truth)

    def mean(values: np.ndarray) -> np.ndarray:
        return scores.average(values, is_scored)

    def of_quantiles(quantiles: np.ndarray) -> dict[str, np.ndarray]:
        below = (y[..., None] < quantiles) + (y[..., None] == quantiles) / 2
        not_negative = np.where(y < 0, np.nan, y), np.maximum(quantiles, 0)
        return {
            "wis": mean(scores.weighted_interval_score(y, quantiles, levels)),
            "log_wis": mean(scores.weighted_interval_score(*not_negative, levels, log=True)),
            "calibration": scores.average(below, is_scored[..., None]),
        }

    def auc(ranking: np.ndarray) -> np.ndarray | None:
        return scores.auc(happened, ranking) if query.has_event else None

    parts = scores.ScoreParts(*np.full((3, *y.shape), np.nan))
    if scores.are_central(levels):
        parts = scores.interval_score_parts(y, own.quantiles, levels)
    means: PyTree = {name: mean(part) for name, part in parts._asdict().items()}
    ranking = was_event if query.event else naive.latest
    persistence = Persistence(scores.rmse(y, naive.latest), mean(np.abs(naive.latest - y)), auc(ranking))
    covered = scores.coverage(y, naive.quantiles[..., 0], naive.quantiles[..., 1])
    return Backtest(
        rmse=scores.rmse(y, own.mean),
        crps=mean(own.crps),
        coverage=scores.coverage(y, own.lower, own.upper),
        auc=auc(own.probability),
        num_forecasts=is_scored.sum(axis=0),
        persistence=persistence,
        mean=own.mean,
        lower=own.lower,
        upper=own.upper,
        probability=own.probability if query.has_event else None,
        _clock=clock,
        baseline=Baseline(crps=mean(naive.crps), coverage=covered, **of_quantiles(naive.quantiles[..., 2:])),
        quantiles=own.quantiles,
        observed=actual,
        **(of_quantiles(own.quantiles) | means),
    )
