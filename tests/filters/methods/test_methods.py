import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_score,
    ar1_series,
    assert_mean,
    assert_unbiased,
    assert_within_errors,
    replicate,
    slow,
)
from validation import references
from validation.filter_family import (
    FILTERS,
    GUIDE,
    LINEAR,
    PARAMS,
    SCHEDULES,
    SCHEMES,
    SWITCHING,
    YS,
    at_the_mean,
    log_ratios,
    random_walk,
)

# Each filter, and each scheme with each schedule that resamples. `make validate` runs the whole product.
PAIRS = [(scheme, schedule) for schedule in list(SCHEDULES)[1:] for scheme in SCHEMES]
CASES = [(name, *pair) for name, pair in zip(FILTERS, PAIRS, strict=True)] + [("guided", "residual", "never")]
QUICK = {"linearised", "fully adapted", "twisted", "Rao-Blackwellised", "combined"}


@pytest.mark.parametrize(
    ("name", "scheme", "schedule"), [case if case[0] in QUICK else slow(*case) for case in CASES]
)
def test_likelihood_is_unbiased_with_few_particles(name, scheme, schedule):
    assert_unbiased(log_ratios(name, scheme, schedule, 60_000), 0)


@pytest.mark.slow
def test_every_k_steps_resamples_just_then():
    result = pf.particle_filter(KEY, AR1, PHI, ar1_series(7), 50, resample_every=3, history=True)
    assert result.resampled.tolist() == [False, False, True, False, False, True, False]
    assert (np.asarray(result.history.ancestors) != np.arange(50)).any(axis=1).tolist()[
        1:
    ] == result.resampled.tolist()[:-1]


def test_the_optimal_proposal_has_the_textbook_law_and_weight():
    model = AR1.replace(initial=lambda key, params, ctx: jax.random.normal(key))
    ys = np.array([0.5, 2.0])
    result = pf.particle_filter(
        KEY, model, PHI, ys, 50_000, proposal="optimal", ess_threshold=0, history=True
    )
    before, after = result.history.particles
    gained = (
        result.history.log_weights[1] - result.history.log_weights[0] + result.conditional_log_likelihoods[1]
    )
    np.testing.assert_allclose(gained, norm.logpdf(2.0, 0.6 * before, 2**0.5), atol=2e-5)
    noise = after - (0.6 * before + 2.0) / 2
    assert_mean(np.stack([noise, noise**2], axis=1), [0, 0.5])


TRACK = pf.models.linear_gaussian(
    initial_mean=[0.0, 1.0, 0.0],
    initial_covariance=0.5,
    transition_matrix=[[1, 1, 0], [0, 0.8, 0], [0.2, 0, 0.5]],
    transition_covariance=np.outer([0.5, 1, 0], [0.5, 1, 0]) + np.diag([0, 0, 0.3]),
    observation_matrix=[[1, 0, 0], [0, 1, 1]],
    observation_covariance=[[0.3, 0.1], [0.1, 0.2]],
)
# The first observation is at t0, two share a time, and some are missing.
TRACK_DATA = pf.Series(
    [[0.2, 1.0], [1.5, np.nan], [1.2, 0.9], [np.nan, np.nan], [3.0, 0.5]], times=[0, 1, 1, 2, 3], t0=0
)


@pytest.mark.slow
def test_the_fully_adapted_filter_on_a_singular_vector_model_with_awkward_data():
    options = {"proposal": "optimal", "lookahead": "optimal", "ess_threshold": 1, "predictions": True}
    runs = replicate(lambda key: pf.particle_filter(key, TRACK, {}, TRACK_DATA, 5000, **options), 60)
    exact = pf.exact.kalman_filter(TRACK, {}, TRACK_DATA)
    np.testing.assert_allclose(runs.ess, 5000, rtol=1e-4)
    assert (runs.lookahead_ess[:, 0] < 4500).all()
    assert_unbiased(runs.log_likelihood, exact.log_likelihood)
    for field in ("mean", "variance", "predicted_mean", "predicted_variance", "conditional_log_likelihoods"):
        assert_mean(getattr(runs, field), getattr(exact, field))


@pytest.mark.slow
def test_twisting_learns_the_exact_function_of_a_linear_model():
    result = pf.iterated_auxiliary_filter(KEY, TRACK, {}, TRACK_DATA, 2000, diagnostics=True)
    exact = pf.exact.kalman_filter(TRACK, {}, TRACK_DATA).log_likelihood
    # What noise is left comes from the one particle in a thousand that goes untwisted.
    assert result.log_likelihood_error < (6e-3 / 2000) ** 0.5 * 2
    assert abs(result.log_likelihood - exact) < (6e-3 / 2000) ** 0.5 * 4.5
    assert float(result.conditional_log_likelihoods.sum()) == pytest.approx(
        float(result.log_likelihood), abs=1e-4
    )


@pytest.mark.slow
def test_the_iterated_filter_is_unbiased_and_far_steadier_than_the_bootstrap():
    model, params = pf.models.stochastic_volatility(), {"phi": 0.9, "sigma": 0.5, "beta": 1.0}
    ys = np.array([0.3, -3.5, 2.8, 0.1, -0.2, 0.05])
    twisted = replicate(
        lambda key: pf.iterated_auxiliary_filter(key, model, params, ys, 4).log_likelihood, 2000
    )
    assert_unbiased(twisted, references.volatility_log_likelihood(ys, **params))
    assert (
        twisted.var() < replicate(lambda key: pf.log_likelihood(key, model, params, ys, 4), 2000).var() / 10
    )


@pytest.mark.slow
def test_the_linearised_proposal_finds_a_distant_sharp_mode():
    counts, (case, _) = np.array([400.0, 30.0, 900.0]), FILTERS["linearised"]
    runs = replicate(
        lambda key: pf.particle_filter(key, case.model, {"phi": 0.0}, counts, 200, proposal="linearised"), 50
    )
    assert runs.ess.min() > 150
    assert_unbiased(runs.log_likelihood, references.counts_log_likelihood(counts, 0, 1, 1))


@pytest.mark.slow
def test_a_proposal_guides_the_last_sub_step_and_leaves_other_draws_alone():
    def transition(key, x, params, ctx):
        first, second = jax.random.split(key)
        sign = jnp.where(jax.random.bernoulli(first), 1, -1)
        step = sign * ctx.dt**0.5 * jax.random.normal(second)
        return {"level": x["level"] + step, "change": x["change"] + step, "steps": x["steps"] + 1}

    model = pf.Model(
        lambda key, params, ctx: {"level": 0.0, "change": 0.0, "steps": 0},
        transition,
        lambda y, x, params, ctx: norm.logpdf(y, x["change"], 0.5),
        max_dt=0.5,
        accumulators=["change"],
    )
    data = pf.Series([0.5, -1.0, 0.8], times=[0.5, 2.0, 3.0], t0=0)
    runs = replicate(lambda key: pf.particle_filter(key, model, {}, data, 5, proposal="optimal"), 20_000)
    assert_unbiased(runs.log_likelihood, norm.logpdf(data.values, 0, np.sqrt([0.75, 1.75, 1.25])).sum())
    np.testing.assert_allclose(runs.mean["steps"][0], [1, 4, 6], rtol=1e-5)


@pytest.mark.slow
def test_rao_blackwellised_moments_are_exact_in_the_limit_and_beat_the_bootstrap():
    _, mean, variance = references.switching_filter(YS, 0.7, 0.3, (0.1, 4.0), 0.2)
    integrated, plain = (
        replicate(
            lambda key, flag=flag: pf.particle_filter(
                key, SWITCHING, PARAMS, YS, 5000, rao_blackwellised=flag
            ),
            50,
        )
        for flag in (True, False)
    )
    for runs in (integrated, plain):
        assert_mean(runs.mean["linear"][:, -1], mean)
        assert_mean(runs.variance["linear"][:, -1], variance)
        assert_mean((np.exp(runs.log_weights) * runs.particles["linear"]).sum(axis=1), mean)
    assert integrated.log_likelihood.var() < plain.log_likelihood.var() / 2


@pytest.mark.slow
def test_a_move_keeps_a_static_state_diverse():
    model = pf.Model(
        lambda key, params, ctx: {"mean": jax.random.normal(key), "seen": 0.0},
        lambda key, x, params, ctx: x | {"seen": x["seen"] + 1},
        lambda y, x, params, ctx: norm.logpdf(y, x["mean"]),
    )

    def gibbs(key, x, log_target, params):
        precision = 1 + x["seen"]
        return x | {"mean": params["y"] * x["seen"] / precision + jax.random.normal(key) / precision**0.5}

    result = pf.particle_filter(KEY, model, {"y": 2.0}, np.full(30, 2.0), 1000, move=gibbs, ess_threshold=1)
    assert len(np.unique(result.particles["mean"])) > 990
    assert_within_errors(result.mean["mean"][-1], 60 / 31, (31 * result.ess[-1]) ** -0.5, cap=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"proposal": "optimal", "lookahead": "optimal"}, {"proposal": "linearised", "priority": "sqrt"}],
)
def test_gradients_are_the_score(options):
    ys = ar1_series(8)
    ys[3] = np.nan
    # The absolute value hides that the density is quadratic, so the mode is searched for.
    hidden = AR1.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(jnp.abs(y - x)))
    model = hidden if options["proposal"] == "linearised" else AR1
    scores = replicate(
        lambda key: jax.grad(pf.log_likelihood, 2)(key, model, PHI, ys, 5000, **options)["phi"], 240
    )
    assert_mean(scores, ar1_score(ys, 0.6))


@pytest.mark.slow
def test_a_partly_missing_observation_does_not_reach_a_proposal_that_cannot_read_it():
    def law(y):
        return pf.random.Normal(y.mean(), 1.0)

    model = pf.models.linear_gaussian(
        initial_mean=0.0,
        initial_covariance=1.0,
        transition_matrix=0.5,
        transition_covariance=1.0,
        observation_matrix=[[1.0], [1.0]],
        observation_covariance=1.0,
    )
    options = {
        "proposal": pf.Proposal.independent(
            lambda key, y, params, ctx: law(y).sample(key), lambda x, y, params, ctx: law(y).log_prob(x)
        ),
        "lookahead": lambda y, x, params, ctx: law(y).log_prob(0.5 * x) / 2,
    }
    ys = np.array([[0.5, 1.0], [np.nan, -1.0], [0.0, 0.4]])
    values = replicate(lambda key: pf.log_likelihood(key, model, {}, ys, 5, **options), 20_000)
    assert_unbiased(values, pf.exact.kalman_filter(model, {}, ys).log_likelihood)


@pytest.mark.slow
def test_options_reach_the_surface_and_work_in_float64(x64):
    options = {"proposal": GUIDE, "lookahead": at_the_mean, "move": random_walk, "resampling": "residual"}
    surface = pf.likelihood_surface(
        KEY, LINEAR, {}, YS, 2000, grid={"phi": [0.1, 0.7]}, replicates=30, **options
    )
    exact = [references.scalar_kalman(YS, phi, 1, 1, variance=1) for phi in (0.1, 0.7)]
    assert_within_errors(surface.log_likelihood, exact, surface.standard_error, cap=0.1)


def _changed(**functions):
    return {"model": AR1.replace(**functions)}


STAY = pf.Proposal(lambda key, x, y, params, ctx: x, lambda x_next, x, y, params, ctx: 0.0)
REFUSALS = [
    ({"proposal": "best"}, "must be 'optimal', 'linearised'"),
    ({"resample_every": 2, "ess_threshold": 0.3}, "two schedules"),
    ({"resample_every": 0}, "at least 1"),
    ({"priority": "cube"}, "must be 'sqrt'"),
    ({"look_ahead": None}, "Did you mean 'lookahead'"),
    ({"proposal": STAY}, "needs the model's `log_transition`.*linearised"),
    ({"rao_blackwellised": True}, "conditionally_linear"),
    ({"rao_blackwellised": True, "proposal": "optimal"}, "leave out `proposal`"),
    ({"lookahead": lambda y, x, params, ctx: params["ph"]}, "In `lookahead`.*'ph'"),
    ({"lookahead": lambda y, x, params, ctx: jnp.zeros(2)}, "`lookahead` must return a scalar"),
    ({"lookahead": "optimal"} | _changed(max_dt=0.5), "takes sub-steps"),
    ({"move": lambda key, x, log_target, params: x + log_target(x)}, "needs the model's `log_transition`"),
    (
        {"proposal": "optimal"} | _changed(log_observation=lambda y, x, p, c: norm.logpdf(y, x**2)),
        "not quadratic",
    ),
    (
        {"proposal": "optimal"}
        | _changed(transition=lambda k, x, p, c: jnp.abs(p["phi"] + jax.random.normal(k))),
        "not quadratic",
    ),
    (
        {"proposal": "linearised"} | _changed(transition=lambda k, x, p, c: p["phi"] + jax.random.laplace(k)),
        "makes none",
    ),
    (
        {"proposal": "optimal"}
        | _changed(transition=lambda k, x, p, c: p["phi"] * jax.random.normal(k) + jax.random.normal(k)),
        "two draws from one key",
    ),
    (
        {"proposal": "optimal"}
        | _changed(transition=lambda k, x, p, c: p["phi"] * jax.random.normal(KEY) + jax.random.normal(k)),
        "a key other than its own",
    ),
    ({"lookahead": lambda y, x, params, ctx: jnp.sqrt(x)}, "the look-ahead returned NaN.*step 1"),
    (
        {"priority": lambda log_weight, x: jnp.log(1.0 * (x >= 0))},
        "`priority` returned NaN or an infinite score",
    ),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS)
def test_refusals_name_the_cause(options, message):
    options = dict(options)
    with pytest.raises((ValueError, TypeError), match=message):
        pf.log_likelihood(KEY, options.pop("model", AR1), PHI, [0.1, 0.2], 20, **options)


def test_twisting_refuses_what_is_not_gaussian():
    model = AR1.replace(
        transition=lambda key, x, params, ctx: params["phi"] * x * jnp.exp(jax.random.normal(key))
    )
    with pytest.raises(pf.ModelError, match="needs a Gaussian transition"):
        pf.iterated_auxiliary_filter(KEY, model, PHI, [0.1], 20)
