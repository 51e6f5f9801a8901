"""The bootstrap filter: propagate with the model's transition, weight with its density.

For a gradient, a draw may come with the derivative of its log probability. Autodiff follows a parameter along
each particle's path. That misses counts and categories, and is noise where the dynamics stretch small
differences. Fisher's identity holds the draws fixed instead, and differentiates their density (Poyiadjis,
Doucet and Singh 2011). Either way a particle's log weight gains a term that is zero, and only its derivative
counts.
"""

import dataclasses
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, is_float, length_of, record, row
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.engine.invalid import as_log_density, guard_counts
from jaxpf.engine.vectorise import map_particles
from jaxpf.statespace.dynamics import advance, draw_initial, reset_accumulators, sub_step_seed
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.observations import any_observed, log_densities
from jaxpf.statespace.timeline import Timeline, over_interval
from jaxpf.tracing.count_scores import with_log_mass
from jaxpf.tracing.keys import Seed

# An observation and its row in the timeline.
Inputs: TypeAlias = tuple[PyTree, Array]


@record
class Score:
    """A request that a filter's weights carry the derivatives of its draws' log probabilities."""

    uses_density: Array | bool | None = None
    """Whether that is the model's whole density, and not just its counts'. None never evaluates it."""


@record
class Bootstrap(ParticleModel):
    """A model and its timeline as a Feynman-Kac model. The other filters change parts of it."""

    model: Model
    timeline: Timeline
    fill_values: PyTree
    score: Score | None = dataclasses.field(default=None, kw_only=True)

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles."""
        if self.score:
            draw = partial(self._scored, "initial", params, self.timeline.start)
            return Start(*map_particles(draw, seed, num_particles))
        return Start(draw_initial(seed, self.model, params, self.timeline, num_particles))

    def order_by(self, particles: PyTree) -> PyTree:
        """The states, less the accumulators that every interval starts afresh."""
        forgotten = [name for name, due in self.timeline.resets.items() if due is None]
        return updated(particles, dict.fromkeys(forgotten))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Propagate the particles and evaluate the observation's density."""
        particles, terms = self.propagate(seed, particles, params, self.timeline, inputs[1])
        potentials = self.weigh(particles, params, inputs)
        return Move(particles, potentials if terms is None else potentials + terms, any_observed(inputs[0]))

    def propagate(
        self, seed: Seed, particles: PyTree, params: PyTree, timeline: Timeline, index: Array
    ) -> PyTree:
        """The particles after an interval; and None, or zeros that carry the derivative of a `Score`."""
        model, size = self.model, length_of(particles)
        if not self.score:
            return advance(seed, model, params, timeline, index, particles), None

        # These are the draws that `advance` makes.
        def take_step(step: Array, ctx: Context, carry: PyTree) -> PyTree:
            draw = partial(self._scored, "transition", params, ctx)
            own = seed if model.max_dt is None else sub_step_seed(seed, step, timeline, index, step)
            moved, terms = map_particles(draw, own, size, carry[0], chunk_size=model.chunk_size)
            return moved, carry[1] + terms

        first = reset_accumulators(timeline, index, particles), jnp.zeros(size)
        return over_interval(timeline, index, take_step, first)

    def weigh(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array:
        """The observation's log density for each particle."""
        y, index = inputs
        ctx = row(self.timeline.observations, index)
        return log_densities(self.model, y, self.fill_values, particles, params, ctx)

    def _scored(self, name: str, params: PyTree, ctx: Context, key: Array, *x: PyTree) -> PyTree:
        """A draw from "initial" or "transition", and the term of its density, or else of its counts."""
        sample, density = getattr(self.model, name), getattr(self.model, f"log_{name}")
        drawn, term = guard_counts(partial(with_log_mass, lambda *own: sample(*own, params, ctx)), key, *x)
        if density is not None and self.score and self.score.uses_density is not None:
            flag = jnp.asarray(self.score.uses_density)
            # A density that is not used must not be differentiated, since zero times its NaN would be NaN.
            whole = density(lax.stop_gradient(drawn), *_fixed_if(~flag, (*x, params)), ctx)
            term, drawn = jnp.where(flag, as_log_density(whole, f"log_{name}"), term), _fixed_if(flag, drawn)
        return drawn, jnp.where(jnp.isfinite(term), term - lax.stop_gradient(term), 0)


def _fixed_if(flag: Array, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.where(flag, lax.stop_gradient(leaf), leaf) if is_float(leaf) else leaf, values
    )
