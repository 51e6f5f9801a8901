"""What a backtest returns, and scoring its forecasts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpf import scores
from jaxpf.backtesting.baselines import Naive, naive_forecast
from jaxpf.backtesting.issuing import Brief
from jaxpf.backtesting.stages import Window
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe, length_of, record, static, structure
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.series import Series, clock_of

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
        lower: Its interval's lower end.
        upper: The upper end.
        probability: With an ``event``, its probability.
        wis: The mean weighted interval score of the quantiles.
        dispersion, overprediction, underprediction: Its parts; NaN unless the levels bound central intervals.
        log_wis: The same on the scale log(1 + x), a quantile below 0 counting as 0. NaN if a value is
            negative.
        calibration: The share of values below each quantile, ties counting half, with the level as the last
            axis. It should be near the level.
        baseline: The scores of the latest value with past changes as its spread.
        quantiles: Each forecast's, with axes (origin, horizon, ..., level).
        observed: The values that they are scored against, with axes (origin, horizon).
        levels: Those of the quantiles.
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
        own |= {
            f"baseline_{name}": value for name, value in vars(self.baseline).items() if name != "calibration"
        }
        own = {name: tree for name, tree in own.items() if tree is not None}
        components = frames.entries(self.rmse, "y", 1, self._clock.columns)
        axes = {"stream": list(components), "horizon": 1 + np.arange(length_of(self.rmse))}
        columns = {name: np.hstack(list(frames.entries(tree, "y").values())) for name, tree in own.items()}
        return frames.table(columns, frames.product_index(axes))

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{name}={describe(getattr(self, name))}" for name in ("rmse", "crps", "wis", "coverage")
        )
        return f"Backtest({shown}, baseline wis={describe(self.baseline.wis)})"


def scored(
    brief: Brief, final: Series, windows: Sequence[Window], issued: PyTree, fits: tuple[Any, ...]
) -> Backtest:
    """One series' backtest, from its forecasts with axes (origin, horizon)."""
    origins = [np.arange(window.first, length_of(window.values)) for window in windows]
    clock = dataclasses.replace(clock_of(final), times=final.times[np.concatenate(origins)])

    def of_component(
        values: np.ndarray, flags: np.ndarray, own: PyTree, *stood: tuple[np.ndarray, np.ndarray]
    ) -> Backtest:
        targets = np.concatenate(origins)[:, None] + 1 + np.arange(brief.horizon)
        inside = np.expand_dims(targets < len(values), tuple(range(1 - values.ndim, 0)))
        if (broken := inside & np.isnan(own.mean)).any():
            time = clock.times[np.argwhere(broken)[0, 0]]
            raise ModelError(f"The model returned NaN or +inf in the forecast from time {time:.15g}.")
        own = own._make(
            np.where(inside if part.ndim == inside.ndim else inside[..., None], part, np.nan) for part in own
        )
        actual, happened = (
            np.where(inside, part[np.minimum(targets, len(values) - 1)], np.nan) for part in (values, flags)
        )
        return _score(brief, clock, own, actual, happened, *_naive(brief, origins, stood, actual))

    def with_flags(values: PyTree) -> PyTree:
        # On the final data's rows, so that the event is traced for one length.
        padded = jax.tree.map(lambda own, like: np.concatenate([own, like[len(own) :]]), values, final.values)
        return jax.tree.map(lambda *pair: pair, padded, jax.device_get(brief.happens(padded)))

    final_flags = jax.device_get(brief.happens(final.values))
    stood = [with_flags(window.values) for window in windows]
    by_component = jax.tree.map(of_component, jax.device_get(final.values), final_flags, issued, *stood)
    result = jax.tree.transpose(structure(final.values), None, by_component)
    return jax.device_put(dataclasses.replace(result, levels=brief.levels, fits=fits))


def _naive(
    brief: Brief,
    origins: list[np.ndarray],
    stood: Sequence[tuple[np.ndarray, np.ndarray]],
    actual: np.ndarray,
) -> tuple[Naive, np.ndarray]:
    """The baselines' forecasts from the data as they stood, and whether the latest value was an event."""
    levels = np.append([(1 - brief.level) / 2, (1 + brief.level) / 2], brief.levels)
    forecasts: list[Naive] = []
    events = []
    for own, (values, flags) in zip(origins, stood, strict=True):
        steps = np.expand_dims(np.arange(len(values)), tuple(range(1, values.ndim)))
        last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, steps))
        latest, latest_flags = (np.take_along_axis(part, last_seen, 0) for part in (values, flags))
        for origin in own:
            forecasts.append(
                naive_forecast(values[: origin + 1], latest[origin], actual[len(forecasts)], levels)
            )
        events.append(latest_flags[own, None])
    return Naive(*map(np.stack, zip(*forecasts, strict=True))), np.concatenate(events)


def _score(
    brief: Brief,
    clock: Clock,
    own: PyTree,
    actual: np.ndarray,
    happened: np.ndarray,
    naive: Naive,
    was_event: np.ndarray,
) -> Backtest:
    """The backtest of one component."""
    is_scored = ~np.isnan(actual) & ~np.isnan(naive.latest)
    y, happened = (np.where(is_scored, part, np.nan) for part in (actual, happened))

    def mean(values: np.ndarray) -> np.ndarray:
        return scores.average(values, is_scored)

    def of_quantiles(quantiles: np.ndarray) -> dict[str, np.ndarray]:
        below = (y[..., None] < quantiles) + (y[..., None] == quantiles) / 2
        on_logs = scores.weighted_interval_score(
            np.where(y < 0, np.nan, y), np.maximum(quantiles, 0), brief.levels, log=True
        )
        return {
            "wis": mean(scores.weighted_interval_score(y, quantiles, brief.levels)),
            "log_wis": mean(on_logs),
            "calibration": scores.average(below, is_scored[..., None]),
        }

    def auc(ranking: np.ndarray) -> np.ndarray | None:
        return scores.auc(happened, ranking) if brief.has_event else None

    parts = scores.ScoreParts(*np.full((3, *y.shape), np.nan))
    if scores.are_central(brief.levels):
        parts = scores.interval_score_parts(y, own.quantiles, brief.levels)
    by_quantiles: PyTree = of_quantiles(own.quantiles) | {
        name: mean(part) for name, part in parts._asdict().items()
    }
    return Backtest(
        rmse=scores.rmse(y, own.mean),
        crps=mean(own.crps),
        coverage=scores.coverage(y, own.lower, own.upper),
        auc=auc(own.probability),
        num_forecasts=is_scored.sum(axis=0),
        persistence=Persistence(
            scores.rmse(y, naive.latest),
            mean(np.abs(naive.latest - y)),
            auc(was_event if brief.event else naive.latest),
        ),
        mean=own.mean,
        lower=own.lower,
        upper=own.upper,
        probability=own.probability if brief.has_event else None,
        _clock=clock,
        baseline=Baseline(
            crps=mean(naive.crps),
            coverage=scores.coverage(y, naive.quantiles[..., 0], naive.quantiles[..., 1]),
            **of_quantiles(naive.quantiles[..., 2:]),
        ),
        quantiles=own.quantiles,
        observed=actual,
        **by_quantiles,
    )
