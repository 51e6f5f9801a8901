"""Running sums and maxima of whole numbers, in the form that suits an accelerator.

Its time goes on passes over memory and on launching kernels, and arithmetic is nearly free. So each entry
combines all that precede it in its row by itself, and the rows' totals are scanned in the same way. That
reads the values twice, in four kernels for a million; ``jnp.cumsum`` takes twice as many of both.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# `lax.add` or `lax.max`. Zero must change nothing, so a maximum takes no negative values.
Combine: TypeAlias = Callable[[Array, Array], Array]

# XLA breaks a longer window into several kernels.
_WINDOW = 16
# Rows of totals are few enough to be longer, which spares kernels.
_LONGEST_ROW = 256


def scan_particles(combine: Combine, values: Array) -> Array:
    """The inclusive scan of the last axis, which has an entry for each particle."""
    return _by_rows(combine, values, _WINDOW)


def scan_totals(combine: Combine, values: Array) -> Array:
    """The same, for an axis with one entry for each block of particles."""
    size = values.shape[-1]
    levels = max(math.ceil(math.log2(size) / math.log2(_LONGEST_ROW)), 1)
    return _by_rows(combine, values, math.ceil(size ** (1 / levels)))


def _by_rows(combine: Combine, values: Array, width: int) -> Array:
    *batch, size = values.shape
    if size <= width:
        return _directly(combine, values)
    rows = _padded(values, 0, -size % width).reshape(*batch, -1, width)
    totals = lax.reduce(rows, np.zeros((), rows.dtype), combine, [rows.ndim - 1])
    before = _padded(scan_totals(combine, totals[..., :-1]), 1, 0)
    return combine(_directly(combine, rows), before[..., None]).reshape(*batch, -1)[..., :size]


def _directly(combine: Combine, rows: Array) -> Array:
    *batch, width = rows.shape
    zero = np.zeros((), rows.dtype)
    if width == 1:
        return rows
    if width <= _WINDOW:
        padding = [(0, 0)] * len(batch) + [(width - 1, 0)]
        return lax.reduce_window(rows, zero, combine, (*[1] * len(batch), width), [1] * rows.ndim, padding)
    places = jnp.arange(width, dtype=jnp.int32)
    # jnp.where would be a call, which an export for several platforms cannot make under x64.
    entries, precedes = jnp.broadcast_arrays(rows[..., None], places[:, None] <= places[None])
    terms = lax.select(precedes, entries, jnp.zeros_like(entries))
    # Down the columns, since along a row a whole warp would work on each result.
    return lax.reduce(terms, zero, combine, [rows.ndim - 1])


def _padded(values: Array, before: int, after: int) -> Array:
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
    return lax.pad(values, np.zeros((), values.dtype), widths)
