"""The one resample, propagate, weight step.

Resampling comes at the start of a step. So the particles between steps are always the weighted
ones, from which summaries are taken. Under a mesh, each device runs this same step on its part.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.compiling import exact_products, full_precision
from jaxpf.base.records import PyTree, length_of
from jaxpf.engine.feynman_kac import Move, ParticleModel
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.quasi_random import QuasiSeed, part_seed
from jaxpf.engine.selection import Lineage, Selection, is_due, select, states_of
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE, Shards
from jaxpf.engine.vectorise import without_the_dead
from jaxpf.engine.weights import (
    CompensatedSum,
    FilterState,
    Unnormalised,
    Weights,
    equal_weights,
    reweight,
)
from jaxpf.tracing.keys import Purpose, Seed, seed_for
from jaxpf.tracing.loops import checkpointed_scan


class Status(enum.IntEnum):
    """How a filter's run ended. Results hold it as an integer array, which survives ``jit``.

    Attributes:
        OK: The run reached the end of the data.
        ZERO_LIKELIHOOD: Every particle had likelihood zero at some step. The log-likelihood is ``-inf``.
        INVALID: The model returned NaN or ``+inf``. The log-likelihood is NaN.

    >>> import jaxpf as pf
    >>> pf.Status(1).name
    'ZERO_LIKELIHOOD'
    """

    OK = 0
    ZERO_LIKELIHOOD = 1
    INVALID = 2


class Info(NamedTuple):
    """By-products of one step. Those that go unused are never computed."""

    log_increment: Array
    ess: Array
    selection: Selection
    log_potentials: Array
    invalid: Array
    notes: PyTree
    unnormalised: Unnormalised


@full_precision
def init(root: Seed, model: ParticleModel, params: PyTree, settings: Settings) -> FilterState:
    """The filter's state before the first step."""
    shards = settings.shards
    start = model.start(_particles_seed(root, settings, Purpose.START, 0), params, settings.local_size)
    weights = equal_weights(settings.num_particles, shards)
    log_mean = jnp.zeros(())
    due = jnp.array(False)
    if start.log_weights is not None:
        refused = -jnp.inf if settings.drop_invalid else jnp.inf
        proposed = jnp.where(invalid_particles(start.log_weights), refused, start.log_weights)
        weights, log_mean, _ = reweight(weights.log, proposed, shards)
        due = is_due(settings, weights.ess, jnp.int32(0))
    status = _status_of(log_mean)
    return FilterState(
        particles=start.particles,
        weights=weights,
        resample=due,
        log_likelihood=CompensatedSum(log_mean, jnp.zeros(())),
        steps_taken=jnp.int32(0),
        status=status,
        failed_step=jnp.where(status == Status.OK, jnp.int32(-1), jnp.int32(0)),
    )


def step(
    root: Seed, model: ParticleModel, params: PyTree, settings: Settings, state: FilterState, inputs: PyTree
) -> tuple[FilterState, Info]:
    """Take the weighted particles from one observation to the next."""
    with exact_products():
        if (stages := model.stages(inputs)) is None:
            selection = select(root, settings, state, *_cues(model, params, settings, state, inputs))
            move = _move(root, model, params, settings, state, selection, inputs)
        else:
            selection, particles, notes = _in_stages(root, model, params, settings, state, stages)
            move = model.finish(particles, params, inputs)._replace(notes=notes)
        return _weight(settings, state, selection, move)


def _cues(
    model: ParticleModel, params: PyTree, settings: Settings, state: FilterState, inputs: PyTree
) -> tuple[Array | None, PyTree]:
    """What a model tells the resampler: its look-ahead, and what to order the particles by."""
    lookahead = model.look_ahead(state.particles, params, inputs)
    return lookahead, model.order_by(state.particles) if settings.quasi_random else None


def _move(
    root: Seed,
    model: ParticleModel,
    params: PyTree,
    settings: Settings,
    state: FilterState,
    selection: Selection,
    inputs: PyTree,
) -> Move:
    # What the model makes of a particle that is already dead does not matter.
    seed = _particles_seed(root, settings, Purpose.MOVE, state.steps_taken)
    alive = selection.log_weights > -jnp.inf
    parents = selection.parents if settings.quasi_random else without_the_dead(selection.parents, alive)
    return model.move(seed, parents, params, inputs)


def _in_stages(
    root: Seed, model: ParticleModel, params: PyTree, settings: Settings, state: FilterState, stages: PyTree
) -> tuple[Selection, PyTree, PyTree]:
    """Resample and propagate for each stage. Gives their selections as one, and the particles.

    The notes are the effective sample size before each stage, and the stages' own. The weights are not
    normalised on the way, so their mean still reaches the likelihood.
    """

    def take_stage(carry: tuple[PyTree, Lineage], numbered: PyTree) -> tuple[PyTree, PyTree]:
        (particles, lineage), (number, inputs) = carry, numbered
        now = state._replace(particles=particles, weights=state.weights._replace(log=lineage.log_weights))
        seed = part_seed(root, number)
        selection = select(seed, settings, now, *_cues(model, params, settings, now, inputs))
        move = _move(seed, model, params, settings, now, selection, inputs)
        selection = selection._replace(log_weights=selection.log_weights + move.log_potentials)
        return (move.particles, lineage.extended(selection)), (selection.ess, move.notes)

    first = state.particles, Lineage.of(state.weights)
    numbered = jnp.arange(length_of(stages)), stages
    (particles, lineage), (sizes, notes) = checkpointed_scan(take_stage, first, numbered)
    return lineage.as_selection(state.particles, sizes.min()), particles, (sizes, notes)


def _weight(
    settings: Settings, state: FilterState, selection: Selection, move: Move
) -> tuple[FilterState, Info]:
    """Multiply the weights by the potentials, and add the log of their mean to the log-likelihood.

    A NaN or ``+inf`` fails the run, unless it is to be dropped.
    """
    shards, log_weights = settings.shards, selection.log_weights
    alive = log_weights > -jnp.inf
    invalid = alive & (invalid_particles(states_of(move.particles)) | invalid_particles(move.log_potentials))
    survives = alive & (move.log_potentials > -jnp.inf)
    proposed = jnp.where(survives, log_weights + move.log_potentials, -jnp.inf)
    # Once all have died, the states are ones that the model never had to cope with.
    excused = settings.drop_invalid | (state.status == Status.ZERO_LIKELIHOOD)
    proposed = jnp.where(invalid, jnp.where(excused, -jnp.inf, jnp.inf), proposed)
    unchanged = jnp.logical_not(move.informative)
    fallback = log_weights
    if selection.invalid_scores is not None:
        proposed = jnp.where(selection.invalid_scores.any() & ~excused, jnp.inf, proposed)
        unchanged &= ~selection.resampled
        fallback = log_weights - jnp.nan_to_num(shards.max(lax.stop_gradient(log_weights).max()))
    weights, log_increment, unnormalised = reweight(fallback, proposed, shards)

    status = _status_of(log_increment)
    if not settings.drop_invalid:
        # With no information the increment is zero, not the rounding error of a mean.
        log_increment -= jnp.where(unchanged & (status == Status.OK), lax.stop_gradient(log_increment), 0)
    ess = jnp.where(status == Status.OK, weights.ess, 0)
    moved = FilterState(
        particles=move.particles,
        weights=weights,
        resample=is_due(settings, ess, state.steps_taken + 1),
        log_likelihood=state.log_likelihood.add(log_increment),
        steps_taken=state.steps_taken + 1,
        status=jnp.maximum(state.status, status),
        failed_step=jnp.where(status > state.status, state.steps_taken, state.failed_step),
    )
    # The initial weights' mean belongs to the first observation.
    log_increment += jnp.where(state.steps_taken == 0, state.log_likelihood.rounded, 0)
    return moved, Info(log_increment, ess, selection, move.log_potentials, invalid, move.notes, unnormalised)


def state_layout(shards: Shards) -> PyTree:
    """Which parts of a `FilterState` are shared out between devices, and which each holds whole."""
    split: PyTree = shards.split
    whole: PyTree = WHOLE
    return FilterState(split, Weights(split, split, whole), whole, whole, whole, whole, whole)


def _particles_seed(root: Seed, settings: Settings, purpose: Purpose, index: Array | int) -> Seed:
    """The seed of the particles' draws. A root that is a `QuasiSeed` says which coordinates they take."""
    seed = settings.shards.own(seed_for(root, purpose, index))
    return QuasiSeed(*seed, *root[2:]) if settings.quasi_random else seed


def _status_of(log_increment: Array) -> Array:
    status = jnp.where(jnp.isnan(log_increment), Status.INVALID, Status.ZERO_LIKELIHOOD)
    return jnp.where(jnp.isfinite(log_increment), Status.OK, status).astype(jnp.int32)
