import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.samplers.test_smc_samplers import BETA, UNIFORM, Outcome, assert_evidence, runs
from tests.support import AR1, KEY, ar1_covariance, assert_mean


def mixture(key, theta):
    first, second = jax.random.split(key)
    return theta + jnp.where(jax.random.bernoulli(first), 1, 0.1) * jax.random.normal(second)


@pytest.mark.slow
@pytest.mark.parametrize(("tolerance", "replicates"), [(0.5, 1), (0.025, 1), (0.1, 5)])
def test_the_wide_component_survives(tolerance, replicates):
    # At the least tolerance, 4,000 particles give a standard deviation of 0.097, too near the cap below.
    size = 16_000 if tolerance < 0.1 else 4000
    result = runs(
        pf.samplers.abc, *UNIFORM, mixture, 0.0, size, count=60, tolerance=tolerance, replicates=replicates
    )
    assert result.finished.all()
    second_moments = result.variance + result.mean**2
    assert second_moments.std() < 0.1
    assert_mean(second_moments, 0.505 + tolerance**2 / 3)
    assert_evidence(result.log_evidence, np.log(tolerance / 10))


@pytest.mark.slow
def test_tied_distances_reach_the_exact_posterior():
    def successes(key, p):
        return pf.random.binomial(key, 10, p)

    result = runs(pf.samplers.abc, *BETA[:2], successes, 9, 2000, tolerance=0, constraints=pf.unit_interval)
    assert (result.tolerance == 0).all()
    assert_mean(result.mean, 11 / 15)
    assert_evidence(result.log_evidence, stats.betabinom.logpmf(9, 10, 2, 3))


@pytest.mark.slow
def test_stopping_among_ties_reports_a_tolerance_that_holds():
    def steps(key, theta):
        return jnp.floor(jnp.abs(theta)) + 1

    early = runs(pf.samplers.abc, *UNIFORM, steps, 0.0, 2000, max_simulations=8000)
    assert early.finished.all()
    assert_evidence(early.log_evidence - np.log(early.tolerance / 10), 0)
    with pytest.warns(pf.ConvergenceWarning, match="stalled"):
        pf.samplers.abc(KEY, *UNIFORM, steps, 0.0, 200)


def test_a_model_with_a_summary_and_a_missing_value():
    prior = lambda key: {"phi": jax.random.uniform(key)}, lambda params: 0.0
    options = {"summary": jnp.nansum, "tolerance": 0.5, "constraints": {"phi": pf.unit_interval}}
    result = runs(pf.samplers.abc, *prior, AR1, [2.0, np.nan, 3.0, 2.0], 1000, count=10, **options)
    grid, seen = np.linspace(0.0005, 0.9995, 1000), np.array([1, 0, 1, 1])
    law = stats.norm(0, [np.sqrt(seen @ ar1_covariance(4, phi) @ seen) for phi in grid])
    assert_mean(result.mean["phi"], np.average(grid, weights=law.cdf(7.5) - law.cdf(6.5)))


@pytest.mark.slow
def test_each_way_of_stopping():
    arguments = KEY, *UNIFORM, mixture, 0.0, 500
    free = pf.samplers.abc(*arguments, min_acceptance=0.1)
    assert free.finished
    assert free.history.acceptance_rate[-1] < 0.1 <= free.history.acceptance_rate[-2]
    with pytest.warns(pf.ConvergenceWarning, match="max_simulations"):
        poor = pf.samplers.abc(*arguments, tolerance=1e-4, max_simulations=10_200)
    assert (poor.status, poor.num_simulations) == (Outcome.BUDGET_SPENT, 10_000)
    with pytest.warns(pf.ConvergenceWarning, match="stalled"):
        assert pf.samplers.abc(*arguments, tolerance=1e-4, min_acceptance=0.1).tolerance == free.tolerance
