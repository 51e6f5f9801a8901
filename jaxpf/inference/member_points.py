"""How a panel's point is shared out: each member's likelihood reads the shared coordinates and its own."""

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
class MemberPoints:
    """A member's point has a coordinate for every parameter that is free in any member.

    Attributes:
        transform: From a member's point to its parameters.
        params: The panel's, `stacked`.
        places: With axes (member, coordinate), the position in the panel's point; its length if held.
        held: The values of those that are held.
        shared: Which of a member's coordinates are the same for all.
    """

    transform: Transform
    params: PyTree
    places: np.ndarray
    held: np.ndarray
    shared: tuple[bool, ...] = static()

    def params_of(self, number: Array, point: Array) -> PyTree:
        """A member's parameters at its point."""
        return self.transform.constrain(point, of_unit(self.params, number))

    def of(self, points: PyTree, members: Any = slice(None)) -> PyTree:
        """Some members' points, from the panel's along the last axis."""
        library = np if isinstance(points, np.ndarray) else jnp
        places = self.places[members]
        size = points.shape[-1]
        is_held, held = (
            library.expand_dims(part, tuple(range(points.ndim - 1)))
            for part in (places == size, self.held[members])
        )
        return library.where(is_held, held, points[..., library.minimum(places, size - 1)])

    def space(self, number: int, coordinates: np.ndarray) -> ParameterSpace:
        """The flagged coordinates of one member, which must be whole blocks."""
        parts = np.split(coordinates, self.transform.boundaries)
        blocks = tuple(block for block, part in zip(self.transform.blocks, parts, strict=True) if part.any())
        return Parameters(of_unit(self.params, number), Transform(blocks))


def at_point(problem: Problem, fixed: PyTree, varied: PyTree) -> tuple[Problem, PyTree]:
    """One series' problem and parameters, from all the parameters and some new values.

    For a panel, those are its `MemberPoints`, and a member's number and point.
    """
    if problem.panel:
        return problem.unit(varied[0]), fixed.params_of(*varied)
    return problem, updated(fixed, varied)


def member_points(space: ParameterSpace, members: Sequence[Any]) -> MemberPoints:
    """Those of a panel's free parameters."""
    size = len(space.transform.labels)
    numbers = {str(name): number for number, name in enumerate(members)}
    tables: dict[Block, np.ndarray] = {}
    shared: dict[Block, bool] = {}
    start = 0
    for block in _by_name(space):
        names, owners = zip(*(without_unit(space.params, name) for name in block.names), strict=True)
        if len(set(owners)) > 1:
            raise ValueError(
                f"{list(block.names)} share a constraint, so free them for every member or for none."
            )
        own = Block(names, block.constraint, block.size // max(len(block.members), 1))
        table = tables.setdefault(own, np.full((len(members), own.size), size))
        rows = slice(None) if owners[0] is None else [numbers[owners[0]]]
        table[rows] = start + np.arange(block.size).reshape(-1, own.size)
        shared[own] = owners[0] is None and not block.members
        start += block.size
    transform = Transform(tuple(tables))
    places = np.hstack([np.zeros((len(members), 0), int), *tables.values()]).astype(np.int32)
    params = stacked(jax.device_get(space.params))
    held = np.zeros(places.shape, jnp.result_type(float))
    for number in np.flatnonzero((places == size).any(axis=1)):
        held[number] = jax.jit(Transform.unconstrain)(transform, of_unit(params, number))
    flags = tuple(flag for block, flag in shared.items() for _ in range(block.size))
    return MemberPoints(transform, params, places, held, flags)


def _by_name(space: ParameterSpace) -> list[Block]:
    """The blocks, with those that only share bounds between several members' values taken apart."""
    blocks = []
    entries = named(space.params)
    for block in space.transform.blocks:
        if isinstance(block.constraint, Bounds) and not block.members:
            sizes = (sum(map(np.size, jax.tree.leaves(entries[name]))) for name in block.names)
            blocks += [
                Block((name,), block.constraint, size) for name, size in zip(block.names, sizes, strict=True)
            ]
        else:
            blocks.append(block)
    return blocks
