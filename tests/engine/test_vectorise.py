"""The rewrite into flat columns must change nothing that plain vmap would give."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.base.columns import assemble
from jaxpf.engine.keys import particle_keys, root_seed
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing.jaxprs import equations
from tests.support import KEY

SIZE = 11
MATRIX = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32)
SWARM = np.random.default_rng(1).normal(size=(SIZE, 6)).astype(np.float32)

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
WHOLE = {
    "indexing": lambda key, x: x.at[1].add(2.0)[jnp.argmax(x)] + x[np.array([0, 3])],
    "custom derivative": lambda key, x: jax.nn.relu(x) + jnp.logaddexp(x, 1.0),
    "large": lambda key, x: (jnp.outer(x, x), jax.random.normal(key, (40,))[:6] * x, x[:0]),
    "solve": lambda key, x: jnp.linalg.solve(MATRIX + 9 * np.eye(6), jnp.sort(x)),
    "branches": lambda key, x: jax.lax.cond(x[0] > 0, lambda: x + jax.random.normal(key), lambda: -x),
    "constants": lambda key, x: (1.0, np.arange(3), jnp.ones((3, 3))),
}


def ours(function, swarm):
    return assemble(map_particles(function, root_seed(KEY), SIZE, swarm))


def plain(function, swarm):
    return jax.vmap(function)(particle_keys(root_seed(KEY), jnp.arange(SIZE)), swarm)


@pytest.mark.parametrize("name", FLAT | WHOLE)
def test_values_and_gradients_match_vmap(name):
    def run(mapper):
        def total(swarm):
            values = mapper((FLAT | WHOLE)[name], swarm)
            return sum(jnp.sin(1.0 * leaf).sum() for leaf in jax.tree.leaves(values)), values

        return jax.jit(jax.grad(total, has_aux=True))(SWARM)

    results = run(ours), run(plain)
    chex.assert_trees_all_equal_shapes_and_dtypes(*results)
    chex.assert_trees_all_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", FLAT)
def test_no_particle_array_is_left_with_a_short_axis(name):
    columns = map_particles(lambda key, x: x, root_seed(KEY), SIZE, SWARM)
    jaxpr = jax.make_jaxpr(lambda swarm: map_particles(FLAT[name], root_seed(KEY), SIZE, swarm))(columns)
    results = [variable.aval for equation in equations(jaxpr) for variable in equation.outvars]
    assert {aval.shape for aval in results if aval.dtype == np.float32 and SIZE in aval.shape} <= {(SIZE,)}
