"""Cheap signs that float32's numbers may be too far apart for a state or for the data."""

import math
import warnings
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import PrecisionWarning
from jaxpf.base.records import PyTree, is_traced

REMEDY = (
    "Centre the data and the state by subtracting a reference value, keep counts as integers, or turn on "
    "jax_enable_x64."
)
# The error in a log-likelihood that is worth a warning.
TOLERANCE = 0.1
# A spread of more spacings than this is safe.
_SAFE_SPACINGS = 4096
# From here on, float32's numbers are about 0.01 apart.
LARGE = 2**16
# From here on, float32 holds nothing but whole numbers.
_ONLY_WHOLE = 2**23
# The usual formulas for a count's probability lose about 1e-6 of the count.
_LARGE_COUNT = 1e4
EPSILON = float(np.finfo(np.float32).eps)


def is_single(leaf: Array | np.ndarray) -> bool:
    """Whether an array holds real numbers of no more than float32's precision."""
    return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize <= 4


def doubled(tree: PyTree) -> PyTree:
    """The same numbers in float64."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if is_single(leaf) else leaf, tree)


def seems_coarse(states: PyTree) -> Array:
    """Whether some entry often differs by only a few spacings between two particles.

    The axes are (step, particle). Exact counts are let off, as are small values without noise.
    """
    suspect = jnp.array(False)
    for leaf in filter(is_single, jax.tree.leaves(states)):
        size = jnp.abs(leaf[:, 0])
        is_narrow = jnp.abs(leaf[:, 0] - leaf[:, 1]) < _SAFE_SPACINGS * EPSILON * size
        is_narrow &= (leaf[:, 0] != leaf[:, 1]) | (size >= LARGE)
        is_exact = ((leaf == jnp.round(leaf)) & (jnp.abs(leaf) < _ONLY_WHOLE)).all(axis=(0, 1))
        counts = is_exact & (leaf != leaf[:1, :1]).any(axis=(0, 1))
        suspect |= ((is_narrow.sum(axis=0) >= min(len(leaf), 2)) & ~counts).any()
    return suspect


def seem_large(values: PyTree, numpy: ModuleType = jnp) -> Array | bool:
    """Whether the data are large counts, or often change by only a few spacings."""
    suspect = False
    if jnp.result_type(float) != jnp.float32:
        return suspect
    for leaf in jax.tree.leaves(values):
        leaf = numpy.asarray(leaf, float)
        changes = numpy.abs(numpy.diff(leaf, axis=0))
        is_narrow = (changes > 0) & (changes < _SAFE_SPACINGS * EPSILON * numpy.abs(leaf[1:]))
        suspect |= (4 * is_narrow.sum(axis=0) > (changes > 0).sum(axis=0)).any()
        suspect |= ((numpy.abs(leaf) > _LARGE_COUNT) & (leaf == numpy.round(leaf))).any()
    return suspect


def coarse_data(values: PyTree) -> str | None:
    """A complaint if rounding the data must matter, even were all their changes noise."""
    if jnp.result_type(float) != jnp.float32:
        return None
    for leaf in jax.tree.leaves(values):
        columns = np.asarray(leaf, float).reshape(len(leaf), -1)
        changes = np.diff(columns, axis=0)
        number = np.isfinite(changes).sum(axis=0)
        change = np.sqrt(np.nansum(changes**2, axis=0) / np.maximum(number, 1))
        size = np.nansum(np.abs(columns), axis=0) / np.maximum(np.isfinite(columns).sum(axis=0), 1)
        spacing = np.spacing(size.astype(np.float32))
        is_exact = ~(columns % 1 > 0).any(axis=0) & (size < 2 * _ONLY_WHOLE)
        coarse = ~is_exact & (change > 0) & (spacing * np.sqrt(number) > TOLERANCE * math.sqrt(6) * change)
        if coarse.any():
            worst = coarse.argmax()
            return (
                f"float32 holds data near {size[worst]:.3g} only to {spacing[worst]:.2g}, and they change by "
                f"about {change[worst]:.2g} between observations. {REMEDY}"
            )
    return None


def warn_of_coarse_data(values: PyTree, depth: int = 1) -> None:
    """The one check that is possible under ``jit``, if the data are not traced too."""
    if not is_traced(values) and (complaint := coarse_data(values)):
        warnings.warn(complaint, PrecisionWarning, stacklevel=2 + depth)
