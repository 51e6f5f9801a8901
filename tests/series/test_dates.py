import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, ar1_series

MODEL, YS = pf.models.ar1(), ar1_series(10)
TRADING = pd.Series(YS, pd.bdate_range("2024-01-01", periods=10, name="day"), name="price")
MONTHLY = pd.Series(YS, pd.date_range("2023-05-31", periods=10, freq="ME", name="month"), name="sales")


@pytest.mark.parametrize(
    ("index", "unit", "gap"),
    [
        (pd.date_range("2020-01-15", periods=10, freq=pd.DateOffset(months=1)), "year", 1 / 12),
        (pd.period_range("2020Q1", periods=10, freq="Q"), "month", 3),
        (pd.date_range("2019-12-01", periods=10, freq="7D"), "year", 7 / 365.25),
        (pd.date_range("2020-03-25", periods=10, freq="D", tz="Europe/London"), "day", 1),
        (pd.date_range("2020-03-29", periods=10, freq="h", tz="Europe/London"), "minute", 60),
    ],
)
def test_dates_become_even_times_and_come_back(index, unit, gap):
    series = pf.Series(pd.Series(YS, index), unit=unit)
    np.testing.assert_allclose(np.diff(series.times), gap, 1e-9)
    assert series.dates[0] == pd.Timestamp(str(index.astype(str)[0])[:10].replace("Q1", "-01-01"))
    assert len(np.unique(series.dates)) == 10


@pytest.mark.slow
def test_skipped_dates_are_never_quietly_consecutive():
    def log_likelihood(data, model=MODEL, params=PHI):
        return pf.exact.kalman_filter(model, params, data).log_likelihood

    for unsettled in (TRADING, pf.Series(TRADING, unit="day")):
        with pytest.raises(ValueError, match=r"skip from 2024-01-05 to 2024-01-08.*gaps='fill'"):
            log_likelihood(unsettled)
    with pytest.warns(pf.DataWarning, match="uneven"):
        log_likelihood(pf.Series(YS[:3], [1, 2, 5]))
    filled, steps = (pf.Series(TRADING, gaps=gaps) for gaps in ("fill", "steps"))
    assert "Filled 2 skipped" in filled.notes[-1]
    np.testing.assert_allclose(
        log_likelihood(filled), ar1_log_likelihood(np.insert(YS, [5, 5], np.nan), 0.6), 1e-5
    )
    np.testing.assert_allclose(log_likelihood(steps), ar1_log_likelihood(YS, 0.6), 1e-5)
    # A model that reads the gap needs no choice.
    walk = pf.models.local_level(0), {"level_variance": 1.0, "observation_variance": 1.0}
    np.testing.assert_allclose(
        log_likelihood(pf.Series(TRADING, unit="day"), *walk), log_likelihood(filled, *walk), 1e-5
    )
    ahead = pf.forecast(KEY, MODEL, PHI, steps, 2, num_paths=10).to_dataframe()
    assert ahead.index.strftime("%a %d").tolist() == ["Mon 15", "Tue 16"]
    with pytest.raises(ValueError, match="every step on the way"):
        pf.forecast(KEY, MODEL, PHI, YS, [11, 15], num_paths=10)


def test_a_guessed_unit_is_pointed_out_to_a_model_with_rates():
    with pytest.warns(pf.DataWarning, match="in months"):
        pf.simulate(KEY, AR1.replace(max_dt=1), PHI, pf.Series(YS, MONTHLY.index))


@pytest.mark.slow
def test_an_online_filter_keeps_its_calendar_across_files_and_restarts(tmp_path):
    live = pf.OnlineFilter(KEY, MODEL, PHI, 50)
    live.update(pf.Series(MONTHLY[:4], unit="month"))
    live.save(tmp_path / "live")
    live = pf.OnlineFilter.load(tmp_path / "live", MODEL)
    live.update(pf.Series(MONTHLY[4:9], unit="month"))
    live.update(YS[9], "2024-02-29")
    np.testing.assert_allclose(live.log_likelihood, pf.log_likelihood(KEY, MODEL, PHI, YS, 50), 1e-5)
    table = live.forecast(["2024-03-31", "2024-04-30"], num_paths=10).to_dataframe()
    assert (table.index[1], table.index.name, table.columns[0]) == (
        pd.Timestamp("2024-04-30"),
        "month",
        "sales_mean",
    )
