import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY, ar1_series, assert_within_errors, slow
from validation.posteriors import quadrature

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


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 100])
def test_chains_start_apart_and_so_show_a_second_mode(count):
    model, _, ys, prior = quadrature.two_modes().inference
    with pytest.warns(pf.ConvergenceWarning, match="R-hat"):
        posterior = pf.pmmh(KEY, model, {"a": 0.1}, ys, count, prior=prior)
    assert not posterior.converged
    assert set(np.sign(posterior.samples["a"][:, -1]).tolist()) == {-1, 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_chains_do_not_start_at_the_bottom_of_a_funnel():
    model, params, panel, prior = quadrature.pooled_drifts().inference
    start = params | {"mu": 0.1, "tau": 0.2}
    posterior = pf.pmmh(KEY, model, start, panel, prior=prior, num_warmup=20, num_samples=20)
    assert posterior.warmup["tau"][:, 0].min() > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_a_check_in_double_precision_leaves_a_numpy_constant_usable():
    sizes = np.array([2e5, 6e5])
    model = pf.Model.from_distributions(
        lambda p, ctx: pf.random.Normal(jnp.zeros(2), 0.1),
        lambda x, p, ctx: pf.random.Normal(p["a"] * x / sizes, 0.1),
        lambda x, p, ctx: pf.random.NegativeBinomial(2e4 * jnp.exp(x), 10.0),
    )
    cases = np.full((4, 2), 2e4) + 3000 * np.arange(4)[:, None]
    posterior = pf.pmmh(KEY, model, {"a": 0.5}, cases, 2, log_prior=flat, num_samples=4, num_warmup=4)
    assert np.isfinite(posterior.log_likelihood).all()
    assert jax.jit(lambda x: x / sizes)(jnp.ones(2)).dtype == jnp.float32


def test_a_misspelt_name_that_a_log_prior_reads_is_no_hyperparameter():
    start = {"phi": 0.5, "sigma_xx": 1.0}
    with pytest.raises(pf.ModelError, match="Did you mean 'sigma_x'"):
        pf.pmmh(KEY, pf.models.ar1(), start, [1.0, 2.0], 10, log_prior=lambda params: -params["sigma_xx"])
