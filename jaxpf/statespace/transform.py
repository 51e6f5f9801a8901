"""The free parameters as one vector of real numbers.

The parameters under one constraint make a `Block`, and a `Transform` lays its blocks end to end.
"""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, option
from jaxpf.base.names import named, suggestion, updated
from jaxpf.base.records import PyTree, is_traced
from jaxpf.statespace.constraints import Bounds, Constraint, PositiveDefinite, Simplex, real, simplex_for
from jaxpf.statespace.model import constrained_names
from jaxpf.statespace.panels.each import Each, by_parameter, each_in, of_unit


class Block(NamedTuple):
    """The free parameters under one constraint."""

    names: tuple[str, ...]
    constraint: Constraint
    size: int
    units: tuple[Any, ...] = ()
    """The units of a panel, if each has its own values. They take equal parts of the block, in turn."""

    @property
    def labels(self) -> list[str]:
        """For each coordinate, the parameters that it moves."""
        endings = [f".{unit}" for unit in self.units] or [""]
        labels = ("/".join(f"{name}{ending}" for name in self.names) for ending in endings)
        return [label for label in labels for _ in range(self.size // len(endings))]

    def unconstrain(self, params: PyTree) -> Array:
        """The block's part of the vector."""
        return self.by_unit(self.constraint.unconstrain, _ravel(params, self.names)[0])

    def constrain(self, part: Array, params: PyTree) -> dict[str, PyTree]:
        """The values that such a part stands for. Free shares of a simplex keep the total that they have."""

        def one(part: Array, start: Array) -> Array:
            total = start.sum() if isinstance(self.constraint, Simplex) else 1
            return (total * self.constraint.constrain(part)).astype(start.dtype)

        start, unravel = _ravel(params, self.names)
        return dict(zip(self.names, unravel(self.by_unit(one, part, start)), strict=True))

    def by_unit(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """A function of vectors, applied to each unit's part of them."""
        if not self.units:
            return function(*vectors)
        return jax.vmap(function)(*(vector.reshape(len(self.units), -1) for vector in vectors)).ravel()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Transform:
    """The map between free parameters and the unconstrained scale.

    The free shares of a simplex share what the fixed ones leave.
    """

    blocks: tuple[Block, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def labels(self) -> list[str]:
        """For each coordinate, the parameters that it moves."""
        return [label for block in self.blocks for label in block.labels]

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are on a log, logit or atanh scale."""
        return np.array([block.constraint != real for block in self.blocks for _ in range(block.size)])

    @property
    def boundaries(self) -> np.ndarray:
        """Where each block after the first begins."""
        return np.cumsum([block.size for block in self.blocks])[:-1]

    def unconstrain(self, params: PyTree) -> Array:
        """The vector that stands for the free entries of ``params``."""
        return jnp.concatenate([block.unconstrain(params) for block in self.blocks])

    def split(self, vector: Array) -> list[Array]:
        """The vector's part for each parameter, or for each simplex."""
        return jnp.split(vector, self.boundaries, axis=-1) if self.blocks else []

    def log_jacobian(self, vector: Array) -> Array:
        """What turns a log density of the free parameters into that of the vector, up to a constant."""
        parts = zip(self.blocks, self.split(vector), strict=True)
        terms = (block.by_unit(block.constraint.log_jacobian, part).sum() for block, part in parts)
        return jnp.asarray(sum(terms))

    def free_values(self, vector: Array, params: PyTree) -> dict[str, PyTree]:
        """The free parameters that a vector stands for."""
        return self.values_of(self.split(vector), params)

    def values_of(self, parts: Sequence[Array], params: PyTree) -> dict[str, PyTree]:
        """`free_values` of a vector that has been split."""
        values: dict[str, PyTree] = {}
        for block, part in zip(self.blocks, parts, strict=True):
            values |= block.constrain(part, params)
        return values

    def constrain(self, vector: Array, params: PyTree) -> PyTree:
        """``params`` with its free entries taken from a vector."""
        return updated(params, self.free_values(vector, params))


def free_names(free: str | Sequence[str] | None, given: PyTree, complete: PyTree) -> tuple[str, ...]:
    """The names to estimate: by default, all that the caller gave a value."""
    known = named(complete)
    if free is None:
        entries = named(by_parameter(given)) if given is not None else {}
        names = [name for name in entries if _is_numeric(known.get(name))]
    else:
        names = list(dict.fromkeys([free] if isinstance(free, str) else free))
    if unknown := [name for name in names if name not in known]:
        advice = suggestion(unknown[0], known)
        raise ModelError(f"{option('free')} names {unknown[0]!r}, which is not a parameter. {advice}")
    if not names:
        given_as = option("params", {"NAME": "VALUE"}, python="`params`")
        advice = f" Give each a starting value, with {given_as}." * (free is None)
        raise ValueError(f"There is no free parameter to estimate.{advice}")
    return tuple(names)


def with_real_values(params: PyTree, names: Sequence[str]) -> PyTree:
    """``params`` with the named entries as floats, since a start is often written as 1000."""
    entries = named(params)
    return updated(params, {name: jax.tree.map(_as_float, entries[name]) for name in names})


def make_transform(constraints: Mapping[Any, Constraint], params: PyTree, free: Sequence[str]) -> Transform:
    """Check that the free parameters are inside their constraints, and lay them out."""
    entries = named(params)
    own = each_in(params)
    constrained = [name for key in constraints for name in constrained_names(key)]
    free = entries.split(free, [*free, *own, *constrained])
    groups = constraint_groups(constraints, params, [*free, *own])
    covered = {name for names in groups for name in names}
    groups |= {(name,): real for name in free if name not in covered}
    blocks = []
    for names, constraint in groups.items():
        is_mixed = 0 < sum(name in own for name in names) < len(names)
        for part in [(name,) for name in names] if is_mixed and isinstance(constraint, Bounds) else [names]:
            if moving := tuple(name for name in part if name in free):
                blocks.append(_block(constraint, params, part, moving, own))
    return Transform(tuple(blocks))


def _block(
    general: Constraint,
    params: PyTree,
    names: tuple[str, ...],
    moving: tuple[str, ...],
    own: Mapping[str, Each],
) -> Block:
    """The block of the free ones among some names that share a constraint."""
    entries = named(params)
    if units := next((tuple(own[name]) for name in names if name in own), ()):
        if shared := [name for name in moving if name not in own]:
            raise ValueError(
                f"{shared[0]!r} is in the {general} {names}, so it must be a pf.Each as others there are."
            )
        part = {name: entries[name] for name in names}
        blocks = []
        for number, unit in enumerate(units):
            try:
                blocks.append(_block(general, of_unit(part, number), names, moving, {}))
            except ValueError as error:
                raise ValueError(f"In the unit {unit!r}: {error}") from None
        return blocks[0]._replace(size=blocks[0].size * len(units), units=units)
    constraint = _suited(general, params, names)
    checked = names if isinstance(constraint, Simplex) else moving
    if not is_traced(params) and not constraint.contains(np.asarray(_ravel(params, checked)[0])):
        values = describe({name: entries[name] for name in checked})
        detail = ", and symmetric" if isinstance(constraint, PositiveDefinite) else ""
        raise ValueError(
            f"The starting value {values} must be strictly inside its constraint, {constraint}{detail}."
        )
    if not (count := _ravel(params, moving)[0].size):
        raise ValueError(f"{moving[0]!r} holds no number to estimate: leave it out of {option('free')}.")
    if (size := constraint.dimension(count)) < 1:
        raise ValueError(f"{moving[0]!r} cannot move alone in the simplex {names}: free another of them too.")
    return Block(moving, constraint, size)


def constraint_groups(
    constraints: Mapping[Any, Constraint], params: PyTree, around: Sequence[str]
) -> dict[tuple[str, ...], Constraint]:
    """The names that share each constraint. One on a nested entry holds for its parts in ``around``."""
    entries = named(params)
    covered = [name for key in constraints for name in constrained_names(key)]
    for outer, name in itertools.permutations(covered, 2):
        if entries.holds(outer, name):
            raise ValueError(f"The parameter {name!r} has two constraints: its own, and that of {outer!r}.")
    groups: dict[tuple[str, ...], Constraint] = {}
    for key, constraint in constraints.items():
        names = entries.split(constrained_names(key), around)
        if isinstance(constraint, PositiveDefinite):
            groups |= {(name,): constraint for name in names}
        else:
            groups[tuple(names)] = constraint
    return groups


def lone_matrix(params: PyTree, names: Sequence[str]) -> Array | None:
    """What these names hold, if that is one array of at least two axes."""
    leaves = jax.tree.leaves([named(params).get(name) for name in names])
    return leaves[0] if len(leaves) == 1 and len(getattr(leaves[0], "shape", ())) > 1 else None


def _suited(constraint: Constraint, params: PyTree, names: tuple[str, ...]) -> Constraint:
    """The form of a constraint that fits this parameter's shape."""
    matrix = lone_matrix(params, names)
    if isinstance(constraint, PositiveDefinite):
        if matrix is None or matrix.shape[-2] != matrix.shape[-1]:
            raise ValueError(
                f"{names[0]!r} is constrained to be positive definite, so it must be a square matrix or a "
                f"stack of them, not {describe(named(params)[names[0]], 0)}. For variances, use pf.positive."
            )
        return PositiveDefinite(matrix.shape[-1])
    if isinstance(constraint, Simplex) and matrix is not None and not is_traced(matrix):
        return simplex_for(names[0], np.asarray(matrix))
    return constraint


def _ravel(params: PyTree, names: Sequence[str]) -> tuple[Array, Callable[[Array], PyTree]]:
    entries = named(params)
    values = [entries[name] for name in names]
    if not all(isinstance(value, Each) for value in values):
        return ravel_pytree(values)
    flat, unravel = ravel_pytree(list(zip(*(each.values() for each in values), strict=True)))
    return flat, lambda vector: [
        Each(dict(zip(values[0], own, strict=True))) for own in zip(*unravel(vector), strict=True)
    ]


def _as_float(value: Array) -> Array:
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.result_type(float))


def _is_numeric(value: PyTree) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(np.asarray(leaf).dtype.kind != "b" for leaf in leaves)
