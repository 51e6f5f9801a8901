"""What ``jax.random.gamma`` draws, by a loop that all the particles take together.

JAX's own has a loop within a loop and a key for every entry, and costs as much as a hundred normal
draws. The method is the same exact one, that of Marsaglia and Tsang (2000).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

_UNDRAWN = -1.0


def gamma_draw(log_space: bool, key: Array, shape: Array) -> Array:
    """Draws of scale 1 for an array of shapes, or their logs."""
    if key.ndim:
        return jax.vmap(functools.partial(gamma_draw, log_space))(key, shape)
    fixed = lax.stop_gradient(shape)
    loop_key, shrinking_key = jax.random.split(key)
    # Gamma(a) is Gamma(a + 1) U^(1/a), which serves for shapes below 1.
    centre = jnp.where(fixed < 1, fixed + 1, fixed) - 1 / 3
    exponential = jax.random.exponential(shrinking_key, shape.shape, shape.dtype)
    log_share = jnp.where(fixed < 1, jnp.where(fixed == 0, -jnp.inf, -exponential / fixed), 0)

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, offsets = carry
        normal_key, test_key = jax.random.split(jax.random.fold_in(loop_key, attempt))
        z = jax.random.normal(normal_key, shape.shape, shape.dtype)
        t = z * lax.rsqrt(9 * centre)
        log_chance = z * z / 2 + centre * (3 * (jnp.log1p(jnp.maximum(t, -1)) - t) - t * t * (3 + t))
        # Written as a refusal, so that a NaN ends the loop and cannot hang it.
        refused = (t <= -1) | (jax.random.exponential(test_key, shape.shape, shape.dtype) < -log_chance)
        return attempt + 1, jnp.where((offsets == _UNDRAWN) & ~refused, t, offsets)

    start = jnp.uint32(0), jnp.full_like(fixed, _UNDRAWN)
    offsets = lax.while_loop(lambda carry: (carry[1] == _UNDRAWN).any(), propose, start)[1]
    boosted = centre * (1 + offsets) ** 3
    draws = jnp.log(boosted) + log_share if log_space else boosted * jnp.exp(log_share)
    return _with_derivative(log_space, shape, lax.select(fixed >= 0, draws, jnp.full_like(draws, jnp.nan)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(log_space: bool, shape: Array, draws: Array) -> Array:
    return draws


@_with_derivative.defjvp
def _implicit_derivative(
    log_space: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    shape, draws = primals
    values = jnp.maximum(jnp.exp(draws), jnp.finfo(draws.dtype).tiny) if log_space else draws
    derivative = lax.random_gamma_grad(shape, values)
    return draws, tangents[0] * (derivative / values if log_space else derivative)
