import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxpf as pf
from jaxpf.engine.weights import CompensatedSum
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_series,
    assert_mean,
    assert_unbiased,
    replicate,
    slow,
)

YS = ar1_series(6)


@pytest.mark.parametrize("threshold", [slow(0), 0.5, slow(1)])
def test_likelihood_is_unbiased_with_few_particles(threshold):
    values = replicate(lambda key: pf.log_likelihood(key, AR1, PHI, YS, 5, ess_threshold=threshold), 200_000)
    assert_unbiased(values, ar1_log_likelihood(YS, 0.6))


def test_one_observation_and_one_particle():
    values = replicate(lambda key: pf.log_likelihood(key, AR1, PHI, [0.7], 1), 50_000)
    assert_unbiased(values, stats.norm.logpdf(0.7, scale=2**0.5))


class Regime(NamedTuple):
    high: jax.Array
    visits: dict


def test_counts_from_a_discrete_pytree_state_match_the_forward_algorithm():
    stay, rates, counts = np.array([0.8, 0.6]), np.array([1.0, 5.0]), np.array([0, 4, 6, 1, 2])

    def transition(key, x, params, ctx):
        high = x.high ^ ~jax.random.bernoulli(key, jnp.where(x.high, stay[1], stay[0]))
        return Regime(high, {"each": x.visits["each"] + jnp.array([~high, high], jnp.int32)})

    model = pf.Model(
        lambda key, params, ctx: Regime(jnp.array(False), {"each": jnp.zeros(2, jnp.int32)}),
        transition,
        lambda y, x, params, ctx: poisson.logpmf(y, jnp.where(x.high, rates[1], rates[0])),
    )
    mass = np.array([1.0, 0.0])
    for count in counts:
        mass = (
            mass
            @ np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
            * stats.poisson.pmf(count, rates)
        )
    runs = replicate(lambda key: pf.particle_filter(key, model, None, counts, 8), 50_000)
    assert_unbiased(runs.log_likelihood, np.log(mass.sum()))
    assert_mean(np.exp(runs.log_likelihood) * runs.mean.high[:, -1] / mass.sum(), mass[1] / mass.sum())
    chex.assert_shape(runs.particles.visits["each"], (50_000, 8, 2))
    np.testing.assert_allclose(runs.mean.visits["each"][0].sum(axis=1), np.arange(1, 6), rtol=1e-5)


@pytest.mark.parametrize("threshold", [0.5, slow(1)])
def test_summaries_match_kalman(threshold):
    ys, levels = ar1_series(12), [0.1, 0.5, 0.9]
    options = {"quantiles": levels, "predictions": True, "statistic": lambda x, w: w @ (x > 0)}
    runs = replicate(
        lambda key: pf.particle_filter(key, AR1, PHI, ys, 20_000, ess_threshold=threshold, **options), 40
    )
    exact = pf.exact.kalman_filter(pf.models.ar1(), PHI, ys)
    law = stats.norm(exact.mean[:, None], np.sqrt(exact.variance)[:, None])
    assert_mean(runs.mean, exact.mean)
    assert_mean(runs.variance, exact.variance)
    assert_mean(runs.predicted_mean, exact.predicted_mean)
    assert_mean(runs.predicted_variance, exact.predicted_covariance)
    assert_mean(runs.conditional_log_likelihoods, exact.conditional_log_likelihoods)
    assert_mean(runs.quantiles, law.ppf(levels))
    assert_mean(runs.statistic, law.sf(0)[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 9])
def test_vector_states_match_kalman(size):
    rng = np.random.default_rng(size)
    model = pf.models.linear_gaussian(
        initial_mean=rng.normal(size=size),
        initial_covariance=0.5,
        transition_matrix=0.2 * rng.normal(size=(size, size)),
        transition_covariance=0.3 * np.eye(size) + 0.1,
        observation_matrix=0.5 * rng.normal(size=(2, size)),
        observation_covariance=[[2.0, 1.0], [1.0, 1.5]],
    )
    ys = np.array(pf.simulate(KEY, model, {}, 5).observations)
    ys[1, 0] = ys[3] = np.nan
    runs = replicate(lambda key: pf.particle_filter(key, model, {}, ys, 10_000, quantiles=[0.5]), 40)
    exact = pf.exact.kalman_filter(model, {}, ys)
    assert_unbiased(runs.log_likelihood, exact.log_likelihood)
    assert_mean(runs.mean, exact.mean)
    assert_mean(runs.variance, exact.variance)
    assert_mean(runs.quantiles[:, :, 0], exact.mean)


def test_history_is_consistent_with_the_summaries_and_ancestry():
    model = AR1.replace(
        initial=lambda key, params, ctx: jnp.zeros(2),
        transition=lambda key, x, params, ctx: jnp.array(
            [params["phi"] * x[0] + jax.random.normal(key), x[0]]
        ),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x[0]),
    )
    result = pf.particle_filter(KEY, model, PHI, ar1_series(20), 200, history=True)
    history, weights = result.history, np.exp(result.history.log_weights)
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(np.einsum("tn,tnd->td", weights, history.particles), result.mean, atol=1e-5)
    np.testing.assert_allclose(1 / (weights**2).sum(axis=1), result.ess, rtol=1e-4)
    np.testing.assert_array_equal(result.resampled, result.ess < 100)
    np.testing.assert_array_equal(
        (history.ancestors[1:] != np.arange(200)[None]).any(axis=1), result.resampled[:-1]
    )
    parents = np.take_along_axis(history.particles[:-1, :, 0], history.ancestors[1:], axis=1)
    np.testing.assert_array_equal(history.particles[1:, :, 1], parents)
    np.testing.assert_array_equal(history.particles[-1], result.particles)
    assert 0 < result.resampled.sum() < 20


@pytest.mark.slow
def test_extreme_quantiles_ignore_dead_particles():
    model = AR1.replace(log_observation=lambda y, x, params, ctx: jnp.where(jnp.abs(x) < 1, 0.0, -jnp.inf))
    result = pf.particle_filter(KEY, model, PHI, [0.0], 500, quantiles=[0, 1])
    alive = result.particles[result.log_weights > -np.inf]
    np.testing.assert_array_equal(result.quantiles[0], [alive.min(), alive.max()])


@pytest.mark.slow
def test_forms_of_resampling_and_calls_agree():
    results = [
        pf.particle_filter(KEY, AR1, PHI, YS, 500, ess_threshold=1, resampling=name)
        for name in ("systematic", "systematic_search", "systematic_counting")
    ]
    assert results[0].resampled.all()
    for result in results[1:]:
        np.testing.assert_array_equal(result.particles, results[0].particles)
    alone = pf.log_likelihood(KEY, AR1, PHI, YS, 500, ess_threshold=1)
    assert alone == pytest.approx(float(results[0].log_likelihood), rel=1e-6)


def test_new_values_do_not_recompile(compilations):
    other_key, other_phi, gappy = jax.random.key(1), jnp.array(0.3), jnp.asarray(YS).at[2].set(jnp.nan)
    pf.particle_filter(KEY, pf.models.ar1(), PHI, YS, 77)
    assert compilations
    compilations.clear()
    pf.particle_filter(other_key, pf.models.ar1(), {"phi": other_phi}, gappy, 77, ess_threshold=0.3)
    pf.particle_filter(
        KEY, pf.models.ar1(), {"phi": 0.1, "sigma_y": 2.0}, pf.Series(-YS, np.arange(6) * 7), 77
    )
    assert not compilations


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_data_and_parameters_may_be_mapped(self):
        def run(phi, ys):
            return pf.log_likelihood(KEY, AR1, {"phi": phi}, ys, 50)

        phis = np.array([0.2, 0.7])
        batch = np.stack([YS, -2 * YS])
        mapped = self.variant(jax.vmap(run))(phis, batch)
        np.testing.assert_allclose(mapped, list(map(run, phis, batch)), rtol=1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_model_and_a_series_may_be_arguments(self):
        whole = self.variant(pf.log_likelihood, static_argnums=(4,))(KEY, AR1, PHI, pf.Series(YS), 50)
        np.testing.assert_allclose(whole, pf.log_likelihood(KEY, AR1, PHI, YS, 50), rtol=1e-5)


@pytest.mark.slow
def test_memory_does_not_grow_with_particles_times_steps():
    def temporary_bytes(length):
        run = jax.jit(lambda ys: pf.particle_filter(KEY, AR1, PHI, ys, 100_000))
        return run.lower(np.zeros(length)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(2000) < 1.1 * temporary_bytes(20)


@pytest.mark.slow
def test_long_sums_keep_their_precision():
    model = AR1.replace(log_observation=lambda y, x, params, ctx: y)
    terms = np.full(100_000, -1.2345678, np.float32)
    exact = terms.sum(dtype=float)
    assert abs(np.cumsum(terms)[-1] - exact) > 10
    assert abs(pf.log_likelihood(KEY, model, PHI, terms, 2) - exact) <= np.spacing(np.float32(-exact))
    assert CompensatedSum(jnp.array(1.0), jnp.array(0.0)).add(-jnp.inf).add(1.0).value == -np.inf


@pytest.mark.slow
def test_huge_log_densities_do_not_overflow():
    result = pf.particle_filter(KEY, AR1, PHI, [0.0, 1e6, 0.0], 1000)
    assert result.status == pf.Status.OK
    assert result.log_likelihood == pytest.approx(-0.5e12, rel=1e-4)


def test_feynman_kac_potential_sees_both_ends_of_a_move():
    # The optimal proposal for AR(1), whose weight depends on the earlier state alone.
    guided = pf.FeynmanKac(
        initial=lambda key, params: 0.0,
        transition=lambda key, x, params, y: (params["phi"] * x + y) / 2 + 0.5**0.5 * jax.random.normal(key),
        log_potential=lambda x_next, x, params, y: norm.logpdf(y, params["phi"] * x, 2**0.5),
    )
    values = replicate(lambda key: pf.log_likelihood(key, guided, PHI, YS, 3), 20_000)
    assert_unbiased(values, ar1_log_likelihood(YS, 0.6))


def test_double_precision(x64):
    runs = replicate(lambda key: pf.particle_filter(key, AR1, PHI, YS, 40), 10_000)
    assert runs.log_likelihood.dtype == runs.mean.dtype == runs.particles.dtype == np.float64
    assert_unbiased(runs.log_likelihood, ar1_log_likelihood(YS, 0.6))


def test_results_and_models_are_immutable_and_print_briefly():
    result = pf.particle_filter(KEY, AR1, PHI, YS, 500, ess_threshold=1)
    assert len(repr(result)) < 100
    assert hash(AR1) == hash(AR1.replace())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.mean = 0
    with pytest.raises(TypeError):
        AR1.constraints["phi"] = pf.positive
