import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf as pf
from tests.filters.spatial.test_ensemble import LINEAR, SERIES
from tests.support import AR1, PHI, ar1_log_likelihood, ar1_score, ar1_series

pytestmark = pytest.mark.usefixtures("quick_compiling")


def test_it_equals_kalman_on_a_linear_model():
    ours, exact = (run(LINEAR, {}, SERIES) for run in (pf.exact.laplace_filter, pf.exact.kalman_filter))
    for first, second in zip(*map(jax.tree.leaves, (ours, exact)), strict=True):
        np.testing.assert_allclose(first, second, 1e-4, 1e-5)


@pytest.mark.slow
def test_a_panel_has_the_exact_likelihood_and_score():
    data = {"a": ar1_series(5), "b": [0.5, np.nan, -1.0]}
    value, score = jax.value_and_grad(
        lambda p: pf.exact.laplace_filter(AR1, p, pf.Panel(data)).log_likelihood
    )(PHI)
    assert value == pytest.approx(sum(ar1_log_likelihood(ys, 0.6) for ys in data.values()), 1e-5)
    assert score["phi"] == pytest.approx(sum(ar1_score(ys, 0.6) for ys in data.values()), 1e-3)


@pytest.mark.parametrize(
    ("law", "log_density", "tolerance"),
    [
        (
            lambda y, x: pf.random.Poisson(jnp.exp(x)).log_prob(y),
            lambda y, x: stats.poisson.logpmf(y, np.exp(x)),
            0.02,
        ),
        # It is not concave where the search for the first mode starts.
        (
            lambda y, x: jax.scipy.stats.t.logpdf(y, 30, 100 * x, 2),
            lambda y, x: stats.t.logpdf(y, 30, 100 * x, 2),
            0.15,
        ),
    ],
)
def test_it_is_close_to_quadrature_after_a_great_surprise(law, log_density, tolerance):
    model = pf.Model(
        lambda key, params, ctx: jax.random.normal(key),
        lambda key, x, params, ctx: x + jax.random.normal(key),
        lambda y, x, params, ctx: law(y, x),
    )
    ys, grid = [400.0, 90.0, 200.0], np.linspace(-8, 9, 3401)
    weights, total = stats.norm.logpdf(grid) + np.log(0.005), 0
    for y in ys:
        weights = np.log(
            stats.norm.pdf(grid[:, None], grid) @ np.exp(weights) * 0.005 + 1e-300
        ) + log_density(y, grid)
        total += special.logsumexp(weights)
        weights -= special.logsumexp(weights)
    result = pf.exact.laplace_filter(model, {}, ys)
    assert abs(result.log_likelihood - total) < tolerance
    assert abs(result.mean[-1] - np.exp(weights) @ grid) < 0.1 * np.sqrt(result.variance[-1])
