"""Draws of counts, each by inverting one random word.

They are floats, so that NaN can mark invalid arguments. float32 holds whole numbers only up
to 2^24, about 16.7 million: keep larger populations as integers, which ``n`` may be.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.random import masses
from jaxpf.random.bits import as_real, draw_bits, spread
from jaxpf.random.continuous import gamma
from jaxpf.random.quantiles import count_quantile
from jaxpf.random.rejection import log_concave_count
from jaxpf.tracing.fusion import materialise

_MOST_UNROLLED_CATEGORIES = 8
_SUM_TOLERANCE = 1e-4


def binomial(
    key: Array, n: ArrayLike, p: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Draw the successes in ``n`` trials of chance ``p``. ``n`` must be a whole number.

    >>> import jax
    >>> binomial(jax.random.key(0), 10, jax.numpy.array([0.0, 1.0, 1.5])).tolist()
    [0.0, 10.0, nan]
    """
    p = as_real(p)
    return _draw_binomial(key, _as_trials(n), p, 1 - p, tuple(sample_shape), exact)


def poisson(key: Array, rate: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False) -> Array:
    """Draw a Poisson count."""
    return _draw_poisson(key, as_real(rate), tuple(sample_shape), exact)


def negative_binomial(
    key: Array, mean: ArrayLike, size: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Draw a count of variance mean + mean^2 / size. An infinite size gives a Poisson count."""
    mean, size = as_real(mean), as_real(size)
    shape = (*sample_shape, *jnp.broadcast_shapes(mean.shape, size.shape))
    mean, size = spread(shape, mean, jnp.minimum(size, 1e25))
    gamma_key, poisson_key = jax.random.split(key)
    multiplier = gamma(gamma_key, jnp.broadcast_to(size, shape), exact=exact) / size
    return poisson(poisson_key, jnp.where(mean >= 0, mean * multiplier, jnp.nan), exact=exact)


def multinomial(
    key: Array, n: ArrayLike, p: Any, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Share ``n`` among categories. They are the last axis of ``p``, which sums to 1, or a list."""
    p = _as_categories(p)
    n = _as_trials(n)
    n, total = jnp.broadcast_arrays(n, p.sum(axis=-1))
    n = jnp.where((jnp.abs(total - 1) <= _SUM_TOLERANCE) & is_count(n), n, jnp.nan)
    return _share(key, jnp.broadcast_to(n, (*sample_shape, *n.shape)), p, exact)


def euler_multinomial(
    key: Array,
    n: ArrayLike,
    rates: Any,
    dt: ArrayLike,
    *,
    sample_shape: tuple[int, ...] = (),
    exact: bool = False,
) -> Array:
    """How many of ``n`` leave by each of several competing routes in a time ``dt``.

    Each leaves with chance 1 - exp(-sum(rates) dt), by a route chosen in proportion to its rate.
    The routes are the last axis of ``rates``, or a list, and the last axis of the result.

    >>> import jax
    >>> infected, died = euler_multinomial(jax.random.key(0), 1000, [0.5, 0.0], 0.1)
    >>> float(died)
    0.0
    """
    rates = _as_categories(rates)
    total, dt = jnp.broadcast_arrays(rates.sum(axis=-1), as_real(dt))
    hazard = jnp.where((dt >= 0) & (total < jnp.inf), total * dt, jnp.nan)
    leaving_key, routes_key = jax.random.split(key)
    leaving = _draw_binomial(
        leaving_key, _as_trials(n), -jnp.expm1(-hazard), jnp.exp(-hazard), tuple(sample_shape), exact
    )
    return _share(routes_key, leaving, rates, exact)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _draw_binomial(
    key: Array, n: Array, p: Array, q: Array, sample_shape: tuple[int, ...], exact: bool
) -> Array:
    """``q`` is 1 - p, from a caller that may know it more precisely."""
    bits = draw_bits(key, sample_shape, n, p)
    n, p, q = spread(bits.shape, *lax.stop_gradient((n, p, q)))
    valid = is_count(n) & (p >= 0) & (q >= 0)
    rarer = jnp.minimum(p, q)
    if exact:
        trials, chance = (jnp.broadcast_to(jnp.where(valid, value, 0), bits.shape) for value in (n, rarer))
        mode = jnp.floor((trials + 1) * chance)
        count = log_concave_count(key, lambda k: masses.binomial(k, trials, chance), mode)
    else:
        count = jnp.minimum(count_quantile(bits, n * rarer, rarer), n)
    return materialise(jnp.where(valid, jnp.where(p > q, n - count, count), jnp.nan))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw_poisson(key: Array, rate: Array, sample_shape: tuple[int, ...], exact: bool) -> Array:
    bits = draw_bits(key, sample_shape, rate)
    (rate,) = spread(bits.shape, lax.stop_gradient(rate))
    valid = (rate >= 0) & (rate < jnp.inf)
    if exact:
        mean = jnp.broadcast_to(jnp.where(valid, rate, 0), bits.shape)
        count = log_concave_count(key, lambda k: masses.poisson(k, mean), jnp.floor(mean))
    else:
        count = count_quantile(bits, rate, jnp.zeros_like(rate))
    return materialise(jnp.where(valid, count, jnp.nan))


@functools.partial(jax.jit, static_argnums=3)
def _share(key: Array, n: Array, weights: Array, exact: bool) -> Array:
    """Split a count in proportion to weights, one category at a time."""
    (weights,) = spread((*n.shape, 1), weights)
    n = jnp.where((weights >= 0).all(axis=-1), n, jnp.nan)
    weights = jnp.moveaxis(weights, -1, 0)
    last = len(weights) - 1
    remaining = lax.cumsum(weights, reverse=True)

    def take_one(left: Array, category: Any) -> tuple[Array, Array]:
        total = remaining[category]
        p, q = (
            part / jnp.where(total > 0, total, 1) for part in (weights[category], remaining[category + 1])
        )
        taken = _draw_binomial(jax.random.fold_in(key, category), left, p, q, (), exact)
        return left - taken, taken

    if last >= _MOST_UNROLLED_CATEGORIES:
        n, taken = lax.scan(take_one, n, jnp.arange(last))
        return jnp.moveaxis(jnp.concatenate([taken, n[None]]), 0, -1)
    counts = []
    for category in range(last):
        n, taken = take_one(n, category)
        counts.append(taken)
    return jnp.stack([*counts, n], axis=-1)


def _as_trials(n: Any) -> Array:
    """A number of trials as a float, rounded down so that a draw never exceeds it."""
    trials = as_real(n)
    if trials.dtype != jnp.float32 or not jnp.issubdtype(getattr(n, "dtype", float), jnp.signedinteger):
        return trials
    if not isinstance(n, jax.Array) and np.abs(n).max(initial=0) >= 2**31:
        return trials
    n = jnp.asarray(n)
    spare_bits = jnp.maximum(jnp.iinfo(n.dtype).bits - 24 - lax.clz(n), 0)
    return jnp.where(n < 0, -1, (n >> spare_bits) << spare_bits).astype(float)


def _as_categories(values: Any) -> Array:
    if isinstance(values, Sequence) and values and not isinstance(values[0], Sequence):
        return jnp.stack(jnp.broadcast_arrays(*map(as_real, values)), axis=-1)
    array = as_real(values)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"Give one value for each category, along the last axis, not shape {array.shape}.")
    return array


def is_count(n: Array) -> Array:
    """Which values are whole numbers from 0 up."""
    return (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n))
