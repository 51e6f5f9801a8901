import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from tests.support import KEY, assert_unbiased, replicate


def summed_noise(schedule):
    return pf.Model(
        initial=lambda key, params, ctx: {"sum": jnp.zeros(())},
        transition=lambda key, x, params, ctx: {"sum": x["sum"] + jax.random.normal(key)},
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x["sum"]),
        sample_observation=lambda key, x, params, ctx: x["sum"] + jax.random.normal(key),
        accumulators={"sum": schedule},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "options"), [(pf.every(3, offset=2), {}), ([2, 5], {"proposal": "optimal"})]
)
def test_an_accumulator_resets_on_its_schedule(schedule, options):
    model, ys = summed_noise(schedule), np.array([0.5, 1.0, -0.3, np.nan, -1.0, 0.2])
    periods = np.array([0, 0, 1, 1, 1, 2])
    response, seen = np.tril(periods[:, None] == periods) * 1.0, ~np.isnan(ys)
    exact = stats.multivariate_normal.logpdf(ys[seen], cov=(response @ response.T + np.eye(6))[seen][:, seen])
    assert_unbiased(
        replicate(lambda key: pf.log_likelihood(key, model, {}, ys, 10, **options), 10_000), exact
    )
    np.testing.assert_allclose(pf.exact.extended_kalman_filter(model, {}, ys).log_likelihood, exact, 1e-5)


def test_a_reset_between_observations_is_refused():
    with pytest.raises(ValueError, match=r"reset at time 2\.5, between the observations at 2 and 3"):
        pf.simulate(KEY, summed_noise(pf.every(2.5)), {}, 5)
