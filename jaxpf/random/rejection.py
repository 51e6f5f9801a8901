"""Exact draws of counts, by rejection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def log_concave_count(key: Array, log_mass: Callable[[Array], Array], mode: Array) -> Array:
    """Draws shaped like ``mode``, from any log-concave law on 0, 1, ... (Devroye 1987).

    Such a law lies under a flat top with exponential tails whose size follows from the mass
    at the mode. At least one proposal in five is accepted. ``jax.random.poisson`` and
    ``binomial`` will not serve: their acceptance tests lose all precision for large counts.
    """
    log_peak = log_mass(mode)
    peak = jnp.exp(log_peak)
    top = 1 + peak / 2

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = carry
        part, place, side, height = 1 - jax.random.uniform(jax.random.fold_in(key, attempt), (4, *mode.shape))
        scaled = jnp.where(part * (1 + top) <= top, place * top, top - jnp.log(place))
        count = mode + jnp.where(side > 0.5, 1, -1) * jnp.round(scaled / peak)
        envelope = jnp.log(height) + jnp.minimum(0, top - scaled)
        # Written as a refusal, so that a NaN ends the loop and cannot hang it.
        refused = (count < 0) | (envelope > log_mass(jnp.maximum(count, 0)) - log_peak)
        return attempt + 1, jnp.where((draws < 0) & ~refused, count, draws)

    start = (jnp.uint32(0), jnp.full_like(mode, -1))
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), propose, start)[1]
