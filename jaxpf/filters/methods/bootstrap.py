"""The bootstrap filter: propagate with the model's transition, weight with its density."""

import dataclasses
from typing import TypeAlias

from jax import Array

from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, record, row
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.statespace.dynamics import Score, advance, draw_initial, scored_advance, scored_initial
from jaxpf.statespace.model import Model
from jaxpf.statespace.observations import any_observed, log_densities
from jaxpf.statespace.timeline import Timeline
from jaxpf.tracing.keys import Seed

# An observation and its row in the timeline.
Inputs: TypeAlias = tuple[PyTree, Array]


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
            return Start(
                *scored_initial(seed, self.model, params, self.timeline.start, num_particles, self.score)
            )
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
        if self.score:
            return scored_advance(seed, self.model, params, timeline, index, particles, self.score)
        return advance(seed, self.model, params, timeline, index, particles), None

    def weigh(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array:
        """The observation's log density for each particle."""
        y, index = inputs
        ctx = row(self.timeline.observations, index)
        return log_densities(self.model, y, self.fill_values, particles, params, ctx)
