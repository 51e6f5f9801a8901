import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxpf as pf
from jaxpf.inference.maximum.profiles.mcap import adjusted_interval
from tests.support import AR1, KEY, ar1_covariance, ar1_series, assert_within_errors, observed_directly

YS = ar1_series(60)
HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


def exact_interval(curve, lower, upper):
    top = optimize.minimize_scalar(lambda value: -curve(value), bounds=(lower, upper))
    return np.array(
        [
            optimize.brentq(lambda value: curve(value) + top.fun + HALF_CHI_SQUARE, top.x, end)
            for end in (lower, upper)
        ]
    )


@pytest.mark.slow
def test_ar1_interval_with_the_process_noise_maximised_out():
    def curve(phi):
        signal = ar1_covariance(60, phi) - np.eye(60)
        return -optimize.minimize_scalar(
            lambda sd: -stats.multivariate_normal.logpdf(YS, cov=sd**2 * signal + np.eye(60)),
            bounds=(0.05, 3),
        ).fun

    values, exact = np.linspace(0.5, 0.995, 16), exact_interval(curve, -0.5, 0.999)
    result = pf.profile(
        KEY, pf.models.ar1(), {"sigma_x": 1.0}, YS, 1000, name="phi", values=values, num_iterations=50
    )
    # A twentieth of the interval's width is 0.2 standard errors.
    np.testing.assert_allclose(result.interval, exact, atol=np.ptp(exact) / 20)
    maxima = np.vectorize(curve)(values)
    # The cap is half of the drop that defines the interval.
    assert_within_errors(
        result.log_likelihood, maxima, result.log_likelihood_error, cap=0.96, multiple=6, rounding=0.05
    )
    assert result.params["sigma_x"][0] > 1.2 * result.params["sigma_x"][-1]


def test_a_skewed_profile_without_noise_has_the_usual_cutoff():
    model = observed_directly(lambda y, p: norm.logpdf(y, 0, p["sd"]), {"sd": pf.positive})
    exact = exact_interval(lambda sd: stats.norm.logpdf(YS[:10], 0, sd).sum(), 0.1, 10)
    result = pf.profile(
        KEY, model, {}, YS[:10], 1, name="sd", values=np.geomspace(0.9 * exact[0], 1.2 * exact[1], 15)
    )
    np.testing.assert_allclose(result.interval, exact, rtol=0.01)
    assert result.cutoff == pytest.approx(HALF_CHI_SQUARE, rel=0.01)


@pytest.mark.slow
def test_the_cutoff_widens_by_the_monte_carlo_variance_of_the_maximum():
    rng, values, runs = np.random.default_rng(0), np.linspace(-5, 5, 30), 400
    profiles = -(values**2) / 2 + rng.normal(0, 0.5, (runs, 30))
    # The statistical variance is 1.
    claimed = np.mean([adjusted_interval(values, one, 0.95).cutoff / HALF_CHI_SQUARE - 1 for one in profiles])
    tricube = np.maximum(1 - np.abs(values / 4.1) ** 3, 0) ** 3
    square, linear, _ = np.polyfit(values, profiles.T, 2, w=tricube**0.5)
    assert claimed == pytest.approx(np.var(linear / (2 * square)), rel=4.5 * (2 / runs) ** 0.5)


@pytest.mark.slow
def test_the_others_of_a_simplex_make_room():
    model = observed_directly(
        lambda y, p: jnp.log(jnp.stack([p["a"], p["b"], p["c"]])[y]), {("a", "b", "c"): pf.simplex}
    )
    ys, start = np.tile([0, 1, 1, 2, 2, 2], 10), {"a": 0.3, "b": 0.3, "c": 0.4}
    result = pf.profile(KEY, model, start, ys, 200, name="a", values=np.linspace(0.06, 0.33, 12))
    np.testing.assert_allclose(sum(result.params.values()), 1, rtol=1e-5)
    exact = exact_interval(lambda a: stats.binom.logpmf(10, 60, a), 0.01, 0.9)
    np.testing.assert_allclose(result.interval, exact, atol=np.ptp(exact) / 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda m: -((m - 2.5) ** 2), "reaches the upper edge"),
        (lambda m: m**2, "not concave"),
        (lambda m: -1e4 * m**2, "too narrow for the grid"),
        (lambda m: -(m**2) + 0 * jnp.log(m + 2.9), r"zero or NaN at \[-3\]"),
        (lambda m: jnp.log(m - 2), "Too few values remain"),
    ],
)
def test_an_unreliable_interval_says_so(curve, message):
    model = observed_directly(lambda y, p: curve(p["m"]))
    with pytest.warns(pf.ProfileWarning, match=message):
        assert pf.profile(KEY, model, {}, [0.0], 1, name="m", values=np.linspace(-3, 3, 13)).message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": [0.1, 0.2, 0.3]}, "at least 5"),
        ({"values": np.linspace(0, 2, 9)}, "outside the constraint"),
        ({"name": "phy"}, "Did you mean 'phi'"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pf.profile(
            KEY, AR1, {"phi": 0.5}, YS, 10, **{"name": "phi", "values": np.linspace(0, 0.9, 9)} | options
        )


@pytest.mark.parametrize("name", ["sd", pytest.param("mean", marks=pytest.mark.slow)])
def test_a_profile_chooses_values_that_span_its_interval(name):
    ys = 1e4 * YS[:15]
    model = observed_directly(lambda y, p: norm.logpdf(y, p["mean"], p["sd"]), {"sd": pf.positive})
    curves = {
        "sd": (lambda sd: stats.norm.logpdf(ys, ys.mean(), sd).sum(), 1e3, 1e5),
        "mean": (lambda mean: -7.5 * np.log(np.mean((ys - mean) ** 2)), -1e5, 1e5),
    }
    exact = exact_interval(*curves[name])
    result = pf.profile(KEY, model, {"mean": 0.0, "sd": 1e3}, ys, name=name)
    np.testing.assert_allclose(result.interval, exact, atol=np.ptp(exact) / 50)
    assert result.values[0] < exact[0] < exact[1] < result.values[-1]


def test_iterated_filtering_needs_the_values():
    with pytest.raises(ValueError, match=r"`num_starts` belongs to iterated filtering.*`values`"):
        pf.profile(KEY, AR1, {"phi": 0.5}, YS, name="phi", num_starts=2)


@pytest.mark.slow
def test_values_beyond_the_budget_are_kept_as_nan():
    model = observed_directly(lambda y, p: -(p["m"] ** 2))
    with pytest.warns(pf.ProfileWarning, match="used up their `budget`"):
        result = pf.profile(KEY, model, {}, [0.0], 256, name="m", values=np.arange(-3, 4), budget=5 * 8 * 256)
    np.testing.assert_allclose(result.log_likelihood, [-9, -4, -1, 0, -1, np.nan, np.nan], atol=1e-5)
