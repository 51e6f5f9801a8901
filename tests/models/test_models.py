import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY, assert_mean, assert_unbiased, replicate
from validation.references import volatility_log_likelihood

VOLATILITY = {"phi": 0.9, "sigma": 0.4, "beta": 0.7}


def test_volatility_matches_quadrature():
    model, ys = pf.models.stochastic_volatility(), np.array([0.3, -1.8, 0.0, 0.9, -0.1])
    values = replicate(lambda key: pf.log_likelihood(key, model, VOLATILITY, ys, 6), 50_000)
    assert_unbiased(values, volatility_log_likelihood(ys, **VOLATILITY))
    returns = replicate(lambda key: pf.simulate(key, model, VOLATILITY, 2).observations, 50_000)
    assert_mean(returns**2, 0.49 * np.exp(0.16 / 0.19 / 2))


@pytest.mark.parametrize(
    ("model", "params", "initial", "step"),
    [
        (pf.models.stochastic_volatility(), VOLATILITY, (0, 0.4 / 0.19**0.5), (0.9, 0.4)),
        (pf.models.local_level(2, 9), {"level_variance": 8.0, "observation_variance": 1.0}, (2, 3), (1, 2)),
    ],
)
def test_state_densities(model, params, initial, step):
    ctx, x = pf.Context(t=0.0, dt=0.5, index=0, covariates={}, t_remainder=0.0), jax.random.normal(KEY)
    assert model.log_initial(x, params, ctx) == pytest.approx(stats.norm.logpdf(x, *initial), rel=1e-5)
    assert model.log_transition(x, x / x, params, ctx) == pytest.approx(stats.norm.logpdf(x, *step), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params", "data", "length"),
    [
        (pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS, pf.datasets.london_measles(), 730),
        (pf.models.cholera(), pf.models.DACCA_CHOLERA_PARAMS, pf.datasets.dacca_cholera(), 600),
    ],
    ids=["london", "dacca"],
)
def test_published_models_predict_their_data(model, params, data, length):
    assert len(data) == length
    start = pf.Series(data.values[:80], data.times[:80], data.t0, data.covariates)
    result = pf.particle_filter(KEY, model, params, start, 500)
    # They beat "the next count is like this one", given its best log-normal spread.
    logs = np.log(start.values)
    persistence = stats.norm.logpdf(np.diff(logs), scale=np.diff(logs).std()) - logs[1:]
    assert result.conditional_log_likelihoods[1:].sum() > persistence.sum()
