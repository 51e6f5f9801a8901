"""The free parameters as one vector of real numbers."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, suggestion, updated
from jaxpf.base.records import PyTree, describe, is_traced
from jaxpf.statespace.constraints import Constraint, Simplex, real, simplex_for
from jaxpf.statespace.covariance import PositiveDefinite
from jaxpf.statespace.model import constrained_names


class _Block(NamedTuple):
    names: tuple[str, ...]
    constraint: Constraint
    size: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Transform:
    """The map between free parameters and the unconstrained scale.

    The free members of a simplex share what the fixed ones leave.
    """

    blocks: tuple[_Block, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def labels(self) -> list[str]:
        """For each coordinate, the parameters that it moves."""
        return ["/".join(map(str, block.names)) for block in self.blocks for _ in range(block.size)]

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
        parts = [block.constraint.unconstrain(_ravel(params, block.names)[0]) for block in self.blocks]
        return jnp.concatenate(parts)

    def split(self, vector: Array) -> list[Array]:
        """The vector's part for each parameter, or for each simplex."""
        return jnp.split(vector, self.boundaries, axis=-1) if self.blocks else []

    def log_jacobian(self, vector: Array) -> Array:
        """What turns a log density of the free parameters into that of the vector, up to a constant."""
        parts = zip(self.blocks, self.split(vector), strict=True)
        return jnp.asarray(sum(block.constraint.log_jacobian(part) for block, part in parts))

    def free_values(self, vector: Array, params: PyTree) -> dict[str, PyTree]:
        """The free parameters that a vector stands for."""
        return self.values_of(self.split(vector), params)

    def values_of(self, parts: Sequence[Array], params: PyTree) -> dict[str, PyTree]:
        """`free_values` of a vector that has been split."""
        values: dict[str, PyTree] = {}
        for block, part in zip(self.blocks, parts, strict=True):
            start, unravel = _ravel(params, block.names)
            total = start.sum() if isinstance(block.constraint, Simplex) else 1
            flat = (total * block.constraint.constrain(part)).astype(start.dtype)
            values.update(zip(block.names, unravel(flat), strict=True))
        return values

    def constrain(self, vector: Array, params: PyTree) -> PyTree:
        """``params`` with its free entries taken from a vector."""
        return updated(params, self.free_values(vector, params))


def free_names(free: str | Sequence[str] | None, given: PyTree, complete: PyTree) -> tuple[str, ...]:
    """The names to estimate: by default, all that the caller gave a value."""
    if free is None:
        entries = named(given) if given is not None else {}
        names = [name for name, value in entries.items() if _is_numeric(value)]
    else:
        names = list(dict.fromkeys([free] if isinstance(free, str) else free))
    known = named(complete)
    if unknown := [name for name in names if name not in known]:
        name = unknown[0]
        raise ModelError(f"`free` names {name!r}, which is not a parameter. {suggestion(name, known)}")
    if not names:
        raise ValueError("There is no free parameter to estimate.")
    return tuple(names)


def with_real_values(params: PyTree, names: Sequence[str]) -> PyTree:
    """``params`` with the named entries as floats, since a start is often written as 1000."""
    entries = named(params)
    return updated(params, {name: jax.tree.map(_as_float, entries[name]) for name in names})


def make_transform(constraints: Mapping[Any, Constraint], params: PyTree, free: Sequence[str]) -> Transform:
    """Check that the free parameters are inside their constraints, and lay them out."""
    entries = named(params)
    free = entries.split(free, [*free, *(name for key in constraints for name in constrained_names(key))])
    groups = constraint_groups(constraints, params, free)
    covered = {name for names in groups for name in names}
    groups |= {(name,): real for name in free if name not in covered}
    blocks = []
    for names, general in groups.items():
        members = tuple(name for name in names if name in free)
        if not members:
            continue
        constraint = _suited(general, params, names)
        checked = names if isinstance(constraint, Simplex) else members
        if not is_traced(params) and not constraint.contains(np.asarray(_ravel(params, checked)[0])):
            values = describe({name: entries[name] for name in checked})
            detail = ", and symmetric" if isinstance(constraint, PositiveDefinite) else ""
            raise ValueError(
                f"The starting value {values} must be strictly inside its constraint, {constraint}{detail}."
            )
        if not (count := _ravel(params, members)[0].size):
            raise ValueError(f"{members[0]!r} holds no number to estimate: leave it out of `free`.")
        if (size := constraint.dimension(count)) < 1:
            raise ValueError(
                f"{members[0]!r} cannot move alone in the simplex {names}: free another of them too."
            )
        blocks.append(_Block(members, constraint, size))
    return Transform(tuple(blocks))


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
    return ravel_pytree([named(params)[name] for name in names])


def _as_float(value: Array) -> Array:
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.result_type(float))


def _is_numeric(value: PyTree) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(np.asarray(leaf).dtype.kind != "b" for leaf in leaves)
