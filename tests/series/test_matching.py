import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as jstats

import jaxpf as pf
from tests.support import KEY

DATES = pd.date_range("2024-01-01", periods=3)
CASES = pd.Series([1.0, 2.0, 3.0], DATES)


def test_components_and_covariates_are_paired_by_date():
    parts = {"cases": CASES[::-1], "deaths": 10 * CASES}
    for values in (pf.Series(parts).values, pf.Covariates([1, 2, 3], parts).values):
        np.testing.assert_array_equal([values["cases"], values["deaths"]], [[1, 2, 3], [10, 20, 30]])
    np.testing.assert_array_equal(pf.Series((CASES, CASES[::-1])).values, [[1, 2, 3]] * 2)


def test_components_are_paired_by_a_named_index():
    yearly = CASES.set_axis(pd.Index([1990, 1991, 1992], name="year"))
    np.testing.assert_array_equal(pf.Series({"a": yearly, "b": yearly[::-1]}).values["b"], [1, 2, 3])


def test_components_of_other_dates_are_warned_of():
    with pytest.warns(pf.DataWarning, match="'cases' and 'deaths' have different indexes"):
        pf.Series({"cases": CASES, "deaths": CASES.shift(1, "D")})


def test_row_numbers_are_no_labels():
    long = pd.Series([1.0, 2.0, 3.0, 4.0])
    np.testing.assert_array_equal(pf.Series({"a": long[:2], "b": long[2:]}).values["b"], [3, 4])


def test_a_list_of_rows_is_put_in_one_order():
    row = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
    np.testing.assert_array_equal(pf.Series([row, row[["c", "a", "b"]]]).values, [[1, 2, 3]] * 2)


@pytest.mark.parametrize(
    ("data", "error", "cause"),
    [
        ([np.zeros(60), np.zeros(40)], ValueError, r"lengths \[40, 60\].*independent series"),
        ([pf.Series([1.0, 2.0])] * 2, TypeError, "list of pf.Series.*independent series"),
    ],
)
def test_a_list_of_series_is_named_as_the_cause(data, error, cause):
    with pytest.raises(error, match=cause):
        pf.Series(data)


TOWNS = pd.DataFrame({"Hull": [1.0, 2.0, 3.0], "Leeds": [10.0, 20.0, 30.0]}, DATES)
SWAPPED = TOWNS[["Leeds", "Hull"]]


def test_frames_of_the_same_places_get_one_order():
    series = pf.Series({"cases": TOWNS, "deaths": SWAPPED}, covariates={"pop": SWAPPED})
    np.testing.assert_array_equal([series.values["deaths"], series.covariates.values["pop"]], [TOWNS, TOWNS])


@pytest.mark.parametrize("index", [DATES, pd.Index(list("abc")), pd.Index([1990, 1991, 1992], name="year")])
def test_covariates_are_matched_to_the_datas_rows(index):
    cases = CASES.set_axis(index)
    for data in (cases, {"cases": cases}):
        assert pf.Series(data, covariates={"rain": cases[::-1]}).covariates.values["rain"].tolist() == [
            1,
            2,
            3,
        ]


def test_covariates_of_other_rows_are_warned_of():
    with pytest.warns(pf.DataWarning, match="The data and the covariate 'rain' have different indexes"):
        pf.Series({"cases": CASES}, covariates={"rain": CASES.shift(1, "D")})


def test_a_units_covariates_are_reordered_once():
    panel = pf.Panel(
        {name: pf.Series(CASES, covariates={"pop": own}) for name, own in [("a", TOWNS), ("b", SWAPPED)]}
    )
    np.testing.assert_array_equal(panel.select("ab")["b"].covariates.values["pop"], TOWNS)


def _places_model():
    """Each report is the place's level plus its population, give or take a standard normal."""

    def mean(params, ctx):
        return params["level"] + ctx.covariates["pop"]

    return pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(2),
        transition=lambda key, x, params, ctx: x,
        log_observation=lambda y, x, params, ctx: jstats.norm.logpdf(y, mean(params, ctx)).sum(),
        sample_observation=lambda key, x, params, ctx: mean(params, ctx) + jax.random.normal(key, (2,)),
    )


@pytest.mark.slow
def test_parameters_scenarios_and_releases_are_matched_to_the_datas_columns():
    model, level = _places_model(), pd.Series({"Leeds": 5.0, "Hull": 0.0})
    data = pf.Series(TOWNS.add([0, 5]), covariates={"pop": TOWNS})
    result = pf.particle_filter(KEY, model, {"level": level}, data, 10)
    np.testing.assert_allclose(result.log_likelihood, -3 * np.log(2 * np.pi), rtol=1e-5)
    np.testing.assert_allclose(
        pf.simulate(KEY, model, {"level": 100 * level}, data).observations, TOWNS.add([0, 500]), atol=4.5
    )

    later = 0 * SWAPPED.shift(3, "D")
    changes = [
        {"params": {"level": 2 * level}},
        {"covariates": {"pop": level}},
        {"covariates": {"pop": later + level[later.columns]}},
    ]
    plans = {str(number): pf.Scenario(**change) for number, change in enumerate(changes)}
    ahead = pf.forecast(
        KEY, model, {"level": level}, result, 3, covariates={"pop": later}, scenarios=plans, num_paths=10
    )
    for name in plans:
        np.testing.assert_allclose(ahead.difference(name).mean, [[0, 5]] * 3, atol=1e-4)

    scores = pf.backtest(
        KEY, model, {"level": level}, data, 10, releases=[SWAPPED.add([5, 0])[:2]], num_paths=10
    )
    np.testing.assert_allclose(scores.persistence.rmse, [[1, 10]])
