"""NaN is seen at any size, and a family names the rate or matrix behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.engine.invalid import highest
from tests.support import AR1, KEY, PHI, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

LINEAR = {"initial_mean": [0.0, 0.0], "initial_covariance": 1.0, "transition_matrix": 0.5}
LINEAR |= {"transition_covariance": 1.0, "observation_matrix": [1.0, 0.0], "observation_covariance": 1.0}


@pytest.mark.parametrize("size", [4095, 4096, 100_000])
def test_a_maximum_keeps_nan(size):
    values = np.zeros((3, size), np.float32)
    values[0] = values[1, 5] = np.nan
    np.testing.assert_array_equal(jax.jit(lambda x: highest(x, 1))(values), [np.nan, np.nan, 0])


def decay(rate):
    flows = [pf.Flow("S", "I", 0.1), pf.Flow("I", None, rate)]
    return pf.compartment_model(
        {"S": 50, "I": 10}, flows, lambda x, params, ctx: pf.random.Poisson(x["I"] + 1), max_dt=0.25
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (decay(-1.0), "The rate of the flow from 'I' to None must be .* but is -1"),
        # It is valid at each observation, and negative only between two.
        slow(
            decay(lambda x, params, ctx: jnp.where(ctx.t == 1.5, -2.0, 0.1)),
            "(?s)step 1 .*flow from 'I' .* is -2",
        ),
        slow(
            pf.models.linear_gaussian(**LINEAR | {"transition_covariance": [[1, 2], [2, 1]]}),
            r"`transition_covariance` must be symmetric and positive semi-definite, but is \[\[1, 2\]",
        ),
        slow(
            pf.models.linear_gaussian(**LINEAR | {"observation_covariance": -1.0}),
            "`observation_covariance` must",
        ),
        slow(pf.models.linear_gaussian(**LINEAR | {"initial_covariance": -1.0}), "`initial_covariance` must"),
        slow(
            pf.models.finite_state(
                initial_probabilities=[1, 0],
                transition_matrix=[[0.5, 0.6], [0, 1]],
                log_observation=lambda y, x, params, ctx: 0.0,
                sample_observation=lambda key, x, params, ctx: 0.0,
            ),
            "`transition_matrix` must have no negative entry, and sum to 1 in each row",
        ),
    ],
)
def test_the_rate_or_matrix_is_named(model, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.log_likelihood(KEY, model, {}, [5.0, 3.0], 5000)


@pytest.mark.slow
def test_a_simulation_names_it_too():
    with pytest.raises(pf.ModelError, match="The rate of the flow from 'I'"):
        pf.simulate(KEY, decay(-1.0), {}, 3)


def nan_where(condition):
    def transition(key, x, params, ctx):
        return jnp.where(
            condition(jax.random.uniform(jax.random.fold_in(key, 1))),
            jnp.nan,
            AR1.transition(key, x, params, ctx),
        )

    return AR1.replace(transition=transition)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4095, 4096, 40_000])
@pytest.mark.parametrize("share", [0.01, 1.0])
def test_nan_is_invalid_on_both_sides_of_the_compilers_threshold(size, share):
    model = nan_where(lambda u: u < share)
    for options in ({}, {"quasi_random": True}, {"priority": "sqrt"}):
        with pytest.raises(pf.ModelError, match="`transition` returned NaN"):
            pf.log_likelihood(KEY, model, PHI, [0.0, 1.0], size, **options)
    with pytest.raises(pf.ModelError, match="`transition` returned NaN"):
        pf.OnlineFilter(KEY, model, PHI, size).update(0.0)


@pytest.mark.slow
def test_a_batch_of_small_filters_crosses_that_threshold_too():
    run = jax.vmap(lambda phi: pf.particle_filter(KEY, AR1, {"phi": phi}, [0.0, 1.0], 100))
    result = run(np.where(np.arange(100) == 7, np.nan, 0.5))
    np.testing.assert_array_equal(
        result.status, np.where(np.arange(100) == 7, pf.Status.INVALID, pf.Status.OK)
    )


@pytest.mark.slow
def test_a_large_sharded_filter_and_a_large_sampler_see_nan():
    with pytest.raises(pf.ModelError, match="`transition` returned NaN"):
        pf.log_likelihood(KEY, nan_where(lambda u: u < 2), PHI, [0.0], 40_000, mesh=pf.device_mesh())
    with pytest.raises(pf.ModelError, match="NaN"):
        pf.samplers.tempering(
            KEY, jax.random.normal, lambda x: -(x**2) / 2, lambda x: jnp.log(-1 - x**2), 8192
        )


@pytest.mark.slow
def test_viterbi_over_many_states_sees_nan():
    model = pf.models.finite_state(
        initial_probabilities=np.full(70, 1 / 70),
        transition_matrix=lambda params, ctx: jnp.where(ctx.index == 1, -1.0, jnp.full((70, 70), 1 / 70)),
        log_observation=lambda y, x, params, ctx: 0.0 * x,
    )
    with pytest.raises(pf.ModelError, match=r"(?s)step 1 .*`transition_matrix`"):
        pf.exact.viterbi(model, {}, [0.0, 0.0, 0.0])
