"""What a user of JAX expects: stock modules, strict settings, and errors that name their cause."""

import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series, observed_directly, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

YS = ar1_series(8)
NET = eqx.nn.MLP("scalar", "scalar", 3, 1, key=KEY)
ONE = np.float32(1)


class Level(eqx.Module):
    layers: eqx.nn.Sequential
    name: str = "level"

    def __call__(self):
        assert self.name == "level"
        return self.layers(jnp.ones(1))[0]


def level():
    layers = [eqx.nn.Linear(1, 1, use_bias=False, key=KEY), eqx.nn.Lambda(jnp.negative)]
    return Level(eqx.nn.Sequential(layers))


LEVEL = observed_directly(lambda y, params: norm.logpdf(y, params()))


def test_a_stock_module_has_its_own_value_and_gradient():
    params = {"net": NET, "dropout": eqx.nn.Dropout(inference=True), "level": level()}

    def log_density(y, params):
        return norm.logpdf(y, params["dropout"](params["net"](ONE)) + params["level"]())

    model = observed_directly(log_density)
    ours = eqx.filter_value_and_grad(lambda params: pf.log_likelihood(KEY, model, params, YS, 2))(params)
    exact = eqx.filter_value_and_grad(lambda params: log_density(YS, params).sum())(params)
    jax.tree.map(lambda first, second: np.testing.assert_allclose(first, second, 1e-4, 1e-5), ours, exact)


@pytest.mark.slow
def test_a_stock_module_is_simulated_filtered_and_forecast():
    def model(net):
        return pf.Model.from_distributions(
            lambda params, ctx: pf.random.Normal(0.0, 1.0),
            lambda x, params, ctx: pf.random.Normal(net(params)(x), 1.0),
            lambda x, params, ctx: pf.random.Normal(x, 1.0),
        )

    def results(model, params):
        filtered = pf.particle_filter(KEY, model, params, YS, 50)
        online = pf.OnlineFilter(KEY, model, params, 50)
        online.update(1.0)
        return (
            pf.simulate(KEY, model, params, 3).observations,
            filtered.mean,
            pf.forecast(KEY, model, params, filtered, 2).observations.paths,
            pf.exact.extended_kalman_filter(model, params, pf.Panel({"a": YS})).log_likelihood,
            online.log_likelihood,
        )

    ours, closed_over = results(model(lambda params: params), NET), results(model(lambda _: NET), {})
    for first, second in zip(ours, closed_over, strict=True):
        np.testing.assert_allclose(first, second, 1e-4, 1e-5)


@pytest.mark.slow
def test_a_stock_module_is_fitted():
    fit = pf.mle(KEY, LEVEL, level(), YS, 2)
    assert isinstance(fit.params, Level)
    assert abs(fit.params() - YS.mean()) < 0.1 / len(YS) ** 0.5
    assert len(fit.to_dataframe()) == 1


@pytest.mark.slow
def test_a_stock_module_has_a_posterior(tmp_path):
    options = {"log_prior": lambda params: 0.0, "num_samples": 1000, "checkpoint": tmp_path / "run.zip"}
    draws = jax.tree.leaves(pf.pmmh(KEY, LEVEL, level(), YS, 2, **options).samples)[0]
    # Even 100 effective draws have this error.
    assert abs(draws.mean() + YS.mean()) < 4.5 / (100 * len(YS)) ** 0.5


LINEAR, VOLATILITY = pf.models.ar1(), pf.models.stochastic_volatility()
SV = {"phi": 0.9, "sigma": 0.3, "beta": 1.0}
SIR = pf.models.sir(1000, 0.25)
RATES = {"beta": 2.0, "gamma": 1.0, "rho": 0.5, "k": 20.0, "susceptible": 0.9, "infected": 10.0}
PROBLEM = KEY, LINEAR, PHI, YS, 64


def flat(params):
    return 0.0


def tempered(**changes):
    functions = {"sample_prior": jax.random.normal, "log_prior": norm.logpdf, "log_likelihood": norm.logpdf}
    return pf.samplers.tempering(KEY, **functions | changes, num_particles=64)


def abc(**changes):
    def simulator(key, x):
        return x + jax.random.normal(key, (2,))

    functions = {"simulator": simulator} | changes
    return pf.samplers.abc(
        KEY, jax.random.normal, norm.logpdf, data=jnp.ones(2), num_particles=64, max_steps=2, **functions
    )


def online():
    live = pf.OnlineFilter(KEY, LINEAR, PHI, 64)
    live.update(1.0)
    return live.update(np.nan)


def epidemic(kind):
    flows = [
        pf.Flow("S", "I", 0.5, stages=2),
        pf.Flow("I", None, 0.2, count="gone", noise=0.1),
        pf.Flow(None, "S", 1.0),
    ]
    model = pf.compartment_model(
        {"S": 100, "I": 1},
        flows,
        observation=lambda x, params, ctx: pf.random.Poisson(x["gone"].astype(float) + 1),
        max_dt=0.25,
        kind=kind,
    )
    return pf.log_likelihood(KEY, model, {}, [1, 2], 64)


CALLS = {
    "filter": lambda: pf.particle_filter(*PROBLEM, quantiles=[0.5], predictions=True, diagnostics=True),
    "gradient": lambda: jax.grad(pf.log_likelihood, 2)(*PROBLEM),
    "schemes": lambda: [
        pf.log_likelihood(*PROBLEM, resampling=name) for name in ("multinomial", "stratified", "residual")
    ],
    "quasi-random": lambda: pf.log_likelihood(*PROBLEM, quasi_random=True),
    "guided": lambda: pf.log_likelihood(KEY, VOLATILITY, SV, YS, 64, proposal="linearised"),
    "panel": lambda: pf.particle_filter(KEY, LINEAR, PHI, pf.Panel({"a": YS, "b": YS[:3]}), 64),
    "counts": lambda: pf.particle_filter(KEY, SIR, RATES, pf.simulate(KEY, SIR, RATES, 3).observations, 64),
    "compartments": lambda: [
        epidemic(kind) for kind in ("binomial", "diffusion", "skeleton", "gillespie", "ode")
    ],
    "ensemble": lambda: pf.ensemble_kalman_filter(KEY, SIR, RATES, [10, 20], 20, inflation=1.05),
    "gaussian": lambda: [
        pf.exact.kalman_smoother(LINEAR, PHI, YS),
        pf.exact.unscented_kalman_filter(AR1, PHI, YS),
        pf.exact.laplace_filter(AR1, PHI, YS),
    ],
    "smooth": lambda: pf.smooth(*PROBLEM),
    "forecast": lambda: pf.forecast(KEY, LINEAR, PHI, pf.particle_filter(*PROBLEM), 2),
    "backtest": lambda: pf.backtest(*PROBLEM, horizon=2),
    "online": online,
    "check": lambda: pf.check(KEY, LINEAR, PHI, YS),
    "surface": lambda: pf.likelihood_surface(*PROBLEM, grid={"phi": [0.1, 0.5]}),
    "mle": lambda: pf.mle(*PROBLEM, max_iterations=2),
    "if2": lambda: pf.mle(*PROBLEM, method="iterated_filtering", num_iterations=2, refine=None),
    "pmmh": lambda: pf.pmmh(*PROBLEM, log_prior=flat, num_samples=10, num_warmup=10, num_chains=1),
    "particle Gibbs": lambda: pf.particle_gibbs(
        *PROBLEM, log_prior=flat, num_samples=10, num_warmup=10, num_chains=1
    ),
    "smc2": lambda: pf.smc2(*PROBLEM, log_prior=flat, num_samples=32, num_chains=1),
    "tempered": tempered,
    "moves": lambda: [tempered(move=move) for move in ("mala", "hmc")],
    "ibis": lambda: pf.samplers.ibis(
        KEY, jax.random.normal, norm.logpdf, lambda x, y: norm.logpdf(y, x), YS, 64
    ),
    "twisted": lambda: pf.iterated_auxiliary_filter(*PROBLEM, max_iterations=1),
    "ascent": lambda: pf.mle(*PROBLEM, method="gradient", max_iterations=2),
    "fixed lag": lambda: pf.smooth(*PROBLEM, method="fixed_lag", lag=2),
    "abc": abc,
}


@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning", "ignore::jaxpf.DepletionWarning")
@pytest.mark.parametrize("name", [slow(name) for name in CALLS])
def test_an_algorithm_runs_with_strict_dtypes_and_leaks_no_tracer(name):
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        CALLS[name]()


def untraceable(*arguments):
    return [math.exp(leaf.sum()) for leaf in jax.tree.leaves(arguments) if leaf.dtype == np.float32]


def with_rate(rate):
    model = pf.compartment_model(
        {"S": 10},
        [pf.Flow("S", None, rate)],
        observation=lambda x, params, ctx: pf.random.Poisson(1.0),
        max_dt=1,
    )
    return pf.simulate(KEY, model, PHI, 2)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("`log_prior`", lambda f: pf.pmmh(*PROBLEM, log_prior=f)),
        ("`log_prior`", lambda f: tempered(log_prior=f)),
        ("`log_likelihood`", lambda f: tempered(log_likelihood=f)),
        ("`simulator`", lambda f: abc(simulator=f)),
        ("`summary`", lambda f: abc(summary=f)),
        ("`distance`", lambda f: abc(distance=f)),
        ("`statistic`", lambda f: pf.particle_filter(*PROBLEM, statistic=f)),
        ("`priority`", lambda f: pf.particle_filter(*PROBLEM, priority=f)),
        ("`proposal.sample`", lambda f: pf.particle_filter(*PROBLEM, proposal=pf.Proposal(f, f))),
        ("`repair`", lambda f: pf.ensemble_kalman_filter(*PROBLEM, repair=f)),
        ("`residual`", lambda f: pf.exact.extended_kalman_filter(LINEAR, PHI, YS, residual=f)),
        (
            "`sample_observation`",
            lambda f: pf.exact.extended_kalman_filter(AR1.replace(sample_observation=f), PHI, YS),
        ),
        slow("`log_transition`", lambda f: pf.smooth(KEY, LINEAR.replace(log_transition=f), PHI, YS, 64)),
        ("The rate of the flow from 'S'", with_rate),
    ],
)
def test_a_function_that_cannot_be_traced_is_named(name, call):
    with pytest.raises(pf.ModelError, match=name):
        call(untraceable)


def test_the_package_runs_as_the_command():
    printed = subprocess.run(
        [sys.executable, "-m", "jaxpf", "--help"], capture_output=True, text=True, check=True
    )
    assert printed.stdout.startswith("Usage: jaxpf ")
