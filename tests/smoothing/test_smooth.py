import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_covariance, ar1_series, assert_mean, replicate

MODEL = pf.models.ar1()
PLANE = pf.models.linear_gaussian(
    initial_mean=[0.0, 1.0],
    initial_covariance=1.0,
    transition_matrix=[[0.9, 0.3], [-0.2, 0.7]],
    transition_covariance=[[1.0, 0.3], [0.3, 0.5]],
    observation_matrix=[[1, 0], [1, 1]],
    observation_covariance=1.5,
)
PLANE_DATA = pf.Series(
    [[0.2, 1.0], [1.5, np.nan], [1.2, 0.9], [np.nan, np.nan], [3.0, 0.5]], times=[0, 1, 1, 2, 3], t0=0
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "backward", "num_moves": 2},
        {"method": "backward", "proposal": "optimal", "lookahead": "optimal", "priority": "sqrt"},
        {"method": "ancestral"},
    ],
)
def test_moments_match_the_kalman_smoother(options):
    runs = replicate(lambda key: pf.smooth(key, PLANE, {}, PLANE_DATA, 10_000, num_paths=200, **options), 50)
    exact = pf.exact.kalman_smoother(PLANE, {}, PLANE_DATA)
    assert_mean(runs.mean, exact.mean)
    assert_mean(runs.variance, exact.variance)
    chex.assert_shape(runs.paths, (50, 200, 5, 2))
    # The first paths are as fair a sample as all of them.
    assert_mean(runs.paths[:, :40].mean(axis=1), exact.mean)
    np.testing.assert_array_equal(runs.paths[:, :, 1], runs.paths[:, :, 2])


@pytest.mark.slow
def test_backward_paths_have_the_joint_law_and_stay_diverse_over_a_long_series():
    ys = ar1_series(150)
    runs = replicate(lambda key: pf.smooth(key, MODEL, PHI, ys, 2000), 30)
    posterior = np.eye(150) - np.linalg.inv(ar1_covariance(150, 0.6))
    centred = np.asarray(runs.paths) - posterior @ ys
    assert_mean((centred[:, :, :-1] * centred[:, :, 1:]).mean(axis=(1, 2)), np.diagonal(posterior, 1).mean())
    assert runs.method == "backward"
    assert runs.distinct_ancestors[:, 0].min() > 500
    assert runs.distinct_ancestors[0, 9] == len(np.unique(runs.paths[0, :, 9]))


@pytest.mark.slow
@pytest.mark.parametrize("lag", [2, 99])
def test_fixed_lag_is_the_smoother_of_the_data_so_far(lag):
    runs = replicate(lambda key: pf.smooth(key, PLANE, {}, PLANE_DATA, 10_000, lag=lag), 50)
    for step in range(5):
        seen = np.where(np.arange(5)[:, None] <= step + lag, PLANE_DATA.values, np.nan)
        exact = pf.exact.kalman_smoother(PLANE, {}, pf.Series(seen, PLANE_DATA.times, 0))
        assert_mean(runs.mean[:, step], exact.mean[step])
        assert_mean(runs.variance[:, step], exact.variance[step])


def test_a_finite_state_is_smoothed_as_by_the_backward_recursion():
    model = pf.models.finite_state(
        initial_probabilities=[0.5, 0.5],
        transition_matrix=[[0.9, 0.1], [0.3, 0.7]],
        log_observation=lambda y, x, params, ctx: pf.random.Poisson(1.0 + 3 * x).log_prob(y),
    )
    counts = np.array([0, 5, np.nan, 1, 4])
    runs = replicate(lambda key: pf.smooth(key, model, {}, counts, 10_000, num_paths=1), 50)
    assert_mean(runs.mean, pf.exact.forward_backward(model, {}, counts).probabilities[:, 1])


@pytest.mark.slow
def test_one_observation_and_a_pytree_state_without_a_density():
    model = pf.Model(
        lambda key, params, ctx: {"x": 0.0, "steps": 0},
        lambda key, x, params, ctx: {"x": jax.random.normal(key), "steps": x["steps"] + 1},
        lambda y, x, params, ctx: AR1.log_observation(y, x["x"], params, ctx),
    )
    result = pf.smooth(KEY, model, {}, [1.0], 2000, num_paths=5000)
    assert (result.method, result.paths["steps"].shape, result.mean["steps"][0]) == (
        "ancestral",
        (5000, 1),
        1,
    )
    assert abs(result.mean["x"][0] - 0.5) < 4.5 * (0.5 / 1000) ** 0.5


@pytest.mark.slow
def test_depletion_is_warned_of():
    with pytest.warns(pf.DepletionWarning, match="method='backward' or 'fixed_lag'"):
        pf.smooth(KEY, AR1, PHI, ar1_series(300), 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (AR1, {"method": "backward"}, "`log_transition`, which it lacks.*'ancestral'"),
        (MODEL.replace(max_dt=0.5), {"method": "backward"}, "one sub-step"),
        (MODEL, {"method": "fixed_lag"}, "needs a `lag`"),
        (MODEL, {"lag": 2, "num_paths": 3}, "no paths"),
        (MODEL, {"method": "forward"}, "must be one of"),
        (MODEL, {"move": lambda key, x, log_target, params: x}, "leave out `move`"),
        (
            MODEL.replace(log_transition=lambda x_next, x, params, ctx: jnp.sqrt(x)),
            {"method": "backward"},
            "`log_transition` is -inf, .inf or NaN",
        ),
    ],
)
def test_refusals_name_the_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        pf.smooth(KEY, model, PHI, [0.1, 0.2], 50, **options)
