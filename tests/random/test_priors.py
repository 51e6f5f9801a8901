import jax
import numpy as np
import pytest
from scipy import stats

from jaxpf.random import Beta, Exponential, Gamma, HalfNormal, InverseGamma, StudentT, Uniform
from tests.support import KEY

# Each law's reference, and some settings.
CASES = {
    Uniform: (lambda lower, upper: stats.uniform(lower, upper - lower), [(-1, 3), (100, 101)]),
    Beta: (stats.beta, [(0.05, 2), (20, 1.5), (1, 500), (3e5, 1e6)]),
    Gamma: (lambda shape, rate: stats.gamma(shape, scale=1 / rate), [(0.3, 2), (40, 0.1), (2**20, 4)]),
    InverseGamma: (lambda shape, scale: stats.invgamma(shape, scale=scale), [(2.5, 0.025), (0.5, 3)]),
    Exponential: (lambda rate: stats.expon(scale=1 / rate), [(0.1,), (30,)]),
    HalfNormal: (lambda sd: stats.halfnorm(scale=sd), [(0.1,), (30,)]),
    StudentT: (stats.t, [(1, 0, 1), (7, -3, 0.2), (1e9, 0, 1)]),
}


@pytest.mark.parametrize("law", CASES)
def test_a_law_matches_scipy_and_an_invalid_one_gives_nan(law):
    reference, settings = CASES[law]
    # The last setting is invalid.
    columns = np.array([*settings, -np.abs(settings[0])], float).T
    valid = reference(*columns[:, :-1])
    ys = np.vstack([valid.ppf(np.array([[0.03], [0.3], [0.5], [0.999]])), np.full((1, len(settings)), -2.0)])

    @jax.jit
    def run(columns, ys):
        return jax.vmap(law(*columns).sample)(jax.random.split(KEY, 20_000)), law(*columns).log_prob(ys)

    draws, densities = jax.device_get(run(columns, np.hstack([ys, ys[:, :1]])))
    np.testing.assert_allclose(densities[:, :-1], valid.logpdf(ys), rtol=1e-4, atol=2e-3)
    assert np.isnan(draws[:, -1]).all()
    assert np.isnan(densities[:, -1]).all()
    assert stats.kstest(valid.cdf(draws[:, :-1]), "uniform").pvalue.min() > 1e-4
    assert getattr(law(*settings[0]), "support", (-np.inf, np.inf)) == reference(*settings[0]).support()
