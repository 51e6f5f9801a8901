import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.filters.spatial.test_ensemble import LINEAR, SERIES
from tests.support import AR1, PHI, ar1_log_likelihood, ar1_score

pytestmark = pytest.mark.usefixtures("quick_compiling")


def test_it_equals_kalman_on_a_linear_model():
    ours, exact = (
        run(LINEAR, {}, SERIES) for run in (pf.exact.unscented_kalman_filter, pf.exact.kalman_filter)
    )
    for first, second in zip(*map(jax.tree.leaves, (ours, exact)), strict=True):
        np.testing.assert_allclose(first, second, 1e-4, 1e-5)


@pytest.mark.slow
def test_a_panel_with_a_known_start_has_the_exact_likelihood_and_score():
    data = {"a": [1.0, np.nan, 2.0], "b": [0.5, -1.0]}

    def total(params):
        return pf.exact.unscented_kalman_filter(AR1, params, pf.Panel(data)).log_likelihood

    value, score = jax.value_and_grad(total)(PHI)
    assert value == pytest.approx(sum(ar1_log_likelihood(ys, 0.6) for ys in data.values()), 1e-5)
    assert score["phi"] == pytest.approx(sum(ar1_score(ys, 0.6) for ys in data.values()), 1e-3)


def test_a_square_gets_its_true_mean_and_variance():
    model = pf.Model(
        initial=lambda key, params, ctx: 1 + 2 * jax.random.normal(key),
        transition=lambda key, x, params, ctx: x**2,
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
        sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key),
    )
    result = pf.exact.unscented_kalman_filter(model, {}, [np.nan])
    np.testing.assert_allclose([result.mean[0], result.variance[0]], [1 + 4, 4 * 4 + 2 * 16], 1e-5)


def test_angles_are_averaged_across_their_seam():
    def wrapped(angle):
        return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi

    model = pf.Model(
        initial=lambda key, params, ctx: 3.1 + 0.1 * jax.random.normal(key),
        transition=lambda key, x, params, ctx: x,
        log_observation=lambda y, x, params, ctx: norm.logpdf(wrapped(y - x), 0, 0.1),
        sample_observation=lambda key, x, params, ctx: wrapped(x + 0.1 * jax.random.normal(key)),
    )
    ys = [3.3 - 2 * np.pi]
    result = pf.exact.unscented_kalman_filter(model, {}, ys, residual=lambda y, seen: wrapped(y - seen))
    assert result.mean[0] == pytest.approx(3.2, 1e-4)
