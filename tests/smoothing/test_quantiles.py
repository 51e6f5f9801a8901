import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY, PHI, ar1_series, slow

MODEL, YS, LEVELS = pf.models.ar1(), ar1_series(6), [0.1, 0.5, 0.8]


@pytest.mark.parametrize("options", [slow({}), {"method": "ancestral"}, {"lag": 5}])
def test_quantiles_are_the_kalman_smoothers(options):
    exact = pf.exact.kalman_smoother(MODEL, PHI, YS)
    result = pf.smooth(KEY, MODEL, PHI, YS, 50_000, quantiles=LEVELS, **options)
    expected = stats.norm.ppf(LEVELS, exact.mean[:, None], exact.variance[:, None] ** 0.5)
    # 4.5 errors of the widest quantile, with even 5,000 effective draws.
    np.testing.assert_allclose(result.quantiles, expected, atol=4.5 * 1.71 * 0.75 / 5000**0.5)
    np.testing.assert_array_equal(result.to_dataframe()["state_q0.8"], result.quantiles[:, 2])


@pytest.mark.slow
def test_each_unit_of_a_panel_has_its_own():
    results = pf.smooth(KEY, MODEL, PHI, pf.Panel({"a": YS, "b": YS[:2]}), 500, lag=1, quantiles=LEVELS)
    assert results["b"].quantiles.shape == (2, 3)
    np.testing.assert_allclose(results["b"].levels, LEVELS)
