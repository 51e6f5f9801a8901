import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")

MODEL, PARAMS = pf.models.ar1(), {"phi": 1.0}
DATES = ["2023-09-30", "2023-10-07"]
PANEL = pf.Panel({"01": pf.Series([50.0, 60.0], DATES), "02": pf.Series([0.0, 0.0], DATES)})


@pytest.fixture(scope="module")
def ahead():
    return pf.forecast(KEY, MODEL, PARAMS, pf.exact.kalman_filter(MODEL, PARAMS, PANEL), 4, num_paths=40_000)


def test_quantiles_by_location_and_horizon(ahead):
    table = pf.hub_table(ahead, target="wk inc flu hosp")
    assert (
        " ".join(table)
        == "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert (len(table), set(table["reference_date"]), table["value"].min()) == (2 * 4 * 23, {"2023-10-14"}, 0)
    last = table.query("location == '01' and horizon == 3")
    assert set(last["target_end_date"]) == {"2023-11-04"}
    # By Kalman's recursion, the state has the mean 46 and the variance 0.6.
    exact = stats.norm.ppf(last["output_type_id"], 46, np.sqrt(0.6 + 4 + 1))
    np.testing.assert_allclose(last["value"], exact, atol=0.2)


def test_samples_are_whole_paths(ahead):
    table = pf.hub_table(
        ahead["01"], target="x", location="AL", output_type="sample", reference_date="2023-10-07"
    )
    path = table.query("output_type_id == 'AL-3'")
    assert (table["output_type_id"].nunique(), path["horizon"].tolist()) == (100, [1, 2, 3, 4])
    assert path["value"].tolist() == np.round(ahead["01"].observations.paths[2]).tolist()


def test_what_a_hub_needs_is_asked_for(ahead):
    with pytest.raises(ValueError, match="Give the `location`"):
        pf.hub_table(ahead["01"], target="x")
    with pytest.raises(ValueError, match="no whole number of steps"):
        pf.hub_table(ahead, target="x", reference_date="2023-10-10")


def test_horizons_count_the_datas_steps_when_some_are_skipped():
    model = MODEL.replace(max_dt=1.0)
    data = pf.Series([50.0, 60.0], DATES, unit="week")
    ahead = pf.forecast(
        KEY, model, PARAMS, data, ["2023-10-21", "2023-11-04"], num_paths=10, num_particles=10
    )
    table = pf.hub_table(ahead, target="cases", location="US", quantiles=[0.5], reference_date=DATES[-1])
    assert table["horizon"].tolist() == [2, 4]


# What FluSight's hub-config/tasks.json allows for weekly admissions in 2024-25.
SATURDAYS = set(pd.date_range("2024-11-16", "2025-05-31", freq="W-SAT").strftime("%Y-%m-%d"))
LEVELS = "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 "
LEVELS += "0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 0.975 0.99"
WEEKS = pd.period_range("2024-11-09", periods=2, freq="W-SAT")


def assert_flusight_accepts(table):
    written = pd.read_csv(io.StringIO(table.to_csv(index=False)), dtype=str)
    assert not written.drop(columns="value").duplicated().any()
    assert set(written["reference_date"]) <= SATURDAYS
    assert set(written["horizon"]) <= {"-1", "0", "1", "2", "3"}
    days = (pd.to_datetime(written["target_end_date"]) - pd.to_datetime(written["reference_date"])).dt.days
    assert (days == 7 * written["horizon"].astype(int)).all()
    for (kind, _, _), task in written.groupby(["output_type", "location", "horizon"]):
        values = task["value"].astype(float)
        assert values.min() >= 0
        if kind == "quantile":
            assert " ".join(task["output_type_id"]) == LEVELS
            assert values.is_monotonic_increasing
        else:
            assert (len(task), task["value"].str.isdecimal().all()) == (100, True)


def forecast_of(data):
    return pf.forecast(KEY, MODEL, PARAMS, pf.exact.kalman_filter(MODEL, PARAMS, data), 4, num_paths=40_000)


@pytest.mark.parametrize(
    "given",
    [
        lambda: pf.read_series(io.StringIO("YEAR,WEEK,y\n2024,45,50\n2024,46,60"), weeks="mmwr"),
        lambda: pf.read_panel(io.StringIO("epiweek,01,US\n202445,50,5\n202446,60,6"), time="epiweek")["01"],
        lambda: pd.Series([50.0, 60.0], WEEKS),
        lambda: pf.Series([50.0, 60.0], list(WEEKS)),
        lambda: pf.Series([50.0, 60.0], ["2024-11-09", "2024-11-16"]),
    ],
)
def test_a_table_follows_a_real_hubs_rules(given):
    ahead = forecast_of(given())
    levels = np.float32([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99])
    for options in ({"quantiles": levels}, {"output_type": "sample", "reference_date": "2024-11-23"}):
        table = pf.hub_table(ahead, target="wk inc flu hosp", location="01", **options)
        assert_flusight_accepts(table)
        assert table.loc[0, ["horizon", "target_end_date"]].tolist() == [0, "2024-11-23"]


def test_iso_weeks_end_on_sunday():
    ahead = forecast_of(pf.read_series(io.StringIO("week,y\n2024-W45,50\n2024-W46,60")))
    assert pf.hub_table(ahead, target="x", location="AT")["target_end_date"][0] == "2024-11-24"
    with pytest.raises(ValueError, match="ends on 2024-11-24"):
        pf.hub_table(ahead, target="x", location="AT", reference_date="2024-11-23")


def test_only_counts_are_whole():
    ahead = forecast_of(pf.Series([50.5, 60.0], DATES))
    rates = pf.hub_table(ahead, target="x", location="US", output_type="sample")["value"]
    np.testing.assert_array_equal(rates, ahead.observations.paths[:100].T.ravel())
    assert pf.hub_table(ahead, target="x", location="US", whole=True)["value"].dtype == np.int64
    drawn = dataclasses.replace(ahead.observations, paths=np.round(ahead.observations.paths[:10]))
    counted = pf.hub_table(dataclasses.replace(ahead, observations=drawn), target="x", location="US")
    assert set(counted["value"]) <= set(drawn.paths.ravel().tolist())


@pytest.mark.slow
def test_a_saved_online_filter_remembers_its_weeks(tmp_path):
    live = pf.OnlineFilter(KEY, MODEL, PARAMS, 100)
    live.update(pf.Series([5.0, 6.0], WEEKS))
    live.save(tmp_path / "live")
    ahead = pf.forecast(KEY, MODEL, PARAMS, pf.OnlineFilter.load(tmp_path / "live", MODEL), 2, num_paths=100)
    assert_flusight_accepts(pf.hub_table(ahead, target="x", location="US", output_type="sample"))


def test_a_horizon_has_a_limit():
    with pytest.raises(MemoryError, match="limit of 1,000,000"):
        pf.forecast(KEY, MODEL, PARAMS, [1.0], 10**12)
