from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_mle,
    ar1_series,
    assert_within_errors,
    observed_directly,
    slow,
)

YS = ar1_series(40)


local_methods = pytest.mark.parametrize("method", ["gradient", "derivative_free"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"optimizer": optax.adam(0.1)}),
        slow({"optimizer": optax.sgd(1e-5), "max_iterations": 60}),
        slow({"method": "gradient"}),
    ],
    ids=["default", "adam", "an optimiser that hardly moves", "gradient"],
)
def test_ar1_estimate_and_errors(options):
    phi, standard_error = ar1_mle(YS)
    fit = pf.mle(KEY, AR1, {"phi": 0.0}, YS, 2000, **options)
    assert fit.converged
    assert abs(fit.params["phi"] - phi) < 4 * fit.monte_carlo_errors["phi"] < 0.2 * standard_error
    assert fit.standard_errors["phi"] == pytest.approx(standard_error, rel=0.15)
    exact = ar1_log_likelihood(YS, fit.params["phi"])
    assert_within_errors(fit.log_likelihood, exact, fit.log_likelihood_error, cap=0.5, multiple=6)
    assert fit.trace.params["phi"][0] == 0
    chex.assert_equal_shape([fit.trace.log_likelihood, fit.trace.params["phi"]])


@pytest.mark.slow
@local_methods
def test_nile_from_a_poor_start_in_whole_numbers(method):
    flow = pf.datasets.nile().values
    model = pf.models.local_level(flow[0])
    fit = pf.mle(
        KEY,
        model,
        {"level_variance": 1000, "observation_variance": 1000},
        flow[1:],
        2000,
        tolerance=0.05,
        method=method,
    )
    assert fit.converged
    assert pf.exact.kalman_filter(model, fit.params, flow[1:]).log_likelihood > -632.545625 - 0.05


@pytest.mark.slow
@local_methods
def test_badly_scaled_and_correlated_parameters_need_no_tuning(method):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), rng.normal(3e4, 3e3, 60)])
    ys = design @ [5000, 0.01] + 20 * rng.normal(size=60)
    model = observed_directly(lambda y, p: norm.logpdf(y[0], y[1:] @ p["b"], p["sd"]), {"sd": pf.positive})
    fit = pf.mle(KEY, model, {"b": jnp.zeros(2), "sd": 1.0}, np.column_stack([ys, design]), 1, method=method)
    coefficients, squares = np.linalg.lstsq(design, ys)[:2]
    errors = np.sqrt(squares / 60 * np.diag(np.linalg.inv(design.T @ design)))
    assert fit.converged
    assert np.all(np.abs(fit.params["b"] - coefficients) < 0.05 * errors)
    np.testing.assert_allclose(fit.standard_errors["b"], errors, rtol=0.05)


class Shares(NamedTuple):
    a: float
    b: float
    c: float


@pytest.mark.slow
@local_methods
def test_simplex_with_a_fixed_member_in_a_named_tuple(method):
    model = observed_directly(lambda y, p: jnp.log(jnp.stack(p)[y]), {("a", "b", "c"): pf.simplex})
    fit = pf.mle(
        KEY,
        model,
        Shares(0.4, 0.4, 0.2),
        np.repeat([0, 1, 2], [10, 30, 60]),
        1,
        free=["a", "b"],
        method=method,
    )
    np.testing.assert_allclose(fit.params, [0.2, 0.6, 0.2], atol=0.003)
    assert fit.standard_errors == pytest.approx(
        dict.fromkeys("ab", 0.8 * (0.25 * 0.75 / 40) ** 0.5), rel=0.03
    )


@pytest.mark.slow
@local_methods
def test_many_parameters_in_a_bare_array(method):
    ys = np.random.default_rng(0).normal(3, size=(25, 6))
    fit = pf.mle(KEY, observed_directly(norm.logpdf), jnp.zeros(6), ys, 1, method=method)
    np.testing.assert_allclose(fit.params, ys.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(fit.standard_errors, 0.2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "start", "options", "message"),
    [
        (AR1, {"phi": -0.9}, {"max_iterations": 5, "method": "gradient"}, "still moving"),
        (
            observed_directly(lambda y, p: norm.logpdf(y, p["a"] + p["b"])),
            {"a": 1.0, "b": 2.0},
            {"method": "gradient"},
            "curve down",
        ),
        (
            observed_directly(lambda y, p: norm.logpdf(y, 0, (9 + p["v"]) ** 0.5), {"v": pf.positive}),
            {"v": 1.0},
            {"method": "gradient"},
            "boundary",
        ),
        # Only one of the two routes from the parameter to the density has a gradient.
        (
            observed_directly(lambda y, p: norm.logpdf(y, p["m"]) + 8 * jnp.round(100 * p["m"]) / 100),
            {"m": 1.0},
            {"method": "gradient"},
            "gradient disagrees",
        ),
        (
            observed_directly(lambda y, p: norm.logpdf(y, p["a"] + p["b"])),
            {"a": 1.0, "b": 2.0},
            {"method": "derivative_free"},
            "curve down",
        ),
        (
            observed_directly(lambda y, p: norm.logpdf(y, 0, (9 + p["v"]) ** 0.5), {"v": pf.positive}),
            {"v": 1.0},
            {"method": "derivative_free"},
            "boundary",
        ),
        (AR1, {"phi": -0.9}, {"max_iterations": 5, "method": "derivative_free"}, "still moving"),
    ],
)
def test_an_unconverged_fit_says_why(model, start, options, message):
    with pytest.warns(pf.ConvergenceWarning, match=message):
        fit = pf.mle(KEY, model, start, YS, 2000 if model is AR1 else 1, **options)
    assert not fit.converged


@pytest.mark.slow
def test_a_parameter_without_a_gradient_is_refused():
    model = AR1.replace(transition=lambda key, x, params, ctx: 1.0 * jax.random.bernoulli(key, params["phi"]))
    with pytest.raises(pf.ModelError, match="no gradient for phi"):
        pf.mle(KEY, model, PHI, YS, 10, method="gradient")


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ({"phi": 1.0}, {}, r"strictly inside its constraint, interval\(-1, 1\)"),
        (PHI, {"free": ["phy"]}, "Did you mean 'phi'"),
        (PHI, {"free": []}, "no free parameter"),
        ({"phi": 0.5, "unused": 1.0}, {}, "does not depend on 'unused'"),
        (PHI, {"method": "newton"}, "`method` must be"),
    ],
)
def test_bad_requests_are_named(start, options, message):
    with pytest.raises(ValueError, match=message):
        pf.mle(KEY, AR1, start, YS, 10, **options)


@pytest.mark.slow
def test_dropped_particles_do_not_spoil_a_reverse_mode_search():
    model = pf.Model(
        lambda key, params, ctx: jnp.zeros(5),
        lambda key, x, params, ctx: params * jnp.sqrt(jax.random.rademacher(key, (), float)),
        lambda y, x, params, ctx: norm.logpdf(y, x),
    )
    ys = np.random.default_rng(0).normal(size=(4, 5))
    fit = pf.mle(KEY, model, jnp.ones(5), ys, 64, on_invalid="drop", method="gradient")
    np.testing.assert_allclose(fit.params, ys.mean(axis=0), atol=0.03)
