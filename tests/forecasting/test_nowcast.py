import jax
import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from tests.support import KEY
from validation.renewal import COMPLETENESS, DELAY, GENERATION, MODEL, WEEK, epidemic, nowcast_of

SHORT = pf.models.renewal([0.3, 0.5, 0.2], [0.2, 0.5, 0.3])
DAYS = np.arange(70)


def test_exponential_growth_gives_the_reproduction_number_of_euler_and_lotka():
    def reports(days):
        return 1e4 * np.exp(0.05 * days) * (DELAY @ np.exp(-0.05 * np.arange(len(DELAY)))) * WEEK[days % 7]

    seen = reports(DAYS) * np.append(np.ones(66), COMPLETENESS)
    dates = pd.date_range("2024-03-01", periods=70)
    cases = pd.Series(np.random.default_rng(0).poisson(seen), dates, name="cases").drop(dates[[20, 21, 40]])
    result = pf.nowcast(KEY, MODEL, cases, 3, completeness=COMPLETENESS)
    table = result.to_dataframe()
    assert table.index.equals(pd.date_range("2024-03-01", periods=73))
    R = 1 / (GENERATION @ np.exp(-0.05 * np.arange(1, len(GENERATION) + 1)))
    np.testing.assert_allclose(table["R_q0.5"], R, 0.02)
    np.testing.assert_allclose(table["infections_q0.5"], 1e4 * np.exp(0.05 * np.arange(73)), 0.03)
    np.testing.assert_allclose(table["cases_q0.5"], reports(np.arange(73)), 0.03)
    assert (table["cases_q0.025"][cases.index[:-4]] == cases[:-4]).all()


def test_intervals_cover_a_changing_reproduction_number():
    own = epidemic(1, days=120)
    bands = nowcast_of(1, own).states.quantiles["R"]
    assert np.mean((bands[:, 0] < own.R) & (bands[:, -1] > own.R)) > 0.85
    assert np.mean((bands[:, -1] - bands[:, 0])[:100]) < 0.35


@pytest.mark.slow
def test_the_particle_smoother_agrees():
    cases = pf.simulate(KEY, SHORT, {"day_1": 0.5}, 30).observations
    result = pf.nowcast(KEY, SHORT, cases, 0, quantiles=[0.1, 0.5, 0.9])
    params = {name: np.median(draws) for name, draws in result.params.items()}
    smoothed = pf.smooth(KEY, SHORT, params, cases, 50_000, lag=12, quantiles=[0.1, 0.5, 0.9])
    np.testing.assert_allclose(smoothed.quantiles["R"][5:], result.states.quantiles["R"][5:], 0.06)


@pytest.mark.slow
def test_a_run_of_zeros_is_not_followed_by_a_surge_and_a_failed_unit_spoils_no_other():
    over = np.append(np.random.default_rng(0).poisson(30 * np.exp(-DAYS[:20] / 5)), np.zeros(40))
    with pytest.warns(RuntimeWarning, match="'none' failed"):
        results = pf.nowcast(KEY, SHORT, pf.Panel({"over": over, "none": np.zeros(9)}), 7)
    assert results["over"].observations.quantiles[-7:].max() <= 1


def test_a_negative_count_is_taken_for_missing():
    with pytest.warns(pf.DataWarning, match="1 of them, the first at 3"):
        result = pf.nowcast(KEY, SHORT, [900, 1000, -40, 1100, 1000, 950, 1000, 900, 1100, 1000, 1000], 0)
    assert 500 < result.observations.quantiles[2, 2] < 2000


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pf.Series([1, 2, 3], [7, 14, 21]), {}, "needs daily counts"),
        ([1.5, 2.0, 3.0], {}, "whole counts"),
        (np.ones((5, 2)), {}, "one column"),
        ([1, 2, 3], {"completeness": [50]}, "must be from 0 to 1"),
        ([1, 2, 3], {"completeness": [0]}, "above 0 for a day with cases"),
    ],
)
def test_unsuitable_data_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        pf.nowcast(KEY, SHORT, data, **options)


def test_a_changed_model_and_jit_are_refused():
    with pytest.raises(pf.ModelError, match="with its functions unchanged"):
        pf.nowcast(KEY, SHORT.replace(log_observation=lambda *_: 0.0), [1, 2])
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: pf.nowcast(key, SHORT, [1, 2]))(KEY)
