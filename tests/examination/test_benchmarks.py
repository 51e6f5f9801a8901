import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tsa.arima.model import ARIMA

import jaxpf as pf


def autoregression(a, b, size, length=150):
    rng, counts = np.random.default_rng(0), [round(a / (1 - b))]
    for _ in range(length - 1):
        counts.append(rng.negative_binomial(size, size / (size + a + b * counts[-1])))
    return np.array(counts, float)


COUNTS = np.where(np.arange(150) % 40 == 7, np.nan, autoregression(60, 0.7, 12))


@pytest.fixture(scope="module")
def found():
    return pf.benchmarks(COUNTS, order=(2, 1))


def test_the_autoregression_is_scipys(found):
    seen = COUNTS[~np.isnan(COUNTS)]

    def loss(point):
        a, b, size = np.exp(point)
        return -stats.nbinom.logpmf(seen, size, size / (size + np.append(seen[0], a + b * seen[:-1]))).sum()

    best = -optimize.minimize(loss, np.log([60, 0.7, 12]), method="Nelder-Mead").fun
    assert found.log_likelihoods["negative binomial AR"] == pytest.approx(best, abs=1e-3)
    assert found.to_dataframe()["aic"]["negative binomial AR"] == pytest.approx(8 - 2 * best, abs=2e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_log_arma_is_statsmodels_on_the_scale_of_the_counts(found):
    logs = np.log1p(COUNTS)
    best = ARIMA(logs, order=(2, 0, 1)).fit().llf - np.nansum(logs)
    assert found.log_likelihoods["log-ARMA"] == pytest.approx(best, abs=0.01)
    assert found.log_likelihoods["log-ARMA, rounded"] == pytest.approx(best, abs=0.05)


def test_a_worse_fit_is_noticed_and_a_density_does_not_win_by_zeros():
    low = np.random.default_rng(0).poisson(0.05, 150)
    true = stats.poisson.logpmf(low, 0.05).sum()
    values = pf.benchmarks(low, true, order=(2, 1)).log_likelihoods
    assert values["log-ARMA"] > true + 20
    assert values["log-ARMA, rounded"] < true + 5
    with pytest.warns(RuntimeWarning, match="does worse than the benchmark 'negative binomial AR'"):
        pf.benchmarks(low, stats.poisson.logpmf(low, 0.3).sum(), order=(2, 1))


def test_units_add_up_and_real_data_change_scale_exactly():
    flow = COUNTS + 0.5
    one = pf.benchmarks(flow, order=(2, 1)).log_likelihoods
    both = pf.benchmarks(pf.Panel({"a": flow, "b": 1e-3 * flow}), order=(2, 1)).log_likelihoods
    assert both == pytest.approx({"log-ARMA": 2 * one["log-ARMA"] + 146 * np.log(1e3)}, abs=0.01)


@pytest.mark.parametrize("data", [COUNTS - 100, np.ones(30), [1, 2, 3]])
def test_unsuitable_data_are_refused(data):
    with pytest.raises(ValueError, match="Each series must vary"):
        pf.benchmarks(data)
