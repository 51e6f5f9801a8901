import io

import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from jaxpf.backtesting.baselines import naive_forecast
from tests.support import KEY, PHI, ar1_mle, ar1_series, assert_mean

pytestmark = pytest.mark.usefixtures("quick_compiling")

MODEL, YS = pf.models.ar1(), ar1_series(9)
PATHS = {"num_paths": 20_000}
# A forecast's variance is under 2.6, and the filter's own error is smaller.
MARGIN = 4.5 * np.sqrt(2 * 2.6 / 20_000)


def predicted(ys, phi=0.6):
    return phi * float(pf.exact.kalman_filter(MODEL, {"phi": phi}, ys).mean[-1])


@pytest.mark.parametrize("how", [{"num_particles": 100_000}, {"recursion": pf.exact.kalman_filter}])
def test_each_origin_sees_its_own_release_and_is_scored_on_the_final_data(how):
    releases = [np.append(YS[: end - 1], YS[end - 1] - 2) for end in (3, 5, 6, 9)]
    result = pf.backtest(KEY, MODEL, PHI, YS, horizon=2, releases=releases, **PATHS, **how)
    assert result.times.tolist() == [3, 5, 6]
    np.testing.assert_allclose(result.mean[:, 0], [predicted(ys) for ys in releases[:3]], atol=MARGIN)
    np.testing.assert_allclose(result.observed[:, 1], YS[[4, 6, 7]], 1e-6)
    assert result.persistence.crps[0] == pytest.approx(np.abs(YS[[3, 5, 6]] - YS[[2, 4, 5]] + 2).mean(), 1e-5)
    by_hand = pf.scores.weighted_interval_score(result.observed, result.quantiles, result.levels).mean(axis=0)
    np.testing.assert_allclose(result.wis, by_hand, 1e-5)
    np.testing.assert_allclose(
        result.dispersion + result.overprediction + result.underprediction, by_hand, 1e-5
    )
    assert np.isnan(result.log_wis).all() == (YS[[3, 5, 6]] < 0).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    # After the break, a bootstrap filter's ESS falls under 200, and its own error would exceed the margin.
    "how",
    [{"num_particles": 100_000, "proposal": "optimal"}, {"recursion": pf.exact.kalman_filter}],
)
def test_a_refit_sees_nothing_after_its_origin(how):
    ys = np.concatenate([ar1_series(40, 1, 0.8), ar1_series(20, 2, -0.9)])
    result = pf.backtest(KEY, MODEL, {"phi": 0.0}, ys, start=40, refit_every=15, **PATHS, **how)
    phis = [float(fit.params["phi"]) for fit in result.fits]
    for phi, end in zip(phis, (40, 55), strict=True):
        best, error = ar1_mle(ys[:end])
        assert abs(phi - best) < 0.15 * error
    expected = [predicted(ys[:end], phis[end >= 55]) for end in range(40, 60)]
    np.testing.assert_allclose(result.mean[:, 0], expected, atol=MARGIN)


def test_a_panels_units_have_their_own_origins_and_parameters():
    data, phis = {"a": YS[:5], "b": YS[2:], "c": YS[:2]}, {"a": 0.9, "b": -0.5, "c": 0.0}
    with pytest.warns(RuntimeWarning, match="unit 'c' failed.*no origin"):
        results = pf.backtest(KEY, MODEL, {"phi": pf.Each(phis)}, pf.Panel(data), 100_000, start=3, **PATHS)
    for name in "ab":
        expected = [predicted(data[name][:end], phis[name]) for end in range(3, len(data[name]))]
        np.testing.assert_allclose(results[name].mean[:, 0], expected, atol=MARGIN)
    assert results.to_dataframe()["num_forecasts"].tolist() == [2, 4]


@pytest.mark.slow
def test_coupled_places_are_backtested_by_blocks_and_are_calibrated():
    from tests.filters.spatial.test_block import independent

    model = independent(20)
    ys = pf.simulate(KEY, model, PHI, 200).observations
    result = pf.backtest(KEY, model, PHI, ys, 500, blocks=20, quantiles=[0.1, 0.5, 0.9], num_paths=500)
    assert_mean(result.calibration[0], [0.1, 0.5, 0.9])
    assert (result.wis < result.baseline.wis).all()
    lines = pf.plot.calibration(result).get_lines()
    np.testing.assert_allclose(lines[1].get_ydata(), result.calibration[0].mean(axis=0), 1e-5)


def test_the_baseline_spreads_the_latest_value_by_past_changes_of_either_sign():
    past, actual = np.array([1.0, 2, np.nan, 9, 4]), np.array([6.0, 0])
    found = naive_forecast(past, past[-1], actual, np.array([0.01, 0.99]))
    for horizon, draws in enumerate([np.array([0, 3, 5, 9]), np.array([0, 11])]):
        assert found.quantiles[horizon].tolist() == [draws.min(), draws.max()]
        spread = np.abs(np.subtract.outer(draws, draws)).mean()
        assert found.crps[horizon] == pytest.approx(np.abs(draws - actual[horizon]).mean() - spread / 2)


REVISED = "issue,place,date,n\n2024-01-14,a,2024-01-06,1\n2024-01-14,a,2024-01-13,2\n"
REVISED += "2024-01-21,a,2024-01-20,4\n2024-01-21,a,2024-01-13,3\n2024-01-21,b,2024-01-20,7"


def test_a_release_holds_the_latest_value_so_far():
    releases = pf.read_releases(io.StringIO(REVISED), "issue", by="place")
    values = {
        date: {name: own.values.tolist() for name, own in panel.items()} for date, panel in releases.items()
    }
    assert values == {"2024-01-14": {"a": [1, 2]}, "2024-01-21": {"a": [1, 3, 4], "b": [7]}}
    with pytest.raises(pf.DataError, match="Line 6 repeats a time within one release"):
        pf.read_releases(io.StringIO(REVISED), "issue")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"releases": [YS[:5], YS[:3]]}, "in order"),
        ({"releases": [pf.Series([1.0, 2.0], [1, 2.5])]}, "time 2.5, which the data lack"),
        ({"releases": YS}, "a list or a dict"),
        ({"free": ["phi"]}, "give `refit_every`"),
        ({"recursion": pf.exact.kalman_filter}, "not both"),
        ({"start": 8, "horizon": 2}, "there are 2"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        pf.backtest(KEY, MODEL, PHI, YS, 10, **options)


@pytest.mark.slow
def test_backtest_scores_are_those_of_the_true_predictive_law():
    ys = np.array(pf.simulate(KEY, MODEL, PHI, 1500).observations)
    ys[[20, 700]] = np.nan
    result = pf.backtest(KEY, MODEL, PHI, ys, 1000, horizon=2, start=11, event=1.0, num_paths=500)
    exact = pf.exact.kalman_filter(MODEL, PHI, ys)
    for ahead in (1, 2):
        mean = 0.6**ahead * np.asarray(exact.mean)[10:-ahead]
        sd = np.sqrt(0.36**ahead * np.asarray(exact.variance)[10:-ahead] + (1, 1.36)[ahead - 1] + 1)
        actual = ys[10 + ahead :]
        z = (actual - mean) / sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        assert_mean(np.asarray(result.mean)[: len(mean), ahead - 1] - mean, 0, cap=0.02)
        assert_mean(
            np.asarray(result.probability)[: len(mean), ahead - 1] - stats.norm.sf(1, mean, sd), 0, cap=0.005
        )
        count = int(result.num_forecasts[ahead - 1])
        assert count == len(actual) - 2
        # A forecast's mean is off by about sd / sqrt(500), and the scores average that over the origins.
        margin = 4.5 * sd.mean() / np.sqrt(500 * count) + sd.mean() / 500
        assert abs(result.crps[ahead - 1] - np.nanmean(crps)) < margin
        assert abs(result.rmse[ahead - 1] - np.sqrt(np.nanmean((actual - mean) ** 2))) < margin
        assert abs(result.coverage[ahead - 1] - 0.9) < 4.5 * np.sqrt(0.09 * ahead / count)
    latest = np.where(np.isnan(ys), np.roll(ys, 1), ys)[10:-1]
    np.testing.assert_allclose(result.persistence.rmse[0], np.sqrt(np.nanmean((ys[11:] - latest) ** 2)), 1e-5)
    pairs = stats.mannwhitneyu(latest[ys[11:] > 1], latest[ys[11:] <= 1]).statistic
    np.testing.assert_allclose(
        result.persistence.auc[0], pairs / (ys[11:] > 1).sum() / (ys[11:] <= 1).sum(), 1e-5
    )
    assert np.isnan(result.mean[-1, 1])


def test_a_smoother_is_refused():
    with pytest.raises(ValueError, match="has seen the future"):
        pf.backtest(KEY, MODEL, PHI, YS, recursion=pf.exact.kalman_smoother)


def test_revised_covariates_are_not_quietly_replaced_by_the_final_ones():
    def series(length, value):
        return pf.Series(YS[:length], covariates=pf.Covariates([0, 9], {"u": [value, value]}))

    with pytest.raises(ValueError, match="other values of the covariate 'u'"):
        pf.backtest(KEY, MODEL, PHI, series(9, 10.0), 10, releases=[series(3, 0.0)])


def test_an_invalid_count_that_was_cast_to_an_integer_is_not_scored_as_zero():
    def report(key, x, params, ctx):
        return pf.random.poisson(key, x).astype(int)

    with pytest.raises(pf.ModelError, match=r"NaN or \+inf in the forecast from time 1"):
        pf.backtest(KEY, MODEL.replace(sample_observation=report), PHI, YS, 100, num_paths=100)
