import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_mle,
    ar1_score,
    ar1_series,
    assert_mean,
    replicate,
    slow,
)


@pytest.mark.parametrize("threshold", [0.5, slow(1)])
def test_gradient_is_a_consistent_score(threshold):
    ys = ar1_series(30)
    ys[[4, 29]] = np.nan
    phi, standard_error = ar1_mle(ys)
    score = jax.grad(
        lambda phi, key: pf.log_likelihood(key, AR1, {"phi": phi}, ys, 5000, ess_threshold=threshold)
    )
    scores = replicate(lambda key: score(phi, key), 100)
    # Precise enough to see the bias of plain autodiff, about half a standard error here.
    assert_mean(scores * standard_error, 0, cap=0.09)


def test_gradient_of_the_likelihood_itself_is_unbiased_with_few_particles():
    ys = ar1_series(5)

    def ratio(phi, key):
        return jnp.exp(
            pf.log_likelihood(key, AR1, {"phi": phi}, ys, 4, ess_threshold=1) - ar1_log_likelihood(ys, 0.6)
        )

    assert_mean(replicate(lambda key: jax.jacfwd(ratio)(0.6, key), 200_000), ar1_score(ys, 0.6))


@pytest.mark.slow
def test_every_parameter_of_a_ready_made_model_gets_its_score():
    ys, model, params = ar1_series(8), pf.models.ar1(), {"phi": 0.4, "sigma_x": 1.2, "sigma_y": 0.9}
    scores = replicate(lambda key: jax.grad(pf.log_likelihood, 2)(key, model, params, ys, 5000), 60)
    exact = jax.grad(lambda params: pf.exact.kalman_filter(model, params, ys).log_likelihood)(params)
    for name in params:
        assert_mean(scores[name], exact[name])


@pytest.mark.slow
def test_a_model_may_close_over_what_is_differentiated():
    ys = ar1_series(5)

    def closed_over(phi):
        model = AR1.replace(
            transition=lambda key, x, _, ctx: phi * x + jax.random.normal(key), constraints={}
        )
        return pf.log_likelihood(KEY, model, {}, ys, 50)

    expected = jax.grad(pf.log_likelihood, 2)(KEY, AR1, PHI, ys, 50)["phi"]
    assert jax.grad(closed_over)(0.6) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.slow
def test_backward_pass_of_a_long_run_is_small():
    gradient = jax.jit(
        lambda params: jax.grad(pf.log_likelihood, 2)(KEY, AR1, params, np.zeros(1000), 100_000)
    )
    assert gradient.lower(PHI).compile().memory_analysis().temp_size_in_bytes < 300e6
