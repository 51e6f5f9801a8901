"""A pytree in a form that is quick to pass to a compiled call, and to get back from one.

Each array that a call takes or returns costs a few microseconds, and so does each node that Python
must open. For one step of a filter, that adds up to more than the step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import model_jit
from jaxpf.base.records import PyTree, is_key, record, static


@record
class Bundle:
    """A pytree's scalars as one vector for each dtype, and its other leaves in a list."""

    vectors: tuple[Array, ...]
    others: list[Array]
    places: tuple[tuple[int, int] | None, ...] = static()
    """For each leaf, which vector holds it and where; None if it is among the others."""
    layout: Any = static()

    def scalar(self, pick: Callable[[PyTree], tuple[int, int]]) -> Any:
        """On the host, the scalar that a function picks from the pytree."""
        vector, position = pick(self.layout.unflatten(self.places))
        return np.asarray(self.vectors[vector])[position]

    def opened(self) -> PyTree:
        """The pytree. Only its scalars are copied."""
        vectors = list(map(_entries, self.vectors))
        others = iter(self.others)
        leaves = (next(others) if place is None else vectors[place[0]][place[1]] for place in self.places)
        return self.layout.unflatten(leaves)


@model_jit()
def bundled(tree: PyTree) -> Bundle:
    """The inverse of `Bundle.opened`."""
    leaves, layout = jax.tree.flatten(tree)
    groups: dict[Any, list[Array]] = {}
    places: list[tuple[int, int] | None] = []
    for leaf in leaves:
        if leaf.ndim or is_key(leaf):
            places.append(None)
        else:
            group = groups.setdefault(leaf.dtype, [])
            places.append((list(groups).index(leaf.dtype), len(group)))
            group.append(leaf)
    others = [leaf for leaf, place in zip(leaves, places, strict=True) if place is None]
    return Bundle(tuple(map(jnp.stack, groups.values())), others, tuple(places), layout)


@jax.jit
def _entries(vector: Array) -> tuple[Array, ...]:
    return jnp.unstack(vector)
