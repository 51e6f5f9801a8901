"""The program that an accelerator gets: what is in it, and its answers when a CPU runs it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_score,
    ar1_series,
    assert_mean,
    assert_unbiased,
    replicate,
    slow,
)

GAPPY = np.array([0.5, np.nan, -1.0, 1.5])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
LINEAR = pf.Model(
    lambda key, params, ctx: TURN @ jax.random.normal(key, (12,)),
    lambda key, x, params, ctx: params["phi"] * TURN @ x + jax.random.normal(key, (12,)),
    lambda y, x, params, ctx: norm.logpdf(y, (TURN @ x)[0]),
    lambda key, x, params, ctx: (TURN @ x)[0] + jax.random.normal(key),
    lambda x_next, x, params, ctx: norm.logpdf(x_next, params["phi"] * TURN @ x).sum(),
    constraints={"phi": pf.interval(-1, 1)},
)
# Each with its loops: the steps, and for London the days of a week.
PROBLEMS = {
    "ar1": (lambda: (AR1, PHI, GAPPY), 1),
    "linear": (lambda: (LINEAR, PHI, GAPPY), 1),
    "london": (
        lambda: (pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS, pf.datasets.london_measles()),
        2,
    ),
}


def exported(platform, model, params, data, **options):
    program = jax.jit(lambda key, params: pf.log_likelihood(key, model, params, data, 5000, **options))
    return jax.export.export(program, platforms=[platform])(KEY, dict(params)).mlir_module()


def imprecise_products(text):
    return [line for line in re.findall(r"stablehlo\.dot_general.*", text) if "HIGHEST" not in line]


def conditionals(text):
    """Those that depend on data. A choice of platform is one on a constant, and one on that one's result."""
    assert "stablehlo.if" not in text
    indices = re.findall(r'"stablehlo\.case"\(%(\w+)', text)
    return len(indices) - 2 * sum(index.startswith("c") for index in indices)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_conditionals_loops_and_products_of_an_export(name, platform):
    make, loops = PROBLEMS[name]
    text = exported(platform, *make())
    assert conditionals(text) == 1
    assert conditionals(exported(platform, *make(), ess_threshold=1.0)) == 0
    # Newer JAX gives a GPU its own scan for `cumsum`, and writes a loop beside it for other compilers.
    assert text.count("stablehlo.while") - text.count("func.func private @chlo.scan") == loops
    assert ("dot_general" in text) == (name == "linear")
    assert not imprecise_products(text)
    assert "f64" not in text


def test_those_counts_see_what_a_cpu_gets():
    text = exported("cpu", *PROBLEMS["london"][0]())
    assert conditionals(text) > 2
    assert text.count("stablehlo.while") > 2


def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("bfloat16"):
        assert imprecise_products(exported("tpu", LINEAR, PHI, GAPPY))
    own = LINEAR.replace(transition=lambda key, x, params, ctx: jnp.matmul(TURN, x, precision="default"))
    assert len(imprecise_products(exported("tpu", own, PHI, GAPPY))) == 1


def _chains(method):
    options = {
        "log_prior": lambda params: -(TURN @ TURN[0] * params["phi"]) @ (params["phi"] * TURN) @ TURN[0]
    }
    return lambda: method(KEY, LINEAR, PHI, GAPPY, 16, num_warmup=2, num_samples=4, **options)


CHAIN = pf.models.finite_state(
    initial_probabilities=[0.5, 0.5],
    transition_matrix=lambda params, ctx: jnp.linalg.matrix_power(jnp.full((2, 2), params["phi"] - 0.1), 2),
    log_observation=lambda y, x, params, ctx: norm.logpdf(y, (TURN @ (x * TURN[0]))[0]),
)
ALGORITHMS = {
    "extended Kalman": lambda: pf.exact.extended_kalman_filter(LINEAR, PHI, GAPPY),
    "forward": lambda: pf.exact.forward(CHAIN, PHI, GAPPY),
    "simulate": lambda: pf.simulate(KEY, LINEAR, PHI, 3),
    "guided": lambda: pf.particle_filter(KEY, LINEAR, PHI, GAPPY, 16, proposal="optimal", diagnostics=True),
    "twisted": lambda: pf.iterated_auxiliary_filter(KEY, LINEAR, PHI, GAPPY, 400),
    "smooth": lambda: pf.smooth(KEY, LINEAR, PHI, GAPPY, 16, method="backward"),
    "forecast": lambda: pf.forecast(KEY, LINEAR, PHI, pf.particle_filter(KEY, LINEAR, PHI, GAPPY, 16), 2),
    "backtest": lambda: pf.backtest(KEY, LINEAR, PHI, ar1_series(6), 16),
    "online": lambda: pf.OnlineFilter(KEY, LINEAR, PHI, 16).update(0.5),
    "iterated filtering": lambda: pf.mle(KEY, LINEAR, PHI, GAPPY, 16, num_iterations=2, refine=None),
    "pmmh": _chains(pf.pmmh),
    "particle Gibbs": _chains(pf.particle_gibbs),
    "check": lambda: pf.check(KEY, LINEAR, PHI, GAPPY),
    "tempering": lambda: pf.samplers.tempering(
        KEY,
        lambda key: jax.random.normal(key, (12,)),
        lambda x: norm.logpdf(x).sum(),
        lambda x: norm.logpdf(TURN @ x).sum(),
        200,
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["extended Kalman", *map(slow, list(ALGORITHMS)[1:])])
def test_no_algorithm_leaves_a_users_product_imprecise(name, tmp_path):
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        ALGORITHMS[name]()
    finally:
        jax.config.update("jax_dump_ir_to", "")
    texts = {path.name: path.read_text() for path in tmp_path.glob("*.mlir")}
    assert any("dot_general" in text for text in texts.values())
    assert [name for name, text in texts.items() if imprecise_products(text)] == []


class TestOnACpu:
    """`make test-accelerator` runs far more tests this way."""

    @pytest.fixture(autouse=True, scope="class")
    @classmethod
    def _accelerators_program(cls):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAXPF_PROGRAM", "accelerator")
            jax.clear_caches()
            yield
        jax.clear_caches()

    def test_the_program_is_an_accelerators(self):
        text = exported("cpu", AR1, PHI, GAPPY)
        assert conditionals(text) == 1
        assert "dot_general" not in text

    @pytest.mark.parametrize("options", [{}, {"quasi_random": True}, slow({"proposal": "optimal"})], ids=str)
    def test_the_likelihood_is_unbiased(self, options):
        values = replicate(lambda key: pf.log_likelihood(key, AR1, PHI, GAPPY, 40, **options), 2000)
        assert_unbiased(values, ar1_log_likelihood(GAPPY, 0.6))

    def test_a_missing_observation_stays_out_of_the_gradient(self):
        scores = replicate(lambda key: jax.grad(pf.log_likelihood, 2)(key, AR1, PHI, GAPPY, 2000)["phi"], 100)
        assert_mean(scores, ar1_score(GAPPY, 0.6))

    def test_counts_on_both_sides_of_the_switch_of_method(self):
        sizes = np.array([3.0, 40.0, 500.0])
        draws = np.asarray(pf.random.binomial(KEY, sizes, 0.3, sample_shape=(100_000,)))
        for size, column in zip(sizes, draws.T, strict=True):
            counts = np.arange(size + 1)
            found = np.searchsorted(np.sort(column), counts, side="right") / len(column)
            assert np.abs(found - stats.binom.cdf(counts, size, 0.3)).max() < stats.kstwo.isf(
                1e-4, len(column)
            )


def test_an_unknown_program_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPF_PROGRAM", "gpu")
    with pytest.raises(ValueError, match="JAXPF_PROGRAM must be 'accelerator'"):
        pf.log_likelihood(KEY, AR1, PHI, GAPPY, 37)
