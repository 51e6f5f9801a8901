import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import slow

MATRIX = np.array([[0.9, 0.3], [-0.2, 0.7]])
VIEW = np.array([[1.0, 0.5], [0.0, 1.0]])
YS = np.random.default_rng(0).normal(size=(5, 2))
YS[1, 0] = YS[3] = np.nan


def covariances(theta):
    """At theta = 0 the first is zero, the second has rank 1 off the axes, and the third a zero variance."""
    full = np.array([[2.0, 0.5], [0.5, 1.0]])
    noise = np.diag([0.5, 0.0]) + theta[2] * np.eye(2)
    return theta[0] * full, (1 + theta[3]) * np.ones((2, 2)) + theta[1] * full, noise


MODEL = pf.models.linear_gaussian(
    initial_mean=[1.0, -1.0],
    initial_covariance=lambda theta, ctx: covariances(theta)[0],
    transition_matrix=MATRIX,
    transition_covariance=lambda theta, ctx: covariances(theta)[1],
    observation_matrix=VIEW,
    observation_covariance=lambda theta, ctx: covariances(theta)[2],
)


def joint_normal(theta):
    """The log-likelihood, and the smoothed means and variances, from the law of the whole series."""
    first, step, noise = covariances(theta)
    count = len(YS)
    powers = [np.linalg.matrix_power(MATRIX, power) for power in range(count + 1)]
    response = np.block(
        [[powers[max(t - s, 0)] * (s <= t) for s in range(count + 1)] for t in range(1, count + 1)]
    )
    shocks = np.kron(np.eye(count + 1), step)
    shocks[:2, :2] = first
    mean = response[:, :2] @ [1.0, -1.0]
    states = response @ shocks @ response.T
    present = ~np.isnan(YS.ravel())
    view = np.kron(np.eye(count), VIEW)[present]
    spread = view @ states @ view.T + np.kron(np.eye(count), noise)[present][:, present]
    gain = states @ view.T @ np.linalg.inv(spread)
    ys = YS.ravel()[present]
    return (
        stats.multivariate_normal.logpdf(ys, view @ mean, spread),
        (mean + gain @ (ys - view @ mean)).reshape(-1, 2),
        np.diag(states - gain @ view @ states).reshape(-1, 2),
    )


def slopes(function, theta, step=1e-5):
    return np.stack(
        [(function(theta + shift) - function(theta - shift)) / (2 * step) for shift in step * np.eye(4)], -1
    )


@pytest.mark.parametrize("theta", [np.zeros(4), slow(np.full(4, 0.3))])
def test_the_gradient_is_right_at_singular_covariances(theta):
    gradient = jax.grad(lambda theta: pf.exact.kalman_filter(MODEL, theta, YS).log_likelihood)(
        jnp.array(theta)
    )
    np.testing.assert_allclose(
        gradient, slopes(lambda theta: joint_normal(theta)[0], theta), rtol=2e-3, atol=1e-3
    )


@pytest.mark.slow
def test_so_are_the_derivatives_of_smoothed_moments(x64):
    def moments(theta):
        result = pf.exact.kalman_smoother(MODEL, theta, YS)
        return jnp.stack([result.mean, result.variance])

    expected = slopes(lambda theta: np.stack(joint_normal(theta)[1:]), np.zeros(4))
    np.testing.assert_allclose(jax.jacfwd(moments)(jnp.zeros(4)), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_level_that_never_moves_has_its_slope_and_curvature():
    ys = np.random.default_rng(1).normal(size=12).cumsum()

    def exact(variance):
        times = np.arange(1, 13)
        return stats.multivariate_normal.logpdf(
            ys, cov=4 + variance * np.minimum.outer(times, times) + np.eye(12)
        )

    def ours(variance):
        params = {"level_variance": variance, "observation_variance": 1.0}
        return pf.exact.kalman_filter(pf.models.local_level(0.0, 4.0), params, ys).log_likelihood

    step = 1e-5
    np.testing.assert_allclose(jax.grad(ours)(0.0), (exact(step) - exact(-step)) / (2 * step), rtol=1e-3)
    curvature = (exact(step) - 2 * exact(0) + exact(-step)) / step**2
    np.testing.assert_allclose(jax.hessian(ours)(0.0), curvature, rtol=1e-3)
