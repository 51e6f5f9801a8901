"""Warnings are errors here, so a call that returns has given none."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from jaxpf.series.long_intervals import long_gaps
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")

# One case in each unit of time.
STEADY = pf.Model(
    lambda key, params, ctx: {"cases": 0.0},
    lambda key, x, params, ctx: {"cases": x["cases"] + ctx.dt},
    lambda y, x, params, ctx: norm.logpdf(y, x["cases"]),
    lambda key, x, params, ctx: x["cases"] + jax.random.normal(key),
    max_dt=1,
    accumulators=["cases"],
)
ONES = np.ones(4)
WARNED_OF = {
    "counts over 11 units of time before the observation at 11, and usually over 1": ([11, 12, 13, 14], 0),
    "counts over 2 units of time before the observation at 5, and usually over 1": ([1, 2, 3, 5], 0),
}


def live(series, tmp_path):
    filter = pf.OnlineFilter(KEY, STEADY, {}, 2, t0=series.t0)
    for y, time in zip(series.values, series.times, strict=True):
        filter.update(y, time)
        filter.save(tmp_path / "live")
        filter = pf.OnlineFilter.load(tmp_path / "live", STEADY)
    return filter.log_likelihood


@pytest.mark.parametrize("message", WARNED_OF)
def test_a_long_interval_is_warned_of(message, tmp_path):
    series = pf.Series(ONES, *WARNED_OF[message])
    calls = (
        lambda: pf.log_likelihood(KEY, STEADY, {}, series, 2),
        lambda: pf.backtest(KEY, STEADY, {}, series, 2),
        lambda: pf.exact.extended_kalman_filter(STEADY, {}, series),
        lambda: live(series, tmp_path),
    )
    for call in calls:
        with pytest.raises(pf.DataWarning, match=message):
            call()


def test_the_remedies_give_the_right_likelihood_in_silence(tmp_path):
    for series in (
        pf.Series([np.nan, *ONES], [10, 11, 12, 13, 14], 0),
        pf.Series(ONES, [1, 2, 3, 5], gaps="fill"),
    ):
        for value in (pf.log_likelihood(KEY, STEADY, {}, series, 2), live(series, tmp_path)):
            assert value == pytest.approx(4 * stats.norm.logpdf(0))


def test_a_dropped_row_of_a_frame_whose_rows_count_as_steps():
    dated = pd.Series(ONES, pd.date_range("2024-01-01", periods=5, freq="7D").delete(2))
    with pytest.raises(pf.DataWarning, match="skip from 2024-01-08 to 2024-01-22"):
        pf.log_likelihood(KEY, STEADY, {}, dated, 2)


@pytest.mark.parametrize(
    ("gaps", "long"),
    [
        ([31, 28, 31, 30, 31], []),
        ([0, 1, 0, 1, 1, 0], []),
        ([0.5, 1.5, 0.1, 1.9, 3.0], []),
        ([40, 0.5, 1.5, 0.1, 1.9, 3.0], [0]),
        ([31, 28, 61, 31, 30], [2]),
    ],
)
def test_months_ties_and_irregular_visits_are_not_long(gaps, long):
    assert np.flatnonzero(long_gaps(np.array(gaps, float))).tolist() == long
