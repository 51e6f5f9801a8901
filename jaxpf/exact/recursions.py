"""Kalman's forward pass, and Rauch, Tung and Striebel's backward one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.records import PyTree, row
from jaxpf.engine.weights import CompensatedSum
from jaxpf.exact.square_root import Belief, Tangent, predict, smooth, update
from jaxpf.exact.tangents import Linearisation
from jaxpf.statespace.checks import check_run
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.timeline import Timeline, over_interval


class Passes(NamedTuple):
    """The laws of the flat state, time being the first axis."""

    like: PyTree
    log_likelihood: Array
    terms: Array
    predicted: Belief
    updated: Belief
    """Filtered, or smoothed."""


def run_passes(
    model: Model, maps: Linearisation, params: PyTree, timeline: Timeline, values: PyTree, smoothing: bool
) -> Passes:
    """Filter a series, and smooth it if asked."""
    check_run(model, params, timeline, row(values, 0))
    like, start = maps.initial(params, timeline.start)

    def take_step(_: Array, ctx: Context, so_far: Tangent) -> Tangent:
        step = maps.transition(so_far.value, like, params, ctx)
        moved = predict(Belief(so_far.value, so_far.noise), step)
        return Tangent(moved.mean, matmul(step.matrix, so_far.matrix), moved.root)

    def assimilate(carry: tuple[Belief, CompensatedSum], inputs: PyTree) -> tuple[PyTree, PyTree]:
        (belief, total), (y, ctx) = carry, inputs
        kept = ravel_pytree(reset_accumulators(timeline, ctx.index, jax.tree.map(jnp.ones_like, like)))[0]
        # An interval's steps are composed into one, which is what the backward pass needs.
        nothing = Tangent(belief.mean * kept, jnp.diag(kept), jnp.zeros_like(belief.root))
        interval = over_interval(timeline, ctx.index, take_step, nothing)
        predicted = predict(belief, interval)
        view, residual = maps.observation(predicted.mean, like, y, params, ctx)
        filtered, term = update(predicted, view, residual, ~jnp.isnan(ravel_pytree(y)[0]))
        return (filtered, total.add(term)), (term, predicted, filtered, interval if smoothing else None)

    (last, total), (terms, predicted, updated, intervals) = lax.scan(
        assimilate, (start, CompensatedSum(jnp.zeros(()), jnp.zeros(()))), (values, timeline.observations)
    )
    if smoothing:
        updated = _smoothed(updated, intervals, last)
    return Passes(like, total.value, terms, predicted, updated)


def _smoothed(filtered: Belief, intervals: Tangent, last: Belief) -> Belief:
    def step_back(later: Belief, inputs: tuple[Belief, Tangent]) -> tuple[Belief, Belief]:
        belief = smooth(*inputs, later)
        return belief, belief

    inputs = jax.tree.map(lambda leaf: leaf[:-1], filtered), jax.tree.map(lambda leaf: leaf[1:], intervals)
    earlier = lax.scan(step_back, last, inputs, reverse=True)[1]
    return jax.tree.map(functools.partial(jnp.append, axis=0), earlier, jax.tree.map(lambda x: x[None], last))
