import numpy as np
import pandas as pd
import pytest

import jaxpf as pf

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
