"""Fixed-lag smoothing: each particle carries its last few states, and nothing older is kept.

A state is summarised ``lag`` steps after its time, before resampling has left it few ancestors.
The price is the bias of ignoring later data (Kitagawa and Sato 2001).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree
from jaxpf.engine.resampling.schemes import take_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.summaries import moments, quantiles
from jaxpf.smoothing.ffbs import count_distinct
from jaxpf.tracing.platforms import branch


class Summary(NamedTuple):
    """What a smoother tells of a step."""

    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    distinct_ancestors: Array


def summarise(states: PyTree, weights: Array, levels: Array | None, distinct: Array) -> Summary:
    """The `Summary` of weighted states. It has no quantiles unless there are levels."""
    return Summary(
        *moments(states, weights), None if levels is None else quantiles(states, weights, levels), distinct
    )


@dataclasses.dataclass(frozen=True, eq=False)
class FixedLag:
    """An observer whose memory is a ring of lag + 1 states a particle, and which ancestor each was."""

    lag: int
    levels: Array | None = None

    def start(self, state: FilterState) -> PyTree:
        """The ring, its slots being the second axis."""
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[:, None], self.lag + 1, axis=1), self._entry(state))

    def observe(
        self, ring: PyTree, before: FilterState, after: FilterState, info: Info
    ) -> tuple[PyTree, PyTree]:
        """Add a step, and summarise the one ``lag`` steps back."""
        selection = info.selection
        ring = branch(selection.resampled, lambda: take_particles(ring, selection.ancestors), lambda: ring)
        slot = before.steps_taken % (self.lag + 1)
        ring = jax.tree.map(lambda slots, new: slots.at[:, slot].set(new), ring, self._entry(after))
        return ring, self._summarise(ring, after, before.steps_taken - self.lag)

    def finish(self, last: FilterState, ring: PyTree, saved: PyTree) -> Summary:
        """The `Summary` of every step."""
        steps = last.steps_taken - self.lag + jnp.arange(self.lag, dtype=jnp.int32)
        recent = lax.map(lambda step: self._summarise(ring, last, step), steps)
        return jax.tree.map(lambda early, late: jnp.concatenate([early[self.lag :], late]), saved, recent)

    def _entry(self, state: FilterState) -> tuple[PyTree, Array]:
        return states_of(state.particles), jnp.arange(len(state.weights.log), dtype=jnp.int32)

    def _summarise(self, ring: PyTree, state: FilterState, step: Array) -> Summary:
        states, origins = jax.tree.map(lambda slots: slots[:, step % (self.lag + 1)], ring)
        return summarise(states, state.weights.scaled, self.levels, count_distinct(origins, len(origins)))
