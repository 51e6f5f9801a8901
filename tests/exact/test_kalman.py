import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_score,
    ar1_series,
    assert_mean,
    replicate,
    slow,
)

SYSTEM = {
    "initial_mean": np.array([1.0, -1.0, 0.5]),
    "initial_covariance": np.diag([2.0, 0.0, 1.0]),
    "transition_matrix": np.array([[0.9, 0.2, 0.0], [-0.3, 0.7, 0.1], [0.0, 0.4, 0.5]]),
    "transition_covariance": np.outer([1.0, 0.5, -0.2], [1.0, 0.5, -0.2]),
    "transition_offset": np.array([0.1, 0.0, -0.3]),
    "observation_matrix": np.array([[1.0, 0.0, 1.0], [0.5, 2.0, 0.0]]),
    "observation_covariance": np.array([[1.0, 0.4], [0.4, 0.5]]),
    "observation_offset": np.array([3.0, -2.0]),
}
MODEL = pf.models.linear_gaussian(**SYSTEM)


def joint_law(length):
    """The mean and covariance of every observation and then the last state, with no recursion on data."""
    noises = linalg.block_diag(SYSTEM["initial_covariance"], *[SYSTEM["transition_covariance"]] * length)
    mean, loading, means, loadings = SYSTEM["initial_mean"], np.eye(3, len(noises)), [], []
    for step in range(1, length + 1):
        mean = SYSTEM["transition_matrix"] @ mean + SYSTEM["transition_offset"]
        loading = SYSTEM["transition_matrix"] @ loading + np.eye(3, len(noises), 3 * step)
        means.append(SYSTEM["observation_matrix"] @ mean + SYSTEM["observation_offset"])
        loadings.append(SYSTEM["observation_matrix"] @ loading)
    stacked = np.vstack([*loadings, loading])
    errors = linalg.block_diag(*[SYSTEM["observation_covariance"]] * length, np.zeros((3, 3)))
    return np.concatenate([*means, mean]), stacked @ noises @ stacked.T + errors


def test_filter_matches_the_joint_normal_law():
    ys = np.random.default_rng(0).normal(size=(6, 2))
    ys[1, 0] = ys[3] = ys[5, 1] = np.nan
    mean, covariance = joint_law(6)
    present = np.flatnonzero(~np.isnan(ys))
    values, spread = ys.ravel()[present], covariance[np.ix_(present, present)]
    gain = np.linalg.solve(spread, covariance[present, -3:]).T
    result = pf.exact.kalman_filter(MODEL, {}, ys)
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(values, mean[present], spread), rel=1e-5
    )
    np.testing.assert_allclose(result.mean[-1], mean[-3:] + gain @ (values - mean[present]), atol=1e-5)
    np.testing.assert_allclose(
        result.covariance[-1], covariance[-3:, -3:] - gain @ covariance[present, -3:], atol=1e-5
    )


def by_statsmodels(ys, system):
    """``system`` holds every coefficient at every step. Its first state is ours after one transition."""
    solver = KalmanSmoother(ys.shape[1], len(system["initial_mean"]), tolerance=0)
    solver.bind(np.ascontiguousarray(ys))
    for theirs, ours in {
        "transition": "matrix",
        "state_cov": "covariance",
        "state_intercept": "offset",
    }.items():
        solver[theirs] = np.moveaxis(np.roll(system[f"transition_{ours}"], -1, axis=0), 0, -1)
    for theirs, ours in {"design": "matrix", "obs_cov": "covariance", "obs_intercept": "offset"}.items():
        solver[theirs] = np.moveaxis(system[f"observation_{ours}"], 0, -1)
    solver["selection"], first = np.eye(solver.k_states), system["transition_matrix"][0]
    solver.initialize_known(
        first @ system["initial_mean"] + system["transition_offset"][0],
        first @ system["initial_covariance"] @ first.T + system["transition_covariance"][0],
    )
    return solver.smooth()


def assert_agrees_with_statsmodels(ys, system, tolerance):
    def coefficient(name, table):
        return table if name.startswith("initial") else lambda params, ctx: jnp.asarray(table)[ctx.index]

    model = pf.models.linear_gaussian(**{name: coefficient(name, table) for name, table in system.items()})
    theirs = by_statsmodels(ys, system)
    for ours, mean, covariance in (
        (pf.exact.kalman_filter(model, {}, ys), theirs.filtered_state, theirs.filtered_state_cov),
        (pf.exact.kalman_smoother(model, {}, ys), theirs.smoothed_state, theirs.smoothed_state_cov),
    ):
        np.testing.assert_allclose(ours.conditional_log_likelihoods, theirs.llf_obs, atol=tolerance)
        np.testing.assert_allclose(ours.mean, mean.T, atol=tolerance)
        np.testing.assert_allclose(ours.covariance, covariance.T, atol=tolerance)


@pytest.mark.parametrize(("size", "rank"), [slow(2, 2), (3, 1), slow(7, 3)])
def test_time_varying_filter_and_smoother_agree_with_statsmodels(size, rank):
    rng = np.random.default_rng(size)
    loadings, errors = rng.normal(size=(30, size, rank)), rng.normal(size=(30, 3, 5))
    system = {
        "initial_mean": rng.normal(size=size),
        "initial_covariance": np.zeros((size, size)),
        "transition_matrix": 0.7 * rng.normal(size=(30, size, size)) / size**0.5,
        "transition_covariance": loadings @ loadings.mT,
        "transition_offset": rng.normal(size=(30, size)),
        "observation_matrix": rng.normal(size=(30, 3, size)),
        "observation_covariance": errors @ errors.mT,
        "observation_offset": rng.normal(size=(30, 3)),
    }
    ys = np.where(rng.random((30, 3)) < 0.4, np.nan, rng.normal(size=(30, 3)))
    assert_agrees_with_statsmodels(ys, system, 2e-4)


@pytest.mark.slow
def test_a_diffuse_trend_is_right_in_float32():
    ys = np.cumsum(np.random.default_rng(0).normal(1, 1, size=40))
    trend = {
        "transition_matrix": [[1, 1], [0, 1]],
        "transition_covariance": 0.01,
        "observation_matrix": [1, 0],
    }
    model = pf.models.linear_gaussian(
        initial_mean=[0, 0], initial_covariance=1e9, observation_covariance=1, **trend
    )
    # With so wide a prior, the smoothed state is the solution of a least-squares problem.
    steps = np.kron(np.eye(39, 40, 1), np.eye(2)) - np.kron(np.eye(39, 40), trend["transition_matrix"])
    covariance = np.linalg.inv(steps.T @ steps / 0.01 + np.diag(np.tile([1, 0], 40)))
    result = pf.exact.kalman_smoother(model, {}, ys)
    np.testing.assert_allclose(result.mean.ravel(), covariance[:, ::2] @ ys, atol=5e-3)
    np.testing.assert_allclose(result.variance.ravel(), np.diagonal(covariance), rtol=5e-3)


@pytest.mark.slow
def test_the_gradient_of_a_singular_vector_model():
    noise = SYSTEM["transition_covariance"]
    system = SYSTEM | {"initial_covariance": np.zeros((3, 3))}
    model = pf.models.linear_gaussian(
        **system | {"transition_covariance": lambda params, ctx: params["q"] * noise}
    )
    ys = np.random.default_rng(0).normal(size=(6, 2))
    score = jax.grad(lambda q: pf.exact.kalman_filter(model, {"q": q}, ys).log_likelihood)(1.5)
    tables = {
        name: value if name.startswith("initial") else np.stack([value] * 6) for name, value in system.items()
    }
    nearby = [
        by_statsmodels(ys, tables | {"transition_covariance": q * tables["transition_covariance"]}).llf
        for q in (1.5 - 1e-5, 1.5 + 1e-5)
    ]
    assert float(score) == pytest.approx((nearby[1] - nearby[0]) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_the_extended_filter_is_exact_on_linear_models():
    ys = np.random.default_rng(0).normal(size=(6, 2))
    ys[1, 0] = ys[3] = np.nan
    extended, exact = pf.exact.extended_kalman_filter(MODEL, {}, ys), pf.exact.kalman_filter(MODEL, {}, ys)
    np.testing.assert_allclose(extended.covariance, exact.covariance, atol=1e-5)
    assert float(extended.log_likelihood) == pytest.approx(float(exact.log_likelihood), rel=1e-5)
    value = pf.exact.extended_kalman_filter(AR1, PHI, ys[:, 1]).log_likelihood
    assert float(value) == pytest.approx(ar1_log_likelihood(ys[:, 1], 0.6), rel=1e-5)


@pytest.mark.slow
def test_the_extended_filter_is_the_textbook_one_and_wraps_angles():
    model = pf.Model(
        lambda key, params, ctx: {"x": 1 + 0.5 * jax.random.normal(key)},
        lambda key, x, params, ctx: {"x": jnp.sin(x["x"]) + x["x"] * jnp.exp(0.1 * jax.random.normal(key))},
        lambda y, x, params, ctx: 0.0,
        lambda key, x, params, ctx: x["x"] ** 2 + 0.3 * jax.random.normal(key),
    )
    ys, mean, variance = np.array([3.0, 7.5, 9.0]), 1.0, 0.25
    for y in ys:
        mean, variance = np.sin(mean) + mean, (np.cos(mean) + 1) ** 2 * variance + (0.1 * mean) ** 2
        gain = 2 * mean * variance / (4 * mean**2 * variance + 0.09)
        mean, variance = mean + gain * (y - mean**2), (1 - 2 * mean * gain) * variance
    result = pf.exact.extended_kalman_filter(
        model,
        {},
        ys % (2 * np.pi),
        residual=lambda y, predicted: (y - predicted + np.pi) % (2 * np.pi) - np.pi,
    )
    np.testing.assert_allclose([result.mean["x"][-1], result.variance["x"][-1]], [mean, variance], rtol=1e-4)
    with pytest.raises(pf.ModelError, match="`sample_observation` to return real numbers"):
        pf.exact.extended_kalman_filter(
            model.replace(sample_observation=lambda key, *_: jax.random.laplace(key)), {}, ys
        )


@pytest.mark.slow
def test_simulation_follows_the_joint_normal_law():
    mean, covariance = joint_law(3)
    runs = replicate(lambda key: pf.simulate(key, MODEL, {}, 3), 20_000)
    centred = np.hstack([runs.observations.reshape(-1, 6), runs.states[:, -1]]) - mean
    assert_mean(centred, 0, cap=0.1)
    assert_mean(centred[:, :, None] * centred[:, None, :], covariance)


def test_ar1_value_and_score(x64):
    ys = ar1_series(50)
    value, score = jax.value_and_grad(
        lambda p: pf.exact.kalman_filter(pf.models.ar1(), p, ys).log_likelihood
    )(PHI)
    assert value == pytest.approx(ar1_log_likelihood(ys, 0.6), rel=1e-12)
    assert score["phi"] == pytest.approx(ar1_score(ys, 0.6), rel=1e-6)


def test_nile_reference_value():
    flow, params = pf.datasets.nile().values, {"level_variance": 1469.1, "observation_variance": 15099}
    result = pf.exact.kalman_filter(pf.models.local_level(flow[0]), params, flow[1:])
    assert result.log_likelihood == pytest.approx(-632.545625, abs=2e-4)


@pytest.mark.slow
def test_ready_made_ar1_is_the_hand_written_one():
    ys = ar1_series(5)
    ready, written = (pf.log_likelihood(KEY, model, PHI, ys, 50) for model in (pf.models.ar1(), AR1))
    assert ready == pytest.approx(float(written), rel=1e-5)


def test_a_changed_model_is_not_solved_as_if_unchanged():
    with pytest.raises(pf.ModelError, match="functions unchanged"):
        pf.exact.kalman_filter(pf.models.ar1().replace(log_observation=AR1.log_observation), PHI, [0.0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition_covariance": -0.01}, "`transition_covariance` must .* but is -0.01"),
        (
            {"transition_covariance": [[0, 1, 0], [1, 0, 0], [0, 0, 1]]},
            "`transition_covariance` must be symm",
        ),
        ({"observation_covariance": [[1, 0], [0.9, 1]]}, "`observation_covariance` must be symm"),
        ({"transition_matrix": np.eye(2)}, r"`transition_matrix` must be a scalar or of shape \(3, 3\)"),
        ({"observation_matrix": np.eye(2)}, "the state has 3 entries"),
        ({"observation_offset": np.zeros(3)}, "`observation_offset` must be"),
    ],
)
def test_bad_coefficients_are_named(changes, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.exact.kalman_filter(pf.models.linear_gaussian(**SYSTEM | changes), {}, np.zeros((2, 2)))
