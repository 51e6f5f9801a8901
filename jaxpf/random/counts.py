"""Draws of counts, each by inverting one random word, or exactly by rejection.

They are floats, so that NaN can mark invalid arguments. float32 holds whole numbers only up
to 2^24, about 16.7 million: keep larger populations as integers, which ``n`` may be.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.random import masses
from jaxpf.random.bits import as_real, draw_bits, spread
from jaxpf.random.continuous import gamma
from jaxpf.random.quantiles import count_quantile
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import twin_key
from jaxpf.tracing.platforms import by_platform

# An array with the categories on its last axis, or a list with an entry for each.
Categories: TypeAlias = ArrayLike | Sequence[ArrayLike]

_MAX_UNROLLED_CATEGORIES = 8
_SUM_TOLERANCE = 1e-4


def binomial(
    key: Array, n: ArrayLike, p: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Draw the number of successes in ``n`` trials of chance ``p``.

    P(k) = C(n, k) p^k (1 - p)^(n - k). A small mean is inverted by summing these terms, and a large one
    by the Cornish-Fisher expansion.

    Args:
        key: A JAX random key.
        n: The number of trials, a whole number.
        p: The chance of each, from 0 to 1.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Counts as floats, in the arguments' broadcast shape; NaN where an argument is invalid.

    References:
        Devroye (1987). A simple generator for discrete log-concave distributions. Computing 39. For
            ``exact``.

    >>> import jax
    >>> binomial(jax.random.key(0), 10, jax.numpy.array([0.0, 1.0, 1.5])).tolist()
    [0.0, 10.0, nan]
    """
    p = as_real(p)
    return _draw_binomial(key, _as_trials(n), p, 1 - p, tuple(sample_shape), exact)


def poisson(key: Array, rate: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False) -> Array:
    """Draw a Poisson count, with P(k) = exp(-rate) rate^k / k!.

    The method is that of `binomial`, in the limit of rare successes.

    Args:
        key: A JAX random key.
        rate: The mean, finite and not negative.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Counts as floats, shaped like ``rate``; NaN where it is invalid.

    >>> import jax
    >>> poisson(jax.random.key(0), jax.numpy.array([0.0, -1.0])).tolist()
    [0.0, nan]
    """
    return _draw_poisson(key, as_real(rate), tuple(sample_shape), exact)


def negative_binomial(
    key: Array, mean: ArrayLike, size: ArrayLike, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Draw a negative binomial count, whose variance is mean + mean^2 / size.

    It is a Poisson count of rate mean G / size, where G is a gamma draw of shape ``size``.

    Args:
        key: A JAX random key.
        mean: The mean, not negative.
        size: Positive; the smaller, the more overdispersed. An infinite size gives a Poisson count.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Counts as floats, in the arguments' broadcast shape; NaN where an argument is invalid.

    >>> import jax
    >>> negative_binomial(jax.random.key(0), jax.numpy.array([0.0, -1.0]), size=5).tolist()
    [0.0, nan]
    """
    mean = as_real(mean)
    size = jnp.minimum(as_real(size), masses.LARGEST_SIZE)
    shape = (*sample_shape, *jnp.broadcast_shapes(mean.shape, size.shape))
    mean, size = spread(shape, mean, size)
    gamma_key, poisson_key = jax.random.split(key)
    multiplier = gamma(gamma_key, jnp.broadcast_to(size, shape), exact=exact) / size
    return poisson(poisson_key, jnp.where(mean >= 0, mean * multiplier, jnp.nan), exact=exact)


def multinomial(
    key: Array, n: ArrayLike, p: Categories, *, sample_shape: tuple[int, ...] = (), exact: bool = False
) -> Array:
    """Share ``n`` among categories, each taking any one item with its chance in ``p``.

    Each category in turn takes a `binomial` draw of what is left.

    Args:
        key: A JAX random key.
        n: The number of items, a whole number.
        p: Chances that sum to 1, along the last axis of an array or as a list.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Counts as floats, with the categories on the last axis; NaN where an argument is invalid.

    >>> import jax
    >>> float(multinomial(jax.random.key(0), 10, [0.3, 0.7]).sum())
    10.0
    """
    p = _as_categories(p)
    n, total = jnp.broadcast_arrays(_as_trials(n), p.sum(axis=-1))
    n = jnp.where((jnp.abs(total - 1) <= _SUM_TOLERANCE) & is_count(n), n, jnp.nan)
    return _share(key, jax.random.fold_in(key, 0), jnp.broadcast_to(n, (*sample_shape, *n.shape)), p, exact)


def euler_multinomial(
    key: Array,
    n: ArrayLike,
    rates: Categories,
    dt: ArrayLike,
    *,
    sample_shape: tuple[int, ...] = (),
    exact: bool = False,
) -> Array:
    """Draw how many of ``n`` leave by each of several competing routes in a time ``dt``.

    Each leaves with chance 1 - exp(-sum(rates) dt), by a route chosen in proportion to its rate. So
    no more than ``n`` leave, however long the step.

    Args:
        key: A JAX random key.
        n: The size of the compartment, a whole number.
        rates: Each route's rate for one individual, along the last axis of an array or as a list.
        dt: The length of the step.
        sample_shape: Leading axes, for independent draws.
        exact: Whether to draw by rejection, which is slower, in place of the approximate quantile.

    Returns:
        Counts as floats, with the routes on the last axis; NaN where an argument is invalid.

    References:
        Breto, He, Ionides and King (2009). Time series analysis via mechanistic models. Annals of
            Applied Statistics 3.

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
    first_key = jax.random.fold_in(routes_key, 0)
    return _share(routes_key, first_key if exact else twin_key(leaving_key, first_key), leaving, rates, exact)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _draw_binomial(
    key: Array, n: Array, p: Array, q: Array, sample_shape: tuple[int, ...], exact: bool
) -> Array:
    """``q`` is 1 - p, from a caller that may know it more precisely."""
    bits = draw_bits(key, sample_shape, n, p)
    n, p, q = spread(bits.shape, *lax.stop_gradient((n, p, q)))
    # What the particles share takes a register on a GPU, and often a kernel. So it is packed into one number:
    # the rarer outcome's chance, negative if that is failure, and 1 if it is invalid.
    packed = jnp.where((p >= 0) & (q >= 0), jnp.where(p > q, -jnp.maximum(q, jnp.finfo(q.dtype).tiny), p), 1)
    # A GPU would keep every function of a shared chance in a register, so there it is each particle's own.
    stays_shared = by_platform(cpu=lambda: True, accelerator=lambda: False)
    packed = jnp.where(is_count(n) | stays_shared, packed, 1)
    rarer, valid = jnp.abs(packed), (packed < 1) & jnp.where(stays_shared, is_count(n), True)
    if exact:
        trials, chance = (jnp.broadcast_to(jnp.where(valid, value, 0), bits.shape) for value in (n, rarer))
        mode = jnp.floor((trials + 1) * chance)
        count = _by_rejection(key, lambda k: masses.binomial(k, trials, chance), mode)
    else:
        count = jnp.minimum(count_quantile(bits, n * rarer, rarer), n)
    return materialise(jnp.where(valid, jnp.where(packed < 0, n - count, count), jnp.nan))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw_poisson(key: Array, rate: Array, sample_shape: tuple[int, ...], exact: bool) -> Array:
    bits = draw_bits(key, sample_shape, rate)
    (rate,) = spread(bits.shape, lax.stop_gradient(rate))
    valid = (rate >= 0) & (rate < jnp.inf)
    if exact:
        mean = jnp.broadcast_to(jnp.where(valid, rate, 0), bits.shape)
        count = _by_rejection(key, lambda k: masses.poisson(k, mean), jnp.floor(mean))
    else:
        count = count_quantile(bits, rate, jnp.zeros_like(rate))
    return materialise(jnp.where(valid, count, jnp.nan))


@functools.partial(jax.jit, static_argnums=4)
def _share(key: Array, first_key: Array, n: Array, weights: Array, exact: bool) -> Array:
    """Split a count in proportion to weights, one category at a time."""
    (weights,) = spread((*n.shape, 1), weights)
    weights = jnp.moveaxis(weights, -1, 0)
    last = len(weights) - 1
    remaining: Array | list[Array]

    def take_one(left: Array, category: Any) -> tuple[Array, Array]:
        total = jnp.where(remaining[category] > 0, remaining[category], 1)
        p, q = (part / total for part in (weights[category], remaining[category + 1]))
        own = first_key if isinstance(category, int) and not category else jax.random.fold_in(key, category)
        taken = _draw_binomial(own, left, p, q, (), exact)
        return left - taken, taken

    if last >= _MAX_UNROLLED_CATEGORIES:
        remaining = lax.cumsum(weights, reverse=True)
        n, taken = lax.scan(take_one, jnp.where((weights >= 0).all(axis=0), n, jnp.nan), jnp.arange(last))
        return jnp.moveaxis(jnp.concatenate([taken, n[None]]), 0, -1)
    # Entry by entry, since on a GPU each reduction would be a kernel.
    remaining = [*itertools.accumulate(reversed(jnp.unstack(weights)))][::-1]
    n = jnp.where(functools.reduce(jnp.logical_and, jnp.unstack(weights >= 0)), n, jnp.nan)
    counts = []
    for category in range(last):
        n, taken = take_one(n, category)
        counts.append(taken)
    return jnp.stack([*counts, n], axis=-1)


def _as_trials(n: ArrayLike) -> Array:
    """A number of trials as a float, rounded down so that a draw never exceeds it."""
    trials = as_real(n)
    if trials.dtype != jnp.float32 or not jnp.issubdtype(getattr(n, "dtype", float), jnp.signedinteger):
        return trials
    if not isinstance(n, jax.Array) and np.abs(n).max(initial=0) >= 2**31:
        return trials
    n = jnp.asarray(n)
    spare_bits = jnp.maximum(jnp.iinfo(n.dtype).bits - 24 - lax.clz(n), 0)
    return jnp.where(n < 0, -1, (n >> spare_bits) << spare_bits).astype(float)


def _as_categories(values: Categories) -> Array:
    if isinstance(values, Sequence) and values and not isinstance(values[0], Sequence):
        return jnp.stack(jnp.broadcast_arrays(*map(as_real, values)), axis=-1)
    array = as_real(values)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"Give one value for each category, along the last axis, not shape {array.shape}.")
    return array


def is_count(n: Array) -> Array:
    """Which values are whole numbers from 0 up."""
    return (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n))


def _by_rejection(key: Array, log_mass: Callable[[Array], Array], mode: Array) -> Array:
    """Draws shaped like ``mode``, from any log-concave law on 0, 1, ... (Devroye 1987).

    Such a law lies under a flat top with exponential tails whose size follows from the mass
    at the mode. At least one proposal in five is accepted. ``jax.random.poisson`` and
    ``binomial`` will not serve: their acceptance tests lose all precision for large counts.
    """
    log_modal = log_mass(mode)
    modal = jnp.exp(log_modal)
    top = 1 + modal / 2

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        part, place, side, uniform = 1 - jax.random.uniform(
            jax.random.fold_in(key, attempt), (4, *mode.shape)
        )
        scaled = jnp.where(part * (1 + top) <= top, place * top, top - jnp.log(place))
        count = mode + jnp.where(side > 0.5, 1, -1) * jnp.round(scaled / modal)
        envelope = jnp.log(uniform) + jnp.minimum(0, top - scaled)
        # Written as a refusal, so that a NaN ends the loop and cannot hang it.
        refused = (count < 0) | (envelope > log_mass(jnp.maximum(count, 0)) - log_modal)
        return attempt + 1, jnp.where((draws < 0) & ~refused, count, draws)

    start = (jnp.uint32(0), jnp.full_like(mode, -1))
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), propose, start)[1]
