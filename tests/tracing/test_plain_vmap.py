"""Whole filters under JAXPF_VMAP=plain: the rewrite's reference, and the way out on an unknown JAX.

tests/engine/test_vectorise.py holds the rewrite against the same switch, one operation at a time.
"""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.tracing import primitives
from jaxpf.tracing.flat import run
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, assert_unbiased, replicate, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

YS = np.array([1.5, -0.4, np.nan, 2.0])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]


def _in_stages(key, x, params, ctx):
    """An autoregression, by way of a loop over small arrays."""
    total = jax.lax.scan(
        lambda total, own: (total + jax.random.normal(own, (2,)), None), jnp.zeros(2), jax.random.split(key)
    )[0]
    return params["phi"] * x + total.sum() / 2


def _switching(key, x, params, ctx):
    first, second = jax.random.split(key)
    regime = jnp.where(jax.random.bernoulli(first, 0.3), 1 - x["regime"], x["regime"])
    noise = jax.random.normal(second, (2, 2))
    moves = lambda: params["phi"] * x["matrix"] @ TURN[:2, :2] + noise, lambda: jnp.tanh(x["matrix"].T)
    return {"regime": regime, "matrix": jax.lax.switch(regime, moves)}


LOOPING = AR1.replace(transition=_in_stages)
MODELS = {
    "a loop": LOOPING,
    "a pytree with a matrix and a branch": pf.Model(
        lambda key, params, ctx: {"regime": 0, "matrix": jnp.eye(2)},
        _switching,
        lambda y, x, params, ctx: norm.logpdf(y, jnp.trace(x["matrix"]) + x["regime"]),
    ),
    "a long vector in sub-steps": pf.Model(
        lambda key, params, ctx: jax.random.normal(key, (12,)),
        lambda key, x, params, ctx: params["phi"] * TURN @ x + ctx.dt**0.5 * jax.random.normal(key, (12,)),
        lambda y, x, params, ctx: norm.logpdf(y, x.mean(), 1 + jnp.abs(x).max()),
        max_dt=0.5,
    ),
    "compartments": pf.compartment_model(
        {"S": 500, "I": 30},
        [
            pf.Flow("S", "I", lambda x, params, ctx: x["I"] / 530),
            pf.Flow("S", None, 0.05),
            pf.Flow("I", None, 0.5),
        ],
        lambda x, params, ctx: pf.random.Normal(params["phi"] * x["I"] / 30, 1),
        max_dt=0.5,
    ),
}


@contextlib.contextmanager
def patched():
    """A program that was compiled under one setting must not serve the other."""
    with pytest.MonkeyPatch.context() as patch:
        jax.clear_caches()
        run._require_known_names.cache_clear()
        try:
            yield patch
        finally:
            jax.clear_caches()


@pytest.mark.parametrize("name", [name if name.startswith("a pytree") else slow(name) for name in MODELS])
def test_from_the_same_keys_the_rewrite_changes_no_particle_and_no_derivative(name):
    def outcome():
        def estimate(params):
            result = pf.particle_filter(KEY, MODELS[name], params, YS, 30, ess_threshold=1)
            return result.log_likelihood, (result.particles, result.mean, result.log_weights)

        return jax.jit(jax.value_and_grad(estimate, has_aux=True))(PHI)

    with patched() as patch:
        # The rewrite then works with JAX's own keys, as the switch does.
        patch.setattr("jaxpf.engine.vectorise.reads_key_words", lambda program: True)
        rewritten = outcome()
    with patched() as patch:
        patch.setenv("JAXPF_VMAP", "plain")
        patch.delattr("jaxpf.engine.vectorise.run_flat")
        plain = outcome()
    chex.assert_trees_all_equal_shapes_and_dtypes(rewritten, plain)
    chex.assert_trees_all_close(rewritten, plain, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "rename",
    [
        lambda patch: patch.setitem(primitives._PARAMETERS, primitives.SCAN, ("old", "reverse", "unroll")),
        slow(lambda patch: patch.setattr(primitives, "RANDOM_UNWRAP", "old")),
        slow(lambda patch: patch.setattr(primitives, "JIT", "old")),
    ],
    ids=["a parameter", "a primitive", "calls"],
)
def test_on_a_jax_with_other_names_the_error_names_the_switch_and_the_switch_gives_the_answer(rename):
    def estimate(key):
        return pf.log_likelihood(key, LOOPING, PHI, YS, 8)

    with patched() as patch:
        rename(patch)
        with pytest.raises(RuntimeError, match="set JAXPF_VMAP=plain"):
            estimate(KEY)
        patch.setenv("JAXPF_VMAP", "plain")
        assert np.isfinite(pf.particle_filter(KEY, LOOPING, PHI, YS, 8).log_likelihood)
        assert_unbiased(replicate(estimate, 20_000), ar1_log_likelihood(YS, PHI["phi"]))


def test_what_the_switch_cannot_do_is_refused():
    with patched() as patch:
        patch.setenv("JAXPF_VMAP", "plain")
        with pytest.raises(ValueError, match=r"`quasi_random`.*JAXPF_VMAP=plain"):
            pf.log_likelihood(KEY, AR1, PHI, YS, 8, quasi_random=True)
        assert not pf.likelihood_surface(KEY, AR1, PHI, YS, 1000, grid={"phi": [0.5]}).quasi_random
        patch.setenv("JAXPF_VMAP", "yes")
        with pytest.raises(ValueError, match="JAXPF_VMAP must be 'plain'"):
            pf.log_likelihood(KEY, AR1, PHI, YS, 9)
