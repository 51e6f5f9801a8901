import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, assert_unbiased, replicate, slow

BOXED = AR1.replace(log_observation=lambda y, x, params, ctx: jnp.where(jnp.abs(y - x) < 2, 0.0, -jnp.inf))
SERIES = pf.Series([0.5, 1.5, 0.25, 0.0], times=[1950.25, 1950.5, 1950.75, 1951.0])


def spoilt(function, value):
    """AR(1) whose function returns a bad value for some particles, at the third observation."""

    def wrapped(*arguments):
        result, ctx = getattr(AR1, function)(*arguments), arguments[-1]
        return (
            value
            if function == "initial"
            else jnp.where((ctx.index == 2) & (arguments[1] > 0), value, result)
        )

    return AR1.replace(**{function: wrapped})


@pytest.mark.parametrize("call", [pf.particle_filter, pf.log_likelihood])
def test_zero_likelihood_warns_once_and_is_minus_infinity(call):
    with pytest.warns(pf.ZeroLikelihoodWarning, match=r"step 1 \(time 2, observation 50\)") as caught:
        result = call(KEY, BOXED, PHI, [0.0, 50.0, 0.0, 60.0], 100)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert getattr(result, "log_likelihood", result) == -np.inf


@pytest.mark.slow
def test_only_the_failed_member_of_a_batch_is_marked():
    data = np.array([[0.0, 50.0, 0.0, 60.0], [0.0] * 4, [0.0] * 4])
    run = jax.vmap(lambda phi, ys: pf.particle_filter(KEY, BOXED, {"phi": phi}, ys, 100))
    result = run(np.array([0.6, 0.6, np.nan]), data)
    assert list(result.status) == [pf.Status.ZERO_LIKELIHOOD, pf.Status.OK, pf.Status.INVALID]
    assert list(result.failed_step) == [1, -1, 0]
    np.testing.assert_allclose(
        result.log_likelihood, [-np.inf, pf.log_likelihood(KEY, BOXED, PHI, data[1], 100), np.nan], rtol=1e-5
    )
    assert np.isfinite(result.mean[:2]).all()
    assert list(np.isfinite(result.conditional_log_likelihoods[0])) == [True, False, True, False]


@pytest.mark.parametrize(
    ("function", "value"),
    [
        ("transition", np.nan),
        slow("transition", np.inf),
        slow("log_observation", np.nan),
        slow("log_observation", np.inf),
    ],
)
def test_invalid_values_are_traced_to_their_source(function, value):
    with pytest.raises(pf.ModelError, match=f"`{function}` returned") as caught:
        pf.particle_filter(KEY, spoilt(function, value), PHI, SERIES, 100)
    for detail in ("step 2", "time 1950.75", "observation 0.25", "state: ", "'phi': 0.6", "on_invalid"):
        assert detail in str(caught.value)


@pytest.mark.slow
def test_an_invalid_initial_state_is_named():
    with pytest.raises(pf.ModelError, match="`initial` returned NaN"):
        pf.log_likelihood(KEY, spoilt("initial", jnp.nan), PHI, SERIES, 100)


@pytest.mark.slow
def test_nan_in_an_unobserved_entry_of_the_state_is_noticed():
    model = AR1.replace(
        initial=lambda key, params, ctx: jnp.zeros(2),
        transition=lambda key, x, params, ctx: jnp.array([params["phi"], jnp.log(jax.random.normal(key))]),
        log_observation=lambda y, x, params, ctx: norm.logpdf(y, x[0]),
    )
    with pytest.raises(pf.ModelError, match=r"state: \[0.6, nan\], from \[0, 0\]"):
        pf.log_likelihood(KEY, model, PHI, [0.0], 100)


@pytest.mark.slow
def test_a_scalar_density_for_a_partly_missing_observation_gets_a_hint():
    model = AR1.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, x).sum())
    with pytest.raises(pf.ModelError, match="one term a component"):
        pf.log_likelihood(KEY, model, PHI, [[0.0, np.nan]], 10)


@pytest.mark.slow
def test_invalid_particles_can_be_dropped_and_counted():
    def transition(key, x, params, ctx):
        return jnp.where(jax.random.uniform(key) < 0.25, jnp.nan, x)

    model = AR1.replace(transition=transition)
    options = {"on_invalid": "drop", "ess_threshold": 0, "predictions": True}
    runs = replicate(lambda key: pf.particle_filter(key, model, PHI, [0.0, np.nan], 50, **options), 2000)
    assert_unbiased(runs.log_likelihood, stats.norm.logpdf(0) + 2 * np.log(0.75))
    np.testing.assert_array_equal(runs.num_invalid.sum(axis=1), np.isnan(runs.particles).sum(axis=1))
    for field in (runs.status, runs.mean, runs.predicted_mean):
        assert not field.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda key, x, params, ctx: {"x": x}}, "changed the structure"),
        (
            {"transition": lambda key, x, params, ctx: x + jnp.zeros(2)},
            r"shape of state from float32\[\] to float32\[2\]",
        ),
        ({"initial": lambda key, params, ctx: 0}, r"dtype of state from int32\[\] to float32"),
        ({"initial": lambda key, params, ctx: None}, "returned no state"),
        ({"transition": lambda key, x: x}, "`transition` failed .* TypeError"),
        ({"transition": lambda key, x, params, ctx: x if x > 0 else -x}, "`transition` failed on the state"),
        (
            {"log_observation": lambda y, x, params, ctx: jnp.zeros(3)},
            r"returned float32\[3\] for an observation",
        ),
        (
            {"transition": lambda key, x, params, ctx: x * params["rho"]},
            "parameter 'rho'.* given are \\['phi'\\]",
        ),
        ({"transition": lambda key, x, params, ctx: x * ctx.covariates["pop"]}, "covariate 'pop'"),
        (
            {"transition": lambda key, x, params, ctx: x * params.get("phy", 1)},
            "no parameter 'phi'. Did you mean 'phy'",
        ),
        ({"constraints": {"phy": pf.positive}}, "constrains 'phy'.* Did you mean 'phi'"),
        ({"accumulators": ["cases"]}, "accumulator 'cases'"),
    ],
)
def test_a_malformed_model_is_refused_before_the_run(changes, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.particle_filter(KEY, AR1.replace(**changes), PHI, [0.0], 10)


def test_a_misspelt_parameter_does_not_fall_back_on_a_default():
    with pytest.raises(pf.ModelError, match=r"no parameter 'sigma_yy'\. Did you mean 'sigma_y'"):
        pf.log_likelihood(KEY, pf.models.ar1(), {"phi": 0.6, "sigma_yy": 2.0}, [0.0], 10)
    with pytest.warns(UserWarning, match=r"never reads the parameters \['phii'\]"):
        pf.log_likelihood(KEY, AR1, {"phi": 0.6, "phii": 0.2}, [0.0], 10)


@pytest.mark.slow
def test_parameters_may_be_read_in_any_way():
    def scale(phi, unit):
        return phi * unit

    for read in (
        lambda p: scale(**p),
        lambda p: scale(*jax.tree.leaves(p)),
        jax.jit(lambda p: p["phi"] * p["unit"]),
    ):
        model = AR1.replace(transition=lambda key, x, params, ctx, read=read: x + read(params))
        assert pf.simulate(KEY, model, {"phi": 0.5, "unit": 3.0}, 1).states[0] == 1.5


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, "must be a JAX key"),
        ({"key": jax.random.split(KEY)}, ValueError, "one key"),
        ({"model": pf.models.ar1}, TypeError, "call it"),
        ({"params": {"phi": "high"}}, TypeError, r"params\['phi'\] must be numeric"),
        ({"params": {"phi": 8_000_000_000}}, ValueError, "overflows int32"),
        ({"data": []}, ValueError, "empty"),
        ({"data": 1.0}, ValueError, "time axis"),
        ({"data": ["1", "<5"]}, TypeError, "must be numbers"),
        ({"data": [0.0, np.inf]}, ValueError, "Observation 1 holds inf"),
        ({"data": [0, 2**40]}, ValueError, "outside the range of int32"),
        ({"data": {"a": [1.0], "b": [1.0, 2.0]}}, ValueError, "one length"),
        ({"num_particles": 0}, ValueError, "at least 1"),
        ({"num_particles": 2.5}, TypeError, "whole number"),
        ({"num_particles": 2**31}, ValueError, "at most"),
        ({"ess_threshold": 50}, ValueError, "from 0 to 1"),
        ({"resampling": "sytematic"}, ValueError, "must be one of"),
        ({"on_invalid": "ignore"}, ValueError, "'raise' or 'drop'"),
        ({"quantiles": [95]}, ValueError, "levels from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        pf.particle_filter(
            **{"key": KEY, "model": AR1, "params": PHI, "data": [0.0], "num_particles": 10} | changes
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 3, 2]}, r"entry 2 \(2\) comes after 3"),
        ({"times": [1, 2]}, "3 observations but 2 times"),
        ({"times": [1, np.nan, 3]}, "entry 1 is nan"),
        ({"t0": 1.5}, "after the first observation"),
        (
            {"covariates": pf.Covariates([1, 3], {"pop": [1, 2]})},
            "from 1 to 3, but the series, with its t0, needs them from 0",
        ),
    ],
)
def test_bad_times_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pf.Series([0.0, 1.0, 2.0], **options)


@pytest.mark.slow
def test_simulation_names_what_it_lacks_or_what_went_wrong():
    with pytest.raises(pf.ModelError, match="needs the model's `sample_observation`"):
        pf.simulate(KEY, AR1.replace(sample_observation=None), PHI, 5)
    with pytest.raises(pf.ModelError, match=r"`transition` returned NaN or \+inf at step 0"):
        pf.simulate(KEY, AR1, {"phi": np.nan}, 5)


@pytest.mark.slow
def test_an_invalid_value_under_grad_alone_is_still_explained():
    with pytest.raises(pf.ModelError, match=r"(?s)`transition` returned.*'phi': 0\.6"):
        jax.grad(pf.log_likelihood, 2)(KEY, spoilt("transition", np.nan), PHI, SERIES, 100)


@pytest.mark.slow
def test_what_follows_a_zero_likelihood_does_not_turn_it_into_nan():
    model = BOXED.replace(transition=lambda key, x, params, ctx: jnp.sqrt(x) - 10 * params["phi"])
    with pytest.warns(pf.ZeroLikelihoodWarning, match="step 0"):
        assert pf.log_likelihood(KEY, model, PHI, [0.0, 0.0], 10) == -np.inf
