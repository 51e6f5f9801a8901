import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from jaxpf.inference.bayes.population import driver, stages
from jaxpf.random import Beta, LogNormal, Normal, Uniform
from tests.checkpoints.calls import ctrl_c_after
from tests.support import KEY, ar1_series, assert_within_errors, observed_directly, slow
from validation.data import MissingDataError
from validation.posteriors import analyses, quadrature


def assert_exact(result, solved):
    """The mean, the mass in each tail and the evidence, within the errors that the result reports."""
    assert result.converged
    for name, exact in solved.marginals.items():
        draws = np.asarray(result.samples[name], float)
        assert_within_errors((draws.mean() - exact.mean) / exact.sd, 0, result.ess[name] ** -0.5, cap=0.15)
        tails = [np.mean(exact.cdf(draws) < 0.05), np.mean(exact.cdf(draws) > 0.95)]
        assert_within_errors(tails, 0.05, (0.05 * 0.95 / result.ess_tail[name]) ** 0.5, cap=0.045)
    assert_within_errors(result.log_evidence, solved.log_evidence, result.log_evidence_error, cap=0.15)


@pytest.fixture
def failing_weights(monkeypatch):
    monkeypatch.setattr(stages, "MAX_PARETO_K", -np.inf)
    monkeypatch.setattr(stages, "_JUDGED_FROM", 1024)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (quadrature.two_modes, {}),
        (quadrature.autoregression, {"num_particles": 64}),
        slow(quadrature.counts, {}),
        slow(quadrature.pooled_drifts, {}),
    ],
)
def test_weighted_draws_match_quadrature(case, options):
    result = case().inference.posterior(0, min_ess=4000, **options)
    assert_exact(result, case())
    assert (result.sampler, result.pareto_k < 0.7) == ("importance sampling", True)
    assert f"{result.num_particles} particles and Filter(" in result.summary()


def test_a_deep_funnel_is_sampled_with_the_exact_likelihood():
    solved = quadrature.pooled_drifts(spread=0, is_exact=True)
    result = solved.inference.posterior(0)
    assert_exact(result, solved)
    assert result.num_particles is None
    assert result.samples["r"]["unit3"].shape == (4, 1000)


@pytest.mark.usefixtures("failing_weights")
@pytest.mark.parametrize("case", [quadrature.two_modes, slow(quadrature.pooled_drifts)])
def test_chains_take_over_from_weights_that_fail(case):
    result = case().inference.posterior(0, min_ess=2000)
    assert_exact(result, case())
    assert result.sampler == "MCMC"
    assert "Importance sampling could not serve" in result.summary()


@pytest.mark.cpu_program
@pytest.mark.parametrize("stage", [slow("tempering"), "importance", slow("chains")])
def test_an_interrupted_run_resumes_as_if_it_had_not_stopped(stage, tmp_path, request):
    if stage == "chains":
        request.getfixturevalue("failing_weights")
    inference, path = quadrature.two_modes().inference, tmp_path / "run"
    with (
        ctrl_c_after({"tempering": 2, "importance": 5, "chains": 11}[stage]),
        pytest.warns(pf.InterruptedWarning),
    ):
        part = inference.posterior(0, checkpoint=path)
    assert (part.interrupted, part.converged) == (True, False)
    assert (part.samples["a"].size > 0) == np.isfinite(part.log_evidence) == (stage != "tempering")
    assert (part.sampler == "MCMC") == (stage == "chains")
    assert "Not converged" in part.summary()
    chex.assert_trees_all_equal(inference.posterior(0, checkpoint=path), inference.posterior(0))
    assert inference.posterior(0, checkpoint=path, min_ess=2500).ess["a"] >= 2500


@pytest.mark.slow
def test_a_noisy_filter_is_replaced_and_a_resumed_run_takes_the_same_one(tmp_path):
    ys, params = ar1_series(40), {"sigma_y": 0.05}
    exact = pf.posterior(KEY, pf.models.ar1(), params, ys, prior=(prior := {"phi": Uniform(-1, 1)}))
    options = {"prior": prior, "resampling": "stratified", "checkpoint": tmp_path / "run"}
    first = pf.posterior(KEY, pf.models.ar1(), params, ys, min_ess=300, **options)
    assert first.num_particles > 64 or first.filter.proposal or first.filter.lookahead
    longer = pf.posterior(KEY, pf.models.ar1(), params, ys, **options)
    whole = pf.posterior(KEY, pf.models.ar1(), params, ys, **options | {"checkpoint": None})
    np.testing.assert_array_equal(longer.samples["phi"], whole.samples["phi"])
    error = np.hypot(whole.log_evidence_error, exact.log_evidence_error)
    assert_within_errors(whole.log_evidence, exact.log_evidence, error, cap=0.2)
    for change in ({"prior": {"phi": Normal(0, 1)}}, {"num_particles": 64}):
        with pytest.raises(pf.CheckpointError, match=r"another (model or prior|`num_particles`)"):
            pf.posterior(KEY, pf.models.ar1(), params, ys, **options | change)


def noisy_above(threshold):
    """The likelihood is 1 everywhere. Above the threshold, one particle's log estimate has variance 16."""
    return pf.Model(
        lambda key, p, ctx: jnp.zeros(()),
        lambda key, x, p, ctx: jax.random.normal(key),
        lambda y, x, p, ctx: jnp.where(p["a"] > threshold, 4 * x - 8, 0.0),
    )


def test_a_part_that_noise_hides_from_the_weights_is_reported():
    options = {"prior": {"a": Normal(0, 1)}, "quasi_random": False, "min_ess": 400}
    with pytest.warns(pf.ConvergenceWarning, match="part of the posterior.*num_particles"):
        result = pf.posterior(KEY, noisy_above(1.0), {}, [0.0], 1, **options)
    assert not result.converged
    assert pf.posterior(KEY, noisy_above(np.inf), {}, [0.0], 1, **options).converged


@pytest.mark.slow
def test_a_guide_is_learnt_again_across_the_posterior(monkeypatch):
    made = []
    monkeypatch.setattr(
        driver, "Stages", lambda *arguments: made.append(stages.Stages(*arguments)) or made[0]
    )
    try:
        analyses.boarding_school().posterior(0, min_ess=400)
    except MissingDataError as reason:
        pytest.skip(str(reason))
    evaluator, ends = made[0].evaluator, np.log([[2.6, 1.15, 9], [4.4, 2.5, 9]])
    assert evaluator.local

    def variances(evaluator):
        values = evaluator(np.random.default_rng(0), np.repeat(ends, 200, axis=0), np.zeros(400))
        return values.log_likelihood.reshape(2, -1).var(axis=1)

    assert variances(evaluator).max() < min(2, variances(dataclasses.replace(evaluator, local=())).max())


def test_a_run_that_gives_up_says_so():
    with pytest.warns(pf.ConvergenceWarning, match="gave up.*at the power.*max_evaluations.*no draws"):
        result = quadrature.two_modes().inference.posterior(0, max_evaluations=600)
    assert not result.converged


@pytest.mark.slow
def test_far_too_few_particles_do_not_pass_for_converged():
    with pytest.warns(pf.ConvergenceWarning, match="num_particles"):
        result = quadrature.autoregression().inference.posterior(0, num_particles=2, max_evaluations=60_000)
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_a_deterministic_model_gets_one_particle_in_any_units(unit):
    model = observed_directly(lambda y, p: Normal(p["mean"], 1e-3 * unit).log_prob(y))
    result = pf.posterior(KEY, model, {}, [0.5 * unit], prior={"mean": Normal(0, unit)})
    assert result.num_particles == 1
    draws = (np.asarray(result.samples["mean"], float) / unit - 0.5) / 1e-3
    assert_within_errors([draws.mean(), draws.std()], [0, 1], result.ess["mean"] ** -0.5, cap=0.15)
    assert_within_errors(
        result.log_evidence, stats.norm.logpdf(0.5 * unit, 0, unit), result.log_evidence_error, cap=0.1
    )


@pytest.mark.slow
def test_double_precision_a_mesh_and_a_finite_state(x64):
    model = pf.models.finite_state(
        initial_probabilities=[0.5, 0.5],
        transition_matrix=[[0.5, 0.5], [0.5, 0.5]],
        log_observation=lambda y, x, p, ctx: Normal(p["mean"], 1).log_prob(y),
    )
    result = pf.posterior(KEY, model, {}, [2.0], prior={"mean": Normal(0, 1)}, mesh=pf.device_mesh())
    assert (result.num_particles, result.samples["mean"].dtype) == (None, jnp.float64)
    assert_within_errors(
        result.log_evidence, stats.norm.logpdf(2, 0, 2**0.5), result.log_evidence_error, cap=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("value", "message"), [(np.nan, "returned NaN"), (-np.inf, "positive at only 0 of")])
def test_a_hopeless_run_ends_with_its_cause(value, message):
    model = observed_directly(lambda y, p: value + 0 * p["rate"])
    with pytest.raises(ValueError, match=message):
        pf.posterior(KEY, model, {}, [0.0], prior={"rate": LogNormal(0, 1)})


@pytest.mark.slow
def test_nan_from_part_of_the_prior_is_counted_and_rejected():
    model = observed_directly(lambda y, p: 0 * jnp.sqrt(p["x"]))
    with pytest.warns(pf.ConvergenceWarning, match="gave NaN"):
        result = pf.posterior(KEY, model, {}, [0.0], prior={"x": Normal(0, 1)})
    assert result.samples["x"].min() > 0
    assert_within_errors(result.log_evidence, np.log(0.5), result.log_evidence_error, cap=0.1)


@pytest.mark.slow
def test_mass_that_rounds_onto_a_bound_is_not_lost_quietly():
    with pytest.warns(pf.ConvergenceWarning, match="so near a bound"):
        result = pf.posterior(
            KEY, observed_directly(lambda y, p: 0 * p["x"]), {}, [0.0], prior={"x": Beta(1, 0.1)}
        )
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["importance sampling", "MCMC"])
def test_an_accelerators_population_gives_the_same_posterior(sampler, monkeypatch, request):
    if sampler == "MCMC":
        request.getfixturevalue("failing_weights")
    monkeypatch.setenv("JAXPF_PROGRAM", "accelerator")
    jax.clear_caches()
    result = quadrature.counts().inference.posterior(0)
    assert (result.sampler, result.num_evaluations > 4 * 4096) == (sampler, True)
    assert_exact(result, quadrature.counts())
    jax.clear_caches()
