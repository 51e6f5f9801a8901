"""Putting a caller's parameters in the form that compiled programs take."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.base.errors import DataWarning, warn
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, is_traced
from jaxpf.series.matching import by_column
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import Each, by_parameter, in_order, is_each

# A parameter may come from a fit, which gives no whole numbers.
_HARMLESS_FRACTION = 0.01
# What float32 leaves of a share times a population.
_ARITHMETIC = 1e-6


def complete_params(model: Model, params: PyTree, columns: Sequence[str] | None = None) -> PyTree:
    """The parameters as arrays, completed from the model's defaults. ``columns`` are the data's."""
    return as_arrays(by_column(with_defaults(model, params), columns))


def complete_for_units(model: Model, params: PyTree, units: Sequence[Any]) -> PyTree:
    """`complete_params` for a panel. Each `Each` then has the panel's units, in their order."""

    def convert(path: jax.tree_util.KeyPath, node: PyTree) -> PyTree:
        if not isinstance(node, Each):
            return _as_array(path, node)
        own = in_order(node, units, f"params{jax.tree_util.keystr(path)}")
        return jax.tree.map_with_path(lambda inner, leaf: _as_array((*path, *inner), leaf), own)

    complete = with_static_leaves(with_defaults(model, by_parameter(params)))
    return jax.tree.map_with_path(convert, complete, is_leaf=is_each)


def with_defaults(model: Model, params: PyTree) -> PyTree:
    """The parameters, completed from the model's defaults."""
    if is_each(params):
        return params
    if hasattr(params, "params") and hasattr(params, "log_likelihood"):
        raise TypeError(f"`params` is a whole {type(params).__name__}. Pass its `.params`.")
    # JAX does not look inside a read-only mapping, so that is copied too.
    if isinstance(params, MappingProxyType) or (model.defaults and isinstance(params, Mapping | None)):
        params = {**model.defaults, **(params or {})}
    # A compiled program cannot see the values of the parameters that compartments start at.
    system = getattr(model.initial, "__self__", None)
    for name, parameter in getattr(system, "rounded_parameters", {}).items():
        for size in jax.tree.leaves(named(params).get(parameter)):
            warn_if_fractional(f"{name!r} starts at {parameter!r} =", size, _HARMLESS_FRACTION)
    return params


def as_arrays(params: PyTree) -> PyTree:
    """Every parameter as an array, so that 0.5 and ``jnp.array(0.5)`` share a compiled program."""
    return jax.tree.map_with_path(_as_array, with_static_leaves(params), is_leaf=is_each)


@jax.tree_util.register_static
class _Text(str):
    """A string that is part of a pytree's structure."""


@jax.tree_util.register_static
class _Switch(int):
    """A bool that is part of a pytree's structure, so that ``if`` can read it."""


def with_static_leaves(params: PyTree) -> PyTree:
    """The parameters with their functions, and their classes' strings, where JAX does not trace them.

    Equinox keeps these as leaves, as it does the ``inference`` switch of its layers.
    """

    def hidden(path: jax.tree_util.KeyPath, leaf: Any) -> PyTree:
        fields = [step.name for step in path if isinstance(step, jax.tree_util.GetAttrKey)]
        # Any other callable object may hold numbers, and a compiled program would miss their changes.
        if isinstance(leaf, functools.partial) or (callable(leaf) and hasattr(leaf, "__name__")):
            return jax.tree_util.Partial(leaf)
        if isinstance(leaf, str) and fields:
            return _Text(leaf)
        return _Switch(leaf) if isinstance(leaf, bool) and fields[-1:] == ["inference"] else leaf

    return jax.tree.map_with_path(hidden, params)


def _as_array(path: jax.tree_util.KeyPath, leaf: object) -> jax.Array | np.ndarray:
    if isinstance(leaf, jax.Array):
        return jnp.asarray(leaf, leaf.dtype) if jax.typeof(leaf).weak_type else leaf
    name = f"params{jax.tree_util.keystr(path)}"
    if is_each(leaf):
        raise TypeError(
            f"{name} is a pf.Each, which goes with a pf.Panel as the data. Pick one unit's value, or for "
            "coupled places make a vector of it with side_by_side(panel)."
        )
    array = np.asarray(leaf)
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)):
        raise TypeError(f"{name} must be numeric, not {leaf!r}.{_remedy(path, leaf)}")
    working = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(working) != array).any():
        raise ValueError(f"{name} = {leaf} overflows {working}: write it as a float.")
    return array.astype(working)


def _remedy(path: jax.tree_util.KeyPath, leaf: object) -> str:
    if dataclasses.is_dataclass(leaf):
        return " Make its class a pytree, with jax.tree_util.register_dataclass."
    is_field = path and isinstance(path[-1], jax.tree_util.GetAttrKey)
    return " A class may hold it in a static field." if is_field else ""


def rounding_message(subject: str, size: PyTree, tolerance: float) -> str | None:
    """What to say if rounding a compartment's initial size changes it by more than this share."""
    if is_traced(size) or (values := np.ravel(size)).dtype.kind != "f":
        return None
    values = values[np.isfinite(values) & (values > 0)]
    changed = values[np.abs(values - np.round(values)) > tolerance * values + _ARITHMETIC]
    if not changed.size:
        return None
    return (
        f"The compartment {subject} {changed[0]:.7g}, which is rounded to {np.round(changed[0]):.0f}: "
        "this kind counts individuals. Give a whole number, or use kind='diffusion' or 'skeleton'."
    )


def warn_if_fractional(subject: str, size: PyTree, tolerance: float = _ARITHMETIC) -> None:
    """Warn of the `rounding_message`, if there is one."""
    if message := rounding_message(subject, size, tolerance):
        warn(message, DataWarning)
