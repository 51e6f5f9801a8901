"""Drawing a model's hidden states for all the particles.

A draw may come with the derivative of its log probability. Autodiff follows a parameter along each particle's
path. That misses counts and categories, and is noise where the dynamics stretch small differences. Fisher's
identity holds the draws fixed instead, and differentiates their density (Poyiadjis, Doucet and Singh 2011).
Either way a particle's log weight gains a term that is zero, and only its derivative counts.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import call_traced
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, choose, is_float, length_of, record, row
from jaxpf.engine.invalid import as_log_density, guard_counts
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.vectorise import map_particles
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.timeline import Timeline, over_interval
from jaxpf.tracing.count_scores import with_log_mass
from jaxpf.tracing.keys import Seed


def draw_initial(seed: Seed, model: Model, params: PyTree, timeline: Timeline, size: int) -> PyTree:
    """The particles at ``t0``."""
    return map_particles(
        partial(guard_counts, lambda key: model.initial(key, params, timeline.start)), seed, size
    )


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
        return map_particles(
            partial(guard_counts, lambda key, x: model.transition(key, x, params, ctx)),
            seed if model.max_dt is None else sub_step_seed(seed, step, timeline, index, step),
            length_of(particles),
            particles,
            chunk_size=model.chunk_size,
        )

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
        assert self._model.log_transition is not None
        return as_log_density(
            call_traced("log_transition", self._model.log_transition, x_next, x, self._params, self.ctx),
            "log_transition",
        )


@record
class Score:
    """That a filter's weights carry the derivatives of its draws' log probabilities."""

    uses_density: Array | bool | None = None
    """Whether that is the model's whole density, and not just its counts'. None never evaluates it."""


def scored_initial(seed: Seed, model: Model, params: PyTree, ctx: Context, size: int, score: Score) -> PyTree:
    """The particles at ``t0``, and their terms."""
    return map_particles(partial(_scored, model.initial, model.log_initial, score, params, ctx), seed, size)


def scored_advance(
    seed: Seed,
    model: Model,
    params: PyTree,
    timeline: Timeline,
    index: Array,
    particles: PyTree,
    score: Score,
) -> PyTree:
    """What `advance` gives, with the same draws; and each particle's term."""

    def take_step(step: Array, ctx: Context, carry: PyTree) -> PyTree:
        draw = partial(_scored, model.transition, model.log_transition, score, params, ctx)
        own = seed if model.max_dt is None else sub_step_seed(seed, step, timeline, index, step)
        moved, terms = map_particles(draw, own, size, carry[0], chunk_size=model.chunk_size)
        return moved, carry[1] + terms

    size = length_of(particles)
    first = reset_accumulators(timeline, index, particles), jnp.zeros(size)
    return over_interval(timeline, index, take_step, first)


def _scored(
    sample: Callable[..., PyTree],
    density: Callable[..., Array] | None,
    score: Score,
    params: PyTree,
    ctx: Context,
    key: Array,
    *x: PyTree,
) -> tuple[PyTree, Array]:
    """One draw and its term: that of its density if that is to be used, and otherwise that of its counts."""
    drawn, term = guard_counts(partial(with_log_mass, lambda *given: sample(*given, params, ctx)), key, *x)
    if density is not None and score.uses_density is not None:
        flag = jnp.asarray(score.uses_density)
        # A density that is not used must not be differentiated, since zero times its NaN would be NaN.
        whole = as_log_density(
            density(lax.stop_gradient(drawn), *_fixed_if(~flag, (*x, params)), ctx), "log_transition"
        )
        term, drawn = jnp.where(flag, whole, term), _fixed_if(flag, drawn)
    return drawn, jnp.where(jnp.isfinite(term), term - lax.stop_gradient(term), 0)


def _fixed_if(flag: Array, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.where(flag, lax.stop_gradient(leaf), leaf) if is_float(leaf) else leaf, values
    )
