"""Models, and references that share no code with the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxpf as pf

KEY = jax.random.key(0)
PHI = {"phi": 0.6}

AR1 = pf.Model(
    initial=lambda key, params, ctx: jnp.zeros(()),
    transition=lambda key, x, params, ctx: params["phi"] * x + jax.random.normal(key),
    log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
    sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key),
    constraints={"phi": pf.interval(-1, 1)},
)


def observed_directly(log_density, constraints=None):
    """A model whose filter is exact, which leaves only the optimiser under test."""
    return pf.Model(
        lambda key, params, ctx: 0.0,
        lambda key, x, params, ctx: x,
        lambda y, x, params, ctx: log_density(y, params),
        constraints=constraints,
    )


def slow(*values):
    """One case of a parametrised test, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def keys(count):
    return jax.random.split(KEY, count)


def ar1_series(length, seed=0, phi=0.6):
    rng = np.random.default_rng(seed)
    return np.linalg.cholesky(ar1_covariance(length, phi)) @ rng.normal(size=length)


def ar1_covariance(length, phi):
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    response = np.tril(float(phi) ** np.abs(lags))
    return response @ response.T + np.eye(length)


def ar1_log_likelihood(ys, phi):
    """From the joint normal law of the observations that are present."""
    ys = np.asarray(ys, float)
    present = ~np.isnan(ys)
    return stats.multivariate_normal.logpdf(
        ys[present], cov=ar1_covariance(len(ys), phi)[present][:, present]
    )


def ar1_score(ys, phi):
    return (ar1_log_likelihood(ys, phi + 1e-5) - ar1_log_likelihood(ys, phi - 1e-5)) / 2e-5


def ar1_mle(ys):
    """The estimate and its standard error."""
    phi = optimize.minimize_scalar(lambda phi: -ar1_log_likelihood(ys, phi), bounds=(-1, 1)).x
    return phi, ((ar1_score(ys, phi - 1e-3) - ar1_score(ys, phi + 1e-3)) / 2e-3) ** -0.5


def assert_within_errors(estimate, expected, error, *, cap, multiple=4.5, rounding=0):
    """The estimate is within so many of its own standard errors, and that tolerance is at most ``cap``."""
    tolerance = multiple * np.asarray(error, float) + rounding
    assert np.all(tolerance <= cap), f"too noisy to tell: the tolerance {tolerance} is over its cap of {cap}"
    gap = np.abs(np.asarray(estimate, float) - np.asarray(expected, float))
    assert np.all(gap <= tolerance), f"off by {gap}, with standard error {error}"


def assert_mean(samples, expected, rounding=1e-5, *, cap=None):
    """The mean over the first axis is within 4.5 of its standard errors of what is expected.

    That tolerance may not exceed a tenth of the largest expected magnitude: if it does, draw more samples.
    An expected 0 has no scale, so it alone takes a ``cap``, and must.
    """
    scale = np.max(np.abs(expected))
    assert (cap is None) == (scale > 0), "give a `cap` when 0 is expected, and only then"
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    cap = scale / 10 if cap is None else cap
    assert_within_errors(samples.mean(axis=0), expected, error, cap=cap, rounding=rounding)


def assert_unbiased(log_likelihoods, exact):
    """The mean of Z-hat/Z is 1, and is known well enough for that to say something."""
    ratios = np.exp(np.asarray(log_likelihoods, float) - exact)
    assert ratios.std() / np.sqrt(len(ratios)) < 0.01
    assert_mean(ratios, 1)


def replicate(function, count):
    return jax.jit(jax.vmap(function))(keys(count))
