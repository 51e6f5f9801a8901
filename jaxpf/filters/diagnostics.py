"""What one run's genealogy shows: path degeneracy, and the Monte Carlo variance of the log-likelihood.

Ancestors are sorted, so the family tree never crosses itself. It is therefore known from one number for each
pair of neighbours, the last step at which they had the same ancestor, and its memory does not grow with time.

For the variance, cut the particles into groups of neighbours. Each group and its descendants is nearly a
filter of its own, and what weighting adds to its share of the weight is its error. The variance is the sum
of the groups' squared errors. Changes of share by resampling are left out, since they do not
move the likelihood, so the estimate holds for any scheme and schedule.

In time one group would take over, as it does in the estimator of Chan and Lai (2013). So there
are two sets of groups, and the older is replaced by the younger while it is still diverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.engine.resampling.prefix_sums import count_up_to
from jaxpf.engine.selection import Selection
from jaxpf.engine.weights import Weights

# The initial particles are those of step -1.
_UNRELATED = -2
_MAX_GROUPS = 128
_SMALLEST_GROUP = 4
_MIN_EFFECTIVE = 12


def unrelated(num_particles: int) -> Array:
    """The tree of the initial particles."""
    return jnp.full(num_particles - 1, _UNRELATED, jnp.int32)


def descend(tree: Array, ancestors: Array, step: Array) -> Array:
    """The tree of the particles of ``step``, which had those ancestors."""
    # New neighbours span the old gaps between their parents, and part at the earliest of them.
    spanned_by = count_up_to(ancestors, len(ancestors))[:-1] - 1
    return jnp.full_like(tree, step - 1).at[spanned_by].min(tree, mode="drop", wrap_negative_indices=False)


def steps_to_common_ancestor(tree: Array, step: Array) -> Array:
    """How far back all the particles have one ancestor; infinite if they never do."""
    earliest = jnp.min(tree, initial=step)
    return jnp.where(earliest == _UNRELATED, jnp.inf, (step - earliest).astype(float))


def distinct_ancestors(tree: Array, length: int) -> Array:
    """For each step, how many of its particles have a descendant among the latest."""
    return 1 + jnp.cumsum(jnp.zeros(length, jnp.int32).at[jnp.maximum(tree + 1, 0)].add(1, mode="drop"))


class Groups(NamedTuple):
    """The older and the younger set of groups, on the first axis."""

    edges: Array
    shares: Array
    errors: Array


class ErrorTally(NamedTuple):
    """The groups, and the variance so far."""

    groups: Groups
    variance: Array


def start_tally(num_particles: int) -> ErrorTally:
    """The tally for the initial particles."""
    count = max(min(_MAX_GROUPS, num_particles // _SMALLEST_GROUP), min(2, num_particles))
    edges = np.tile(np.linspace(0, num_particles, count + 1).round().astype(np.int32), (2, 1))
    shares = jnp.asarray(np.diff(edges) / num_particles)
    return ErrorTally(Groups(jnp.asarray(edges), shares, jnp.zeros_like(shares)), jnp.zeros(()))


def tally_weights(tally: ErrorTally, weights: Weights) -> ErrorTally:
    """Account for the particles' new weights."""
    groups = tally.groups
    # Less their mean, the weights have a running sum that float32 holds well.
    mean = 1 / len(weights.scaled)
    running = jnp.pad(jnp.cumsum(weights.normalised - mean), (1, 0))
    shares = jnp.diff(running[groups.edges]) + jnp.diff(groups.edges).astype(running.dtype) * mean
    gains = shares - groups.shares
    # Shares sum to 1, which hides this part of the variance, as a sample's mean does.
    free = 1 - jnp.sum(groups.shares**2, axis=1)
    added = jnp.sum(gains * (gains + 2 * groups.errors), axis=1) / jnp.maximum(free, 1e-3)
    variance = tally.variance + jnp.where(free[0] > 0.5, added[0], added[1])
    return ErrorTally(Groups(groups.edges, shares, groups.errors + gains), variance)


def tally_selection(tally: ErrorTally, selection: Selection) -> ErrorTally:
    """Account for the scores that selected the particles, and follow the groups to their offspring."""
    size = len(selection.ancestors)
    tally = tally_weights(tally, selection.scores)
    fresh = start_tally(size).groups
    edges = jnp.searchsorted(selection.ancestors, tally.groups.edges).astype(jnp.int32)
    followed = Groups(edges, jnp.diff(edges).astype(float) / size, tally.groups.errors)
    worn = jnp.sum(followed.shares[1] ** 2) > 1 / min(_MIN_EFFECTIVE, fresh.shares.shape[1] / 2)

    def choose(kept: Array, moved: Array, new: Array) -> Array:
        return jnp.where(selection.resampled, jnp.where(worn, jnp.stack([moved[1], new[1]]), moved), kept)

    return tally._replace(groups=jax.tree.map(choose, tally.groups, followed, fresh))


def standard_error(tally: ErrorTally, weights: Weights) -> Array:
    """The standard error at the end of a run; NaN for a single particle."""
    variance = tally_weights(tally, weights).variance
    return jnp.sqrt(jnp.maximum(variance, 0)) if len(weights.log) > 1 else jnp.full((), jnp.nan)
