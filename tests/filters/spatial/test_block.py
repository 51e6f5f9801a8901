import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import (
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_series,
    assert_mean,
    assert_unbiased,
    replicate,
)

pytestmark = pytest.mark.usefixtures("quick_compiling")


def independent(count):
    return pf.Model(
        initial=lambda key, params, ctx: jnp.zeros(count),
        transition=lambda key, x, params, ctx: params["phi"] * x + jax.random.normal(key, (count,)),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
        sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key, (count,)),
        constraints={"phi": pf.interval(-1, 1)},
    )


def observations(count, length):
    return np.column_stack([ar1_series(length, place) for place in range(count)])


MODEL, YS = independent(3), observations(3, 4)
YS[1, 2] = np.nan
YS[2] = np.nan


@pytest.mark.parametrize("blocks", [1, [[0, 2], [1]]])
def test_it_is_unbiased_for_one_block_or_independent_ones(blocks):
    results = replicate(lambda key: pf.block_filter(key, MODEL, PHI, YS, 32, blocks=blocks), 20_000)
    exact = np.array([ar1_log_likelihood(ys, 0.6) for ys in YS.T])
    assert_unbiased(results.log_likelihood, exact.sum())
    terms = np.asarray(results.block_log_likelihoods)
    assert (terms[:, 2] == 0).all()
    if blocks != 1:
        assert_unbiased(terms[:, :, 1].sum(axis=1), exact[1])


def test_it_follows_many_places_with_a_state_and_observations_of_several_arrays():
    count = 150
    model = pf.Model(
        initial=lambda key, params, ctx: {"x": jnp.zeros((count, 2)), "steps": jnp.zeros(count, int)},
        transition=lambda key, x, params, ctx: {
            "x": 0.6 * x["x"] + jax.random.normal(key, (count, 2)),
            "steps": x["steps"] + 1,
        },
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x["x"]).sum(axis=1),
    )
    ys = observations(2 * count, 3).reshape(3, count, 2)
    ys[1, 5] = np.nan
    result = pf.block_filter(KEY, model, {}, ys, 1000, blocks=count)
    exact = jax.vmap(lambda own: pf.exact.kalman_filter(pf.models.ar1(), PHI, own).mean, 1, 1)(
        ys.reshape(3, -1)
    )
    # Each mean has a variance of about 0.55 over its effective sample.
    assert (
        np.mean((result.mean["x"].reshape(3, -1) - exact) ** 2) < 2 * np.mean(0.55 / result.block_ess) + 1e-3
    )
    np.testing.assert_array_equal(result.ess, result.block_ess.min(axis=1))
    assert (result.particles["steps"] == 3).all()


def test_a_nan_is_not_resampled_away():
    model = MODEL.replace(transition=lambda key, x, params, ctx: jnp.log(2 + jax.random.normal(key, (3,))))
    with pytest.raises(pf.ModelError, match="returned NaN"):
        pf.block_filter(KEY, model, PHI, YS, 500, blocks=3)


@pytest.mark.slow
def test_a_surface_and_a_fit_take_it():
    count, ys = 12, observations(12, 20)
    grid = np.linspace(0.3, 0.9, 61)
    exact = [sum(ar1_log_likelihood(own, phi) for own in ys.T) for phi in grid]
    bend = np.polyfit(grid, exact, 2)[0]
    error = (-2 * bend) ** -0.5
    fit = pf.mle(KEY, independent(count), {"phi": 0.0}, ys, blocks=count)
    assert fit.converged
    assert "bias" in fit.message
    assert abs(fit.params["phi"] - grid[np.argmax(exact)]) < 0.005 + 0.3 * error
    assert fit.standard_errors["phi"] == pytest.approx(error, 0.25)
    options = {"grid": {"phi": grid[::30]}, "replicates": 8, "filter": fit.filter}
    surface = pf.likelihood_surface(KEY, independent(count), {}, ys, 4000, **options)
    np.testing.assert_allclose(surface.log_likelihood, exact[::30], atol=2)


def test_compartments_are_repeated_for_each_place():
    def force(x, params, ctx):
        return x["I"] / 100 + pf.places.exchange(x["I"] / 100, 0.1 * (pf.places.ring(4) == 1))

    model = pf.compartment_model(
        {"S": 100, "I": np.array([5, 0, 0, 0])},
        [pf.Flow("S", "I", force, count="cases")],
        lambda x, params, ctx: pf.random.Poisson(x["cases"] + 0.1),
        max_dt=1,
        places=4,
    )
    cases = pf.block_filter(KEY, model, {}, np.full((1, 4), np.nan), 20_000, blocks=2).particles["cases"]
    assert_mean(cases, -100 * np.expm1(-np.array([0.04, 0.005, 0, 0.005])))


FLAT = {"log_prior": lambda params: 0.0}


@pytest.mark.parametrize(
    ("call", "options", "cause"),
    [
        (pf.pmmh, FLAT | {"blocks": 3}, "biased"),
        (pf.smc2, FLAT | {"blocks": 3}, "biased"),
        (pf.pmmh, FLAT | {"kind": pf.Ensemble()}, "biased"),
        (pf.tune_num_particles, {"blocks": 3}, "biased"),
        (pf.particle_gibbs, FLAT | {"blocks": 3}, "`kind`"),
        (pf.smooth, {"blocks": 3}, "`kind`"),
        (pf.mle, {"blocks": 3, "method": "gradient"}, "no gradient"),
        (pf.log_likelihood, {"blocks": 3, "ess_threshold": 0.9}, "leave out `ess_threshold`"),
        (pf.particle_filter, {"kind": pf.Blocks(3), "history": True}, "`history`"),
        (pf.block_filter, {"blocks": 4}, "asks for 4 of 3 places"),
        (pf.block_filter, {"blocks": [[0, 1], [1, 2]]}, "has 1 2 times"),
        (pf.block_filter, {"blocks": [[0, 1]]}, "has 2 0 times"),
        (pf.block_filter, {"blocks": [0, 1, 2]}, "lists of places"),
    ],
)
def test_it_is_refused_where_it_would_mislead(call, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(KEY, MODEL, PHI, YS, 10, **options)


def test_a_model_without_places_is_told_what_it_lacks():
    summed = MODEL.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, x).sum())
    with pytest.raises(pf.ModelError, match="one term a place"):
        pf.block_filter(KEY, summed, PHI, YS, 10, blocks=3)
    with pytest.raises(pf.ModelError, match="leading axis of places"):
        pf.block_filter(KEY, pf.models.ar1(), PHI, YS[:, 0], 10, blocks=1)
