"""The SMC samplers against a conjugate model: Poisson counts, with a gamma prior on their positive rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma, poisson
from scipy import special

import jaxpf as pf
from tests.support import assert_mean, keys

pytestmark = pytest.mark.usefixtures("quick_compiling")

COUNTS = np.array([4.0, 1.0, 6.0, 3.0, 5.0])
# Gamma(2, 1) is the sum of two exponential draws.
PRIOR = lambda key: jax.random.exponential(key, (2,)).sum(), lambda rate: gamma.logpdf(rate, 2)


def log_likelihood(rate):
    return poisson.logpmf(COUNTS, jnp.full(len(COUNTS), rate)).sum()


def runs(sampler, *arguments, **options):
    def run(key):
        return sampler(key, *PRIOR, *arguments, 1000, constraints=pf.positive, **options)

    return jax.lax.map(run, keys(30))


def assert_conjugate(log_evidence, mean, variance, counts=COUNTS):
    shape, rate = 2 + counts.sum(), 1 + len(counts)
    exact = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(counts + 1).sum()
    assert_mean(np.exp(log_evidence - exact), 1)
    assert_mean(mean, shape / rate)
    assert_mean(variance, shape / rate**2)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [(pf.samplers.tempering, {"move": "hmc", "waste_free": True}), (pf.samplers.population_monte_carlo, {})],
)
def test_the_posterior_and_the_evidence(sampler, options):
    result = runs(sampler, log_likelihood, **options)
    assert_conjugate(result.log_evidence, result.mean, result.variance)


def test_ibis_has_them_after_each_observation():
    history = runs(pf.samplers.ibis, lambda rate, y: poisson.logpmf(y, rate), COUNTS).history
    for seen in range(1, len(COUNTS) + 1):
        fields = history.log_evidence, history.mean, history.variance
        assert_conjugate(*(field[:, seen - 1] for field in fields), COUNTS[:seen])
