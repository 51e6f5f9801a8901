import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from tests.support import KEY, assert_unbiased, replicate

pytestmark = pytest.mark.slow

PARAMS = {"beta": 30.0, "sigma": 4.0, "gamma": 6.0, "birth_rate": 0.002, "susceptible": 0.3, "rho": 0.5}
PARAMS |= {"k": 20.0, "beta_sd": 0.05, "rho_sd": 0.05}


def summed_noise(schedule):
    return pf.Model(
        initial=lambda key, params, ctx: {"sum": jnp.zeros(())},
        transition=lambda key, x, params, ctx: {"sum": x["sum"] + jax.random.normal(key)},
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x["sum"]),
        sample_observation=lambda key, x, params, ctx: x["sum"] + jax.random.normal(key),
        accumulators={"sum": schedule},
    )


@pytest.mark.parametrize(
    ("schedule", "options"), [(pf.every(3, offset=2), {}), ([2, 5], {"proposal": "optimal"})]
)
def test_an_accumulator_resets_on_its_schedule(schedule, options):
    model, ys = summed_noise(schedule), np.array([0.5, 1.0, -0.3, np.nan, -1.0, 0.2])
    periods = np.array([0, 0, 1, 1, 1, 2])
    response, seen = np.tril(periods[:, None] == periods) * 1.0, ~np.isnan(ys)
    exact = stats.multivariate_normal.logpdf(ys[seen], cov=(response @ response.T + np.eye(6))[seen][:, seen])
    assert_unbiased(
        replicate(lambda key: pf.log_likelihood(key, model, {}, ys, 10, **options), 10_000), exact
    )
    np.testing.assert_allclose(pf.exact.extended_kalman_filter(model, {}, ys).log_likelihood, exact, 1e-5)


def test_a_reset_between_observations_is_refused():
    with pytest.raises(ValueError, match=r"reset at time 2\.5, between the observations at 2 and 3"):
        pf.simulate(KEY, summed_noise(pf.every(2.5)), {}, 5)


def test_yearly_counts_by_age_add_up_to_the_months():
    params = PARAMS | {"adult_contact": 0.3, "susceptible_adults": 0.05, "k_age": 20.0}
    # Twelfths of a year are not exact in binary.
    months = pf.Series(np.zeros(24), times=1921 + np.arange(1, 25) / 12)
    yearly = {name: 12 * params[name] for name in ("beta", "sigma", "gamma", "birth_rate")}
    x = pf.simulate(KEY, pf.models.outbreak_by_age(100_000, 1 / 96), params | yearly, months).states
    assert x["year_adults"][11] > 0
    assert (x["year_children"] + x["year_adults"] == x["cases"].reshape(2, 12).cumsum(axis=1).ravel()).all()


def test_the_skeleton_settles_at_the_endemic_equilibrium():
    params = PARAMS | {"birth_rate": 0.2, "imports": 1e-6}
    x = pf.simulate(KEY, pf.models.outbreak(100_000, 0.05, kind="skeleton"), params, 100).states
    susceptible = 100_000 * 6 / 30
    np.testing.assert_allclose(
        [x["S"][-1], x["cases"][-1]], [susceptible, 0.2 * (100_000 - susceptible)], 1e-3
    )


def test_chunks_change_no_draw_and_bound_temporary_memory():
    def spread(key, x, params, ctx):
        noise = jax.random.normal(key, (40, 40))
        return x + jnp.sort(noise @ noise, axis=1)[:, 3].mean()

    model = summed_noise(None).replace(
        initial=lambda *_: 0.0,
        transition=spread,
        log_observation=lambda y, x, *_: norm.logpdf(y, x, 30),
        accumulators=(),
    )
    runs = [
        jax.jit(lambda key, m: pf.log_likelihood(key, m, {}, [0.0, 1.0], 500)).lower(KEY, chunked).compile()
        for chunked in (model, model.replace(chunk_size=16))
    ]
    np.testing.assert_allclose(runs[0](KEY, model), runs[1](KEY, model.replace(chunk_size=16)), 1e-5)
    assert runs[1].memory_analysis().temp_size_in_bytes < runs[0].memory_analysis().temp_size_in_bytes / 10
