"""The guided and auxiliary filters, which see the observation sooner than the bootstrap filter does.

A *proposal* draws the next state with the observation in view, and the weight makes up for
it. A *look-ahead* resamples the parents by how well they are expected to explain it: the
auxiliary filter (Pitt and Shephard 1999). With both optimal, all weights are equal.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import as_log_density
from jaxpf.engine.keys import Seed
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.filters.methods.laplace import TiltedKernel, predictive_densities, propose_gaussian
from jaxpf.filters.methods.proposals import Proposal, propose_initial, propose_next
from jaxpf.statespace.dynamics import LastStep, advance, reset_accumulators, sub_step_seed
from jaxpf.statespace.observations import all_observed, any_observed, density_of
from jaxpf.tracing.platforms import branch


@record
class Guided(Bootstrap):
    """A filter with a proposal or a look-ahead, each either the user's or named."""

    first_observation: PyTree
    proposal: Proposal | str | None = static()
    lookahead: Callable[..., Array] | str | None = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial swarm, with the first observation in view if the proposal can."""
        plain = functools.partial(super().start, seed, params, num_particles)
        if getattr(self.proposal, "sample_initial", None) is None:
            return plain()
        y = self.first_observation
        draw = functools.partial(propose_initial, self.proposal, self.model, y, params, self.timeline.start)
        return lax.cond(
            self._can_guide(y),
            lambda: Start(*map_particles(draw, seed, num_particles)),
            lambda: Start(plain().particles, jnp.zeros(num_particles)),
        )

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array | None:
        """Each particle's log score for the coming observation; zeros if that is missing."""
        if self.lookahead is None:
            return None
        y, index = inputs
        states, params = lax.stop_gradient((states_of(particles), params))
        ctx = row(self.timeline.observations, index)

        def scores() -> Array:
            if not callable(guess := self.lookahead):
                kernel = self._kernel(states, params, inputs)
                return predictive_densities(kernel, reset_accumulators(self.timeline, index, states))
            values = map_without_keys(lambda x: as_log_density(guess(y, x, params, ctx), "lookahead"), states)
            # A function that cannot read a partly missing observation has no opinion.
            return jnp.where(~all_observed(y) & jnp.isnan(values).any(), 0, values)

        return branch(any_observed(y), scores, lambda: jnp.zeros(length_of(states)))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Propagate the swarm and weight it."""
        return self.move_in_stages(seed, particles, params, inputs)[1]

    def move_in_stages(
        self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs
    ) -> tuple[PyTree, Move]:
        """The swarm before the interval's last step, and the result of `move`."""
        y, index = inputs
        before = advance(part_seed(seed, 0), self.model, params, self.timeline, index, particles, True)
        last_seed = (
            part_seed(seed, 1)
            if self.model.max_dt is None
            else sub_step_seed(seed, 1, self.timeline, index, None)
        )
        after, log_ratios = self.propose(last_seed, before, params, inputs)
        # The observation's density need not be defined at a state that the model cannot reach.
        potentials = log_ratios + self.weigh(after, params, inputs)
        return before, Move(
            after, jnp.where(log_ratios == -jnp.inf, -jnp.inf, potentials), self.informative(y)
        )

    def informative(self, y: PyTree) -> Array | bool:
        """False if the step's weights are all 1."""
        return any_observed(y)

    def propose(self, seed: Seed, before: PyTree, params: PyTree, inputs: Inputs) -> tuple[PyTree, Array]:
        """The swarm after the last step, and the log ratios of the transition to the proposal."""
        y, index = inputs
        last = LastStep(self.model, params, self.timeline, index)
        size = length_of(before)

        def plain() -> tuple[PyTree, Array]:
            return map_particles(last.sample, seed, size, before), jnp.zeros(size)

        def guided() -> tuple[PyTree, Array]:
            if isinstance(self.proposal, str):
                kernel = self._kernel(before, params, inputs)
                return propose_gaussian(seed, kernel, before, exact=self.proposal == "optimal")
            return propose_next(self.proposal, last, y, params, seed, before)

        if getattr(self.proposal, "sample", self.proposal) is None:
            return plain()
        return branch(self._can_guide(y) & last.taken, guided, plain)

    def _can_guide(self, y: PyTree) -> Array:
        return any_observed(y) if getattr(self.proposal, "allow_missing", True) else all_observed(y)

    def _kernel(self, particles: PyTree, params: PyTree, inputs: Inputs) -> TiltedKernel:
        y, index = inputs
        ctx = row(self.timeline.observations, index)
        density = density_of(self.model, y, self.fill_values, particles, params, ctx)
        return TiltedKernel(LastStep(self.model, params, self.timeline, index).sample, density)
