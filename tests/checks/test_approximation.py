"""An approximate filter is close to the truth, or says that it is not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

EXTENDED, UNSCENTED = pf.exact.extended_kalman_filter, pf.exact.unscented_kalman_filter
LAPLACE = pf.exact.laplace_filter
Normal = pf.random.Normal


def ensemble(model, params, ys):
    return pf.ensemble_kalman_filter(KEY, model, params, ys, 2000)


def wrap(angle):
    return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi


def heading(keep):
    return pf.Model(
        lambda key, params, ctx: 2.8 + 0.1 * jax.random.normal(key),
        lambda key, x, params, ctx: keep(x + 0.1 + 0.05 * jax.random.normal(key)),
        lambda y, x, params, ctx: norm.logpdf(wrap(y - x), 0, 0.1),
        lambda key, x, params, ctx: wrap(x + 0.1 * jax.random.normal(key)),
    )


HEADINGS = np.asarray(wrap(2.8 + 0.1 * np.arange(1, 9)))
ANGLES = {"residual": lambda y, predicted: wrap(y - predicted)}


def test_a_wrapped_state_is_warned_of():
    with pytest.warns(pf.ApproximationWarning, match="leave an angle unwrapped"):
        UNSCENTED(heading(wrap), {}, HEADINGS, **ANGLES)


@pytest.mark.slow
@pytest.mark.parametrize(("run", "keep"), [(EXTENDED, wrap), (UNSCENTED, lambda x: x)])
def test_an_angle_that_is_followed_well_is_not(run, keep):
    steps = np.arange(1, 9)
    covariance = 0.01 + 0.0025 * np.minimum.outer(steps, steps) + 0.01 * np.eye(8)
    exact = stats.multivariate_normal.logpdf(np.zeros(8), cov=covariance)
    assert run(heading(keep), {}, HEADINGS, **ANGLES).log_likelihood == pytest.approx(exact, abs=1e-3)


def drawn_afresh(observation, mean=0.0):
    return pf.Model.from_distributions(
        lambda params, ctx: Normal(0.0, 1.0),
        lambda x, params, ctx: Normal(mean, 1.0),
        lambda x, params, ctx: observation(x),
    )


TWO_MODES = drawn_afresh(lambda x: Normal(x**2, 0.3), 0.05), [2.0] * 8
VOLATILITY = drawn_afresh(lambda x: Normal(0.0, jnp.exp(x))), [0.1, 5.0, -0.2]
MULTIPLIED = (
    AR1.replace(
        initial=lambda key, params, ctx: jax.random.normal(key),
        transition=lambda key, x, params, ctx: 3 * x * jax.random.normal(key),
        constraints={},
    ),
    [4.0, 1.0],
)
OTHER_DENSITY = AR1.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, 5)), [0.0, 1.0]
# The heading is never seen, and shows in the position one step after it has crossed the seam.
HIDDEN_HEADING = (
    pf.Model(
        lambda key, params, ctx: jnp.array([2.8, 0]) + 0.05 * jax.random.normal(key, (2,)),
        lambda key, x, params, ctx: (
            jnp.stack([wrap(x[0] + 0.1), x[1] + jnp.cos(x[0])]) + 0.02 * jax.random.normal(key, (2,))
        ),
        lambda y, x, params, ctx: norm.logpdf(y, x[1], 0.1),
        lambda key, x, params, ctx: x[1] + 0.1 * jax.random.normal(key),
    ),
    np.cumsum(np.cos(2.8 + 0.1 * np.arange(30))),
)


@pytest.mark.parametrize(
    ("run", "case"),
    [
        slow(EXTENDED, (heading(wrap), [2.9, 3.0, -3.1])),
        slow(EXTENDED, VOLATILITY),
        slow(EXTENDED, OTHER_DENSITY),
        slow(UNSCENTED, MULTIPLIED),
        slow(UNSCENTED, HIDDEN_HEADING),
        slow(LAPLACE, TWO_MODES),
        slow(LAPLACE, (TWO_MODES[0], pf.Panel({"a": TWO_MODES[1], "b": [np.nan]}))),
        (ensemble, VOLATILITY),
        slow(ensemble, (heading(wrap), HEADINGS)),
        slow(ensemble, (VOLATILITY[0], pf.Panel({"a": VOLATILITY[1], "b": [np.nan]}))),
    ],
)
def test_a_model_outside_the_domain_is_warned_of(run, case):
    with pytest.warns(pf.ApproximationWarning, match="does not suit"):
        run(case[0], {}, case[1]) if case is not OTHER_DENSITY else run(case[0], PHI, case[1])


@pytest.mark.slow
def test_a_fit_is_checked_at_its_estimate():
    with warnings.catch_warnings(record=True, action="always") as said:
        pf.exact.mle(OTHER_DENSITY[0], PHI, ar1_series(20), recursion=EXTENDED)
    assert pf.ApproximationWarning in [each.category for each in said]


@pytest.mark.slow
def test_blocks_that_share_their_noise_are_warned_of():
    model = pf.Model(
        lambda key, params, ctx: jnp.zeros(4),
        lambda key, x, params, ctx: jnp.full(4, 3 * jax.random.normal(key)),
        lambda y, x, params, ctx: norm.logpdf(y, x),
    )
    with pytest.warns(pf.ApproximationWarning, match="blocks depend"):
        pf.block_filter(KEY, model, {}, np.ones((2, 4)), 2000, blocks=4)
    pf.block_filter(KEY, model, {}, np.ones((2, 4)), 2000, blocks=1)
