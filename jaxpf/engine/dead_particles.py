"""Keeping particles of weight zero out of a gradient.

A model's derivative is often infinite or NaN at such a particle, and zero times that is NaN. So under
differentiation, and only then, the model is shown a copy of a live particle in its place.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, choose, is_float, row, rows
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.tracing.jaxprs import hoisted


def without_the_dead(particles: PyTree, alive: Array) -> PyTree:
    """The particles. For their derivative, those that are not alive become copies of one that is."""
    return jax.tree.map(lambda leaf: _revived(leaf, alive) if is_float(leaf) else leaf, particles)


def map_log_density(log_density: Callable[[PyTree], Array], particles: PyTree) -> Array:
    """Each particle's log density, with a derivative of zero wherever that is not finite."""
    apply, constants = hoisted(functools.partial(map_without_keys, log_density), particles)

    def carefully(constants: PyTree, particles: PyTree) -> Array:
        values = apply(*lax.stop_gradient((constants, particles)))
        finite = jnp.isfinite(values)
        return jnp.where(finite, apply(constants, _with_copies(particles, finite)), values)

    guarded = jax.custom_jvp(apply)
    guarded.defjvp(lambda primals, tangents: jax.jvp(carefully, primals, tangents))
    return guarded(constants, particles)


def _with_copies(particles: PyTree, alive: Array) -> PyTree:
    return choose(alive, particles, rows(row(lax.stop_gradient(particles), jnp.argmax(alive)), None))


@jax.custom_jvp
def _revived(values: Array, alive: Array) -> Array:
    return values


@_revived.defjvp
def _revive(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_copies(*primals), choose(primals[1], tangents[0], jnp.zeros_like(tangents[0]))
