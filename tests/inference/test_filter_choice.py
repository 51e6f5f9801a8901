"""The chooser of a filter and a count, and what results say of its choice."""

import chex
import jax
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.engine import hardware
from jaxpf.filters.guide_learning import judged_variances
from jaxpf.filters.problem import make_problem
from jaxpf.inference.filter_choice import Demand, choose_filter
from jaxpf.tracing.keys import root_seed
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, ar1_series, replicate
from validation.sharp import gene_expression

LONG_JOB = 1e7


def chosen(model, params, data, demand, **options):
    problem = make_problem(model, data, 512, pf.Filter(**{"quasi_random": "auto"} | options))
    return choose_filter(root_seed(KEY), problem, [problem.complete(params)], demand)


@pytest.fixture
def quick_compiler(monkeypatch):
    """A device on which trials pay for short jobs too."""
    monkeypatch.setattr(hardware, "CPU", hardware.CPU._replace(compilation=1e5))


def test_a_filter_whose_runs_agree_but_are_low_is_not_taken_for_precise():
    rng = np.random.default_rng(0)
    good, lost, failing = rng.normal(0, 0.5, 50), rng.normal(-10, 0.1, 50), np.append(-np.inf, np.zeros(49))
    np.testing.assert_allclose(judged_variances(good, lost, failing), [0.25, 20, np.inf], rtol=0.3)


def test_a_short_job_gets_no_trial_and_a_count_that_gives_its_variance():
    ys = ar1_series(50)
    problem = chosen(AR1, PHI, ys, Demand(10, 0.02))
    assert problem.filter_as_run == pf.Filter(quasi_random=False)
    count = problem.settings.num_particles
    assert 0.5 < replicate(lambda key: pf.log_likelihood(key, AR1, PHI, ys, count), 100).var() / 0.02 < 2


@pytest.mark.slow
def test_a_long_job_gets_the_twisted_filter_where_that_is_exact():
    ys = ar1_series(50)
    filter = chosen(AR1, PHI, ys, Demand(LONG_JOB, 0, keeps_count=True)).filter_as_run
    assert isinstance(filter.proposal, pf.Twisting)
    value = pf.log_likelihood(KEY, AR1, PHI, ys, 512, filter=filter)
    assert value == pytest.approx(ar1_log_likelihood(ys, 0.6), abs=0.02)
    kept = chosen(AR1, PHI, ys, Demand(LONG_JOB, 0, keeps_count=True), quasi_random=False)
    assert kept.filter_as_run == pf.Filter(quasi_random=False)


@pytest.mark.slow
def test_a_chain_of_small_filters_on_a_long_series_is_not_given_quasi_random_draws_at_a_loss():
    model, params = pf.models.stochastic_volatility(), {"phi": 0.975, "sigma": 0.165, "beta": 0.65}
    ys = pf.simulate(KEY, model, params, 900).observations
    assert not chosen(model, params, ys, Demand(6_000, 0.7, together=4)).settings.quasi_random


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_a_chain_keeps_the_precision_for_which_its_count_was_tuned():
    model, params = pf.models.stochastic_volatility(), {"phi": 0.975, "sigma": 0.165, "beta": 0.65}
    ys = pf.simulate(KEY, model, params, 900).observations
    count = pf.tune_num_particles(KEY, model, params, ys, quasi_random="auto")
    chain = pf.pmmh(KEY, model, params, ys, count, log_prior=lambda params: 0.0, num_warmup=5, num_samples=5)
    values = replicate(lambda key: pf.log_likelihood(key, model, params, ys, count, filter=chain.filter), 400)
    assert values.var() < 1.5


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_surface_learns_a_guide_which_other_data_do_without():
    model, params, ys = gene_expression()
    grid = {"translation": np.linspace(9, 12, 16)}
    surface, again = (
        pf.likelihood_surface(KEY, model, params, ys[:10], grid=grid, replicates=8) for _ in "12"
    )
    assert isinstance(surface.filter.lookahead, pf.Guide)
    np.testing.assert_array_equal(surface.log_likelihood, again.log_likelihood)
    assert np.median(surface.standard_error) < 0.4

    def spread(data):
        run = jax.jit(
            lambda key: pf.log_likelihood(key, model, surface.best, data, 500, filter=surface.filter)
        )
        return np.std([run(key) for key in jax.random.split(KEY, 30)])

    assert spread(ys[:10]) < 1
    with pytest.warns(RuntimeWarning, match="is left out here"):
        assert np.isfinite(spread(ys[:12]))
    with pytest.warns(RuntimeWarning, match="is left out here"):
        assert np.isfinite(pf.OnlineFilter(KEY, model, params, 100, filter=surface.filter).update(ys[0]).ess)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_a_chain_resumes_with_the_guide_that_was_chosen(tmp_path):
    model, params, ys = gene_expression()

    def chain(draws, **options):
        options |= {"log_prior": lambda params: 0.0, "free": ["translation"], "num_warmup": 5}
        return pf.pmmh(KEY, model, params, ys[:10], 200, num_samples=draws, **options)

    chain(3, checkpoint=tmp_path / "run")
    assert b"learnt['lookahead']" in (tmp_path / "run").read_bytes()
    chex.assert_trees_all_equal(chain(6, checkpoint=tmp_path / "run").samples, chain(6).samples)
