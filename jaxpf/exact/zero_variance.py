"""The derivatives that a square-root filter loses where a variance is zero.

The likelihood is smooth in a variance at zero, but a square root is not. So the part of each covariance that
its root leaves out is followed through Kalman's recursions in their plain form. That part is zero, and so is
every change that it makes: only their derivatives are not. Unless one is taken, none of this is computed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, rows
from jaxpf.checks.findings import Case
from jaxpf.exact.square_root import Belief, Moments, Tangent, update_factors
from jaxpf.exact.tangents import FromCoefficients
from jaxpf.statespace.gaussian import covariance_root, matmul, solve_lower, without_missing
from jaxpf.statespace.model import Context
from jaxpf.statespace.timeline import over_interval


class Changes(NamedTuple):
    """What to add to a run's results, by time."""

    terms: Array
    predicted: Moments | None
    updated: Moments | None


class _Information(NamedTuple):
    """One step of the backward recursion of Durbin and Koopman (2012, section 4.4)."""

    transition: Array
    score: Array
    """H' inv(S) v."""
    precision: Array
    """H' inv(S) H."""
    kept: Array
    """I - K H."""


def lost_derivatives(
    case: Case, maps: FromCoefficients, like: Array, predicted: Belief, filtered: Belief, smoothing: bool
) -> Changes:
    """Zeros with those derivatives, given a run's beliefs."""
    (_, params, timeline, values), system = case, maps.system
    identity = jnp.eye(like.size)

    def take_step(_: Array, ctx: Context, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        step = system.transition_map(like.shape, params, ctx)
        return matmul(step.matrix, so_far[0]), _sandwich(step.matrix, so_far[1]) + _left_out(step.covariance)

    def assimilate(change: Moments, inputs: PyTree) -> tuple[Moments, PyTree]:
        y, ctx, belief = inputs
        transition, covariance = over_interval(timeline, ctx.index, take_step, (identity, change.covariance))
        before = Moments(matmul(transition, change.mean), covariance)
        present = ~jnp.isnan(y).reshape(-1)
        view, residual = maps.observation(belief.mean, like, y, params, ctx)
        observation = system.observation_map(like.shape, params, ctx)
        noise = _left_out(without_missing(observation.covariance, present))
        after, term, information = _update(before, belief, view, noise, residual, present)
        return after, (Changes(term, before, after), _Information(transition, *information))

    start = Moments(jnp.zeros(like.size), _left_out(system.initial_moments(params, timeline.start)[1]))
    changes, information = lax.scan(assimilate, start, (values, timeline.observations, predicted))[1]
    if smoothing:
        changes = changes._replace(updated=_smoothed(changes.updated, filtered, information))
    return jax.tree.map(_derivative_only, changes)


def _left_out(covariance: Array) -> Array:
    root = covariance_root(covariance, pivoting=True)
    rest = covariance - matmul(root, root.T)
    return jnp.where((root == 0).all(axis=0).any(), rest - lax.stop_gradient(rest), 0)


def _sandwich(matrix: Array, covariance: Array) -> Array:
    return matmul(matmul(matrix, covariance), matrix.T)


def _update(
    before: Moments, belief: Belief, view: Tangent, noise: Array, residual: Array, present: Array
) -> tuple[Moments, Array, tuple[Array, Array, Array]]:
    """The changes in an update and its log density, worked out on the standardised observation."""
    spread, gain, _ = update_factors(belief, view, present)
    identity = jnp.eye(len(spread))
    whiten = jnp.where(present[None], solve_lower(spread, identity), 0)
    seen = matmul(whiten, view.matrix)
    standardised = matmul(whiten, jnp.where(present, residual, 0))
    shift = -matmul(seen, before.mean)
    excess = _sandwich(seen, before.covariance) + _sandwich(whiten, noise)
    root = jnp.linalg.cholesky(identity + excess)
    inverse_root = solve_lower(root, identity)
    inverse = matmul(inverse_root.T, inverse_root)
    # Each difference is written as a product with a zero, which rounding cannot spoil.
    shrinkage = -matmul(inverse, excess)
    pull = matmul(inverse, shift) + matmul(shrinkage, standardised)
    more_gain = matmul(before.covariance, seen.T)
    cross = matmul(matmul(more_gain, inverse), gain.T)
    covariance = before.covariance - cross - cross.T - _sandwich(more_gain, inverse)
    covariance -= _sandwich(gain, shrinkage)
    mean = before.mean + matmul(gain, pull) + matmul(more_gain, standardised + pull)
    quadratic = matmul(shift, standardised + pull) + matmul(standardised, pull)
    term = -quadratic / 2 - jnp.log(jnp.diagonal(root)).sum()

    seen, gain, standardised = lax.stop_gradient((seen, gain, standardised))
    kept = jnp.eye(len(mean)) - matmul(matmul(gain + more_gain, inverse), seen)
    score, precision = matmul(seen.T, standardised + pull), _sandwich(seen.T, inverse)
    return Moments(mean, covariance), term, (score, precision, kept)


def _smoothed(changes: Moments, filtered: Belief, information: _Information) -> Moments:
    """The changes in the smoothed moments, to first order. This form inverts no covariance of the state."""

    def step_back(later: tuple[Array, Array], inputs: PyTree) -> tuple[tuple[Array, Array], Moments]:
        score, precision = later
        change, belief, own = inputs
        covariance = lax.stop_gradient(belief.covariance) + change.covariance
        moved = Moments(
            change.mean + matmul(covariance, score), covariance - _sandwich(covariance, precision)
        )
        back = lax.stop_gradient(own.transition.T)
        score = matmul(back, own.score + matmul(own.kept.T, score))
        precision = _sandwich(back, own.precision + _sandwich(own.kept.T, precision))
        return (score, precision), jax.tree.map(lambda value: value - lax.stop_gradient(value), moved)

    nothing = jax.tree.map(jnp.zeros_like, tuple(rows(changes, 0)))
    return lax.scan(step_back, nothing, (changes, filtered, information), reverse=True)[1]


@jax.custom_jvp
def _derivative_only(zeros: Array) -> Array:
    return jnp.zeros_like(zeros)


_derivative_only.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
