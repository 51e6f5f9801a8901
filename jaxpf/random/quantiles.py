"""Binomial, Poisson and gamma quantiles with no loop.

A Poisson law is a binomial one with p = 0 and the mean kept, so the two share their code.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxpf.base.normal import normal_from, polynomial
from jaxpf.random.bits import uniform_from
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import by_platform, over_whole_batch

# From this mean on, the expansion has tails of 1e-5 right to 8%. At smaller ones it does as well for the
# counts beyond the terms that are summed.
_LARGEST_SUMMED_MEAN = 17.0
_SUMMED_TERMS = 28
_LARGEST_TINY_MEAN = 1.0
_TINY_TERMS = 12
_DITHERED_SPREAD = 100.0
_FITTED_REACH = 5.5
_GAMMA_DEGREES = (9, 7, 5)


def count_quantile(bits: Array, mean: Array, p: Array) -> Array:
    """The binomial count with this mean and ``p`` <= 1/2 that ``bits`` stand for: more bits, fewer."""
    return over_whole_batch(bits, mean, p, cpu=_by_what_is_needed, accelerator=_without_branches)


@jax.jit
def _without_branches(bits: Array, mean: Array, p: Array) -> Array:
    counts = _or_by_expansion(_by_summing(bits, mean, p, _SUMMED_TERMS), bits, mean, p)
    # The sums of a law that the particles share each hold a register, so its draws get a kernel of their own.
    return lax.optimization_barrier(counts) if mean.size < counts.size else counts


@jax.jit
def _by_what_is_needed(bits: Array, mean: Array, p: Array) -> Array:
    """Leave out a method, or most of the terms, when no draw in the batch has use for them."""
    shape = jnp.broadcast_shapes(bits.shape, mean.shape, p.shape)
    small = mean < _LARGEST_SUMMED_MEAN
    # XLA reduces floats several times faster than flags or integers.
    each_needs = jnp.where(small, jnp.where(mean < _LARGEST_TINY_MEAN, 1.0, 2.0), 0.0)
    needs = each_needs.max(initial=0).astype(jnp.int32)
    sums = [functools.partial(_by_summing, bits, mean, p, terms) for terms in (_TINY_TERMS, _SUMMED_TERMS)]
    summed = lax.switch(needs, [lambda: jnp.zeros(shape, mean.dtype), *sums])
    return lax.cond(
        jnp.where(small, summed, jnp.inf).max(initial=0) <= _SUMMED_TERMS,
        lambda: summed,
        lambda: _or_by_expansion(summed, bits, mean, p),
    )


def _or_by_expansion(summed: Array, bits: Array, mean: Array, p: Array) -> Array:
    """The summed count, unless the mean is large or the count is beyond the terms."""
    least = jnp.where(mean < _LARGEST_SUMMED_MEAN, summed, 0)
    is_summed = (mean < _LARGEST_SUMMED_MEAN) & (summed <= _SUMMED_TERMS)
    return jnp.where(is_summed, summed, jnp.maximum(_by_expansion(bits, mean, p), least))


def _by_summing(bits: Array, mean: Array, p: Array, terms: int) -> Array:
    """Inversion, with probabilities relative to that of zero. It gives ``terms + 1`` for any larger count.

    Dividing by their own sum needs no exponential, keeps a tiny chance of a first event, and
    leaves no rounding gap through which a draw could run to the last term.
    """
    inverse = _reciprocal(1 - p)
    odds, first = p * inverse, mean * inverse
    # k! P(k) / P(0) is the `product` of first - i odds for i below k. Each odd k is taken with k + 1. The
    # pair's mass over that product, and the product's rise to the next pair, then follow by differences.
    product, both, rise = first, first - odds + 2, (first - odds) * (first - 2 * odds)
    change = odds * (10 * odds - 4 * first)
    sums = [jnp.zeros_like(first)]
    for k in range(1, terms, 2):
        sums.append(sums[-1] + product * both * (1 / math.factorial(k + 1)))
        product *= rise
        both, rise, change = both + (2 - 2 * odds), rise + change, change + 8 * odds**2
    # The rest is all but a geometric series. At the largest mean its ratio is P(terms + 3) / P(terms + 2).
    shortfall = (2 * terms + 5 + odds) - both
    total = sums[-1] + product * ((terms + 3) / math.factorial(terms + 1)) * _reciprocal(shortfall)
    level = total - uniform_from(bits) * (1 + total)
    even, below, above = _bisect([-jnp.inf, *sums, jnp.inf], level)
    is_odd = (level - below) * (even + first + odds - even * odds) < (above - below) * even
    return jnp.where(is_odd, even - 1, even)


def _bisect(edges: list[Any], level: Array) -> tuple[Array, Array, Array]:
    """Which of 2^m intervals, numbered 0, 2, 4, ..., holds the level; and its ends."""
    number = jnp.zeros_like(level)
    while half := (len(edges) - 1) // 2:
        is_above = edges[half] < level
        number += jnp.where(is_above, 2 * half, 0)
        edges = [jnp.where(is_above, *ends) for ends in zip(edges[half:], edges, strict=False)]
    return number, edges[0], edges[1]


def _by_expansion(bits: Array, mean: Array, p: Array) -> Array:
    """The Cornish-Fisher expansion, with its continuity correction, to second order in 1 / sd."""
    z = -materialise(normal_from(bits)).astype(mean.dtype)
    q = 1 - p
    sd, inverse = _root_and_its_reciprocal(mean * q)
    square, spread = z * z, p * q * (1 / 36)
    symmetric = z * (7 * spread - 1 / 36 - square * (spread + 1 / 72))
    second = (1 / 18 + spread) * (square * (7 / 45 + square * (1 / 15)) - 16 / 45)
    skewed = (square - 1) * (1 / 6) + inverse**2 * second
    # With thousands of likely counts, float32 puts each boundary a little off. A shift of up to
    # half a count, from bits that the quantile has rounded away, averages that out.
    dithered = (bits & 31).astype(jnp.int32).astype(mean.dtype) * (1 / 32) + 1 / 64
    correction = jnp.where(sd > _DITHERED_SPREAD, dithered, 0.5) + (q - p) * skewed + inverse * symmetric
    whole = jnp.floor(mean)
    return whole + jnp.floor((mean - whole + correction) + sd * z)


def _reciprocal(value: Array) -> Array:
    """On a GPU ``rsqrt`` is half a division's work. On a CPU its rounding depends on the vectors' width."""
    return by_platform(value, cpu=jnp.reciprocal, accelerator=lambda value: lax.rsqrt(value) ** 2)


def _root_and_its_reciprocal(value: Array) -> tuple[Array, Array]:
    return by_platform(
        value,
        cpu=lambda value: (root := jnp.sqrt(value), root / value),
        accelerator=lambda value: (value * (inverse := lax.rsqrt(value)), inverse),
    )


@jax.jit
def log_gamma_quantile(z: Array, shape: Array) -> Array:
    """``log(x / shape)``, where x is the gamma quantile that matches the normal ``z``; shape >= 1."""
    scale = lax.rsqrt(shape)
    eta = scale * jnp.clip(z, -_FITTED_REACH, _FITTED_REACH)
    parts = [polynomial(row, eta) for row in _gamma_polynomials()]
    return eta * parts[0] + (parts[1] + parts[2] * (1 / shape)) * (1 / shape)


@functools.cache
def _gamma_polynomials() -> list[list[Any]]:
    """Polynomials in the form of Temme's (1992) expansion, fitted to the exact quantile.

    His series diverges in the tails of small shapes; a least-squares fit does not.
    """
    grid = np.meshgrid(_FITTED_REACH * np.linspace(-1, 1, 67), np.linspace(0.005, 1, 24))
    z, scale = map(np.ravel, grid)
    shape = scale**-2
    tail = special.ndtr(-np.abs(z))
    exact = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    factors = zip((z, scale, scale**3), _GAMMA_DEGREES, strict=True)
    design = np.hstack([factor[:, None] * np.vander(scale * z, degree + 1) for factor, degree in factors])
    weight = np.exp(-(z**2) / 4)
    fitted = np.linalg.lstsq(design * weight[:, None], np.log(exact / shape) / scale * weight)[0]
    return [row.tolist() for row in np.split(fitted, np.cumsum(np.add(_GAMMA_DEGREES, 1))[:-1])]
