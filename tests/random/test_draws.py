"""The samplers' laws are found exactly, by feeding them chosen bits, and then by Monte Carlo."""

import functools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf as pf
from jaxpf.tracing.jaxprs import uses_primitive
from tests.support import AR1, KEY, assert_mean, slow

# A key that is its own random word; its two children are its two words.
CHOSEN = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=None,
    split=lambda words, shape: jnp.stack([words, words[::-1]]),
    random_bits=lambda words, width, shape: jnp.full(shape, words[0]),
    fold_in=None,
    name="chosen",
    tag="chosen",
)
CHUNK = 512


@functools.partial(jax.jit, static_argnums=0)
def share_above(sampler, rises, levels, *arguments):
    """For each level, the share of the 2^32 words whose draw is above it, in 32 interleaved parts."""

    def one(level, low_bits):
        def narrow(position, found):
            trial = found | (jnp.uint32(1) << (31 - position).astype(jnp.uint32))
            word = jnp.where(rises, ~trial & ~jnp.uint32(31), trial) | low_bits
            above = (
                sampler(jax.random.wrap_key_data(jnp.stack([word, word]), impl=CHOSEN), *arguments) > level
            )
            return jnp.where(above, trial, found)

        return jax.lax.fori_loop(0, 27, narrow, jnp.uint32(0))

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(levels, jnp.arange(32, dtype=jnp.uint32))


def assert_law(sampler, law, rises, *arguments):
    counts = np.arange(max(law.ppf(1e-7) - 1, -1), law.isf(1e-7) + 1)
    padded = np.resize(counts, (-(-len(counts) // CHUNK), CHUNK)).astype(np.float32)
    words = np.concatenate([share_above(sampler, rises, levels, *np.float32(arguments)) for levels in padded])
    above = words[: len(counts)].mean(axis=1, dtype=float) / 2**32
    gaps = np.diff(above - law.sf(counts), prepend=0, append=0)
    assert np.abs(gaps).sum() / 2 < 2e-4, arguments
    for ours, exact in ((above, law.sf(counts)), (1 - above, law.cdf(counts))):
        np.testing.assert_allclose(
            ours[exact >= 1e-5], exact[exact >= 1e-5], rtol=0.1, err_msg=str(arguments)
        )


def test_poisson_law():
    for rate in [
        0,
        1e-6,
        1e-3,
        0.1,
        0.999,
        1,
        5,
        *np.arange(9, 17),
        16.999,
        *np.arange(17, 23, 0.5),
        50,
        1e3,
        9999,
        1e5,
        1e6,
        1e7,
    ]:
        assert_law(pf.random.poisson, stats.poisson(float(np.float32(rate))), False, rate)


@pytest.mark.parametrize("n", [0, 1, 2, 10, 28, 29, 31, 33, 34, 36, 40, 50, 100, 1000, 39_999, 1e6, 1e7])
def test_binomial_law(n):
    around_the_switch = [mean / n for mean in (0.99, 11, 14, 16.99, 17.01, 18.3) if mean < n]
    for p in np.float32([0, 1e-7, 1e-4, 0.01, 0.2, 0.45, 0.5, 0.7, 0.999, 1, *around_the_switch]):
        assert_law(pf.random.binomial, stats.binom(int(n), float(p)), p > 0.5, n, p)


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_most_extreme_words_give_no_wild_count(word):
    key = jax.random.wrap_key_data(jnp.full(2, word, jnp.uint32), impl=CHOSEN)
    rates = np.append(0, np.geomspace(1e-9, 30, 5000)).astype(np.float32)
    trials = np.arange(80)[:, None]
    chances = np.append(0, np.geomspace(1e-9, 0.5, 500)).astype(np.float32)[None]
    for draws, law in (
        (pf.random.poisson(key, rates), stats.poisson(rates)),
        (pf.random.binomial(key, trials, chances), stats.binom(trials, chances)),
    ):
        assert np.all((draws >= 0) & (draws <= np.nan_to_num(law.isf(1e-12)) + 1))


@pytest.mark.parametrize("routes", [2, slow(10)])
def test_the_routes_of_a_particle_have_their_joint_law(routes):
    rates = np.arange(1.0, routes + 1)
    model = pf.Model(
        lambda key, params, ctx: jnp.zeros(routes),
        lambda key, x, params, ctx: pf.random.euler_multinomial(key, 60, rates, 1 / rates.sum()),
        lambda y, x, params, ctx: 0.0,
    )
    draws = np.asarray(pf.particle_filter(KEY, model, {}, [np.nan], 50_000).particles)
    p = -np.expm1(-1) * rates / rates.sum()
    centred = draws - 60 * p
    assert_mean(centred, 0, cap=0.1)
    assert_mean(centred[:, :, None] * centred[:, None, :], 60 * (np.diag(p) - np.outer(p, p)))


@jax.jit
def gamma_of_words(body, shrink, shape):
    keys = jax.random.wrap_key_data(jnp.stack(jnp.broadcast_arrays(body, shrink), axis=-1), impl=CHOSEN)
    return jax.vmap(lambda key: pf.random.gamma(key, shape))(keys)


@pytest.mark.parametrize("shape", [1e-3, 0.01, 0.1, 0.355, 0.7, 1, 2, 5, 30, 1e3, 1e5])
def test_gamma_law(shape):
    words = (special.ndtr(np.linspace(-5.3, 5.3, 40_001)) * 2**32).astype(np.uint32)
    masses = np.gradient(words / 2**32)
    largest = np.asarray(gamma_of_words(words, np.uint32(2**32 - 1), shape), float)
    # The second word scales a draw by U^(1 / shape), which can be integrated in closed form.
    half = gamma_of_words(words, np.uint32(2**31), shape)
    np.testing.assert_allclose(half, largest * 0.5 ** (1 / shape), rtol=2e-5, atol=1e-37)
    tails = np.geomspace(1e-5, 0.5, 100)
    points = np.concatenate([stats.gamma.ppf(tails, shape), stats.gamma.isf(tails, shape)])
    points = points[points > 1e-37]
    above = -np.expm1(shape * np.minimum(np.log(points[:, None] / largest), 0)) @ masses / masses.sum()
    assert np.abs(above - stats.gamma.sf(points, shape)).max() < 2e-4
    np.testing.assert_allclose(above, stats.gamma.sf(points, shape), rtol=0.1)
    np.testing.assert_allclose(1 - above, stats.gamma.cdf(points, shape), rtol=0.1)


def assert_fits(draws, law):
    edges = np.unique(law.ppf([1e-3, *np.linspace(0.02, 0.98, 30), 1 - 1e-3]))
    edges = edges[law.sf(edges) > 1e-4]
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    assert stats.chisquare(observed, len(draws) * np.diff(law.cdf(edges), prepend=0, append=1)).pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("sampler", "law", "settings"),
    [
        (pf.random.poisson, stats.poisson, [(0.3,), (20.0,), (1e7,)]),
        (pf.random.binomial, stats.binom, [(3, 0.9), (200, 0.3), (10**7, 0.5)]),
        (pf.random.gamma, stats.gamma, [(0.2,), (3.0,), (1e5,)]),
        (
            pf.random.negative_binomial,
            lambda mean, size: stats.nbinom(size, size / (size + mean)),
            [(2.0, 0.1), (50.0, 10.0), (1e6, 1e7)],
        ),
        (
            pf.random.gamma_white_noise,
            lambda sigma, dt: stats.gamma(dt / sigma**2, scale=sigma**2),
            [(0.1, 0.003)],
        ),
    ],
)
def test_draws_fit_their_law(sampler, law, settings, exact):
    arguments = [np.array(column) for column in zip(*settings, strict=True)]
    draws = jax.jit(functools.partial(sampler, sample_shape=(50_000,), exact=exact))(KEY, *arguments)
    for column, setting in zip(np.asarray(draws).T, settings, strict=True):
        assert_fits(column, law(*setting))


@pytest.mark.parametrize("categories", [3, slow(12)])
def test_multinomial_moments(categories):
    p = np.arange(categories)[::-1] / np.arange(categories).sum()
    draws = np.asarray(pf.random.multinomial(KEY, 60, p, sample_shape=(50_000,)))
    assert np.all(draws.sum(axis=1) == 60)
    assert not draws[:, -1].any()
    centred = draws - 60 * p
    assert_mean(centred, 0, cap=0.1)
    assert_mean(centred[:, :, None] * centred[:, None, :], 60 * (np.diag(p) - np.outer(p, p)))


@pytest.mark.slow
def test_euler_multinomial_keeps_a_very_rare_route():
    n, rates = 10**7, np.array([30.0, 3e-7])
    draws = np.asarray(pf.random.euler_multinomial(KEY, n, rates, 0.1, sample_shape=(50_000,)))
    for column, chance in zip(draws.T, -np.expm1(-0.1 * rates.sum()) * rates / rates.sum(), strict=True):
        assert_fits(column, stats.binom(n, chance))


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_invalid_arguments_give_nan(exact):
    bad = np.array([-1.0, np.nan, np.inf])

    @jax.jit
    def draw(key):
        return [
            pf.random.poisson(key, bad, exact=exact),
            pf.random.gamma(key, bad, exact=exact),
            pf.random.binomial(key, np.r_[bad, 2.5, 5, 5, 5, 0], np.r_[[0.5] * 4, bad, 1.01], exact=exact),
            pf.random.negative_binomial(
                key, np.r_[bad, 1, 1, 1], np.r_[1e-3, 1, 1, -1, np.nan, 0], exact=exact
            ),
            pf.random.gamma_white_noise(key, np.r_[bad, 1, 0], np.r_[1, 1, 1, -1, -1]),
            pf.random.multinomial(key, np.array([5, 5, -1]), np.array([[0.5, 0.6], [1.5, -0.5], [0.5, 0.5]])),
            pf.random.euler_multinomial(key, 5, [np.r_[bad, 0], np.r_[2, 2, 2, 0]], np.r_[1, 1, 1, -1]),
        ]

    for draws in draw(KEY):
        assert np.isnan(draws).all(), draws


@pytest.mark.slow
def test_limits():
    assert pf.random.gamma(KEY, 0) == 0
    assert pf.random.gamma_white_noise(KEY, 0, 0.25) == 0.25
    assert pf.random.euler_multinomial(KEY, 5, [0, 0], 1).tolist() == [0, 0]
    assert_fits(
        np.asarray(pf.random.negative_binomial(KEY, 4, np.inf, sample_shape=(20_000,))), stats.poisson(4)
    )
    assert int(pf.random.binomial(KEY, jnp.int32(300_000_031), 1)) == 300_000_000
    assert float(pf.random.binomial(KEY, np.int64(5e9), 0.5)) == pytest.approx(2.5e9, rel=1e-4)


@pytest.mark.slow
def test_a_draw_does_not_depend_on_its_neighbours_or_loop():
    def draw(others):
        return jax.vmap(pf.random.poisson)(
            jax.random.split(KEY, 1000), jnp.full(1000, 0.7).at[0].set(others)
        )[1:]

    for others in (5.0, 500.0, np.nan):
        np.testing.assert_array_equal(draw(others), draw(0.7))
    assert not uses_primitive(jax.make_jaxpr(draw)(1.0), "while")


@pytest.mark.slow
def test_gamma_has_a_pathwise_gradient():
    slopes = jax.jacfwd(lambda shape: pf.random.gamma(KEY, shape, sample_shape=(100_000,)))(0.4)
    assert_mean(slopes, 1)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_samplers_inside_a_filter(double):
    def transition(key, x, params, ctx):
        return pf.random.negative_binomial(key, np.array([3.0, 40.0]), 2)

    model = pf.Model(lambda key, params, ctx: jnp.zeros(2), transition, AR1.log_observation)
    with jax.enable_x64(double):
        draws = np.asarray(pf.particle_filter(KEY, model, {}, np.full((1, 2), np.nan), 50_000).particles)
    assert_fits(draws[:, 0], stats.nbinom(2, 2 / 5))
    assert_fits(draws[:, 1], stats.nbinom(2, 2 / 42))
    assert abs(stats.spearmanr(draws).statistic) < 4.5 / 50_000**0.5
