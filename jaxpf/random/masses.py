"""Log probabilities of counts that keep their precision in float32.

The textbook formulas subtract terms near 1e8 to leave one near 10. Loader's (2000)
saddle-point form subtracts nothing large. Arguments are valid floats; callers check them.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

_LOG_TWO_PI = math.log(2 * math.pi)
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# A negative binomial of this size is Poisson in any precision, and its arithmetic stays finite.
LARGEST_SIZE = 1e25


@jax.jit
def poisson(k: Array, rate: Array) -> Array:
    """log P(k) for a Poisson count."""
    hits = _or_one(k)
    mean = _or_one(rate)
    inside = -_stirling_error(hits) - _deviance(hits, mean, hits - mean) - (_LOG_TWO_PI + jnp.log(hits)) / 2
    return jnp.where(k == 0, -rate, jnp.where(rate == 0, -jnp.inf, inside))


@jax.jit
def binomial(k: Array, n: Array, p: Array) -> Array:
    """log P(k) for a binomial count."""
    k = jnp.where(p > 0.5, n - k, k)
    p = jnp.where(p > 0.5, 1 - p, p)
    hits, misses = _or_one(k), _or_one(n - k)
    chance = jnp.where(p > 0, p, 0.5)
    total = hits + misses
    inside = _two_sided(hits, misses, total * chance, total * (1 - chance), hits - total * chance)
    some = jnp.where(k == n, n * jnp.log(chance), inside)
    return jnp.where(k == 0, n * jnp.log1p(-p), jnp.where((p == 0) | (k < 0) | (k > n), -jnp.inf, some))


@jax.jit
def negative_binomial(k: Array, mean: Array, size: Array) -> Array:
    """log P(k) for a negative binomial count with variance mean + mean^2 / size."""
    size = jnp.minimum(size, LARGEST_SIZE)
    hits = _or_one(k)
    centre = _or_one(mean)
    share = size / (size + centre)
    total = hits + size
    excess = (hits - centre) * share
    inside = _two_sided(hits, size, centre * (total / (size + centre)), total * share, excess)
    ratio = mean / size
    # The series keeps a ratio that has underflowed from losing the mean.
    none = jnp.where(ratio < 1e-8, -mean * (1 - ratio / 2), -size * jnp.log1p(ratio))
    return jnp.where(k == 0, none, jnp.where(mean == 0, -jnp.inf, inside + jnp.log(size / total)))


def _two_sided(hits: Array, misses: Array, mean_hits: Array, mean_misses: Array, excess: Array) -> Array:
    """A binomial's log mass away from its ends. ``excess`` is hits - mean_hits, found accurately."""
    total = hits + misses
    stirling = _stirling_error(total) - _stirling_error(hits) - _stirling_error(misses)
    deviance = _deviance(hits, mean_hits, excess) + _deviance(misses, mean_misses, -excess)
    return stirling - deviance - (_LOG_TWO_PI + jnp.log(hits * (misses / total))) / 2


def _stirling_error(x: Array) -> Array:
    """log(x!) less Stirling's approximation of it."""
    switch = 4 if x.dtype == jnp.float32 else 15
    small, large = jnp.minimum(x, switch), jnp.maximum(x, switch)
    series = 0.0 * large
    for coefficient in _STIRLING_SERIES:
        series = series * (1 / large) ** 2 + coefficient
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_TWO_PI / 2
    return jnp.where(x < switch, direct, series / large)


def _deviance(x: Array, mean: Array, excess: Array) -> Array:
    """x log(x / mean) + mean - x."""
    ratio = excess / (x + mean)
    series = 0.0 * ratio
    for power in range(17, 1, -2):
        series = (series + 1 / power) * ratio**2
    quotient = x / mean
    # The quotient overflows for a mean near the smallest float.
    huge = quotient > 1e15
    log_quotient = jnp.log(jnp.where(huge, x, 1)) - jnp.log(mean / jnp.where(huge, 1, x))
    close = jnp.abs(ratio) < (0.4 if x.dtype == jnp.float32 else 0.1)
    return jnp.where(close, ratio * (excess + 2 * x * series), x * log_quotient - excess)


def _or_one(value: Array) -> Array:
    """A fill value for zero in a branch that is not taken, so that its gradient is not NaN."""
    return jnp.where(value > 0, value, 1)
