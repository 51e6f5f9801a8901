"""The filter that resamples by a learnt guess at the coming data, between observations as well as at them.

This is guided intermediate resampling (Park and Ionides 2020). An interval is cut into *stages*. Before each,
particles are resampled by their weight times a *guide* g(x), and a copy's weight is divided by g(x) again.
So the weighted particles keep the filtering law, and the likelihood is unbiased for any positive guide.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, entries_of, length_of, record, row, static
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.filters.methods.guided import Guided
from jaxpf.series.by_name import listed
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.timeline import stage_of
from jaxpf.tracing.keys import Seed

# A quadratic is trusted this far up and down, in log-likelihood. Beyond, the guide grows only as its log.
_TRUSTED = 8.0


@record
class Guide:
    """A learnt look-ahead, as `learn_lookahead` gives it. Pass it to any filter as ``lookahead``.

    Its arrays have axes (observation, stage, ...), after that of a panel's units. With v the state's features
    less ``centre``, and ``q = slope @ v - |curvature_root @ v|^2 / 2``, the log of the guide is
    ``8 asinh(q / 8)``: the quadratic where particles are usual, with heavy tails beyond.

    Attributes:
        centre: The features of a usual particle at the start of each stage.
        slope: The gradient at ``centre`` of the log density of the coming data.
        curvature_root: A square root of minus the Hessian of that log density.
        power: For each entry x of the state, its feature: 1 for x, 0.5 for sqrt(x + ``offset``), and 0 for
            log(x + ``offset``).
        offset: For each entry, the shift that keeps its root or its log smooth at zero.
        units: The names of a panel's units, and empty for a series.
    """

    centre: Array
    slope: Array
    curvature_root: Array
    power: Array
    offset: Array
    units: tuple[Any, ...] = static(default=())

    @property
    def num_stages(self) -> int:
        """The number of points in each interval at which the particles may be resampled."""
        return self.centre.shape[-2]

    def __repr__(self) -> str:
        return f"Guide({self.centre.shape[-3]} observations, num_stages={self.num_stages})"


def require_units(guide: Guide, units: tuple[Any, ...]) -> None:
    """Refuse a guide that was learnt on other units, or on the same in another order."""
    if units != guide.units:
        own, given = (f"the units {listed(each)}" if each else "one series" for each in (guide.units, units))
        raise ValueError(f"This `lookahead` was learnt on {own}, and the data are {given}. Learn it again.")


def features_of(entries: Any, power: Any, offset: Any, library: Any = jnp) -> Any:
    """The entries on the scales that a guide has chosen, by JAX or by NumPy."""
    shifted = library.maximum(entries, 0) + offset
    return library.where(
        power == 1, entries, library.where(power > 0, library.sqrt(shifted), library.log(shifted))
    )


@record
class LookingAhead(Guided):
    """The filter that reads a guide at the observations alone."""

    guide: Guide

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles, and refuse a guide that was learnt for another model or series."""
        start, timeline = super().start(seed, params, num_particles), self.timeline
        length, _, size = self.guide.centre.shape
        wanted = len(timeline.num_steps), len(jax.eval_shape(entries_of, one_particle(start.particles)))
        if (length, size) != wanted:
            raise ModelError(
                f"This `lookahead` is for {length} observations and a state of {size} numbers, but here "
                f"there are {wanted[0]} and {wanted[1]}. Learn one for this model and these data."
            )
        return start

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Array:
        """The guide at the start of the interval."""
        return self.log_guide(states_of(particles), inputs[1], 0)

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Propagate the particles, by the proposal if there is one, and weight them."""
        return (Guided if self.proposal else Bootstrap).move(self, seed, particles, params, inputs)

    def at_start(self, states: PyTree, index: Array, stage: Array | int) -> PyTree:
        """The states with their accumulators reset, if the stage is an interval's first."""
        reset = reset_accumulators(self.timeline, index, states)
        return choose(jnp.equal(stage, 0), reset, states) if self.timeline.resets else states

    def log_guide(self, states: PyTree, index: Array, stage: Array | int) -> Array:
        """Each particle's log guide at the start of a stage; NaN if its state is."""
        guide, states = lax.stop_gradient((self.guide, self.at_start(states, index, stage)))
        centre, slope, root = row(row((guide.centre, guide.slope, guide.curvature_root), index), stage)

        def quadratic(x: PyTree) -> Array:
            offsets = features_of(entries_of(x), guide.power, guide.offset) - centre
            return jnp.sum(slope * offsets) - 0.5 * jnp.sum(jnp.sum(root * offsets[None], axis=1) ** 2)

        values = jnp.nan_to_num(map_without_keys(quadratic, states) / _TRUSTED, posinf=1e9, neginf=-1e9)
        size = jnp.minimum(jnp.abs(values), 1e9)
        # This is asinh, whose own form a CPU does not vectorise.
        log_guide = _TRUSTED * jnp.sign(values) * jnp.log(size + jnp.sqrt(size**2 + 1))
        return jnp.where(invalid_particles(states), jnp.nan, log_guide)


@record
class InStages(LookingAhead):
    """The bootstrap filter that reads a guide before every stage."""

    def stages(self, inputs: Inputs) -> PyTree:
        """The observation's number, and each stage's."""
        count = self.guide.num_stages
        return jnp.full(count, inputs[1]), jnp.arange(count, dtype=jnp.int32)

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: PyTree) -> Array:
        """The guide at the start of a stage."""
        return self.log_guide(particles, *inputs)

    def order_by(self, particles: PyTree) -> PyTree:
        """The whole states, since within an interval the accumulators matter too."""
        return particles

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: PyTree) -> Move:
        """Take the steps of one stage."""
        index, stage = inputs
        timeline = stage_of(self.timeline, stage, self.guide.num_stages)
        moved, terms = self.propagate(seed, self.at_start(particles, *inputs), params, timeline, index)
        return Move(moved, jnp.zeros(length_of(moved)) if terms is None else terms)

    def finish(self, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Evaluate the observation's density."""
        return Move(particles, self.weigh(particles, params, inputs), self.informative(inputs[0]))
