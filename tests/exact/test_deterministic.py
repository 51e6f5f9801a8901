import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

DECAY = pf.compartment_model(
    {"A": "size"},
    [pf.Flow("A", None, "rate")],
    lambda x, params, ctx: pf.random.Poisson(x["A"]),
    max_dt=0.25,
    kind="skeleton",
    constraints={"size": pf.positive, "rate": pf.positive},
)
TIMES = np.array([1, 2, 3.5, 4, 7])
YS = np.array([80, 49, 35, 30, 8])


def test_the_likelihood_is_that_of_the_one_path():
    panel = pf.Panel({"all": pf.Series(YS, TIMES, 0), "two": pf.Series(YS[:2], TIMES[:2], 0)})
    results = pf.exact.trajectory(DECAY, {"size": 100.0, "rate": 0.3}, panel)
    path = 100 * np.exp(-0.3 * TIMES)
    np.testing.assert_allclose(results["all"].states["A"], path, 1e-5)
    assert results["two"].log_likelihood == pytest.approx(stats.poisson.logpmf(YS, path)[:2].sum(), 1e-5)


@pytest.mark.parametrize("maximise", [pf.exact.mle, slow(lambda *problem: pf.mle(KEY, *problem))])
def test_its_fit_is_a_poisson_regression(maximise):
    exact = sm.GLM(YS, np.c_[TIMES, np.ones(5)], sm.families.Poisson()).fit()
    fit = maximise(DECAY, {"size": 10.0, "rate": 1.0}, pf.Series(YS, TIMES, 0))
    assert fit.converged
    assert fit.num_particles in (None, 1)
    assert fit.log_likelihood == pytest.approx(exact.llf, abs=1e-3)
    assert fit.standard_errors["rate"] == pytest.approx(exact.bse[0], 0.05)


def test_a_model_that_draws_is_refused():
    with pytest.raises(pf.ModelError, match="make no draw"):
        pf.exact.trajectory(AR1, PHI, [1.0])
    with pytest.raises(pf.ModelError, match="approximate `recursion`"):
        pf.exact.mle(AR1, PHI, [1.0])
