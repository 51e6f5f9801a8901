import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.filters.spatial import analysis
from tests.support import AR1, KEY, PHI, assert_mean, replicate, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

# Correlated errors, sub-steps, uneven times, and missing values.
LINEAR = pf.models.linear_gaussian(
    initial_mean=[1, 0, -1],
    initial_covariance=1.0,
    transition_matrix=[[0.9, 0.2, 0], [0, 0.8, 0.1], [-0.2, 0, 0.9]],
    transition_covariance=lambda params, ctx: ctx.dt,
    observation_matrix=[[1, 0, 0], [0.5, 1, 0], [0, 0, 2]],
    observation_covariance=[[1, 0.6, 0], [0.6, 2, 0.3], [0, 0.3, 0.5]],
).replace(max_dt=0.5)
SERIES = pf.Series([[2, 1, -1], [np.nan, 3, 0.5], [np.nan] * 3, [0, -1, 4]], [1, 1.5, 3, 4], t0=0)


def assert_is_kalman(run, exact):
    results = replicate(run, 40)
    assert_mean(results.log_likelihood - exact.log_likelihood, 0, 0.01, cap=0.1)
    assert_mean(results.mean - exact.mean[None], 0, 0.003, cap=0.06)
    assert_mean(results.variance / exact.variance[None], 1, 0.003)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "square_root"},
        slow({"localisation": np.ones((3, 3))}),
        slow({"method": "square_root", "localisation": np.ones((3, 3)), "rotate": False}),
    ],
)
def test_it_converges_to_kalman(options):
    exact = pf.exact.kalman_filter(LINEAR, {}, SERIES)
    assert_is_kalman(lambda key: pf.ensemble_kalman_filter(key, LINEAR, {}, SERIES, 2000, **options), exact)


def _uniform_error(key, x, params, ctx):
    return x + 12**0.5 * (jax.random.uniform(key) - 0.5)


@pytest.mark.parametrize("sampler", [None, slow(_uniform_error)])
def test_an_observation_is_read_from_its_density_or_by_simulation(sampler):
    ys, model = [1.0, np.nan, -2.0], AR1.replace(sample_observation=sampler)
    exact = pf.exact.kalman_filter(pf.models.ar1(), PHI, ys)
    assert_is_kalman(lambda key: pf.ensemble_kalman_filter(key, model, PHI, ys, 2000), exact)


@pytest.mark.slow
def test_localisation_lets_few_members_follow_many_places():
    count = 200
    model = pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(count),
        transition=lambda key, x, params, ctx: 0.6 * x + jax.random.normal(key, (count,)),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
        sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key, (count,)),
    )
    ys = pf.simulate(KEY, model, {}, 5).observations
    exact = jax.vmap(lambda own: pf.exact.kalman_filter(pf.models.ar1(), PHI, own).mean, 1, 1)(ys)
    local, plain = (
        np.mean((pf.ensemble_kalman_filter(KEY, model, {}, ys, 40, localisation=taper).mean - exact) ** 2)
        for taper in (np.eye(count), None)
    )
    # The sampling error of a mean and of a gain from 40 members is about 0.02.
    assert local < 0.04 < 0.3 < plain


@pytest.mark.parametrize("shape", [(5, 9), (30, 2)])
def test_a_rotation_keeps_the_mean_and_the_covariance(shape):
    members = 3 + jax.random.normal(KEY, shape)
    turned = jax.jit(analysis.rotated)(KEY, members)
    np.testing.assert_allclose(turned.mean(axis=0), members.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(members.T), atol=1e-5)
    assert np.abs(turned - members).mean() > 0.3


def test_inflation_widens_the_prior():
    # The prior's variance is then 4, and the error's 1.
    result = pf.ensemble_kalman_filter(KEY, AR1, PHI, [1.0], 100_000, inflation=2, method="square_root")
    np.testing.assert_allclose([result.mean[0], result.variance[0]], 0.8, atol=0.01)


@pytest.mark.slow
def test_counts_stay_whole_and_not_negative():
    model, params = pf.models.sir(1000, 0.25), {"beta": 2.0, "gamma": 1.0, "rho": 0.5, "k": 20.0}
    params |= {"susceptible": 0.9, "infected": 10.0}
    truth = pf.simulate(KEY, model, params, 15)
    with pytest.warns(pf.ApproximationWarning, match="small counts"):
        result = pf.ensemble_kalman_filter(KEY, model, params, truth.observations, 500)
    assert all(leaf.dtype == jnp.int32 and (leaf >= 0).all() for leaf in result.particles.values())
    assert np.abs(result.mean["S"] - truth.states["S"]).max() < 4.5 * np.sqrt(result.variance["S"].max())


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (AR1, {"inflation": 0.06}, "at least 1"),
        (AR1, {"method": "etkf"}, "`method` must be"),
        (AR1, {"localisation": 4}, "pf.places.taper"),
        (AR1, {"localisation": np.eye(2)}, "leading axis of places"),
        (AR1.replace(sample_observation=None, log_observation=lambda y, x, p, c: -abs(y - x)), {}, "plainly"),
        (
            AR1.replace(transition=lambda key, x, p, c: jnp.log(p["phi"] * jax.random.normal(key))),
            {},
            "returned NaN",
        ),
    ],
)
def test_bad_input_is_named(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.ensemble_kalman_filter(KEY, model, PHI, [1.0], 20, **options)


def test_every_updated_member_is_repaired():
    model, phi, ys = pf.models.ar1(), {"phi": 0.6}, [0.2]
    plain = pf.ensemble_kalman_filter(KEY, model, phi, ys, 50)
    repaired = pf.ensemble_kalman_filter(KEY, model, phi, ys, 50, repair=jnp.abs)
    assert (plain.particles < 0).any()
    np.testing.assert_allclose(repaired.particles, np.abs(plain.particles), atol=1e-6)
    with pytest.raises(pf.ModelError, match="`repair` changed the shape"):
        pf.ensemble_kalman_filter(KEY, model, phi, ys, 50, repair=lambda x: x[None])


@pytest.mark.slow
def test_simulated_errors_keep_their_correlation():
    covariance = np.array([[1, 0.9], [0.9, 1]])

    def observe(key, x, params, ctx):
        # The uniform draw hides from the filter that the law is normal.
        return x + np.linalg.cholesky(covariance) @ norm.ppf(jax.random.uniform(key, (2,), minval=1e-7))

    linear = pf.models.linear_gaussian(
        initial_mean=np.zeros(2),
        initial_covariance=1.0,
        transition_matrix=0.5 * np.eye(2),
        transition_covariance=0.1,
        observation_matrix=np.eye(2),
        observation_covariance=covariance,
    )
    model, ys = linear.replace(sample_observation=observe), [[1, 1.2], [np.nan, -1], [0, 0.5]]
    exact = pf.exact.kalman_filter(linear, {}, ys)
    assert_is_kalman(lambda key: pf.ensemble_kalman_filter(key, model, {}, ys, 2000), exact)


def test_correlations_that_are_chance_are_dropped():
    errors = np.random.default_rng(0).normal(size=(100, 200)).astype("float32")
    covariance = jax.jit(analysis.shrunk_covariance)(errors)
    # The plain estimate is singular, and its correlations reach 0.4.
    assert np.abs(covariance - np.diag(np.mean(errors**2, axis=0))).max() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("has_sampler", [True, False])
def test_an_error_that_depends_on_the_state_has_its_mean_variance(has_sampler):
    model = pf.Model.from_distributions(
        lambda params, ctx: pf.random.Normal(0.0, 1.0),
        lambda x, params, ctx: pf.random.Normal(0.0, 1.0),
        lambda x, params, ctx: pf.random.Normal(x, jnp.sqrt(1 + x**2)),
    )
    model = model if has_sampler else model.replace(sample_observation=None)
    # The observation's variance is 1 + E(1 + x^2).
    results = replicate(lambda key: pf.ensemble_kalman_filter(key, model, {}, [3.0], 2000), 40)
    assert_mean(results.mean[:, 0], 1, 0.003)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "square_root", "localisation": np.eye(2)},
        slow({"localisation": [[1, 0.01], [0.01, 1]]}),
        slow({"method": "square_root"}),
    ],
)
def test_inflation_does_not_compound_where_there_are_no_data(options):
    model = pf.Model(
        initial=lambda key, params, ctx: jax.random.normal(key, (2,)),
        transition=lambda key, x, params, ctx: x + jnp.array([1.0, 0.0]) * jax.random.normal(key, (2,)),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
    )
    ys = np.zeros((60, 2))
    ys[1:, 1] = np.nan
    variances = pf.ensemble_kalman_filter(KEY, model, {}, ys, 200, inflation=1.05, **options).variance[:, 1]
    np.testing.assert_allclose(variances, variances[0], rtol=0.01)
