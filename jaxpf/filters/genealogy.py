"""The swarm's family tree, in memory that does not grow with time.

Ancestors are sorted, so the tree never crosses itself. It is therefore known from one number
for each pair of neighbours: the last step at which they had the same ancestor.
"""

import jax.numpy as jnp
from jax import Array

from jaxpf.engine.resampling.prefix_sums import count_up_to

# The initial swarm is that of step -1.
_UNRELATED = -2


def unrelated(num_particles: int) -> Array:
    """The tree of an initial swarm."""
    return jnp.full(num_particles - 1, _UNRELATED, jnp.int32)


def descend(tree: Array, ancestors: Array, step: Array) -> Array:
    """The tree of the swarm of ``step``, whose parents were those."""
    # New neighbours span the old gaps between their parents, and part at the earliest of them.
    spanned_by = count_up_to(ancestors, len(ancestors))[:-1] - 1
    return jnp.full_like(tree, step - 1).at[spanned_by].min(tree, mode="drop", wrap_negative_indices=False)


def steps_to_common_ancestor(tree: Array, step: Array) -> Array:
    """How far back all the particles have one ancestor; infinite if they never do."""
    earliest = jnp.min(tree, initial=step)
    return jnp.where(earliest == _UNRELATED, jnp.inf, (step - earliest).astype(float))


def distinct_ancestors(tree: Array, length: int) -> Array:
    """For each step, how many of its particles have a descendant in this swarm."""
    return 1 + jnp.cumsum(jnp.zeros(length, jnp.int32).at[jnp.maximum(tree + 1, 0)].add(1, mode="drop"))
