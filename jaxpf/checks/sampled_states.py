"""The few particles, from a few steps, that every run keeps for the checks.

They are states that the model really meets. With them goes a flag that says whether their values call for a
closer look at float32. Only then, or if the filter relies on the user's densities, is anything more compiled
or run.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.engine.run import Observer
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info

MAX_STEPS = 16


class SampledStates(NamedTuple):
    """States in the user's form, with axes (step, particle), and the observations that they are at."""

    steps: Array
    states: PyTree
    is_suspect: Array | bool = True
    """Whether float32 needs a closer look."""


NOTHING_SAMPLED = SampledStates(cast(Array, None), None, is_suspect=False)


class SimulatedStates(SampledStates):
    """The sampled states of a simulation, which has no likelihood for rounding to spoil."""


def spread_steps(length: int) -> np.ndarray:
    """Evenly spaced steps of a series, with its first and last."""
    count = min(length, MAX_STEPS)
    return (np.arange(count) * (length - 1) // max(count - 1, 1)).astype(np.int32)


def some_of(particles: PyTree, count: int) -> PyTree:
    """The states of particles that are far apart in their order, since neighbours may be siblings."""
    size = length_of(particles)
    stride = size // (count + 1)
    chosen = np.s_[stride : stride * count + 1 : stride] if stride else np.arange(count) % size
    return lax.stop_gradient(rows(states_of(particles), chosen))


@dataclasses.dataclass(frozen=True)
class Sampling:
    """An observer whose memory is another's, and ``width`` states from each of the `spread_steps`."""

    inner: Observer
    length: int
    width: int = 2

    def start(self, state: FilterState) -> tuple[PyTree, PyTree]:
        count = min(self.length, MAX_STEPS)
        blank = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), some_of(state.particles, self.width))
        return self.inner.start(state), blank

    def observe(
        self, memory: PyTree, before: FilterState, after: FilterState, info: Info
    ) -> tuple[PyTree, PyTree]:
        inner, saved = self.inner.observe(memory[0], before, after, info)
        # Every step overwrites the place of the next one to be kept, which spares a branch.
        span = max(self.length - 1, 1)
        place = lax.div(before.steps_taken * (length_of(memory[1]) - 1) + span - 1, np.int32(span))
        kept = jax.tree.map(
            lambda table, new: lax.dynamic_update_index_in_dim(table, new, place, 0),
            memory[1],
            some_of(after.particles, self.width),
        )
        return (inner, kept), saved
