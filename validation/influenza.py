"""The 2023-24 influenza season, scored as the CDC's FluSight hub scored it."""

import time
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxpf as pf
from validation.common import Outcome, at_most, reported, within
from validation.data import reference_file

CDC_BASELINE = 0.3779
_SUBMITTED = {"baseline": (394.40, 0.3386), "ensemble": (270.19, 0.2217)}
# The hub left out Massachusetts's forecasts of this reference date.
_LEFT_OUT = ("25", np.datetime64("2023-12-09"))


def submitted_scores() -> Iterator[Outcome]:
    final = pd.read_csv(pf.datasets.path("flusight_admissions_2024-04-27.csv"), dtype={"location": str})
    for name, expected in _SUBMITTED.items():
        table = pd.read_csv(
            reference_file(f"reference/flusight_quantiles_FluSight-{name}.csv"), dtype={"location": str}
        )
        table = table.merge(final, left_on=["location", "target_end_date"], right_on=["location", "date"])
        quantiles = table[[f"q{level:g}" for level in pf.scores.HUB_LEVELS]]
        for is_log, figure, margin in zip((False, True), expected, (0.005, 0.00005), strict=True):
            score = pf.scores.weighted_interval_score(
                table["value"], quantiles, pf.scores.HUB_LEVELS, log=is_log
            )
            yield within(f"the CDC's {name}{', log scale' * is_log}", figure, score.mean(), margin)


def flusight() -> Iterator[Outcome]:
    began = time.perf_counter()
    final = pf.datasets.flusight().side_by_side()
    releases = [panel.side_by_side() for panel in pf.datasets.flusight_releases().values()]
    model = pf.models.growth(np.nanmean(releases[0].values, axis=0))
    result = pf.backtest(
        jax.random.key(0),
        model,
        dict(model.defaults),
        final,
        horizon=4,
        level=0.95,
        num_paths=4000,
        releases=releases,
        refit_every=15,
        recursion=pf.exact.laplace_filter,
    )
    yield reported("seconds", time.perf_counter() - began)
    observed = np.array(result.observed)
    references = final.dates[np.searchsorted(final.times, result.times) + 1]
    observed[references == _LEFT_OUT[1], :, list(final.to_dataframe()).index(_LEFT_OUT[0])] = np.nan
    scores = pf.scores.weighted_interval_score(observed, result.quantiles, result.levels, log=True)
    yield within("forecasts", 5716, np.isfinite(scores).sum(), 0)
    yield reported("mean log score", np.nanmean(scores))
    yield at_most("over the CDC's baseline", 0.71, np.nanmean(scores) / CDC_BASELINE)
    covered = pf.scores.coverage(observed.ravel(), result.lower.ravel(), result.upper.ravel())
    yield within("coverage of 95% intervals", 0.94, covered, 0.04)
    yield reported(
        "our own baseline's mean log score", np.average(result.baseline.log_wis, weights=result.num_forecasts)
    )
    for fit in result.fits:
        estimates = {name: round(float(value), 3) for name, value in fit.params.items()}
        yield reported(f"{estimates} {fit.message} Log-likelihood", fit.log_likelihood)
