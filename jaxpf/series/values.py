"""A caller's data as checked arrays."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxpf.base.records import PyTree, is_traced, length_of
from jaxpf.series.matching import on_same_rows, rows_in_one_order
from jaxpf.series.members import ByName

SEVERAL_SERIES = "Several independent series go in a pf.Panel({name: data})."


def as_observations(values: PyTree) -> PyTree:
    """Numeric arrays that share a first axis."""
    if isinstance(values, ByName):
        raise TypeError(
            f"This takes one series, and was given a pf.{type(values).__name__} of {len(values)} members. "
            "Pick one by its name, or for coupled places join a panel's with side_by_side()."
        )
    if isinstance(values, Mapping):
        values = on_same_rows(values, "components")
        tree: PyTree = {name: as_observations(component) for name, component in values.items()}
    elif _holds_components(values):
        if isinstance(values, tuple):
            parts = on_same_rows(dict(enumerate(values)), "components").values()
            values = type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)
        tree = jax.tree.map(as_observations, values, is_leaf=lambda node: node is not values)
    else:
        tree = jax.numpy.asarray(values) if is_traced(values) else _as_numbers(values)
        if tree.ndim == 0:
            raise ValueError("The data need a time axis: for a single observation y, pass [y].")
    lengths = {len(leaf) for leaf in jax.tree.leaves(tree)}
    if len(lengths) > 1:
        raise ValueError(f"The components of the data must have one length, but have {sorted(lengths)}.")
    if not any(lengths):
        raise ValueError("The data are empty: at least one observation is needed.")
    return tree


def spread_over(values: PyTree, positions: np.ndarray) -> PyTree:
    """The observations moved to these rows, with NaN in the rows between."""

    def spread(component: np.ndarray) -> np.ndarray:
        full = np.full((positions[-1] + 1, *component.shape[1:]), np.nan)
        full[positions] = component
        full.flags.writeable = False
        return full

    return jax.tree.map(spread, values) if positions[-1] >= length_of(values) else values


def _holds_components(values: PyTree) -> bool:
    """Whether this is a pytree of components. A list, or a tuple of numbers, holds rows instead."""
    if type(values) is tuple:
        return bool(values) and all(isinstance(part, Mapping) or getattr(part, "ndim", 0) for part in values)
    return not isinstance(values, list | None) and not jax.tree_util.all_leaves([values])


def _stacked(values: PyTree) -> np.ndarray:
    if not isinstance(values, list | tuple):
        return np.array(values)
    if values and hasattr(values[0], "t0"):
        raise TypeError(f"The data are a list of pf.Series, where one is wanted. {SEVERAL_SERIES}")
    try:
        np.shape(values)
    except ValueError:
        sizes = sorted({len(row) if hasattr(row, "__len__") else 1 for row in values})
        lengths = f", with lengths {sizes}" if len(sizes) > 1 else ""
        raise ValueError(
            f"A list holds one row for each time, but these differ in shape{lengths}. Use NaN for a missing "
            f"value. {SEVERAL_SERIES}"
        ) from None
    return np.array(rows_in_one_order(values))


def _as_numbers(values: PyTree) -> np.ndarray:
    array = _stacked(values)
    try:
        if np.ma.is_masked(values):
            array = np.ma.filled(values.astype(float), np.nan)
        elif array.dtype.kind == "O" and hasattr(values, "to_numpy"):
            array = np.array(values.astype("Float64").to_numpy(float, na_value=np.nan))
        elif array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The data must be numbers, with NaN for missing values: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The data must be numbers, with NaN for missing values, not {array.dtype}.")
    working = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind != "b":
        limits = np.finfo(working) if array.dtype.kind == "f" else np.iinfo(working)
        outside = (array < limits.min) | (array > limits.max)
        if outside.any() and array.ndim:
            position = tuple(np.argwhere(outside)[0])
            raise ValueError(
                f"Observation {position[0]} holds {array[position]}, which is outside the range of "
                f"{working}. Use NaN for a missing value, and floats for large counts."
            )
    array.flags.writeable = False
    return array
