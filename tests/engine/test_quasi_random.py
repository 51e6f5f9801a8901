import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from jaxpf.base.columns import assemble
from jaxpf.engine.quasi_random import NUM_COORDINATES, QuasiSeed, part_seed
from jaxpf.engine.resampling.ordering import hilbert_index, resample_in_order
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing.keys import root_seed
from tests.support import KEY, assert_mean, replicate, slow


def drawn(function, size, key=KEY):
    return assemble(map_particles(function, QuasiSeed(*root_seed(key)), size))


def is_stratified(uniforms):
    """Shifted, 2^m points of a Sobol coordinate still fall one in each of 2^m equal intervals."""
    return np.array_equal(np.floor(np.sort(uniforms) * len(uniforms)), np.arange(len(uniforms)))


def test_the_draws_are_shifted_sobol_points_and_then_independent():
    def many(key):
        return [jax.random.bits(part, (7,)) for part in jax.random.split(key, 5)]

    words = np.hstack(drawn(many, 64))
    numbers = np.arange(64)
    sobol = qmc.Sobol(NUM_COORDINATES, scramble=False, bits=32).random(64) * 2**32
    strata = words >> 26 << 26
    np.testing.assert_array_equal((strata - strata[0])[numbers ^ (numbers >> 1), :NUM_COORDINATES], sobol)
    assert not any(is_stratified(column / 2**32) for column in words.T[NUM_COORDINATES:])


def test_one_particles_draws_are_independent_and_uniform():
    uniforms = replicate(lambda key: drawn(lambda key: jax.random.uniform(key, (3,)), 8, key)[5], 20_000)
    cells = np.histogramdd(np.asarray(uniforms), 4, [(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize(
    "again",
    [
        lambda key, one: jax.random.uniform(jax.random.fold_in(key, 1)),
        lambda key, one: jax.random.uniform(jax.random.split(key)[1]),
        lambda key, one: jax.random.uniform(jax.random.fold_in(key, one)),
        lambda key, one: jax.random.uniform(jax.random.fold_in(key, 1), (20,))[0],
        lambda key, one: jax.lax.cond(
            one, lambda: jax.random.uniform(jax.random.fold_in(key, 1)), jnp.zeros(()).copy
        ),
    ],
)
def test_a_key_that_is_used_twice_gives_the_same_draw_wherever_it_goes(again):
    def twice(one, key):
        shared, other = jax.random.split(key)
        return (
            jax.random.uniform(jax.random.fold_in(shared, 1)),
            again(shared, one),
            jax.random.uniform(other),
        )

    first, second, unrelated = jax.jit(lambda one: drawn(lambda key: twice(one, key), 32))(1)
    np.testing.assert_array_equal(first, second)
    assert is_stratified(unrelated)


def test_lanes_share_no_coordinate():
    def lane(number):
        seed = part_seed(QuasiSeed(*root_seed(KEY)), number, number, 20)
        return assemble(map_particles(lambda key: jax.random.bits(key, (2,)), seed, 256))

    words = np.asarray(jax.vmap(lane)(jnp.arange(20))).transpose(2, 0, 1).reshape(40, 256)
    assert len(np.unique(words - words[:, :1], axis=0)) == 40
    assert [is_stratified(row / 2**32) for row in words] == [True] * NUM_COORDINATES + [False] * 8


def test_wide_draws_are_even_too(x64):
    uniforms = drawn(jax.random.uniform, 64)
    assert uniforms.dtype == np.float64
    assert is_stratified(uniforms)


@pytest.mark.parametrize(("size", "bits"), [(2, 4), (3, 3), (4, 2)])
def test_the_hilbert_curve_visits_every_cell_by_single_steps(size, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=size)), np.int32)
    index = jax.jit(hilbert_index, static_argnums=1)(list(cells.T), bits)
    np.testing.assert_array_equal(np.sort(index), np.arange(len(cells)))
    assert (np.abs(np.diff(cells[np.argsort(index)], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    "states",
    [
        np.array([0.3, 0.31, np.nan, 2.0, 0.305, -1.0, 0.0]),
        np.zeros(7),
        slow(np.arange(14.0).reshape(7, 2) % 5),
    ],
)
def test_each_particle_has_its_share_of_offspring(states):
    weights = jnp.array([1, 0.2, 0, 0.5, 0.7, 0.1, 0.4])
    ancestors = replicate(lambda key: resample_in_order(root_seed(key), weights, jnp.asarray(states)), 40_000)
    counts = (np.asarray(ancestors)[..., None] == np.arange(7)).sum(axis=1)
    assert_mean(counts, 7 * weights / weights.sum())
    assert not counts[:, 2].any()


@pytest.mark.parametrize("gap", [0, 1e5])
def test_offspring_are_in_order_and_distant_modes_keep_their_particles(gap):
    states = jax.random.normal(KEY, (1000,)) + gap * (jnp.arange(1000) % 2)
    ancestors = jax.jit(resample_in_order)(root_seed(KEY), jnp.ones(1000), states)
    assert (np.diff(states[ancestors]) > -0.1).all()
    assert len(np.unique(ancestors)) > 500


@pytest.mark.slow
@pytest.mark.parametrize("size", [70_000, 2**22 + 1])
def test_many_particles_are_sorted_exactly(size):
    states = jax.random.normal(KEY, (size,)) + 1e4 * (jnp.arange(size) % 2)
    ancestors = jax.jit(resample_in_order)(root_seed(KEY), jnp.ones(size), states)
    assert (np.diff(states[ancestors]) >= 0).all()
