"""Gradients by Fisher's identity, and through counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxpf as pf
from jaxpf.random import Normal
from tests.support import AR1, KEY, PHI, ar1_score, ar1_series, assert_mean, replicate, slow
from validation import small_epidemic as epidemic


def scores(model, params, data, count, runs, **options):
    return replicate(
        lambda key: jax.grad(pf.log_likelihood, 2)(key, model, params, data, count, **options), runs
    )


def difference(function, params, name):
    return (
        function(params | {name: params[name] + 1e-4}) - function(params | {name: params[name] - 1e-4})
    ) / 2e-4


@pytest.mark.parametrize("is_guided", [False, slow(True)])
def test_counts_give_their_parameters_a_gradient(is_guided):
    problem = epidemic.MODEL, epidemic.PARAMS, epidemic.SERIES
    found = scores(*problem, 4_000, 200, lookahead=pf.learn_lookahead(KEY, *problem) if is_guided else None)
    exact = [difference(lambda params: epidemic.forward(params)[0], epidemic.PARAMS, name) for name in found]
    assert_mean(np.transpose(list(found.values())), exact, rounding=0.02)


DRAWS = {
    "in a scan": lambda key, rate: lax.scan(
        lambda total, own: (total + pf.random.poisson(own, rate / 2), None), 0.0, jax.random.split(key)
    )[0],
    "in a branch": lambda key, rate: lax.cond(rate > 0, lambda: pf.random.poisson(key, rate), lambda: 0.0),
    "by JAX": lambda key, rate: jax.random.poisson(key, rate).astype(float),
    "of many categories": lambda key, rate: pf.random.multinomial(
        key, 10_000, jnp.append(jnp.full(9, rate / 90_000), 1 - rate / 10_000)
    )[:9].sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWS)
def test_counts_are_found_wherever_they_are_drawn(name):
    model = AR1.replace(
        transition=lambda key, x, params, ctx: DRAWS[name](key, params["rate"]), constraints={}
    )

    def exact(params):
        return np.log(stats.poisson.pmf(np.arange(40), params["rate"]) @ stats.norm.pdf(5, np.arange(40)))

    assert_mean(
        scores(model, {"rate": 2.0}, [5.0], 4_000, 50)["rate"], difference(exact, {"rate": 2.0}, "rate"), 0.01
    )


def test_where_the_dynamics_stretch_the_default_is_fishers_identity():
    model = pf.Model.from_distributions(
        lambda params, ctx: Normal(0.0, 1.0),
        lambda x, params, ctx: Normal(params["a"] * jnp.sin(1.2 * x), 0.5),
        lambda x, params, ctx: Normal(x, 0.4),
    )
    ys, grid = np.asarray(pf.simulate(KEY, model, {"a": 2.0}, 200).observations), np.linspace(-6, 6, 241)

    def exact(params):
        kernel = 0.05 * stats.norm.pdf(grid, params["a"] * np.sin(1.2 * grid)[:, None], 0.5)
        law = 0.05 * stats.norm.pdf(grid)
        for y in ys:
            law = law @ kernel * stats.norm.pdf(y, grid, 0.4)
        return np.log(law.sum())

    found = scores(model, {"a": 1.6}, ys, 2_000, 60)["a"]
    assert_mean(found, difference(exact, {"a": 1.6}, "a"))
    assert found.std() < scores(model, {"a": 1.6}, ys, 2_000, 60, score="pathwise")["a"].std() / 10


@pytest.mark.slow
def test_little_noise_keeps_the_paths_and_the_value_is_the_same_either_way():
    model = pf.Model.from_distributions(
        lambda params, ctx: Normal(1.0, 0.01),
        lambda x, params, ctx: Normal(params["a"] * jnp.tanh(x), 0.01),
        lambda x, params, ctx: Normal(x, 1),
    )
    found = {
        score: jax.value_and_grad(pf.log_likelihood, 2)(
            KEY, model, {"a": 1.5}, ar1_series(20), 500, score=score
        )
        for score in ("auto", "pathwise", "fisher")
    }
    np.testing.assert_allclose([value for value, _ in found.values()], found["auto"][0], 1e-5)
    assert found["auto"][1]["a"] == pytest.approx(float(found["pathwise"][1]["a"]), 1e-4)
    assert found["auto"][1]["a"] != pytest.approx(float(found["fisher"][1]["a"]), 1e-2)


@pytest.mark.slow
def test_a_category_gets_its_gradient_from_the_density():
    model = pf.models.finite_state(
        initial_probabilities=[0.5, 0.5],
        transition_matrix=lambda params, ctx: (
            params["stay"] * jnp.eye(2) + (1 - params["stay"]) * (1 - jnp.eye(2))
        ),
        log_observation=lambda y, x, params, ctx: Normal(2.0 * x, 1).log_prob(y),
    )
    ys = np.repeat([0.0, 2.0], 8)
    exact = jax.grad(lambda params: pf.exact.forward(model, params, ys).log_likelihood)({"stay": 0.6})
    assert_mean(scores(model, {"stay": 0.6}, ys, 4_000, 50)["stay"], exact["stay"])


@pytest.mark.slow
def test_fishers_identity_on_request_and_what_it_needs():
    ys = ar1_series(10)
    assert_mean(scores(pf.models.ar1(), PHI, ys, 4_000, 200, score="fisher")["phi"], ar1_score(ys, 0.6))
    with pytest.raises(pf.ModelError, match="needs the model's `log_transition`"):
        scores(AR1, PHI, ys, 10, 2, score="fisher")
    with pytest.raises(ValueError, match="the bootstrap filter or a learnt look-ahead"):
        pf.log_likelihood(KEY, pf.models.ar1(), PHI, ys, 10, score="fisher", proposal="optimal")
    with pytest.warns(pf.ModelWarning, match="leaves out what the parameters do through the model's counts"):
        scores(epidemic.MODEL, epidemic.PARAMS, epidemic.SERIES, 10, 2, lookahead=lambda *_: 0.0)


@pytest.mark.slow
def test_a_variance_of_zero_has_the_gradient_nan_and_spoils_no_other():
    model, params = pf.models.local_level(0.0, 1.0), {"level_variance": 0.0, "observation_variance": 1.0}
    found = scores(model, params, np.linspace(-2, 2, 12), 500, 2)
    assert np.isnan(found["level_variance"]).all()
    assert np.isfinite(found["observation_variance"]).all()


@pytest.mark.slow
def test_check_says_when_no_gradient_serves():
    def message(model, params):
        findings = pf.check(KEY, model, params, ar1_series(30), 200).findings
        return next(each.message for each in findings if each.topic == "gradient")

    assert "with score='pathwise' and" in message(pf.models.ar1(), PHI)
    switching = AR1.replace(
        transition=lambda key, x, params, ctx: 1.0 * jax.random.bernoulli(key, params["phi"])
    )
    assert "No gradient serves for 'phi'" in message(switching, PHI)


def test_a_model_with_no_forward_mode_has_a_gradient_and_can_be_checked():
    reversed_only = jax.custom_vjp(jnp.tanh)
    reversed_only.defvjp(lambda x: (jnp.tanh(x), x), lambda x, cotangent: (cotangent / jnp.cosh(x) ** 2,))

    def model_of(bend):
        return pf.Model.from_distributions(
            lambda p, ctx: Normal(0, 1),
            lambda x, p, ctx: Normal(bend(p["a"] * x), 1),
            lambda x, p, ctx: Normal(x, 1),
        )

    arguments, gradient = ({"a": 0.5}, ar1_series(10), 200), jax.grad(pf.log_likelihood, 2)
    expected = float(gradient(KEY, model_of(jnp.tanh), *arguments, score="fisher")["a"])
    assert gradient(KEY, model_of(reversed_only), *arguments)["a"] == pytest.approx(expected, rel=1e-3)
    assert "`custom_vjp`" in str(pf.check(KEY, model_of(reversed_only), *arguments[:2]))
