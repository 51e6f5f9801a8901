"""Choosing the particles that go on to the next step.

Parents are drawn by *scores* b, which are the weights W unless a look-ahead or a priority
changes them. A copy of particle j then weighs W_j / (N b_j). Those weights are not
renormalised: their sum enters the likelihood, which is what keeps it unbiased.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, record
from jaxpf.engine.exchange import resample_across
from jaxpf.engine.invalid import log_density_from
from jaxpf.engine.resampling.ordering import pool_derivatives, resample_in_order
from jaxpf.engine.resampling.schemes import SCHEMES, conditional, take, take_particles
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import Shards
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.engine.weights import (
    FilterState,
    Weights,
    reweight,
    unless_differentiated,
    weights_after_resampling,
)
from jaxpf.tracing.flat.axes import for_a_branch
from jaxpf.tracing.keys import Purpose, Seed, seed_for


@record
class Carried:
    """Particles that carry more than the user's state."""

    state: PyTree
    extra: PyTree


def states_of(particles: PyTree) -> PyTree:
    """The user's part of the particles."""
    return states_of(particles.state) if isinstance(particles, Carried) else particles


class Selection(NamedTuple):
    """The particles to propagate, and how they were chosen."""

    parents: PyTree
    log_weights: Array
    ancestors: Array
    """Meaningless in a sharded filter."""
    resampled: Array
    scores: Weights
    """What the earlier particles were, or would have been, resampled by."""
    ess: Array
    """The effective sample size that the schedule looked at."""
    invalid_scores: Array | None
    """The earlier particles whose score was unusable; None if scores are the weights."""


class Lineage(NamedTuple):
    """What several selections in a row have made of the particles."""

    log_weights: Array
    ancestors: Array
    resampled: Array
    invalid_scores: Array
    """The places at which some selection found an unusable score."""

    @classmethod
    def of(cls, weights: Weights) -> "Lineage":
        """The lineage of particles that have not been resampled."""
        everyone = jnp.arange(len(weights.log), dtype=jnp.int32)
        return cls(weights.log, everyone, jnp.array(False), jnp.zeros_like(weights.log, bool))

    def extended(self, selection: Selection) -> "Lineage":
        """After one more selection, which must have had a look-ahead."""
        assert selection.invalid_scores is not None
        return Lineage(
            selection.log_weights,
            take(self.ancestors, selection.ancestors),
            self.resampled | selection.resampled,
            self.invalid_scores | selection.invalid_scores,
        )

    def as_selection(self, first: PyTree, ess: Array) -> Selection:
        """One selection from the first particles, whose scores are their numbers of descendants."""
        counts = jnp.zeros_like(self.log_weights).at[self.ancestors].add(1)
        parents, scores = take_particles(first, self.ancestors), Weights(jnp.log(counts), counts, ess)
        fields = self.log_weights, self.ancestors, self.resampled
        return Selection(parents, *fields, scores, ess, self.invalid_scores)


def is_due(settings: Settings, ess: Array, steps_taken: Array) -> Array:
    """Whether the schedule resamples after so many steps."""
    if settings.resample_every is not None:
        return (steps_taken % settings.resample_every == 0) & (steps_taken > 0)
    return (ess < settings.ess_threshold * settings.num_particles) | (settings.ess_threshold >= 1)


def select(
    root: Seed, settings: Settings, state: FilterState, lookahead: Array | None, order_by: PyTree
) -> Selection:
    """Resample if it is due. A look-ahead decides that afresh, from the weights that it gives."""
    particles, weights, due = state.particles, state.weights, state.resample
    seed, count = seed_for(root, Purpose.RESAMPLE, state.steps_taken), settings.local_size
    scores = weights
    ess = weights.ess
    invalid = None
    if lookahead is not None:
        scores, invalid = _rescore(weights, weights.log + lookahead, settings.shards, zero_allowed=True)
        ess = scores.ess
        due = is_due(settings, scores.ess, state.steps_taken)
    if settings.priority is not None:
        priority = functools.partial(log_density_from, "priority", settings.priority)
        wanted = map_without_keys(priority, scores.log, states_of(particles))
        scores, refused = _rescore(scores, wanted, settings.shards, zero_allowed=False)
        invalid = refused if invalid is None else invalid | refused
    if settings.schedule == "every":
        # Unlike the stored flag, this is the same across a batch, so the branch below stays one.
        due = is_due(settings, ess, state.steps_taken)

    candidates = for_a_branch(particles)

    def keep() -> tuple[PyTree, Array, Array]:
        log_weights = weights.log if invalid is None else jnp.where(invalid, -jnp.inf, weights.log)
        return candidates(), log_weights, jnp.arange(count, dtype=jnp.int32)

    def resample() -> tuple[PyTree, Array, Array]:
        chances = lax.stop_gradient(scores.scaled)
        inherited = weights.log - (0 if invalid is None else scores.log)
        if settings.shards.count > 1:
            parents, inherited = resample_across(seed, settings.shards, chances, (candidates(), inherited))
            ancestors = jnp.arange(count, dtype=jnp.int32)
        elif settings.quasi_random:
            ancestors = resample_in_order(seed, chances, order_by)
            parents = take_particles(candidates(), ancestors)
        else:
            scheme = conditional if settings.pinned else SCHEMES[settings.resampling]
            ancestors = scheme(seed, chances, count)
            parents = take_particles(candidates(), ancestors)
        copy_weights = weights_after_resampling if invalid is None else take
        log_weights = copy_weights(inherited, ancestors)
        if settings.pools_derivatives and invalid is None:
            parents, log_weights = pool_derivatives((parents, log_weights))
        return parents, log_weights, ancestors

    # Systematic resampling leaves fresh particles as they are, so it needs no branch for the first step.
    is_harmless = invalid is None and settings.resampling.startswith("systematic")
    if settings.schedule == "never":
        return Selection(*keep(), jnp.array(False), scores, ess, invalid)
    if settings.schedule == "always" and (is_harmless or lookahead is not None or settings.quasi_random):
        return Selection(*resample(), jnp.array(True), scores, ess, invalid)
    parents, log_weights, ancestors = lax.cond(due, resample, keep)
    if invalid is None:
        # What a conditional returns is copied, where a choice made outside it fuses with the next pass.
        log_weights = unless_differentiated(jnp.where(due, 0, weights.log), log_weights)
    return Selection(parents, log_weights, ancestors, due, scores, ess, invalid)


def _rescore(
    weights: Weights, log_scores: Array, shards: Shards, zero_allowed: bool
) -> tuple[Weights, Array]:
    """The scores as weights, and the live particles without a usable one. If none has, the weights stay."""
    log_weights, log_scores = lax.stop_gradient((weights.log, log_scores))
    usable = log_scores < jnp.inf if zero_allowed else jnp.isfinite(log_scores)
    alive = log_weights > -jnp.inf
    return reweight(log_weights, jnp.where(alive & usable, log_scores, -jnp.inf), shards)[0], alive & ~usable
