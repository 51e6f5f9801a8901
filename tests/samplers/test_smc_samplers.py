import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from jax.scipy.stats import norm
from scipy import special, stats

import jaxpf as pf
from tests.support import KEY, assert_mean, assert_unbiased, keys, slow

Outcome = pf.samplers.Outcome
DESIGN = np.array([[1.0, 0.8], [1.0, 1.1], [1.0, -0.5], [1.0, 2.0], [1.0, 0.1]])
YS = np.array([1.2, 1.9, -0.4, 2.8, 0.9])
# A regression with a normal prior of variance 4, and noise of variance 0.09.
GAUSSIAN = (
    lambda key: {"slopes": 2 * jax.random.normal(key, (2,))},
    lambda x: norm.logpdf(x["slopes"], 0, 2).sum(),
    lambda x: norm.logpdf(YS, DESIGN @ x["slopes"], 0.3).sum(),
)
# 3 successes in 40, with a Beta(2, 3) prior.
BETA = (
    lambda key: jax.random.beta(key, 2, 3),
    lambda p: densities.beta.logpdf(p, 2, 3),
    lambda p: 3 * jnp.log(p) + 37 * jnp.log1p(-p),
)
BETA_EVIDENCE = special.betaln(5, 40) - special.betaln(2, 3)
UNIFORM = (
    lambda key: jax.random.uniform(key, minval=-10, maxval=10),
    lambda x: densities.uniform.logpdf(x, -10, 20),
)


def regression(rows):
    design, ys = DESIGN[rows], YS[rows]
    covariance = np.linalg.inv(design.T @ design / 0.09 + np.eye(2) / 4)
    evidence = stats.multivariate_normal.logpdf(ys, cov=4 * design @ design.T + 0.09 * np.eye(len(ys)))
    return evidence, covariance @ design.T @ ys / 0.09, np.diag(covariance)


def runs(sampler, *arguments, count=20, **options):
    return jax.lax.map(lambda key: sampler(key, *arguments, **options), keys(count))


def assert_evidence(log_evidence, exact):
    assert np.std(log_evidence) < 0.2
    assert_mean(np.exp(log_evidence - exact), 1)


def blackjax_move(key, x, log_target, variance):
    import blackjax

    kernel = blackjax.mala(log_target, 0.3 * variance["slopes"].min())
    return kernel.step(key, kernel.init(x))[0].position


@pytest.mark.parametrize(
    "options",
    [{}, slow({"move": "mala"}), slow({"move": "hmc", "waste_free": True}), slow({"move": blackjax_move})],
)
def test_conjugate_gaussian(options):
    result, (evidence, mean, variance) = (
        runs(pf.samplers.tempering, *GAUSSIAN, 2000, **options),
        regression(slice(5)),
    )
    assert result.finished.all()
    assert_evidence(result.log_evidence, evidence)
    assert_mean(result.mean["slopes"], mean)
    assert_mean(result.variance["slopes"], variance)
    np.testing.assert_allclose(result.history.ess[:, 0], 1000, 0.01)


@pytest.mark.slow
def test_waste_free_knows_its_own_error():
    result = runs(pf.samplers.tempering, *GAUSSIAN, 4000, count=100, waste_free=True, num_chains=20)
    assert_evidence(result.log_evidence, regression(slice(5))[0])
    assert abs(np.log(result.log_evidence_error.mean() / result.log_evidence.std())) < 4.5 / np.sqrt(200)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pf.samplers.tempering, pf.samplers.population_monte_carlo])
def test_beta_binomial_with_a_constraint(sampler):
    result = runs(sampler, *BETA, 2000, constraints=pf.unit_interval)
    assert_evidence(result.log_evidence, BETA_EVIDENCE)
    assert_mean(result.mean, 5 / 45)
    assert_mean(result.variance, stats.beta.var(5, 40), rounding=0)


@pytest.mark.slow
def test_both_modes_of_a_mixture_keep_their_weights():
    def log_likelihood(x):
        return jnp.logaddexp(np.log(0.2) + norm.logpdf(x, -6, 0.05), np.log(0.8) + norm.logpdf(x, 5, 0.2))

    result = runs(pf.samplers.tempering, *UNIFORM, log_likelihood, 2000, count=40, num_moves=10)
    assert_evidence(result.log_evidence, -np.log(20))
    assert_mean((np.exp(result.log_weights) * (result.particles < 0)).sum(axis=1), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"num_moves": 2}, {"waste_free": True, "num_chains": 4, "move": "mala"}])
def test_a_fixed_schedule_and_kernel_are_unbiased(options):
    def run(key):
        fixed = {"temperatures": [0, 0.1, 0.4, 1], "step_size": 0.7, "constraints": pf.unit_interval}
        return pf.samplers.tempering(key, *BETA, 8, **fixed, **options).log_evidence

    assert_unbiased(jax.jit(jax.vmap(run))(keys(20_000)), BETA_EVIDENCE)


@pytest.mark.slow
def test_a_likelihood_of_zero_on_most_of_the_prior():
    result = runs(pf.samplers.tempering, *UNIFORM, lambda x: jnp.where(x > 8, -5 * (x - 8), -jnp.inf), 4000)
    assert_evidence(result.log_evidence, np.log(-np.expm1(-10) / 100))
    assert_mean(result.mean, 8 + stats.truncexpon.mean(10) / 5)


@pytest.mark.slow
def test_annealing_finds_the_highest_of_many_modes():
    def ripples(x):
        return jnp.cos(6 * (x - 3)) - 0.02 * (x - 3) ** 2

    result = pf.samplers.tempering(KEY, *UNIFORM, ripples, 2000, final_temperature=2000)
    # At that temperature the mode's standard deviation is 1 / sqrt(36 * 2000).
    assert abs(result.best - 3) < 0.004
    assert abs(result.mean - 3) < 0.004
    at_one = result.history.temperature.tolist().index(1)
    assert result.log_evidence == result.history.log_evidence[at_one]
    chex.assert_shape(result.to_arviz().posterior["params"], (1, 2000))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"move": "mala", "waste_free": True}])
def test_ibis_after_each_observation(options):
    def log_likelihood(x, row):
        return norm.logpdf(row[2], row[:2] @ x["slopes"], 0.3)

    # Missing rows push the last observations past the first chunk.
    table = np.insert(np.c_[DESIGN, YS], [2] * 15, np.nan, axis=0)
    result = runs(pf.samplers.ibis, *GAUSSIAN[:2], log_likelihood, table, 4000, **options)
    for position, seen in ((0, 1), (10, 2), (19, 5)):
        evidence, mean, _ = regression(slice(seen))
        assert_evidence(result.history.log_evidence[:, position], evidence)
        assert_mean(result.history.mean["slopes"][:, position], mean)
    assert (result.log_evidence == result.history.log_evidence[:, -1]).all()


def test_the_general_sampler_is_unbiased():
    def run(key):
        return pf.samplers.smc(
            key,
            jax.random.normal,
            norm.logpdf,
            lambda x, step: -((x - 0.3 * step) ** 2) * (0.5 + 0.1 * step),
            10,
            num_steps=4,
            sample_forward=lambda key, x, step: 0.5 * x + 0.4 + 0.8 * jax.random.normal(key),
            log_forward=lambda x_next, x, step: norm.logpdf(x_next, 0.5 * x + 0.4, 0.8),
            log_backward=lambda x, x_next, step: norm.logpdf(x, 0.5 * x_next, 0.7),
            ess_threshold=0.8,
        ).log_evidence

    assert_unbiased(jax.jit(jax.vmap(run))(keys(10_000)), np.log(np.pi / 0.8) / 2)


@pytest.mark.slow
def test_an_unfinished_run_says_so():
    with pytest.warns(pf.ConvergenceWarning, match="max_steps"):
        short = pf.samplers.tempering(KEY, *GAUSSIAN, 100, max_steps=2)
    assert (short.status, short.finished) == (Outcome.STEP_LIMIT, False)
    assert np.isnan(short.log_evidence)
    with pytest.warns(pf.ConvergenceWarning, match="stalled"):
        assert not pf.samplers.tempering(KEY, *GAUSSIAN, 100, move=lambda key, x, *_: x).finished
    with pytest.warns(pf.ConvergenceWarning, match="took all the weight"):
        pf.samplers.tempering(KEY, *UNIFORM, lambda x: -1e5 * x**2, 100, temperatures=[1])
    with pytest.warns(pf.ZeroLikelihoodWarning):
        assert pf.samplers.tempering(KEY, *UNIFORM, lambda x: -jnp.inf, 100).log_evidence == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("functions", "options", "cause"),
    [
        ((*UNIFORM, jnp.log), {}, r"NaN(.|\n)*parameters: -"),
        ((*UNIFORM, jnp.sin), {"constraints": pf.positive}, "ruled out a prior draw"),
        ((*UNIFORM, lambda x: jnp.ones(2)), {}, "must return a scalar"),
        (GAUSSIAN, {"constraints": {"slope": pf.positive}}, "Did you mean 'slopes'"),
        (GAUSSIAN, {"temperatures": [0.5, 0.9]}, "pass through 1"),
        (GAUSSIAN, {"waste_free": True, "num_chains": 7}, "multiple"),
        (
            (lambda key: jax.random.randint(key, (), 0, 5), lambda x: 0.0, lambda x: -x),
            {},
            "`move` of your own",
        ),
    ],
)
def test_bad_input(functions, options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.samplers.tempering(KEY, *functions, 100, **options)
