"""Drawing a model's hidden states for all the particles."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, choose, length_of, row
from jaxpf.engine.invalid import guard_counts, log_density_from
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.vectorise import map_particles
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.timeline import Timeline, over_interval
from jaxpf.tracing.keys import Seed


def draw_initial(seed: Seed, model: Model, params: PyTree, timeline: Timeline, size: int) -> PyTree:
    """The particles at ``t0``."""
    draw = partial(guard_counts, lambda key: model.initial(key, params, timeline.start))
    return map_particles(draw, seed, size)


def advance(
    seed: Seed,
    model: Model,
    params: PyTree,
    timeline: Timeline,
    index: Array,
    particles: PyTree,
    but_last: bool = False,
) -> PyTree:
    """Carry the particles over the interval that ends at observation ``index``, or up to its `LastStep`."""

    def take_step(step: Array, ctx: Context, particles: PyTree) -> PyTree:
        draw = partial(guard_counts, lambda key, x: model.transition(key, x, params, ctx))
        own = seed if model.max_dt is None else sub_step_seed(seed, step, timeline, index, step)
        return map_particles(draw, own, length_of(particles), particles, chunk_size=model.chunk_size)

    particles = reset_accumulators(timeline, index, particles)
    if but_last and not has_sub_steps(model, timeline):
        return particles
    return over_interval(timeline, index, take_step, particles, but_last)


def sub_step_seed(
    seed: Seed, number: Array | int, timeline: Timeline, index: Array, step: Array | None
) -> Seed:
    """A child seed for one step of an interval, or its last. Later steps get better quasi-random draws."""
    count = timeline.max_steps if timeline.regular else jnp.maximum(row(timeline.num_steps, index), 1)
    return part_seed(seed, number, 0 if step is None else count - 1 - step, count)


def reset_accumulators(timeline: Timeline, index: Array, state: PyTree) -> PyTree:
    """A state, or all the particles, at the start of the interval that ends at observation ``index``."""

    def reset(due: Array | None, leaf: Array) -> Array:
        return jnp.zeros_like(leaf) if due is None else jnp.where(due, jnp.zeros_like(leaf), leaf)

    entries = named(state)
    resets = row(timeline.resets, index)
    zeroed = {name: jax.tree.map(partial(reset, due), entries[name]) for name, due in resets.items()}
    return updated(state, zeroed)


def has_sub_steps(model: Model, timeline: Timeline) -> bool:
    """Whether an interval may take more than one call of ``transition``."""
    return model.max_dt is not None and timeline.max_steps > 1


class LastStep:
    """The transition that ends an interval, for one particle: the one that can see the observation.

    Attributes:
        ctx: Its context.
        taken: False if the interval is empty, when the state stays as it is.
    """

    def __init__(self, model: Model, params: PyTree, timeline: Timeline, index: Array) -> None:
        self._model = model
        self._params = params
        self._regular = timeline.regular
        first_step, num_steps = row((timeline.first_step, timeline.num_steps), index)
        self.ctx: Context = row(timeline.steps, jnp.maximum(first_step + num_steps - 1, 0))
        self.taken: Array = num_steps > 0

    def sample(self, key: Array, x: PyTree) -> PyTree:
        """Take the step."""
        x_next = guard_counts(lambda key, x: self._model.transition(key, x, self._params, self.ctx), key, x)
        return x_next if self._regular else choose(self.taken, x_next, x)

    def log_density(self, x_next: PyTree, x: PyTree) -> Array:
        """The density of a step that is taken."""
        density = self._model.log_transition
        assert density is not None
        return log_density_from("log_transition", density, x_next, x, self._params, self.ctx)
