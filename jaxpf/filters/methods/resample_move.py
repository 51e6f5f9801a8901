"""Resample-move (Gilks and Berzuini 2001): an MCMC step spreads out the copies that resampling makes."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxpf.base.checks import require_same_state
from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.engine.invalid import guard_counts
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles
from jaxpf.filters.methods.bootstrap import Inputs
from jaxpf.filters.methods.guided import Guided
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import require_field
from jaxpf.statespace.observations import density_or_zero
from jaxpf.tracing.keys import Seed, child_seed
from jaxpf.tracing.platforms import branch

# (key, x, log_target, params) -> x
Kernel: TypeAlias = Callable[[Array, PyTree, Callable[[PyTree], Array], PyTree], PyTree]


@record
class ResampleMove(ParticleModel):
    """A filter whose particles carry their previous state, which the kernel's target depends on."""

    inner: Guided
    values: PyTree
    kernel: Kernel = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles."""
        start = self.inner.start(seed, params, num_particles)
        return start._replace(particles=Carried(start.particles, start.particles))

    def look_ahead(self, particles: Carried, params: PyTree, inputs: Inputs) -> Array | None:
        """The inner filter's look-ahead."""
        return self.inner.look_ahead(particles, params, inputs)

    def move(self, seed: Seed, particles: Carried, params: PyTree, inputs: Inputs) -> Move:
        """Apply the kernel at the previous observation, then propagate and weight."""
        inner = self.inner
        model = inner.model
        index = inputs[1]
        earlier = jnp.maximum(index - 1, 0)
        last = LastStep(model, params, inner.timeline, earlier)

        def apply_kernel() -> PyTree:
            y, ctx = row((self.values, inner.timeline.observations), earlier)
            density = density_or_zero(model, y, inner.fill_values, particles.state, params, ctx)

            def move_one(key: Array, x: PyTree, before: PyTree) -> PyTree:
                def log_target(candidate: PyTree) -> Array:
                    require_field(model, "log_transition", "`log_target`", "A Gibbs step need not call it.")
                    return last.log_density(candidate, before) + density(candidate)

                moved = guard_counts(lambda key, x: self.kernel(key, x, log_target, params), key, x)
                require_same_state(x, moved, "move")
                return moved

            size = length_of(particles)
            return map_particles(move_one, child_seed(seed, 0), size, particles.state, particles.extra)

        states = branch((index > 0) & last.taken, apply_kernel, lambda: particles.state)
        before, move = inner.move_in_stages(child_seed(seed, 1), states, params, inputs)
        return move._replace(particles=Carried(move.particles, before))
