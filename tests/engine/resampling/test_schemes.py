import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxpf.engine.resampling import offspring
from jaxpf.engine.resampling import schemes as resampling
from jaxpf.engine.resampling.prefix_sums import (
    BLOCK,
    count_up_to,
    prefix_counts,
    running_sums,
    scan_particles,
    scan_totals,
)
from jaxpf.tracing.keys import root_seed
from tests.support import assert_mean, replicate, slow

LAST_UNIFORM = 1 - 2.0**-24
PATTERNS = {
    "equal": lambda rng, size: np.ones(size),
    "uniform": lambda rng, size: rng.random(size),
    "skewed": lambda rng, size: np.exp(5 * rng.normal(size=size)),
    "underflowing": lambda rng, size: np.exp(-200 * rng.random(size)),
    "sparse": lambda rng, size: rng.random(size) * (rng.random(size) < 0.02),
    "one giant": lambda rng, size: np.where(np.arange(size) == size // 3, size, rng.random(size)),
    "runs": lambda rng, size: np.arange(size) // 50 % 3 * 0.3,
}


@functools.partial(jax.jit, static_argnums=(2, 3))
def ancestors(uniform, weights, count, expand):
    return expand(resampling.systematic_offspring(uniform, weights, count), count)


def make_weights(pattern, size, seed, dead_ends):
    weights = PATTERNS[pattern](np.random.default_rng(seed), size)
    if dead_ends:
        weights[: size // 7 + 1] = weights[-(size // 5 + 1) :] = 0
    if not weights.any():
        weights[size // 2] = 1
    return (weights / weights.max()).astype(np.float32)


def check_offspring(parents, weights, count, below=1, above=1):
    chex.assert_shape(parents, (count,))
    assert parents.min() >= 0
    assert parents.max() < len(weights)
    assert np.all(np.diff(parents) >= 0)
    counts = np.bincount(parents, minlength=len(weights))
    assert not counts[weights == 0].any()
    expected = count * weights.astype(float) / weights.sum(dtype=float)
    of_block = np.repeat(np.add.reduceat(expected, np.arange(0, len(weights), BLOCK)), BLOCK)[: len(weights)]
    rounding = 1e-6 * of_block + 2e-9 * count
    assert np.all((expected - below - rounding <= counts) & (counts <= expected + above + rounding))


@pytest.mark.parametrize(
    ("size", "count"),
    [(1, 1), slow(2, 2), slow(33, 33), slow(64, 7), (5, 300), slow(1025, 1025), slow(70_001, 70_001)],
)
@settings(max_examples=150)
@given(
    pattern=st.sampled_from(sorted(PATTERNS)),
    seed=st.integers(0, 2**32),
    dead_ends=st.booleans(),
    uniform=st.sampled_from([0.0, LAST_UNIFORM])
    | st.floats(0, LAST_UNIFORM, width=32, allow_subnormal=False),
)
def test_all_forms_give_the_same_valid_ancestors(size, count, pattern, seed, dead_ends, uniform):
    weights = make_weights(pattern, size, seed, dead_ends)
    counted = np.asarray(ancestors(uniform, weights, count, resampling.ancestors_by_counting))
    check_offspring(counted, weights, count)
    for expand in (resampling.ancestors_by_search, resampling.ancestors_by_scatter):
        np.testing.assert_array_equal(counted, ancestors(uniform, weights, count, expand))


@pytest.mark.slow
@given(
    st.lists(st.floats(0, 1, width=32, allow_subnormal=False), min_size=70, max_size=70), st.integers(0, 69)
)
def test_arbitrary_weights(weights, peak):
    weights = np.array(weights, np.float32)
    weights[peak] = 1
    for uniform in (0.0, LAST_UNIFORM):
        check_offspring(
            np.asarray(ancestors(uniform, weights, 70, resampling.ancestors_by_counting)), weights, 70
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "uniform"), [("equal", 0.0), ("uniform", LAST_UNIFORM), ("one giant", 0.5)]
)
def test_thirty_million_particles(pattern, uniform):
    size = 30_000_000
    weights = make_weights(pattern, size, 0, dead_ends=True)
    check_offspring(
        np.asarray(ancestors(uniform, weights, size, resampling.ancestors_for_device)), weights, size
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", [offspring._ends_in_float64, offspring._ends_in_fixed_point])
def test_the_normalisers_rounding_is_not_left_to_the_last_block(form):
    count = 30_000_000

    def boundaries(masses, count):
        with jax.enable_x64(True):
            return jax.jit(form)(np.pad(masses, (1, 0)), np.array([count], np.int32))

    for seed in range(10):
        masses = np.random.default_rng(seed).uniform(1, 32, count // BLOCK).astype(np.float32)
        whole, fraction = (np.asarray(part, float) for part in boundaries(masses, count))
        expected = count * masses.astype(float) / masses.sum(dtype=float)
        np.testing.assert_allclose(np.diff(whole + fraction), expected, rtol=1e-6, atol=2e-9 * count)


def test_ancestors_are_the_textbook_ones():
    weights = make_weights("uniform", 1000, 1, dead_ends=False)
    cumulative = np.cumsum(weights, dtype=float) / weights.sum(dtype=float)
    expected = np.searchsorted(cumulative, (np.arange(1000) + 0.3) / 1000, side="right")
    np.testing.assert_array_equal(ancestors(0.3, weights, 1000, resampling.ancestors_by_counting), expected)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_offspring_are_unbiased(scheme):
    weights = make_weights("uniform", 70, 2, dead_ends=True) + np.float32(0.05)

    def counts(key):
        return jnp.bincount(resampling.SCHEMES[scheme](root_seed(key), weights, 70), length=70)

    assert_mean(replicate(counts, 20_000), 70 * weights / weights.sum(), rounding=2e-4)


@functools.partial(jax.jit, static_argnums=(0, 3))
def resample(scheme, seed, weights, count):
    return resampling.SCHEMES[scheme](root_seed(jax.random.key(seed)), weights, count)


def check_scheme(scheme, seed, weights, count):
    parents = np.asarray(resample(scheme, seed, weights, count))
    check_offspring(
        parents,
        weights,
        count,
        *{"stratified": (2, 2), "residual": (1, np.inf)}.get(scheme, (np.inf, np.inf)),
    )
    return parents


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
@pytest.mark.parametrize(("size", "count"), [(1, 1), (70, 33), (1025, 1025)])
@given(pattern=st.sampled_from(sorted(PATTERNS)), seed=st.integers(0, 2**31 - 1), dead_ends=st.booleans())
def test_the_other_schemes_give_valid_ancestors(scheme, size, count, pattern, seed, dead_ends):
    check_scheme(scheme, seed, make_weights(pattern, size, seed, dead_ends), count)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
def test_the_other_schemes_beyond_the_whole_numbers_of_float32(scheme):
    size = 20_000_000
    weights = make_weights("uniform", size, 0, dead_ends=True)
    parents = check_scheme(scheme, 0, weights, size)
    expected = size * weights.reshape(100, -1).sum(axis=1, dtype=float) / weights.sum(dtype=float)
    assert np.all(
        np.abs(np.bincount(parents // (size // 100), minlength=100) - expected) <= 4.5 * expected**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
def test_each_scheme_has_its_own_variance(scheme):
    lengths = np.array([0.25, 2.5, 0.5, 0.0, 1.125, 1.625])
    overlaps = np.diff(np.clip(np.append(0, np.cumsum(lengths))[:, None] - np.arange(6), 0, 1), axis=0)
    variance = {
        "stratified": (overlaps * (1 - overlaps)).sum(axis=1),
        "residual": lengths % 1 * (1 - lengths % 1 / 2),
        "multinomial": lengths * (1 - lengths / 6),
    }[scheme]
    counts = replicate(
        lambda key: jnp.bincount(resampling.SCHEMES[scheme](root_seed(key), lengths / 2.5, 6), length=6),
        50_000,
    )
    assert_mean((np.asarray(counts) - lengths) ** 2, variance)


@pytest.mark.parametrize("size", [1, 2, 32, 33, 1025, 40_000])
def test_prefix_sums_are_exact(size):
    values = np.random.default_rng(size).integers(0, 2**32, size, dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(running_sums)(values), np.cumsum(values, dtype=np.uint32))
    counts = values % 400
    for dtype in (np.float32, np.int32):
        np.testing.assert_array_equal(jax.jit(prefix_counts)(counts.astype(dtype)), np.cumsum(counts))


@pytest.mark.parametrize("size", [1, 16, 17, 300, 4097, 70_001])
def test_an_accelerators_scans_are_exact(size):
    values = np.random.default_rng(size).integers(0, 30_000, (2, size), dtype=np.int32)
    scans = jax.jit(
        lambda rows: [scan(op, rows) for scan in (scan_particles, scan_totals) for op in (lax.add, lax.max)]
    )
    np.testing.assert_array_equal(
        scans(values), [values.cumsum(axis=1), np.maximum.accumulate(values, axis=1)] * 2
    )


@pytest.mark.parametrize("limit", [1, 31, 32, 100])
def test_the_members_of_a_batch_are_counted_apart(limit):
    values = np.random.default_rng(limit).integers(0, limit + 40, (2, 3, 77), dtype=np.int32)
    counts = jax.jit(jax.vmap(jax.vmap(lambda row: count_up_to(row, limit))))(values)
    np.testing.assert_array_equal(counts, (values[..., None] <= np.arange(limit)).sum(axis=-2))


@pytest.mark.cpu_program
def test_the_loops_over_blocks_are_compiled_into_single_kernels():
    # Were XLA to stop doing so, a step would take several times as long, and nothing else would show it.
    program = jax.jit(
        lambda weights: resampling.systematic(root_seed(jax.random.key(0)), weights, len(weights))
    )
    text = program.lower(np.ones(10_000, np.float32)).compile().as_text()
    assert text.count('xla_cpu_small_call="true"') == text.count(" while(") >= 2
