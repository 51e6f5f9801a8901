"""A standard normal draw from 32 random bits, by inversion.

With x = 2u - 1, the quantile over x is a smooth function of w = -log(1 - x^2) (Giles 2011). One ratio
of quintics fits that over the whole range, to 1.2e-7 of its value.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Minimax in the relative error, for w up to 21.6. The highest power comes first.
_NUMERATOR = (2.92124107e-05, 0.00100251207, 0.0119023247, 0.08998804, 0.452897671, 1.25331428)
_DENOMINATOR = (1.00382424e-06, 0.000169753761, 0.00229141125, 0.0326912788, 0.0995635202, 1.0)
# 2 atanh(s) / s in s^2, with the last two terms adjusted for those that are left out.
_LOG_SERIES = (0.2987, 0.39976, 2 / 3, 2.0)
_ROOT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))


@jax.jit
def normal_from(bits: Array) -> Array:
    """The quantile of ``(bits + 1/2) / 2^32``, in float32. It is right to 2e-6, out to 6.3 on either side."""
    signed = bits.astype(jnp.int32)
    # Counted from the nearer end, so that both tails keep all their bits.
    tails = ((signed ^ (signed >> 31)).astype(jnp.float32) + 0.5) * 2.0**-31
    x = ((signed ^ np.int32(-(2**31))).astype(jnp.float32) + 0.5) * 2.0**-31
    # XLA's GPU compiler cuts a kernel's code at each bitcast, and may then emit the parts twice.
    is_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    w = -jnp.where(is_cpu, _log(tails * (2 - tails)), jnp.log(tails * (2 - tails)))
    return x * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)


def _log(value: Array) -> Array:
    """The log of a positive, finite number. On a CPU, XLA's own spends as long again on the other cases."""
    word = lax.bitcast_convert_type(value, jnp.int32)
    exponent = (word - _ROOT_HALF_BITS) >> 23
    near_one = lax.bitcast_convert_type(word - (exponent << 23), jnp.float32)
    s = (near_one - 1) / (near_one + 1)
    return exponent.astype(jnp.float32) * math.log(2) + s * polynomial(_LOG_SERIES, s * s)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Horner's rule, unrolled. The highest power comes first."""
    return functools.reduce(lambda value, coefficient: value * x + coefficient, coefficients)
