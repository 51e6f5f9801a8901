"""Conditional SMC: one particle follows a reference path, and a new path is drawn from them all.

That leaves the smoothing law invariant for any number of particles (Andrieu, Doucet and
Holenstein 2010). Backward sampling lets the new path leave the old one at every time, so that
few particles are enough (Whiteley 2010).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import call_traced
from jaxpf.base.columns import assemble, disassemble
from jaxpf.base.records import PyTree, choose, length_of, record, row, rows
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.step import Status
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.filters.problem import Problem
from jaxpf.smoothing.ffbs import exact_backward, generation, trace_back
from jaxpf.statespace.dynamics import LastStep, advance, reset_accumulators
from jaxpf.statespace.model import Context
from jaxpf.statespace.observations import any_observed, density_or_zero, fill_values
from jaxpf.tracing.keys import Purpose, Seed, seed_for


class Path(NamedTuple):
    """The state at ``t0``, and those at the observations."""

    initial: PyTree
    states: PyTree


@record
class _ConditionalSMC(Bootstrap):
    path: Path
    has_path: Array

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        return Start(self._pinned(super().start(seed, params, num_particles).particles, self.path.initial))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        y, index = inputs
        particles = advance(seed, self.model, params, self.timeline, index, particles)
        particles = self._pinned(particles, row(self.path.states, index))
        return Move(particles, self.weigh(particles, params, inputs), any_observed(y))

    def _pinned(self, particles: PyTree, x: PyTree) -> PyTree:
        is_reference = (jnp.arange(length_of(particles)) == 0) & self.has_path
        return choose(is_reference, disassemble(rows(x, None), particles), particles)


def blank_path(problem: Problem, params: PyTree) -> Path:
    """Zeros shaped like a path."""
    model, _, timeline, _ = problem.case(params)
    x = jax.eval_shape(lambda: model.initial(jax.random.key(0), params, timeline.start))
    states = jax.tree.map(lambda leaf: jnp.zeros((problem.length, *leaf.shape), leaf.dtype), x)
    return Path(rows(states, 0), states)


def next_path(
    root: Seed, problem: Problem, params: PyTree, path: Path, has_path: Array
) -> tuple[Path, Array]:
    """A new path, and the `Status` of drawing it. Without ``has_path``, the old one is ignored."""
    conditional = _ConditionalSMC(**vars(problem.bootstrap), path=path, has_path=has_path)
    settings = dataclasses.replace(
        problem.settings, pinned=True, resampling="multinomial", schedule="always", ess_threshold=1.0
    )
    last, _, generations = follow(root, conditional, problem.inputs, params, settings, Forgetful(generation))
    reparent = exact_backward(conditional, params)
    traced = trace_back(seed_for(root, Purpose.SMOOTH), generations, last, 1, reparent)
    status = jnp.where(traced.invalid.any() & (last.status == Status.OK), Status.INVALID, last.status)
    return assemble(Path(rows(traced.initial, 0), rows(traced.states, np.s_[:, 0]))), status


def path_log_density(problem: Problem, params: PyTree, path: Path, with_initial: bool) -> Array:
    """The joint log density of a path and the data."""
    model, _, timeline, values = problem.case(params)
    fill_value = fill_values(values)
    earlier = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), *path)

    def term(y: PyTree, ctx: Context, x: PyTree, before: PyTree) -> Array:
        last = LastStep(model, params, timeline, ctx.index)
        moved = jnp.where(last.taken, last.log_density(x, reset_accumulators(timeline, ctx.index, before)), 0)
        return moved + density_or_zero(model, y, fill_value, rows(x, None), params, ctx)(x)

    total = jax.vmap(term)(values, timeline.observations, path.states, earlier).sum()
    if not with_initial:
        return total
    assert model.log_initial is not None
    return total + call_traced("log_initial", model.log_initial, path.initial, params, timeline.start)
