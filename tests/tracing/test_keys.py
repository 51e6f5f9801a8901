import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxpf as pf
from jaxpf.base.columns import assemble
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing import keys
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_series,
    assert_mean,
    assert_unbiased,
    replicate,
    slow,
)


def test_cipher_is_jaxs_threefry():
    key, counters = jnp.array([7, 2**32 - 5], jnp.uint32), jnp.arange(20, dtype=jnp.uint32) * 99_991
    ours = jnp.concatenate(keys.threefry((key[0], key[1]), counters[:10], counters[10:], rounds=20))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


def test_cipher_gives_the_known_answer_of_random123_for_13_rounds():
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    assert list(map(int, keys.threefry(tuple(words[:2]), *words[2:]))) == [0xBA3E4725, 0xF27D669E]


def test_seeds_of_keys_purposes_steps_and_children_never_coincide():
    def descendants(seed):
        root = keys.root_seed(jax.random.key(seed))
        steps = [keys.seed_for(root, purpose, jnp.arange(200)) for purpose in keys.Purpose]
        children = [keys.child_seed(step, child) for step in steps for child in range(4)]
        return jnp.concatenate([jnp.stack(each, axis=-1) for each in steps + children])

    words = np.ascontiguousarray(jax.vmap(descendants)(jnp.arange(100)))
    assert len(np.unique(words.view(np.uint64))) == words.size // 2


def test_draws_are_independent_across_particles_siblings_steps_and_seeds():
    def draw(key):
        first, second = jax.random.split(key)
        return jnp.append(jax.random.uniform(first, (2,)), jax.random.uniform(second))

    def draws(seed, step):
        step_seed = keys.seed_for(keys.root_seed(jax.random.key(seed)), keys.Purpose.MOVE, step)
        return assemble(map_particles(draw, step_seed, 100))

    draws = np.asarray(
        jax.jit(jax.vmap(jax.vmap(draws, (None, 0)), (0, None)))(jnp.arange(40), jnp.arange(40))
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    for axis in range(draws.ndim):
        along = np.moveaxis(draws, axis, 0)
        for offset in (0, 1):
            first, second = along[offset:-1:2].ravel(), along[offset + 1 :: 2].ravel()
            pairs = np.histogram2d(first, second, bins=16, range=[(0, 1), (0, 1)])[0]
            assert stats.chisquare(pairs.ravel()).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox4x32"])
def test_any_kind_of_key_is_accepted(impl):
    ys = ar1_series(5)
    values = [pf.log_likelihood(jax.random.key(seed, impl=impl), AR1, PHI, ys, 1000) for seed in range(30)]
    assert len(set(map(float, values))) == 30
    assert_mean(np.exp(np.array(values) - ar1_log_likelihood(ys, 0.6)), 1)


def test_old_style_key_equals_the_typed_one():
    ys = ar1_series(5)
    assert pf.log_likelihood(jax.random.PRNGKey(0), AR1, PHI, ys, 1000) == pf.log_likelihood(
        KEY, AR1, PHI, ys, 1000
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda key: jax.random.poisson(key, 3.0), 3),
        (lambda key: jax.random.gamma(key, 2.5), 2.5),
        (lambda key: jax.random.binomial(key, 10, 0.3), 3),
        (lambda key: jax.random.categorical(key, jnp.log(jnp.array([0.2, 0.3, 0.5]))), 1.3),
        (lambda key: jax.random.permutation(key, 5)[0], 2),
        (lambda key: jax.random.bits(key, dtype=jnp.uint8), 127.5),
        (
            lambda key: jax.lax.scan(
                lambda x, k: (x + jax.random.exponential(k), 0), 0.0, jax.random.split(key, 70)
            )[0],
            70,
        ),
        (lambda key: jax.random.uniform(jax.random.wrap_key_data(jax.random.key_data(key))), 0.5),
    ],
)
def test_a_model_may_call_any_sampler(draw, mean):
    model = AR1.replace(transition=lambda key, x, params, ctx: draw(key).astype(float), constraints={})
    assert_mean(pf.particle_filter(KEY, model, {}, [np.nan], 4000).particles, mean)


@pytest.mark.slow
def test_simulation_and_filter_do_not_share_draws():
    simulated = pf.simulate(KEY, AR1, PHI, 1)
    assert simulated.states[0] not in pf.particle_filter(KEY, AR1, PHI, [0.0], 10).particles


def reseeded(key, word):
    return jax.random.normal(jax.random.key(jax.random.key_data(key)[word]))


@pytest.mark.parametrize("word", [0, slow(1), slow(-1)])
def test_each_word_of_a_key_can_seed_a_particles_noise(word):
    model = AR1.replace(transition=lambda key, x, params, ctx: params["phi"] * x + reseeded(key, word))
    ys = [0.5, -1.0]
    assert_unbiased(
        replicate(lambda key: pf.log_likelihood(key, model, PHI, ys, 20), 2000), ar1_log_likelihood(ys, 0.6)
    )
    assert len(np.unique(pf.particle_filter(KEY, model, PHI, [np.nan], 20).particles)) == 20


@pytest.mark.slow
def test_so_can_a_word_of_a_key_that_the_state_holds():
    model = pf.Model(
        lambda key, params, ctx: {"key": key, "x": 0.0},
        lambda key, x, params, ctx: x | {"x": reseeded(x["key"], 0)},
        lambda y, x, params, ctx: 0.0,
    )
    assert stats.kstest(pf.particle_filter(KEY, model, {}, [0.0], 1000).particles["x"], "norm").pvalue > 1e-4
