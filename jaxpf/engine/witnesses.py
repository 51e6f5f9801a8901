"""A few particles from a few steps of a run: states that the model really meets, to check it at."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.engine.run import Observer
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info

MOST_STEPS = 16


class Witnesses(NamedTuple):
    """States in the user's form, with axes (step, particle), and the observations that they are at."""

    steps: Array
    states: PyTree


def spread_steps(length: int) -> np.ndarray:
    """Evenly spaced steps of a series, with its first and last."""
    count = min(length, MOST_STEPS)
    return (np.arange(count) * (length - 1) // max(count - 1, 1)).astype(np.int32)


def some_of(particles: PyTree, count: int) -> PyTree:
    """Particles from all along a swarm, since neighbours may be siblings."""
    size = length_of(particles)
    stride = size // (count + 1)
    chosen = np.s_[stride : stride * count + 1 : stride] if stride else np.arange(count) % size
    return lax.stop_gradient(rows(states_of(particles), chosen))


@dataclasses.dataclass(frozen=True)
class Witnessing:
    """An observer that keeps witnesses in its memory, beside another observer's."""

    length: int
    inner: Observer
    width: int

    def start(self, state: FilterState) -> tuple[PyTree, PyTree]:
        count = min(self.length, MOST_STEPS)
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

    def witnesses(self, memory: PyTree) -> Witnesses:
        """Those of a finished run."""
        return Witnesses(jnp.asarray(spread_steps(self.length)), assemble(memory[1]))
