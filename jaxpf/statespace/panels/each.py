"""Parameters that differ between a panel's units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.base.checks import has_same_shapes
from jaxpf.base.display import describe
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, is_traced, record, rows
from jaxpf.series.by_name import ByName, listed


class Each(ByName[PyTree]):
    """A parameter with one value for each unit of a `Panel`. The model sees its unit's value.

    It is read like a dict, and a fit gives one back. In `likelihood_surface`, `profile` and ``free``, one
    unit's value goes by a dotted name, such as ``"tau.London"``.

    Args:
        items: ``{unit: value}``, or a pandas series.

    >>> tau = Each({"London": 0.5, "Leeds": 2.0})
    >>> tau["Leeds"], tau.side_by_side()
    (2.0, array([0.5, 2. ]))
    """

    def side_by_side(self, members: Iterable[Any] | None = None) -> PyTree:
        """Stack the values along a first axis, for a model of coupled places.

        Args:
            members: The `Panel` whose order to follow, or its names. By default the order is this one's own.

        Returns:
            A pytree like one unit's value, with the unit as its first axis.
        """
        own = self if members is None else in_order(self, list(members), "The parameter")
        stack = jnp.stack if is_traced(self) else np.stack
        return jax.tree.map(lambda *values: stack(values), *own.values())

    def __repr__(self) -> str:
        return f"Each({describe(dict(self))})"


@record
class Stacked:
    """An `Each` as one array, from which a compiled program can take a unit by its number."""

    values: PyTree


def is_each(node: object) -> bool:
    """Whether a pytree's node holds a value for each unit, in either form."""
    return isinstance(node, Each | Stacked)


def each_in(params: PyTree) -> dict[str, Each]:
    """Every `Each` among the parameters, by its dotted name."""
    if not _has_each(params):
        return {}
    entries = named(params)
    return {name: entries[name] for name in entries.all_names() if isinstance(entries[name], Each)}


def without_unit(params: PyTree, name: str) -> tuple[str, str | None]:
    """A dotted name as the model knows it, and the unit that it names, if it names one."""
    entries = named(params)
    route = entries.route(name)
    for depth in range(1, len(route)):
        if isinstance(entries.get(outer := ".".join(route[:depth])), Each):
            return ".".join([outer, *route[depth + 1 :]]), route[depth]
    return name, None


def by_parameter(params: PyTree) -> PyTree:
    """The parameters, with an `Each` of dicts or classes turned into a dict or class of `Each`."""

    def turned(node: PyTree) -> PyTree:
        if not isinstance(node, Each):
            return node
        return jax.tree.map(
            lambda *own: Each(dict(zip(node, own, strict=True))),
            *node.values(),
            is_leaf=lambda inner: type(inner) in (list, tuple),
        )

    return jax.tree.map(turned, params, is_leaf=is_each) if _has_each(params) else params


def _has_each(params: PyTree) -> bool:
    return any(map(is_each, jax.tree.leaves(params, is_leaf=is_each)))


def in_order(each: Each, units: Sequence[Any], name: str) -> Each:
    """The values of these units alone, which must be alike."""
    if absent := [unit for unit in units if unit not in each]:
        raise ValueError(f"{name} has no value for the unit {listed(absent)}. It has {listed(list(each))}.")
    for unit in units:
        if not has_same_shapes(each[unit], each[units[0]]):
            raise ValueError(f"{name} must have one shape, but differs between {units[0]!r} and {unit!r}.")
    return Each({unit: each[unit] for unit in units})


def advice_on_each(params: PyTree, units: Sequence[Any]) -> str:
    """For a model that has failed: which parameter may have been meant as an `Each`."""
    for name, value in params.items() if isinstance(params, Mapping) else ():
        is_by_name = isinstance(value, Mapping) and not is_each(value) and str(units[0]) in map(str, value)
        if is_by_name or getattr(value, "shape", ())[:1] == (len(units),):
            return f" If {name!r} has a value for each unit, give it as pf.Each({{unit: value}})."
    return ""


def stacked(params: PyTree) -> PyTree:
    """The parameters, with each `Each` as one array."""
    return jax.tree.map(
        lambda node: Stacked(node.side_by_side()) if isinstance(node, Each) else node, params, is_leaf=is_each
    )


def of_unit(params: PyTree, unit: Any, by_name: bool = False) -> PyTree:
    """The parameters as the model sees them for a unit's number. If traced, they must be `stacked`."""

    def own(node: PyTree) -> PyTree:
        if isinstance(node, Stacked):
            return rows(node.values, unit)
        return node[unit if by_name else node._names[unit]] if isinstance(node, Each) else node

    return jax.tree.map(own, params, is_leaf=is_each)
