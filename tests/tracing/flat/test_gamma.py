"""``jax.random.gamma`` inside a model is drawn by our own loop, from the same law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxpf.base.columns import assemble
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing.jaxprs import uses_primitive
from jaxpf.tracing.keys import root_seed
from jaxpf.tracing.primitives import RANDOM_GAMMA
from tests.support import KEY, assert_mean

SIZE = 100_000
SHAPES = np.array([0.05, 0.5, 1.0, 2.5, 40.0, 1e6], np.float32)


def drawn(function):
    program = jax.jit(lambda: assemble(map_particles(function, root_seed(KEY), SIZE)))
    assert not uses_primitive(program.trace().jaxpr, RANDOM_GAMMA)
    return np.asarray(program(), float)


def test_logs_of_draws_have_the_law_for_small_and_large_shapes():
    logs = drawn(lambda key: jax.random.loggamma(key, SHAPES[:-1]))
    for shape, column in zip(SHAPES, logs.T, strict=False):
        assert stats.kstest(column, stats.loggamma(float(shape)).cdf).pvalue > 1e-4


def test_so_do_draws_from_an_array_of_keys():
    draws = drawn(lambda key: jax.vmap(jax.random.gamma)(jax.random.split(key, 5), SHAPES[1:]))
    for shape, column in zip(SHAPES[1:], draws.T, strict=True):
        assert stats.kstest(column, stats.gamma(float(shape)).cdf).pvalue > 1e-4
    assert np.abs(np.corrcoef(draws.T) - np.eye(5)).max() < 4.5 / SIZE**0.5


def test_shapes_at_and_beyond_the_edge_end_the_loop():
    draws = drawn(lambda key: jax.random.gamma(key, jnp.array([0, -0.5, -3, jnp.nan, jnp.inf])))
    np.testing.assert_array_equal(draws, np.tile([0, np.nan, np.nan, np.nan, np.inf], (SIZE, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "slope"), [(jax.random.gamma, 1.0), (jax.random.loggamma, special.polygamma(1, 0.7))]
)
def test_the_derivative_of_the_mean_in_the_shape(sampler, slope):
    def draws(shape):
        return map_particles(lambda key: sampler(key, shape), root_seed(KEY), 20_000)

    assert_mean(jax.jit(jax.jacfwd(draws))(0.7), slope)
