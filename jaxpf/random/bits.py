"""From a sampler's arguments and 32 random bits to the numbers that it inverts."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike


def as_real(value: ArrayLike | Sequence[ArrayLike]) -> Array:
    """An array of the working float type. Whole numbers beyond int32 are welcome."""
    return jnp.asarray(float(value) if isinstance(value, int) else value, float)


def draw_bits(key: Array, sample_shape: tuple[int, ...], *arguments: Array) -> Array:
    """One word for each draw."""
    shape = (*sample_shape, *jnp.broadcast_shapes(*(argument.shape for argument in arguments)))
    return jax.random.bits(key, shape, jnp.uint32)


def spread(shape: tuple[int, ...], *arguments: Array) -> list[Array]:
    """The arguments with as many axes as ``shape``, but not yet its size."""
    return [lax.broadcast_to_rank(argument, len(shape)) for argument in arguments]


def uniform_from(bits: Array) -> Array:
    """A uniform in (0, 1] that rises with ``bits``, and resolves 2^-31 near zero."""
    return ((bits >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31
