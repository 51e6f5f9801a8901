"""Binomial, Poisson and gamma quantiles with no loop.

A Poisson law is a binomial one with p = 0 and the mean kept, so the two share their code.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxpf.base.normal import normal_from
from jaxpf.random.bits import uniform_from
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.platforms import over_whole_swarm

# Above this mean the expansion has tails of 1e-5 right to 8%. Below it, the terms summed
# leave out less than 2e-7.
_LARGEST_SUMMED_MEAN = 17.0
_SUMMED_TERMS = 42
_LARGEST_TINY_MEAN = 1.0
_TINY_TERMS = 12
_DITHERED_SPREAD = 100.0
_FITTED_REACH = 5.5
_GAMMA_DEGREES = (9, 7, 5)


def count_quantile(bits: Array, mean: Array, p: Array) -> Array:
    """The binomial count with this mean and ``p`` <= 1/2 that ``bits`` stand for: more bits, fewer."""
    return over_whole_swarm(bits, mean, p, cpu=_by_what_is_needed, accelerator=_without_branches)


@jax.jit
def _without_branches(bits: Array, mean: Array, p: Array) -> Array:
    summed = _by_summing(bits, mean, p, _SUMMED_TERMS)
    return jnp.where(mean < _LARGEST_SUMMED_MEAN, summed, _by_expansion(bits, mean, p))


@jax.jit
def _by_what_is_needed(bits: Array, mean: Array, p: Array) -> Array:
    """Leave out a method, or most of the terms, when no draw in the batch has use for them."""
    shape = jnp.broadcast_shapes(bits.shape, mean.shape, p.shape)
    small = mean < _LARGEST_SUMMED_MEAN
    # XLA reduces floats several times faster than flags or integers.
    needs = (
        jnp.where(small, jnp.where(mean < _LARGEST_TINY_MEAN, 1.0, 2.0), 0.0).max(initial=0).astype(jnp.int32)
    )
    sums = [functools.partial(_by_summing, bits, mean, p, terms) for terms in (_TINY_TERMS, _SUMMED_TERMS)]
    summed = lax.switch(needs, [lambda: jnp.zeros(shape, mean.dtype), *sums])
    return lax.cond(
        jnp.where(small, 0.0, 1.0).max(initial=0) == 0,
        lambda: summed,
        lambda: jnp.where(small, summed, _by_expansion(bits, mean, p)),
    )


def _by_summing(bits: Array, mean: Array, p: Array, terms: int) -> Array:
    """Inversion, with probabilities relative to that of zero.

    Dividing by their own sum needs no exponential, keeps a tiny chance of a first event, and
    leaves no rounding gap through which a draw could run to the last term.
    """
    inverse = 1 / (1 - p)
    odds = p * inverse
    scaled = (mean + p) * inverse
    ratios = (scaled * (1 / k) - odds for k in range(2, terms + 1))
    sums = list(itertools.accumulate(itertools.accumulate(ratios, jnp.multiply, initial=mean * inverse)))
    level = sums[-1] - uniform_from(bits) * (1 + sums[-1])
    passed = ((below < level).astype(jnp.int32) for below in [jnp.zeros_like(mean), *sums[:-1]])
    return functools.reduce(jnp.add, passed).astype(mean.dtype)


def _by_expansion(bits: Array, mean: Array, p: Array) -> Array:
    """The Cornish-Fisher expansion, with its continuity correction, to second order in 1 / sd."""
    z = -materialise(normal_from(bits)).astype(mean.dtype)
    q = 1 - p
    sd = jnp.sqrt(mean * q)
    inverse = 1 / sd
    square = z * z
    first = z * (14 * p * q - 2 - (1 + 2 * p * q) * square) * (1 / 72)
    second = (p - q) * (2 + p * q) * (16 - square * (7 + 3 * square)) * (1 / 1620)
    correction = (2 + 2 * p + (q - p) * square) * (1 / 6) + inverse * (first + inverse * second)
    # With thousands of likely counts, float32 puts each boundary a little off. A shift of up to
    # half a count, from bits that the quantile has rounded away, averages that out.
    dither = ((bits & 31).astype(jnp.int32).astype(mean.dtype) - 15.5) * (1 / 32)
    correction += jnp.where(sd > _DITHERED_SPREAD, dither, 0)
    whole = jnp.floor(mean)
    return jnp.maximum(whole + jnp.floor((mean - whole + correction) + sd * z), 0)


@jax.jit
def log_gamma_quantile(z: Array, shape: Array) -> Array:
    """``log(x / shape)``, where x is the gamma quantile that matches the normal ``z``; shape >= 1."""
    scale = lax.rsqrt(shape)
    eta = scale * jnp.clip(z, -_FITTED_REACH, _FITTED_REACH)
    parts = [functools.reduce(lambda value, c: value * eta + c, row) for row in _gamma_polynomials()]
    return eta * parts[0] + (parts[1] + parts[2] / shape) / shape


@functools.cache
def _gamma_polynomials() -> list[list[Any]]:
    """Polynomials in the form of Temme's (1992) expansion, fitted to the exact quantile.

    His series diverges in the tails of small shapes; a least-squares fit does not.
    """
    z, scale = (
        axis.ravel()
        for axis in np.meshgrid(_FITTED_REACH * np.linspace(-1, 1, 67), np.linspace(0.005, 1, 24))
    )
    shape = scale**-2
    tail = special.ndtr(-np.abs(z))
    exact = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    factors = zip((z, scale, scale**3), _GAMMA_DEGREES, strict=True)
    design = np.hstack([factor[:, None] * np.vander(scale * z, degree + 1) for factor, degree in factors])
    weight = np.exp(-(z**2) / 4)
    fitted = np.linalg.lstsq(design * weight[:, None], np.log(exact / shape) / scale * weight)[0]
    return [row.tolist() for row in np.split(fitted, np.cumsum(np.add(_GAMMA_DEGREES, 1))[:-1])]
