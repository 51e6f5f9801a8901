"""Relabellings of a mode, in which regimes or components have exchanged their labels.

Such modes are far apart and nearly as high, so a run of the search finds the better one only by luck.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxpf.base.names import updated
from jaxpf.inference.target import ParameterSpace
from jaxpf.statespace.constraints import Bounds

_MAX_IMAGES = 48
_MAX_EXCHANGES = 4
_MAX_LABELS = 5


def relabellings(space: ParameterSpace, point: np.ndarray) -> np.ndarray:
    """Points with two labels exchanged along every axis of the arrays, or with like scalars exchanged."""
    images = itertools.chain(_along_axes(space, point), _among_scalars(space, point))
    found = np.reshape(list(itertools.islice(images, _MAX_IMAGES)), (-1, len(point)))
    return found[np.isfinite(found).all(axis=1)]


def _along_axes(space: ParameterSpace, point: np.ndarray) -> Iterator[np.ndarray]:
    values = jax.device_get(space.free_values(point))
    lengths = {length for leaf in jax.tree.leaves(values) for length in leaf.shape if length <= _MAX_LABELS}
    for length in sorted(lengths):
        for pair in itertools.combinations(range(length), 2):
            order = _exchanged(length, [pair])

            def relabel(leaf: np.ndarray, order: np.ndarray = order) -> np.ndarray:
                return leaf[
                    np.ix_(*(order if size == len(order) else np.arange(size) for size in leaf.shape))
                ]

            yield space.point_of(updated(space.params, jax.tree.map(relabel, values)))


def _among_scalars(space: ParameterSpace, point: np.ndarray) -> Iterator[np.ndarray]:
    kinds = [block.constraint for block in space.transform.blocks for _ in range(block.size)]
    pairs = [
        (first, second)
        for first, second in itertools.combinations(range(len(point)), 2)
        if isinstance(kinds[first], Bounds) and kinds[first] == kinds[second]
    ]
    for count in range(1, _MAX_EXCHANGES + 1):
        for chosen in itertools.combinations(pairs, count):
            if len(set(itertools.chain(*chosen))) == 2 * count:
                yield point[_exchanged(len(point), list(chosen))]


def _exchanged(length: int, pairs: list[tuple[int, int]]) -> np.ndarray:
    order = np.arange(length)
    for first, second in pairs:
        order[[first, second]] = second, first
    return order
