"""The block particle filter (Rebeschini and van Handel 2015).

A plain filter needs a number of particles that is exponential in the number of places. This one moves
the whole state with the model, but weights and resamples each block of places by its own observations.
Its noise is then that of one block. The price is bias: resampling cuts the dependence between blocks.
"""

import collections
import dataclasses
import operator
from collections.abc import Iterable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree, length_of
from jaxpf.checks.approximation import Reference
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.resampling.schemes import systematic, take
from jaxpf.engine.weights import reweight
from jaxpf.filters.methods.custom import FilterKind, Step
from jaxpf.statespace.observations import count_places
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import child_seed, root_seed
from jaxpf.tracing.loops import without_derivative

_NO_GRADIENT = "The block filter has no gradient. pf.mle's default search needs none."
BlockChoice: TypeAlias = int | Iterable[Iterable[int]]


@dataclasses.dataclass(frozen=True, init=False)
class Blocks(FilterKind):
    """The block particle filter of `block_filter`, as a ``kind``. The keyword ``blocks`` is short for it.

    Args:
        blocks: How many blocks of consecutive places, as equal as can be; or lists of the places' numbers.

    >>> Blocks([[0, 2], [1]])
    Blocks(blocks=((0, 2), (1,)))
    """

    blocks: int | tuple[tuple[int, ...], ...]
    approximate: ClassVar[bool] = True
    _causes = "The blocks depend on one another: put strongly coupled places in one."

    def __init__(self, blocks: BlockChoice) -> None:
        if not isinstance(blocks, Iterable) or getattr(blocks, "ndim", None) == 0:
            vars(self)["blocks"] = require_count(blocks, "blocks")
            return
        try:
            vars(self)["blocks"] = tuple(tuple(map(operator.index, block)) for block in blocks)
        except TypeError:
            raise TypeError(
                "`blocks` must be a count, or lists of places' numbers such as [[0, 1], [2]], not "
                f"{blocks!r}."
            ) from None

    def move(self, key: Array, step: Step, particles: PyTree) -> tuple[PyTree, Array, dict[str, PyTree]]:
        """Propagate the particles, and resample each block by its own observations.

        Args:
            key: A JAX random key.
            step: The `Step` of the observation.
            particles: The particles at the previous observation, after any resampling.

        Returns:
            The resampled particles; their log weights, which all equal the observation's log-likelihood; and
            a dict with each block's terms and effective sample size.
        """
        size = length_of(particles)
        owners = self._owners(count_places(particles, step.y, "The block filter"))
        move_key, resample_key = jax.random.split(key)
        moved = step.propagate(move_key, particles)
        log_weights = _block_sums(without_derivative(step.weigh_places(moved), _NO_GRADIENT).T, owners)
        weights, terms, _ = jax.vmap(reweight, (None, 0))(jnp.zeros(size), log_weights)
        seeds = child_seed(root_seed(resample_key), jnp.arange(len(terms)))
        ancestors = jax.vmap(lambda seed, own: systematic(seed, own, size))(seeds, weights.scaled)
        # A faulty particle must reach the engine, which reports it.
        invalid = invalid_particles((moved, log_weights.T))
        ancestors = jnp.where(invalid.any(), jnp.arange(size, dtype=jnp.int32)[None], ancestors)
        ancestors = materialise(ancestors[owners])
        resampled = jax.tree.map(lambda leaf: jax.vmap(take, (1, 0), 1)(leaf, ancestors), moved)
        extras: dict[str, PyTree] = {
            "ess": weights.ess.min(),
            "block_ess": weights.ess,
            "block_log_likelihoods": terms,
        }
        extras["reference"] = Reference.of(log_weights.sum(axis=0))
        return resampled, jnp.where(invalid, jnp.nan, jnp.nansum(terms)), extras

    def _owners(self, count: int) -> np.ndarray:
        """Each place's block."""
        if isinstance(self.blocks, int):
            if self.blocks > count:
                raise ValueError(f"`blocks` counts the blocks, and asks for {self.blocks} of {count} places.")
            return np.arange(count) * self.blocks // count
        listed = collections.Counter(place for block in self.blocks for place in block)
        wrong = sorted(place for place in {*listed, *range(count)} if listed[place] != (0 <= place < count))
        if wrong or not all(self.blocks):
            fault = f"has {wrong[0]} {listed[wrong[0]]} times" if wrong else "has an empty block"
            raise ValueError(f"`blocks` must hold each of the places 0 to {count - 1} once, but {fault}.")
        owners = np.empty(count, int)
        for number, block in enumerate(self.blocks):
            owners[list(block)] = number
        return owners


def _block_sums(terms: Array, owners: np.ndarray) -> Array:
    """From axes (place, particle) to (block, particle). Unlike a scatter, it is repeatable on a GPU."""
    sizes = np.bincount(owners)
    slots = np.arange(sizes.max())
    positions = np.minimum((np.cumsum(sizes) - sizes)[:, None] + slots, len(owners) - 1)
    table = np.argsort(owners, kind="stable")[positions]
    return jnp.where((slots < sizes[:, None])[..., None], materialise(terms)[table], 0).sum(axis=1)
