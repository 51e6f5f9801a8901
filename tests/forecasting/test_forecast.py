import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series, assert_mean, replicate

MODEL, YS = pf.models.ar1(), ar1_series(10)
# The state is the sum of its inputs so far.
SUM = pf.Model(
    initial=lambda key, params, ctx: {"total": 0.0, "people": jnp.int32(100), "index": jnp.int32(0)},
    transition=lambda key, x, params, ctx: (
        x | {"total": x["total"] + params["rate"] * ctx.covariates["u"] * ctx.dt, "index": ctx.index}
    ),
    log_observation=lambda y, x, params, ctx: 0.0,
    sample_observation=lambda key, x, params, ctx: params["rate"] + jax.random.normal(key),
    max_dt=0.5,
)
PAST = pf.Series([0.0, 0.0], covariates=pf.Covariates([0, 2], {"u": [1, 1]}))
LATER = pf.Covariates([2, 6], {"u": [1, 1]})


def kalman_ahead(params, steps):
    exact = pf.exact.kalman_filter(MODEL, params, np.r_[YS, [np.nan] * steps])
    return np.asarray(exact.mean[-steps:]), np.asarray(exact.variance[-steps:])


def test_matches_kalman():
    mean, variance = kalman_ahead(PHI, 3)

    def figures(key):
        ahead = pf.forecast(key, MODEL, PHI, pf.particle_filter(key, MODEL, PHI, YS, 5000), 3, num_paths=5000)
        seen = ahead.observations
        event = ahead.probability(lambda states, observations: observations > 1)
        return ahead.states.mean, ahead.states.variance, seen.variance, seen.quantiles[:, -1], event

    law = stats.norm(mean, np.sqrt(variance + 1))
    for draws, expected in zip(
        replicate(figures, 20), (mean, variance, variance + 1, law.ppf(0.95), law.sf(1)), strict=True
    ):
        assert_mean(draws, expected)


@pytest.mark.slow
def test_an_online_filter_forecasts_as_the_batch_one_does():
    live = pf.OnlineFilter(KEY, MODEL, PHI, 100)
    live.update(YS)
    batch = pf.forecast(KEY, MODEL, PHI, pf.particle_filter(KEY, MODEL, PHI, YS, 100), 2, num_paths=50)
    ahead = live.forecast([11, 12], num_paths=50)
    np.testing.assert_allclose(ahead.observations.paths, batch.observations.paths, atol=1e-5)
    assert ahead.times.tolist() == batch.times.tolist() == [11, 12]


@pytest.mark.slow
def test_one_long_gap_does_not_set_the_forecasts_steps():
    live = pf.OnlineFilter(KEY, AR1.replace(max_dt=1), PHI, 10)
    live.update(YS[:5], [1, 2, 3, 4, 11])
    assert live.forecast(2, num_paths=10).times.tolist() == [12, 13]


@pytest.mark.slow
def test_scenarios_change_what_they_name_from_when_they_start():
    scenarios = {
        "same": pf.Scenario(),
        "half": pf.Scenario(start=3.5, params={"rate": lambda rate: rate / 2}),
        "dry": pf.Scenario(start=3.2, covariates={"u": 0}),
        "wet": pf.Scenario(start=4, covariates=pf.Covariates([4, 5], {"u": [3, 3]})),
        "jab": pf.Scenario(start=3, state=lambda x, params, ctx: x | {"people": 0.666 * x["people"]}),
    }
    ahead = pf.forecast(KEY, SUM, {"rate": 2.0}, PAST, 3, covariates=LATER, scenarios=scenarios, num_paths=20)
    totals = {name: each.states.mean["total"].tolist() for name, each in ahead.scenarios.items()}
    usual = [6, 8, 10]
    assert totals == {"same": usual, "half": [6, 7.5, 8.5], "dry": [6, 7, 7], "wet": [6, 8, 14], "jab": usual}
    assert ahead.states.paths["index"][0].tolist() == [2, 3, 4]
    assert ahead.scenarios["jab"].states.paths["people"][0].tolist() == [100, 67, 67]
    # The noise of the reports is shared, and cancels.
    effect = ahead.difference("half")
    np.testing.assert_allclose(effect.mean, [0, -1, -1], atol=1e-5)
    assert (effect.standard_error < 1e-5).all()


@pytest.mark.slow
def test_each_draw_of_a_posterior_gets_its_own_filter():
    draws = {"phi": np.repeat([-0.9, 0.9], 150)}
    tagged = AR1.replace(sample_observation=lambda key, x, params, ctx: params["phi"])
    ahead = pf.forecast(KEY, tagged, {}, YS, 1, posterior=draws, num_paths=15_050, num_particles=2000)
    assert_mean(ahead.observations.paths, 0, cap=0.05)
    for phi in (-0.9, 0.9):
        assert_mean(ahead.states.paths[ahead.observations.paths * phi > 0], kalman_ahead({"phi": phi}, 1)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        (9, {}, "Give later ones with `covariates`"),
        ([2, 3], {}, "must be after 2"),
        (2, {"scenarios": {"a": pf.Scenario(params={"rat": 1})}}, "Did you mean 'rate'"),
        (2, {"scenarios": {"a": pf.Scenario(start=4)}}, "starts at 4"),
        (2, {"scenarios": {"a": pf.Scenario(state=lambda x, *_: x["total"])}}, "whole state"),
        (2, {"scenarios": {"a": pf.Scenario(params={"rate": np.nan})}}, "time 3, in the scenario 'a'"),
    ],
)
def test_bad_requests(times, options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.forecast(KEY, SUM, {"rate": 2.0}, PAST, times, covariates=LATER, num_paths=20, **options)


@pytest.mark.slow
def test_a_scenario_cannot_quietly_miss_a_parameter_that_drifts():
    model = pf.compartment_model(
        {"A": 100},
        [pf.Flow("A", None, "mu")],
        lambda x, params, ctx: pf.random.Poisson(x["A"]),
        max_dt=1,
        kind="diffusion",
        drifts={"mu": pf.RandomWalk(0.1)},
    )
    cut = {"cut": pf.Scenario(params={"mu": 0.0})}
    with pytest.raises(pf.ModelError, match="change it with `state`"):
        pf.forecast(KEY, model, {"mu": 0.1}, [90.0], 2, scenarios=cut, num_paths=10)


# The state is a level less the parameter, and the data pin their sum: the two depend on each other.
OFFSET = pf.models.linear_gaussian(
    initial_mean=0.0,
    initial_covariance=1.0,
    transition_matrix=1.0,
    transition_covariance=0.0,
    observation_matrix=1.0,
    observation_covariance=1.0,
    observation_offset=lambda params, ctx: params["offset"],
)


def test_a_posterior_with_a_finished_filter_is_warned_of():
    draws = {"phi": np.array([0.5, 0.7])}
    with pytest.raises(pf.PairingWarning, match="the data as its origin"):
        pf.forecast(KEY, MODEL, PHI, pf.particle_filter(KEY, MODEL, PHI, YS, 10), 1, posterior=draws)
    with pytest.raises(pf.PairingWarning):
        pf.OnlineFilter(KEY, MODEL, PHI, 10).forecast(1, posterior=draws)


@pytest.mark.slow
def test_a_posterior_with_the_data_gives_the_exact_predictive_variance():
    # With a standard normal prior, the sum has variance 2 at first and 2/9 after four values.
    spread = np.sqrt(1 - 1 / (2 + 1 / 4))
    draws = {"offset": stats.norm.ppf((np.arange(500) + 0.5) / 500, 0, spread)}

    def variance(key):
        ahead = pf.forecast(key, OFFSET, {}, np.zeros(4), 1, posterior=draws, num_paths=2000)
        return ahead.observations.variance[0]

    assert_mean(replicate(variance, 20), 1 + 2 / 9)
