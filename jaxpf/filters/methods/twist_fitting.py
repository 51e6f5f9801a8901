"""Fitting twisting functions to the particles of a run, from the last observation backwards.

The exact log psi_t is the observation's log density plus the log of the mean of psi_t+1 after a
step. A quadratic is fitted to it by regressing its *gradient* on the state. Each particle then
gives as many equations as there are entries, so a full matrix can be fitted in many dimensions.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, row
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.twisted import Twisted, Twisting, is_real, real_entries
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.observations import density_or_zero

# The floor is set so that about this share of the particles go untwisted, which bounds the weights.
_UNTWISTED_SHARE = 1e-3
_LEAST_ESS = 0.3
_POWERS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64, 1 / 256, 1 / 4096, 0)
_FLAT_DIRECTION = 1e-5


def fit_twisting(
    twisted: Twisted, params: PyTree, values: PyTree, swarms: PyTree, log_weights: Array
) -> Twisting:
    """A new twisting, from the swarm at ``t0`` and those at each observation."""
    model = twisted.model
    length = len(log_weights) - 1

    def step_back(later: Twisting, inputs: PyTree) -> tuple[Twisting, tuple[Twisting, Array]]:
        index, particles, log_weights = inputs
        y, ctx = row((values, twisted.timeline.observations), jnp.maximum(index, 0))
        density = density_or_zero(model, y, twisted.fill_values, particles, params, ctx)
        coming = jnp.minimum(index + 1, length - 1)
        kernel = twisted.kernel(later, params, coming)

        def log_future(x: PyTree) -> Array:
            return kernel.log_mass(reset_accumulators(twisted.timeline, coming, x))

        def describe(x: PyTree) -> tuple[Array, Array, Array]:
            future, slope = _value_and_slope(log_future, x)
            return real_entries(x), future, slope + jnp.where(index >= 0, _value_and_slope(density, x)[1], 0)

        points, futures, slopes = assemble(map_without_keys(describe, particles))
        usable = jnp.isfinite(log_weights + futures) & jnp.isfinite(points + slopes).all(axis=1)
        weights = _tempered(log_weights + futures, usable)
        points, slopes = (jnp.where(usable[:, None], part, 0) for part in (points, slopes))
        # The mean of 1 / mass under the smoothing law is 1 / (its mean under the filtering law).
        log_floor = jnp.log(_UNTWISTED_SHARE) - jax.nn.logsumexp(jnp.where(usable, -futures, 0), b=weights)
        fitted = _regress(points, slopes, weights)
        return fitted, (fitted, jnp.where(usable.any(), log_floor, 0))

    flat = jax.tree.map(jnp.zeros_like, row(twisted.twisting, 0))
    inputs = jnp.arange(-1, length, dtype=jnp.int32), swarms, log_weights
    fitted, floors = lax.scan(step_back, flat, inputs, reverse=True)[1]
    # A function's floor comes from the swarm before it.
    first = _initial_floor(twisted, params, fitted, swarms)
    return dataclasses.replace(fitted, log_floor=jnp.append(first, floors[:-1]))


def _initial_floor(twisted: Twisted, params: PyTree, fitted: Twisting, swarms: PyTree) -> Array:
    kernel = twisted.initial_kernel(row(fitted, 0), params)
    if not kernel.structure(row(swarms, 0)).gaussian:
        return jnp.zeros(())
    return jnp.log(_UNTWISTED_SHARE) + kernel.log_mass(None)


def _value_and_slope(function: Callable[[PyTree], Array], x: PyTree) -> tuple[Array, Array]:
    leaves = jax.tree.leaves(x)

    def of_reals(reals: list[Array]) -> Array:
        remaining = iter(reals)
        return function(jax.tree.map(lambda leaf: next(remaining) if is_real(leaf) else leaf, x))

    value, slopes = jax.value_and_grad(of_reals)([leaf for leaf in leaves if is_real(leaf)])
    return value, real_entries(slopes)


def _tempered(log_weights: Array, usable: Array) -> Array:
    """The weights, raised to the largest power that leaves enough particles to regress on."""
    centred = jnp.where(usable, log_weights - jnp.max(log_weights, where=usable, initial=-jnp.inf), 0)
    candidates = jnp.where(usable[None], jnp.exp(jnp.outer(jnp.array(_POWERS), centred)), 0)
    enough = candidates.sum(axis=1) ** 2 >= _LEAST_ESS * usable.sum() * jnp.sum(candidates**2, axis=1)
    chosen = candidates[jnp.argmax(enough)]
    return chosen / jnp.maximum(chosen.sum(), 1)


def _regress(points: Array, slopes: Array, weights: Array) -> Twisting:
    """The concave quadratic whose gradient is nearest to the slopes."""
    centre = matmul(weights, points)
    slope = matmul(weights, slopes)
    offsets = points - centre[None]
    spread = jnp.sqrt(matmul(weights, offsets**2))
    varies = spread > 8 * jnp.finfo(points.dtype).eps * jnp.abs(centre)
    scale = jnp.where(varies, 1 / spread, 0)
    standard = offsets * scale[None]
    weighted = standard.T * weights[None]
    variances, axes = jnp.linalg.eigh(matmul(weighted, standard))
    # In whitened coordinates the regression is a mean of products. Flat directions are left out.
    seen = variances > _FLAT_DIRECTION * variances[-1]
    lengths = jnp.sqrt(jnp.where(seen, variances, 1))
    whiten, colour = (jnp.where(seen[None], axes * factor[None], 0) for factor in (1 / lengths, lengths))
    hessian = matmul(matmul(whiten.T, matmul(weighted, (slopes - slope[None]) * spread[None])), colour)
    curvatures, directions = jnp.linalg.eigh(-hessian)
    root = jnp.sqrt(jnp.maximum(curvatures, 0))[:, None] * matmul(whiten, directions).T * scale[None]
    return Twisting(centre, slope, root, jnp.zeros(()))
