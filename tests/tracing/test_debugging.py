"""The tools of someone whose model is wrong."""

import warnings

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

YS = np.array([0.5, np.nan, 1.0, 0.2])
MODEL = AR1.replace(log_transition=lambda x_next, x, params, ctx: norm.logpdf(x_next, params["phi"] * x))
CHAIN = {"log_prior": lambda params: 0.0, "num_samples": 4, "num_chains": 2}
CALLS = {
    "surface": lambda model: pf.likelihood_surface(KEY, model, {}, YS, 20, grid={"phi": [0.1, 0.5]}),
    "optimal": lambda model: pf.log_likelihood(
        KEY, model, PHI, YS, 4, proposal="optimal", lookahead="optimal"
    ),
    "linearised": lambda model: pf.log_likelihood(KEY, model, PHI, YS, 4, proposal="linearised"),
    "diagnostics": lambda model: pf.particle_filter(
        KEY, model, PHI, YS, 4, diagnostics=True, quantiles=[0.5]
    ),
    "gradient": lambda model: jax.grad(pf.log_likelihood, 2)(KEY, model, PHI, YS, 4),
    "twisted": lambda model: pf.iterated_auxiliary_filter(
        KEY, model, PHI, YS, 4, max_iterations=1, learning_particles=8
    ),
    "extended": lambda model: pf.exact.extended_kalman_filter(model, PHI, YS),
    "simulate": lambda model: pf.simulate(KEY, model, PHI, 3),
    "smooth": lambda model: pf.smooth(KEY, model, PHI, YS, 4),
    "forecast": lambda model: pf.forecast(
        KEY, model, PHI, pf.particle_filter(KEY, model, PHI, YS, 4), 2, num_paths=4
    ),
    "backtest": lambda model: pf.backtest(KEY, model, PHI, YS, 4, num_paths=4),
    "online": lambda model: pf.OnlineFilter(KEY, model, PHI, 4).update(YS),
    "mle": lambda model: pf.mle(KEY, model, PHI, YS, 4, max_iterations=3),
    "IF2": lambda model: pf.mle(
        KEY, model, PHI, YS, 4, method="iterated_filtering", num_iterations=2, refine=None
    ),
    "ascent": lambda model: pf.mle(KEY, model, PHI, YS, 4, method="gradient", max_iterations=3),
    "profile": lambda model: pf.profile(KEY, model, PHI, YS, 4, name="phi", values=np.linspace(0, 0.9, 6)),
    "pmmh": lambda model: pf.pmmh(KEY, model, PHI, YS, 4, num_warmup=4, **CHAIN),
    "particle_gibbs": lambda model: pf.particle_gibbs(KEY, model, PHI, YS, 4, num_warmup=4, **CHAIN),
    "smc2": lambda model: pf.smc2(KEY, model, PHI, YS, 4, **CHAIN),
    "check": lambda model: pf.check(KEY, model, PHI, YS, 4),
}
NAMES = [name if number < 2 else slow(name) for number, name in enumerate(CALLS)]


def run(name, model):
    # Runs this short do not converge.
    with warnings.catch_warnings(action="ignore"):
        return jax.block_until_ready(CALLS[name](model))


@pytest.mark.parametrize("name", NAMES)
def test_a_model_may_print(name):
    printed = []

    def transition(key, x, params, ctx):
        x = MODEL.transition(key, x, params, ctx)
        jax.debug.callback(printed.append, x)
        return x

    def log_observation(y, x, params, ctx):
        jax.debug.callback(printed.append, x)
        return MODEL.log_observation(y, x, params, ctx)

    run(name, MODEL.replace(transition=transition, log_observation=log_observation))
    jax.effects_barrier()
    assert printed


def test_a_large_batch_of_filters_prints_each_particle_from_a_small_program(capsys):
    @jax.jit
    def transition(key, x, params, ctx):
        jax.debug.print("at {}", x)
        return x + 1

    def run(phi):
        return pf.log_likelihood(KEY, AR1.replace(transition=transition), phi, [0.0], 50)

    batch = jax.vmap(lambda phi: run({"phi": phi}))
    assert str(jax.make_jaxpr(batch)(np.zeros(20))).count("debug_") < 5
    jax.block_until_ready(run(PHI))
    jax.effects_barrier()
    assert capsys.readouterr().out == "at 0.0\n" * 50


@pytest.mark.parametrize("name", NAMES)
def test_debug_nans_passes_over_a_sound_model(name):
    with jax.debug_nans(True):
        assert run(name, MODEL) is not None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["surface", "diagnostics", "mle"])
def test_and_stops_at_a_broken_one(name):
    broken = MODEL.replace(log_observation=lambda y, x, params, ctx: jax.numpy.log(-1 - x**2))
    with jax.debug_nans(True), pytest.raises((FloatingPointError, pf.ModelError), match=r"(?i)nan"):
        run(name, broken)


@pytest.mark.parametrize("how", ["checkpoint", slow("disable_jit")])
def test_normal_draws_are_still_found(how):
    model = AR1.replace(transition=jax.checkpoint(AR1.transition)) if how == "checkpoint" else AR1
    with jax.disable_jit(how == "disable_jit"):
        guided = pf.log_likelihood(KEY, model, PHI, [1.0], 1, proposal="optimal")
        extended = pf.exact.extended_kalman_filter(model, PHI, [1.0]).log_likelihood
    np.testing.assert_allclose([guided, extended], ar1_log_likelihood([1.0], 0.6), rtol=1e-5)


@pytest.mark.slow
def test_a_filter_runs_step_by_step_with_every_operation_checked():
    with jax.disable_jit(), jax.debug_nans(True):
        value = pf.log_likelihood(KEY, AR1, PHI, [0.5, 1.0], 8)
    assert abs(value - pf.log_likelihood(KEY, AR1, PHI, [0.5, 1.0], 8)) < 1e-4
