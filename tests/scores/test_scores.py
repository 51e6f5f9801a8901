import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf as pf
from jaxpf import scores
from tests.support import assert_mean

LEVELS = np.array(scores.HUB_LEVELS)
RNG = np.random.default_rng(0)
QUANTILES = np.sort(RNG.gamma(2, 10, (50, 23)), axis=1)
YS = RNG.gamma(1, 30, 50)


def normal_crps(z):
    return z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5


def test_the_score_and_its_parts_are_those_of_the_intervals():
    alphas, y = 2 * LEVELS[:11], YS[:, None]
    lower, median, upper = QUANTILES[:, :11], QUANTILES[:, 11], QUANTILES[:, :11:-1]
    parts = (
        np.sum(alphas / 2 * (upper - lower), axis=1),
        np.maximum(lower - y, 0).sum(axis=1) + np.maximum(median - YS, 0) / 2,
        np.maximum(y - upper, 0).sum(axis=1) + np.maximum(YS - median, 0) / 2,
    )
    np.testing.assert_allclose(
        scores.interval_score_parts(YS, QUANTILES, LEVELS), np.array(parts) / 11.5, atol=1e-12
    )
    np.testing.assert_allclose(scores.weighted_interval_score(YS, QUANTILES, LEVELS), sum(parts) / 11.5)


def test_the_log_scale_and_jit():
    on_logs = scores.weighted_interval_score(np.log1p(YS), np.log1p(QUANTILES), LEVELS)
    score = jax.jit(lambda y, q: scores.weighted_interval_score(y, q, LEVELS, log=True))
    np.testing.assert_allclose(score(YS, QUANTILES), on_logs, 1e-4)


def test_both_scores_tend_to_the_normal_crps():
    levels = (np.arange(2000) + 0.5) / 2000
    zs = np.array([0, 1.5, np.nan])
    found = scores.weighted_interval_score(zs, stats.norm.ppf(levels), levels)
    np.testing.assert_allclose(found, normal_crps(zs), 1e-3)
    assert_mean(scores.crps(1.5, RNG.normal(size=(40_000, 3))), normal_crps(1.5))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: scores.weighted_interval_score(YS, QUANTILES.T, LEVELS), "one more axis at the end"),
        (lambda: scores.weighted_interval_score(YS, QUANTILES, 100 * LEVELS), "between 0 and 1"),
        (lambda: scores.weighted_interval_score(-YS, QUANTILES, LEVELS, log=True), "not negative"),
        (lambda: scores.interval_score_parts(1, [1, 2], [0.1, 0.5]), "central intervals"),
        (lambda: scores.crps(YS, YS[:, None]), "two draws"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_scores_refuse_what_they_would_misread():
    with pytest.raises(ValueError, match="shaped like what happened"):
        scores.rmse([1, 2, 3], [[1], [2], [3]])
    with pytest.raises(ValueError, match="true or false"):
        scores.auc([2, 1, 0, 0], [1, 3, 2, 0])
    assert np.isnan(scores.coverage([1, 1], [0, np.nan], [2, np.nan]))


SEEN = pd.Series({"village": 10.0, "city": 1000.0})
PIVOT = pd.DataFrame([[900.0, 1000, 1100], [9, 10, 11]], ["city", "village"], [0.25, 0.5, 0.75])


def test_pandas_arguments_are_matched_by_label():
    for table in (PIVOT, PIVOT.iloc[:, ::-1].rename(columns=str)):
        found = pf.scores.weighted_interval_score(SEEN, table, [0.25, 0.5, 0.75])
        np.testing.assert_allclose(found, [1 / 3, 100 / 3])
    np.testing.assert_allclose(pf.scores.crps(SEEN, PIVOT), [0, 0], atol=1e-9)
    assert pf.scores.rmse(SEEN, PIVOT[0.5]) == 0
    assert pf.scores.coverage(SEEN, PIVOT[0.25], PIVOT[0.75][::-1]) == 1
    assert pf.scores.auc(SEEN > 100, PIVOT[0.5]) == 1
    assert not pf.scores.rmse(PIVOT, PIVOT.iloc[::-1, ::-1]).any()
    long = PIVOT.stack().rename_axis(["place", "level"])
    assert pf.scores.rmse(long, long.swaplevel().sort_index()) == 0


def test_labels_that_differ_are_warned_of():
    with pytest.warns(pf.DataWarning, match="`y` and `predicted`.*city with town"):
        pf.scores.rmse(SEEN, SEEN.rename({"city": "town"}))
    with pytest.warns(pf.DataWarning, match="`levels` and `quantiles`"):
        pf.scores.weighted_interval_score(SEEN, PIVOT, [0.1, 0.5, 0.9])
    assert pf.scores.rmse(SEEN, SEEN.reset_index(drop=True)) == 0
