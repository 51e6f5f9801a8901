"""A density that does not describe its sampler is found by each algorithm that relies on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY, assert_within_errors, keys, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

LENGTH = 12
RESPONSE = np.linalg.inv(np.eye(LENGTH) - 1.5 * np.eye(LENGTH, k=-1) + 0.7 * np.eye(LENGTH, k=-2))
YS = RESPONSE @ np.random.default_rng(0).normal(size=LENGTH) + np.random.default_rng(1).normal(size=LENGTH)
SMOOTHED = RESPONSE @ RESPONSE.T @ np.linalg.solve(RESPONSE @ RESPONSE.T + np.eye(LENGTH), YS)
SIGMA = {"sigma": 1.0}


def mean_of(x):
    return 1.5 * x[0] - 0.7 * x[1]


def noisy_part(x_next, x, params, ctx):
    return norm.logpdf(x_next[0], mean_of(x), params["sigma"])


AR2 = pf.Model(
    initial=lambda key, params, ctx: jnp.zeros(2),
    transition=lambda key, x, params, ctx: jnp.array(
        [mean_of(x) + params["sigma"] * jax.random.normal(key), x[0]]
    ),
    log_observation=lambda y, x, params, ctx: norm.logpdf(y, x[0]),
    log_transition=noisy_part,
    constraints={"sigma": pf.positive},
)
EXACTING = AR2.replace(
    log_transition=lambda z, x, *rest: jnp.where(z[1] == x[0], noisy_part(z, x, *rest), -jnp.inf)
)


def test_a_lagged_state_is_smoothed_by_a_method_that_is_right():
    with pytest.warns(pf.ModelWarning, match="lagged value.*used method='ancestral'"):
        smoothed = pf.smooth(KEY, AR2, SIGMA, YS, 2000)
    assert smoothed.method == "ancestral"
    np.testing.assert_array_equal(smoothed.paths[:, 1:, 1], smoothed.paths[:, :-1, 0])
    with pytest.raises(pf.ModelError, match="lagged value"):
        pf.smooth(KEY, AR2, SIGMA, YS, 2000, method="backward")


@pytest.mark.slow
def test_and_so_it_is_under_jit():
    means = jax.lax.map(lambda key: pf.smooth(key, AR2, SIGMA, YS, 5000).mean[:, 0], keys(30))
    assert_within_errors(means.mean(axis=0), SMOOTHED, means.std(axis=0) / 30**0.5, cap=0.08)


def two_entries(step, density):
    return AR2.replace(
        transition=lambda key, x, params, ctx: jnp.array(step(x, *jax.random.normal(key, (2,)))),
        log_transition=lambda z, x, params, ctx: params["sigma"] * density(z, x),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "density", "method"),
    [
        # ARMA(1, 1), whose noise has rank 1 along no axis.
        (
            lambda x, z, _: [0.9 * x[0] + 0.5 * x[1] + z, z],
            lambda z, x: norm.logpdf(z[0], 0.9 * x[0] + 0.5 * x[1]),
            "ancestral",
        ),
        # A position and a velocity with one acceleration.
        (lambda x, z, _: [x[0] + x[1] + z / 2, x[1] + z], lambda z, x: norm.logpdf(z[1], x[1]), "ancestral"),
        # A running total.
        (lambda x, z, _: [x[0] + z, x[1] + x[0] + z], lambda z, x: norm.logpdf(z[0], x[0]), "ancestral"),
        # A variance for a standard deviation.
        (lambda x, z, w: [x[0] + 2 * z, w], lambda z, x: norm.logpdf(z[0], x[0], 4), "ancestral"),
        # An entry that only repeats another, or forgets the past, may be left out. So may a constant.
        (lambda x, z, _: [x[0] + z, (x[0] + z) ** 2], lambda z, x: norm.logpdf(z[0], x[0]), "backward"),
        (lambda x, z, w: [x[0] + z, w], lambda z, x: -((z[0] - x[0]) ** 2) / 2, "backward"),
    ],
)
def test_other_densities_are_judged_rightly(step, density, method, recwarn):
    smoothed = pf.smooth(KEY, two_entries(step, density), SIGMA, YS, 2000)
    assert smoothed.method == method
    assert any(each.category is pf.ModelWarning for each in recwarn) == (method == "ancestral")


@pytest.mark.slow
def test_a_density_that_insists_on_the_lag_is_trusted():
    assert pf.smooth(KEY, EXACTING, SIGMA, YS, 2000).method == "backward"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        slow(AR2, "lagged value"),
        slow(
            EXACTING.replace(
                log_transition=lambda z, x, params, ctx: (
                    EXACTING.log_transition(z, x, params, ctx) + jnp.log(params["sigma"])
                )
            ),
            "keep every term",
        ),
        slow(EXACTING, None),
    ],
)
def test_particle_gibbs_says_so(model, message, recwarn):
    pf.particle_gibbs(
        KEY, model, SIGMA, YS, 20, log_prior=lambda params: -params["sigma"], num_samples=4, num_warmup=4
    )
    said = [str(each.message) for each in recwarn if each.category is pf.ModelWarning]
    assert [message in text for text in said] == ([True] if message else [])


def proposal(lag=lambda x, y: x[0], sd=0.7):
    return pf.Proposal(
        sample=lambda key, x, y, params, ctx: jnp.array(
            [(mean_of(x) + y) / 2 + 0.7 * jax.random.normal(key), lag(x, y)]
        ),
        log_density=lambda z, x, y, params, ctx: norm.logpdf(z[0], (mean_of(x) + y) / 2, sd),
    )


@pytest.mark.slow
def test_a_proposal_must_keep_the_lag_and_have_its_own_density():
    exact = pf.log_likelihood(KEY, AR2, SIGMA, YS, 100_000)
    assert abs(pf.log_likelihood(KEY, AR2, SIGMA, YS, 10_000, proposal=proposal()) - exact) < 0.3
    for wrong in (proposal(lag=lambda x, y: y), proposal(sd=0.49)):
        with pytest.warns(pf.ModelWarning, match="weights of this proposal are wrong"):
            pf.log_likelihood(KEY, AR2, SIGMA, YS, 100, proposal=wrong)
    with pytest.warns(pf.ModelWarning, match="weights of this proposal are wrong"):
        pf.likelihood_surface(KEY, AR2, {}, YS, 100, grid={"sigma": [1.0]}, proposal=wrong)


@pytest.mark.slow
def test_a_move_must_leave_the_lag_alone():
    def metropolis(scales):
        def move(key, x, log_target, params):
            step_key, test_key = jax.random.split(key)
            proposed = x + jnp.array(scales) * jax.random.normal(step_key, (2,))
            return jnp.where(
                jnp.log(jax.random.uniform(test_key)) < log_target(proposed) - log_target(x), proposed, x
            )

        return move

    pf.log_likelihood(KEY, AR2, SIGMA, YS, 100, move=metropolis([0.5, 0.0]))
    with pytest.warns(pf.ModelWarning, match="move's `log_target` is wrong"):
        pf.log_likelihood(KEY, AR2, SIGMA, YS, 100, move=metropolis([0.5, 0.5]))
