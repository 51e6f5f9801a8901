"""Results as pandas tables, with the owner's dates and names."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.invalid import with_nan
from jaxpf.series.clock import Clock

if TYPE_CHECKING:
    import pandas as pd

DataFrame: TypeAlias = "pd.DataFrame"
# The owner's names for some entries, if they have any.
Names: TypeAlias = Sequence[str] | None


def entries(tree: PyTree, name: str, leading: int = 1, names: Names = None) -> dict[str, np.ndarray]:
    """Each scalar entry of a pytree after its leading axes, by a readable name.

    ``name`` stands for a tree that is one array. ``names`` replaces them all, if there are as many.
    """
    if is_traced(tree):
        raise TypeError("A table or a figure needs finished results: make it outside jit.")
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        label = jax.tree_util.keystr(path, simple=True, separator=".") or name
        array = with_nan(np.asarray(leaf))
        for index in np.ndindex(array.shape[leading:]):
            found[label + (str(list(index)).replace(" ", "") if index else "")] = array[(..., *index)]
    return dict(zip(names, found.values(), strict=True)) if names and len(names) == len(found) else found


def summary_columns(
    mean: PyTree, variance: PyTree, quantiles: PyTree, levels: PyTree, name: str, names: Names = None
) -> dict[str, np.ndarray]:
    """``<entry>_mean``, ``<entry>_sd`` and ``<entry>_q<level>`` for each entry."""
    spreads = entries(variance, name, 1, names)
    bands = entries(quantiles, name, 2, names)
    columns: dict[str, np.ndarray] = {}
    for entry, values in entries(mean, name, 1, names).items():
        columns |= {f"{entry}_mean": values, f"{entry}_sd": np.sqrt(spreads[entry])}
        if bands:
            for level, band in zip(np.asarray(levels), bands[entry].T, strict=True):
                columns[f"{entry}_q{level:.6g}"] = band
    return columns


def joined(first: Mapping[str, PyTree], second: Mapping[str, PyTree], prefix: str) -> dict[str, PyTree]:
    """Two sets of columns. Those of the second take a prefix if any name clashes."""
    clash = bool(set(first) & set(second))
    return dict(first) | {prefix * clash + name: column for name, column in second.items()}


def by_time(clock: Clock | None, columns: Mapping[str, ArrayLike]) -> DataFrame:
    """A table with a row for each of a `Clock`'s times."""
    assert clock is not None
    if any(np.shape(column) != clock.times.shape for column in columns.values()):
        raise ValueError("A table holds one run. Take one replicate of a batch with jax.tree.map first.")
    return table(columns, {clock.time_name: clock.index})


def table(columns: Mapping[str, ArrayLike], index: Mapping[str, ArrayLike]) -> DataFrame:
    """A DataFrame with these columns, indexed by those."""
    # Imported here because it is slow to load.
    import pandas as pd

    levels = [pd.Index(np.asarray(values), name=name) for name, values in index.items()]
    rows = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()}, index=rows)


def by_member(tables: Mapping[object, DataFrame]) -> DataFrame:
    """One table under another, with the unit as the first level of the index."""
    import pandas as pd

    return pd.concat(dict(tables), names=["member"])


def product_index(axes: Mapping[str, PyTree]) -> dict[str, np.ndarray]:
    """Every combination of some axes' values, the last varying fastest."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
