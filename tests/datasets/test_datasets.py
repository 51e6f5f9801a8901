import chex
import numpy as np
from statsmodels.datasets import nile

import jaxpf as pf


def test_the_nile_is_the_one_in_statsmodels():
    series = pf.datasets.nile()
    table = nile.load_pandas().data
    np.testing.assert_array_equal(series.values, table["volume"])
    np.testing.assert_array_equal(series.times, table["year"])


def test_london_is_weekly_and_has_the_papers_correction():
    series = pf.datasets.london_measles()
    np.testing.assert_allclose(np.diff(np.r_[series.t0, series.times]), 7 / 365.25, rtol=1e-3)
    # The week of 1955-08-26 was recorded as 0.
    assert series.values[np.argmin(np.abs(series.times - 1955.65))] == 76


def test_daccas_seasonal_splines_sum_to_one_and_repeat_each_year():
    series = pf.datasets.dacca_cholera()
    covariates = series.covariates.at(series.times)
    seasons = np.stack([covariates[f"seas_{k}"] for k in range(1, 7)], axis=1)
    np.testing.assert_allclose(seasons.sum(axis=1), 1, rtol=1e-5)
    # They are interpolated linearly between points 0.01 years apart.
    np.testing.assert_allclose(seasons[12:], seasons[:-12], atol=1e-3)


def test_sonar_has_97_rocks_and_111_cylinders():
    echoes, labels = pf.datasets.sonar()
    chex.assert_shape(echoes, (208, 60))
    assert sorted(np.bincount(labels.astype(int))) == [97, 111]


def test_london_is_the_same_among_the_twenty_towns():
    alone, among = pf.datasets.london_measles(), pf.datasets.twenty_towns()["London"]
    np.testing.assert_array_equal(among.values, alone.values)
    np.testing.assert_allclose([*among.times, among.t0], [*alone.times, alone.t0], rtol=0, atol=1e-6)
    for name, column in alone.covariates.at(alone.times).items():
        np.testing.assert_allclose(among.covariates.at(alone.times)[name], column, 1e-3)
    assert list(pf.datasets.twenty_towns_params()["R0"]) == list(pf.datasets.twenty_towns())


def test_a_release_of_influenza_has_the_values_of_its_day():
    releases = pf.datasets.flusight_releases()
    assert all(panel["06"].dates[-1] == np.datetime64(date) for date, panel in releases.items())
    last, final = releases["2024-04-27"], pf.datasets.flusight()
    np.testing.assert_array_equal(last["05"].dates, final["05"].dates)
    # Arkansas corrected its last three weeks afterwards.
    assert last["05"].values[-3:].tolist() == [46, 29, 62]
    assert final["05"].values[-3:].tolist() == [47, 30, 30]
