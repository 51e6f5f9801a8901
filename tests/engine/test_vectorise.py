"""The rewrite into flat columns must change nothing that plain vmap would give."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.base.columns import assemble
from jaxpf.base.normal import normal_from
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing.jaxprs import equations
from jaxpf.tracing.keys import particle_keys, root_seed, stock_keys
from tests.support import KEY, assert_mean

pytestmark = pytest.mark.usefixtures("quick_compiling")

SIZE = 11
MATRIX = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)
PARTICLES = np.random.default_rng(1).normal(size=(SIZE, 6)).astype(np.float32)

FLAT = {
    "matrix": lambda key, x: MATRIX @ x + x @ MATRIX + jax.random.normal(key, (6,)),
    "products": lambda key, x: (x.reshape(2, 3) @ x.reshape(3, 2), x @ x, jnp.outer(x[:2], x[2:5])),
    "batched product": lambda key, x: jnp.einsum("ib,bi->b", x.reshape(3, 2), x.reshape(2, 3)),
    "slices": lambda key, x: jnp.concatenate([x[::2], x[::-1][:2], x[-1:]]),
    "stack": lambda key, x: jnp.stack([x[:3], x[3:]], axis=1).T + jnp.array([x[0], 1.0, x[2]])[None],
    "reductions": lambda key, x: (x.reshape(2, 3).sum(0), x.reshape(2, 3).max(1), x.prod(), (x > 0).any()),
    "cumulative": lambda key, x: (
        jnp.cumsum(x.reshape(2, 3), 0) + jax.lax.cumsum(x.reshape(2, 3), 1, reverse=True)
    ),
    "split": lambda key, x: [*jnp.split(x, [1, 4]), jnp.tile(x[:2], 2), jnp.roll(x, 2), *x[:2]],
    "keys": lambda key, x: [jax.random.uniform(child, (2, 2)) for child in jax.random.split(key, 12)],
    "mapped keys": lambda key, x: jax.vmap(lambda k: jax.random.normal(k, (2,)))(jax.random.split(key, 3)),
    "selection": lambda key, x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), jax.lax.stop_gradient(x) ** 2),
}


def _walk(x, key):
    return jnp.sin(x) + jax.random.normal(key, x.shape)


def _carrying(_, carry):
    rest, now = jax.random.split(carry[0])
    return rest, _walk(carry[1], now)


def _until_positive(key):
    def again(carry):
        return carry[0] + 1, jax.random.normal(jax.random.fold_in(key, carry[0]))

    return jax.lax.while_loop(lambda carry: carry[1] < 0, again, (0, -1.0))


FLAT |= {
    "scan": lambda key, x: jax.lax.scan(lambda x, k: (_walk(x, k), None), x, jax.random.split(key, 5))[0],
    "long scan": lambda key, x: jax.lax.scan(
        lambda x, k: (_walk(x, k) / 2, None), x, jax.random.split(key, 70), reverse=True
    )[0],
    "carried key": lambda key, x: jax.lax.fori_loop(0, 3, partial(_carrying), (key, x))[1],
    "while": lambda key, x: x * _until_positive(key)[1],
    "branches": lambda key, x: jax.lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]) + _walk(x, key), lambda: -x),
}
WIDE = {
    "vector": lambda key, x: jnp.exp(jnp.tile(x, 2)[:9] / x[0].clip(1) + jax.random.normal(key, (9,)) / 4),
    "matrix state": lambda key, x: _walk(jnp.outer(x, x) * MATRIX, key),
    "wide reductions": lambda key, x: (
        jnp.sin(jnp.outer(jnp.tile(x, 2), x)).max(1)
        * (jnp.outer(x, x).sum() + (jnp.tile(x, 2) > 1).any())
        / 9
    ),
    "many keys": lambda key, x: jax.vmap(_walk)(jnp.resize(x, 70), jax.random.split(key, 70)),
    "folded keys": lambda key, x: jax.vmap(lambda i: _walk(x[0], jax.random.fold_in(key, i)))(jnp.arange(9)),
}
WHOLE = {
    "outputs of a scan": lambda key, x: jax.lax.scan(
        lambda c, row: (c + row[0], _walk(c, row[1])), 0.0, (x, jax.random.split(key, 6))
    ),
    "a key by index": lambda key, x: _walk(x, jax.random.split(key, (7, 10))[jnp.argmax(x)][3]),
    "a key by branch": lambda key, x: _walk(
        x, jax.lax.cond(x[0] > 0, lambda: key, lambda: jax.random.split(key)[1])
    ),
    "mapped while": lambda key, x: x * jax.vmap(_until_positive)(jax.random.split(key, 6))[1],
    "checkpoint": lambda key, x: jax.checkpoint(jax.random.uniform)(key) * x - jax.random.uniform(key),
    "wide in a loop": lambda key, x: jax.lax.fori_loop(0, 2, partial(_carrying), (key, jnp.tile(x, 2)))[1],
    "wide products": lambda key, x: (jnp.outer(x, x) @ MATRIX).sum(0) + jnp.tile(MATRIX, 2) @ jnp.tile(x, 2),
    "indexing": lambda key, x: x.at[1].add(2.0)[jnp.argmax(x)] + x[np.array([0, 3])],
    "custom derivative": lambda key, x: jax.nn.relu(x) + jnp.logaddexp(x, 1.0),
    "large": lambda key, x: (jnp.outer(x, x), jax.random.normal(key, (40,))[:6] * x, x[:0]),
    "solve": lambda key, x: jnp.linalg.solve(MATRIX + 9 * np.eye(6), jnp.sort(x)),
    "constants": lambda key, x: (1.0, np.arange(3), jnp.ones((3, 3))),
}


def ours(function, particles):
    return assemble(map_particles(function, root_seed(KEY), SIZE, particles))


def plain(function, particles):
    """Under the switch, with the draws of the rewrite. Our normal ones use all 32 bits, and JAX's 23."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPF_VMAP", "plain")
        patch.setattr("jaxpf.engine.vectorise.stock_keys", particle_keys)
        patch.setattr(
            jax.random, "normal", lambda key, shape=(): normal_from(jax.random.bits(key, shape, jnp.uint32))
        )
        return map_particles(function, root_seed(KEY), len(particles), particles)


@pytest.mark.parametrize("name", FLAT | WIDE | WHOLE)
def test_values_and_gradients_match_vmap(name):
    def run(mapper):
        def total(particles):
            values = mapper((FLAT | WIDE | WHOLE)[name], particles)
            return sum(jnp.sin(1.0 * leaf).sum() for leaf in jax.tree.leaves(values)), values

        return jax.jit(jax.grad(total, has_aux=True))(PARTICLES)

    results = run(ours), run(plain)
    chex.assert_trees_all_equal_shapes_and_dtypes(*results)
    chex.assert_trees_all_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", FLAT)
def test_no_particle_array_is_left_with_a_short_axis(name):
    columns = map_particles(lambda key, x: x, root_seed(KEY), SIZE, PARTICLES)
    jaxpr = jax.make_jaxpr(lambda particles: map_particles(FLAT[name], root_seed(KEY), SIZE, particles))(
        columns
    )
    results = [variable.aval for equation in equations(jaxpr) for variable in equation.outvars]
    assert {aval.shape for aval in results if aval.dtype == np.float32 and SIZE in aval.shape} <= {(SIZE,)}


@pytest.mark.parametrize("name", WIDE)
def test_a_larger_array_is_worked_on_with_the_particles_last(name):
    size = 101
    particles = np.resize(PARTICLES, (size, 6))
    jaxpr = jax.make_jaxpr(lambda particles: map_particles(WIDE[name], root_seed(KEY), size, particles))(
        particles
    )
    costly = [
        each.outvars[0].aval.shape
        for each in equations(jaxpr)
        if each.primitive.name in ("exp", "sin", "div")
    ]
    assert any(len(shape) > 1 for shape in costly)
    assert {shape[-1] for shape in costly if size in shape} == {size}
    np.testing.assert_allclose(
        assemble(map_particles(WIDE[name], root_seed(KEY), size, particles)),
        plain(WIDE[name], particles),
        rtol=1e-4,
        atol=1e-5,
    )


@pytest.mark.parametrize("is_hidden", [False, True])
def test_our_keys_stand_in_for_stock_ones_unless_they_go_out_of_sight(is_hidden):
    def picky(key, rates):
        assert jax.random.key_impl(key) == "threefry2x32"
        return rates + jnp.sqrt(rates) * jax.random.rademacher(key, (2,), float)

    sampler = partial(jax.checkpoint(picky) if is_hidden else picky, rates=np.array([3.0, 50.0]))
    draws = np.asarray(assemble(jax.jit(lambda: map_particles(sampler, root_seed(KEY), 20_000))()))
    from_stock = jax.vmap(sampler)(stock_keys(root_seed(KEY), np.arange(100)))
    assert np.array_equal(draws[:100], from_stock) == is_hidden
    assert_mean(draws, [3, 50])
