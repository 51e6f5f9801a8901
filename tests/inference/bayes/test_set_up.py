import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY, ar1_series, assert_within_errors, slow

NOISE = np.random.default_rng(0).normal(size=20)
LOCATION = pf.Model(
    lambda key, p, ctx: jnp.zeros(()),
    lambda key, x, p, ctx: 0.6 * p["unit"] * jax.random.normal(key),
    lambda y, x, p, ctx: norm.logpdf(y, p["mean"] + x, 0.8 * p["unit"]),
)


def flat(params):
    return 0.0


@pytest.mark.parametrize(("unit", "count"), [(1e-7, 50), slow(1e6, 50), slow(1e6, None)])
def test_the_posterior_does_not_depend_on_the_units(unit, count):
    start = {"mean": 0.0, "unit": unit}
    posterior = pf.pmmh(KEY, LOCATION, start, unit * NOISE, count, log_prior=flat, free=["mean"])
    draws = (np.asarray(posterior.samples["mean"], float) / unit - NOISE.mean()) * 20**0.5
    error = float(posterior.ess["mean"]) ** -0.5
    assert_within_errors(draws.mean(), 0, error, cap=0.3)
    assert_within_errors(draws.std(), 1, error, cap=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_a_chosen_filter_is_precise_enough_and_is_kept_on_resuming(tmp_path):
    model, ys = pf.models.ar1(), ar1_series(30)
    params = {"phi": -0.5, "sigma_y": 1e-3}

    def chain(draws, **options):
        options |= {"log_prior": flat, "free": ["phi"], "num_warmup": 20, "num_samples": draws}
        return pf.pmmh(KEY, model, params, ys, **options)

    chain(5, checkpoint=tmp_path / "run")
    resumed = chain(10, checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(resumed, chain(10))
    exact = pf.exact.kalman_filter(model, params | {"phi": resumed.samples["phi"][0, -1]}, ys)
    assert abs(resumed.log_likelihood[0, -1] - exact.log_likelihood) < 4.5
    assert resumed.num_particles <= 512
