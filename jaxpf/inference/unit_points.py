"""How a panel's point is shared out: each unit's likelihood reads the shared coordinates and its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, record, static
from jaxpf.filters.problem import Problem
from jaxpf.inference.target import Parameters, ParameterSpace
from jaxpf.statespace.constraints import Bounds
from jaxpf.statespace.panels.each import of_unit, stacked, without_unit
from jaxpf.statespace.transform import Block, Transform


@record
class UnitPoints:
    """A unit's point has a coordinate for every parameter that is free in any unit.

    Attributes:
        transform: From a unit's point to its parameters.
        params: The panel's, `stacked`.
        places: With axes (unit, coordinate), the position in the panel's point; its length if held.
        held: The values of those that are held.
        shared: Which of a unit's coordinates are the same for all.
        size: The length of the panel's point.
    """

    transform: Transform
    params: PyTree
    places: np.ndarray
    held: np.ndarray
    shared: tuple[bool, ...] = static()
    size: int = static()

    def params_of(self, number: Array, point: Array) -> PyTree:
        """A unit's parameters at its point."""
        return self.transform.constrain(point, of_unit(self.params, number))

    def of(self, points: PyTree, units: Any = slice(None)) -> PyTree:
        """Some units' points, from the panel's along the last axis."""
        library = np if isinstance(points, np.ndarray) else jnp
        places = self.places[units]
        is_held, held = (
            library.expand_dims(part, tuple(range(points.ndim - 1)))
            for part in (places == self.size, self.held[units])
        )
        return library.where(is_held, held, points[..., library.minimum(places, self.size - 1)])

    def free_coordinates(self, unit: int | None) -> np.ndarray:
        """Which of a unit's coordinates are its own and free; for None, which are shared."""
        shared = np.array(self.shared, bool)
        return shared if unit is None else ~shared & (self.places[unit] < self.size)

    def free_places(self, unit: int | None) -> np.ndarray:
        """Where those coordinates are in the panel's point."""
        return self.places[unit or 0, self.free_coordinates(unit)]

    def space(self, number: int, coordinates: np.ndarray) -> ParameterSpace:
        """The flagged coordinates of one unit, which must be whole blocks."""
        parts = np.split(coordinates, self.transform.boundaries)
        blocks = tuple(block for block, part in zip(self.transform.blocks, parts, strict=True) if part.any())
        return Parameters(of_unit(self.params, number), Transform(blocks))


def at_point(problem: Problem, fixed: PyTree, varied: PyTree) -> tuple[Problem, PyTree]:
    """One series' problem and parameters, from all the parameters and some new values.

    For a panel, those are its `UnitPoints`, and a unit's number and point.
    """
    if problem.panel:
        return problem.unit(varied[0]), fixed.params_of(*varied)
    return problem, updated(fixed, varied)


def unit_points(space: ParameterSpace, units: Sequence[Any]) -> UnitPoints:
    """Make the `UnitPoints` of a panel's free parameters."""
    size = len(space.transform.labels)
    numbers = {str(name): number for number, name in enumerate(units)}
    tables: dict[Block, np.ndarray] = {}
    shared: dict[Block, bool] = {}
    start = 0
    for block in _by_name(space):
        names, owners = zip(*(without_unit(space.params, name) for name in block.names), strict=True)
        if len(set(owners)) > 1:
            raise ValueError(
                f"{list(block.names)} share a constraint, so free them for every unit or for none."
            )
        own = Block(names, block.constraint, block.size // max(len(block.units), 1))
        table = tables.setdefault(own, np.full((len(units), own.size), size))
        rows = slice(None) if owners[0] is None else [numbers[owners[0]]]
        table[rows] = start + np.arange(block.size).reshape(-1, own.size)
        shared[own] = owners[0] is None and not block.units
        start += block.size
    transform = Transform(tuple(tables))
    places = np.hstack([np.zeros((len(units), 0), int), *tables.values()]).astype(np.int32)
    params = stacked(jax.device_get(space.params))
    held = np.zeros(places.shape, jnp.result_type(float))
    for number in np.flatnonzero((places == size).any(axis=1)):
        held[number] = jax.jit(Transform.unconstrain)(transform, of_unit(params, number))
    flags = tuple(flag for block, flag in shared.items() for _ in range(block.size))
    return UnitPoints(transform, params, places, held, flags, size)


def _by_name(space: ParameterSpace) -> list[Block]:
    """The blocks, with those that only share bounds between several units' values taken apart."""
    blocks = []
    entries = named(space.params)
    for block in space.transform.blocks:
        if isinstance(block.constraint, Bounds) and not block.units:
            sizes = (sum(map(np.size, jax.tree.leaves(entries[name]))) for name in block.names)
            blocks += [
                Block((name,), block.constraint, size) for name, size in zip(block.names, sizes, strict=True)
            ]
        else:
            blocks.append(block)
    return blocks
