"""What a check is given, what it returns, and how that reaches the user.

Beside its `Case`, a check may be given a few particles from a few steps of a run: states that the model
really meets. Every run keeps them, with a flag that says whether their values call for a closer look at
float32. Only then, or if the filter relies on the user's densities, is anything more compiled or run.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base import errors
from jaxpf.base.records import PyTree, length_of, row, rows
from jaxpf.engine.run import Observer
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import FilterState, Info
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import Model, silenced
from jaxpf.statespace.observations import density_or_zero, fill_values
from jaxpf.statespace.timeline import Timeline

MAX_STEPS = 16


class Case(NamedTuple):
    """A model with its parameters, and the times and the observations of one series."""

    model: Model
    params: PyTree
    timeline: Timeline
    values: PyTree = None
    """None for a simulation that has not yet run."""

    def silenced(self) -> "Case":
        """The same case, with a model that does not print."""
        return self._replace(model=silenced(self.model))

    def last_step(self, index: Array) -> LastStep:
        """The transition that leads to an observation."""
        return LastStep(self.model, self.params, self.timeline, index)

    def density_at(self, index: Array, particles: PyTree) -> Callable[[PyTree], Array]:
        """The log density of an observation, as a function of one state like these."""
        y, ctx = row((self.values, self.timeline.observations), index)
        return density_or_zero(self.model, y, fill_values(self.values), particles, self.params, ctx)


class Finding(NamedTuple):
    """One answer of a check. A "problem" makes results wrong, and a "note" is worth knowing."""

    topic: str
    level: Literal["ok", "note", "problem"]
    message: str


# The problems that stop an algorithm.
_ERRORS: dict[str, type[Exception]] = {"running": errors.ModelError, "times": ValueError}
_WARNINGS: dict[str, type[Warning]] = {
    "parameters": UserWarning,
    "times": errors.DataWarning,
    "data": errors.DataWarning,
    "likelihood": errors.ZeroLikelihoodWarning,
    "precision": errors.PrecisionWarning,
    "transition": errors.ModelWarning,
    "proposal": errors.ModelWarning,
    "approximation": errors.ApproximationWarning,
    "depletion": errors.DepletionWarning,
}


def report(findings: Iterable[Finding]) -> None:
    """Raise the error, or give the warning, that goes with each finding's topic."""
    for topic, level, message in findings:
        if level == "problem" and topic in _ERRORS:
            raise _ERRORS[topic](message)
        if level != "ok":
            errors.warn(message, _WARNINGS[topic])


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
