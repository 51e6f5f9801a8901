import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxpf.random import Binomial, DiscretisedNormal, LogNormal, NegativeBinomial, Normal, Poisson
from tests.support import KEY, assert_mean, replicate

SCALES = [1e-3, 0.7, 5, 33, 1e3, 1e5, 9.9e6]


def discretised(y, mean, sd):
    near, far = (
        special.log_ndtr((0.5 - np.abs(y - mean)) / sd),
        special.log_ndtr((-0.5 - np.abs(y - mean)) / sd),
    )
    return np.where(y == 0, special.log_ndtr((0.5 - mean) / sd), near + np.log(-np.expm1(far - near)))


# Each law's reference, its settings, and the mean and standard deviation at a setting.
CASES = {
    Poisson: (stats.poisson.logpmf, [(rate,) for rate in SCALES], lambda rate: (rate, rate**0.5)),
    Binomial: (
        stats.binom.logpmf,
        [(n, p) for n in (1, 7, 100, 1e4, 1e7) for p in (1e-6, 0.03, 0.5, 0.7, 0.9999)],
        lambda n, p: (n * p, (n * p * (1 - p)) ** 0.5),
    ),
    NegativeBinomial: (
        lambda y, mean, size: stats.nbinom.logpmf(y, size, size / (size + mean)),
        [(mean, size) for mean in SCALES for size in (0.05, 1, 10, 1e4, 1e8)],
        lambda mean, size: (mean, (mean + mean**2 / size) ** 0.5),
    ),
    DiscretisedNormal: (
        discretised,
        [(mean, sd) for mean in SCALES for sd in (0.2, 1, 9, 11, 45, 3e3, 1e6)],
        lambda mean, sd: (mean, sd),
    ),
}


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("law", CASES)
def test_log_masses_match_scipy(law, double):
    reference, settings, moments = CASES[law]
    arguments = [np.float32(column).astype(float)[:, None] for column in zip(*settings, strict=True)]
    mean, sd = moments(*arguments)
    near, far = np.linspace(-3, 3, 25), np.array([-30, -8, 8, 30, 300])
    ys = np.clip(np.round(mean + sd * np.r_[near, far]), 0, 1.6e7)
    with jax.enable_x64(double):
        ours = np.asarray(jax.jit(lambda y, *arguments: law(*arguments).log_prob(y))(ys, *arguments))
    expected = reference(ys, *arguments)
    # SciPy's own rounding reaches 1e-6 for the largest counts.
    np.testing.assert_allclose(ours[:, :25], expected[:, :25], rtol=0, atol=5e-6 if double else 1e-3)
    np.testing.assert_allclose(ours[:, 25:], expected[:, 25:], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_edges():
    cases = [
        (Poisson(0), [0, 1, -1, 0.5], [0, -np.inf, -np.inf, -np.inf]),
        (Poisson(1e-36), [1000], stats.poisson.logpmf([1000], 1e-36)),
        (Binomial(0, 0.3), [0, 1], [0, -np.inf]),
        (Binomial(4, 0), [0, 1, 4], [0, -np.inf, -np.inf]),
        (Binomial(4, 1), [0, 3, 4, 5], [-np.inf, -np.inf, 0, -np.inf]),
        (NegativeBinomial(0, 2), [0, 1], [0, -np.inf]),
        *(
            (NegativeBinomial(3, size), [0, 2, 9], stats.poisson.logpmf([0, 2, 9], 3))
            for size in (1e12, 1e30, np.inf)
        ),
        (DiscretisedNormal(0, 0), [0, 1], [0, -np.inf]),
        (DiscretisedNormal(2.2, 1e-18), [0, 2, 3], [-np.inf, 0, -np.inf]),
        (Normal(1e7, 3e3), [1.0004e7], stats.norm.logpdf([1.0004e7], 1e7, 3e3)),
        (LogNormal(16, 0.1), [1e7, 0, -1], stats.lognorm.logpdf([1e7, 0, -1], 0.1, scale=np.exp(16))),
    ]
    for law, ys, expected in cases:
        np.testing.assert_allclose(law.log_prob(np.float32(ys)), expected, rtol=1e-5, err_msg=repr(law))
    for law in (
        Poisson(-1),
        Binomial(2.5, 0.5),
        Binomial(3, 1.1),
        NegativeBinomial(1, 0),
        Normal(0, -1),
        LogNormal(0, -1),
    ):
        assert np.isnan(law.log_prob(np.float32([0, 1]))).all()
        assert np.isnan(law.sample(KEY))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "ys", "slope"),
    [
        (lambda m: Poisson(m), [0, 3, 1e6], lambda y, m: y / m - 1),
        (lambda p: Binomial(9, p), [0, 4, 9], lambda y, p: y / p - (9 - y) / (1 - p)),
        (lambda m: NegativeBinomial(m, 2), [0, 1, 70], lambda y, m: y / m - (y + 2) / (m + 2)),
        (
            lambda m: DiscretisedNormal(m, 1),
            [0, 1, 5],
            lambda y, m: (discretised(y, m + 1e-6, 1) - discretised(y, m, 1)) / 1e-6,
        ),
    ],
)
def test_gradients(law, ys, slope):
    ours = jax.jit(jax.jacrev(lambda value: law(value).log_prob(np.float32(ys))))(0.75)
    np.testing.assert_allclose(ours, slope(np.array(ys), 0.75), rtol=2e-4)


@pytest.mark.slow
def test_gradient_at_a_mean_of_zero():
    for law in (Poisson, lambda mean: NegativeBinomial(mean, 2)):
        assert jax.jit(jax.grad(lambda mean, law=law: law(mean).log_prob(0)))(0.0) == -1


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [Poisson(2), Binomial(6, 0.4), NegativeBinomial(2, 1.5), DiscretisedNormal(1.3, 2)]
)
def test_sampler_and_mass_agree(law):
    draws = np.asarray(replicate(law.sample, 50_000))
    assert_mean(draws[:, None] == np.arange(6), np.exp(law.log_prob(np.arange(6))))
