"""The samplers that tests/random does not solve word by word, against SciPy's laws."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def white_noise(sigma, dt):
    return stats.gamma(dt / sigma**2, scale=sigma**2)


@pytest.mark.parametrize(
    ("sampler", "law", "settings", "exact"),
    [
        (pf.random.negative_binomial, negative_binomial, [(2.0, 0.5), (50.0, 10.0)], False),
        (pf.random.gamma_white_noise, white_noise, [(0.3, 0.1), (0.1, 1.0)], False),
        (pf.random.poisson, stats.poisson, [(0.3,), (40.0,)], True),
        (pf.random.binomial, stats.binom, [(3, 0.9), (200, 0.3)], True),
    ],
)
def test_draws_have_their_law(sampler, law, settings, exact):
    size = 50_000
    arguments = [np.array(column) for column in zip(*settings, strict=True)]
    draws = jax.jit(functools.partial(sampler, sample_shape=(size,), exact=exact))(KEY, *arguments)
    for column, setting in zip(np.sort(draws, axis=0).T, settings, strict=True):
        gaps = np.searchsorted(column, column, "right") / size - law(*setting).cdf(column.astype(float))
        # By the Dvoretzky-Kiefer-Wolfowitz inequality, a sound sampler fails this once in 100,000 times.
        assert np.abs(gaps).max() < np.sqrt(np.log(2e5) / (2 * size))
