"""The values of a profile, and the search that is left once the parameter is held."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, require_one_array, suggestion, updated, with_absent
from jaxpf.base.records import PyTree, rows
from jaxpf.filters.problem import Problem
from jaxpf.inference.maximum.profiles.mcap import MIN_POINTS
from jaxpf.inference.target import Target, target_of
from jaxpf.statespace.constraints import Bounds, Simplex, real, unit_interval
from jaxpf.statespace.transform import constraint_groups, free_names, with_real_values


class ProfileGrid(NamedTuple):
    """The values, if the caller gave any, and the other free parameters."""

    target: Target
    whole: Callable[[], Target]
    """With the profiled parameter free too."""
    values: np.ndarray
    held_at: Callable[[np.ndarray], dict[str, np.ndarray]]
    """The parameters that some values fix: the profiled one, and the others of its simplex."""
    allowed: Bounds

    def at(self, value: float) -> Target:
        """The other free parameters, with the profiled one at a value."""
        return self.target.with_params(rows(self.held_at(np.array([value])), 0))

    def scales(self) -> list[tuple[np.ndarray, Callable[..., PyTree]]]:
        """The values on each scale that suits them, and the way back to the natural one."""
        natural = self.values, np.asarray
        if self.allowed == real or not self.allowed.contains(self.values):
            return [natural]
        return [natural, (np.asarray(self.allowed.unconstrain(self.values), float), self.allowed.constrain)]  # type: ignore[arg-type]


def make_profile_grid(
    problem: Problem, params: PyTree, name: str, values: ArrayLike | None, free: Sequence[str] | None
) -> ProfileGrid:
    """Check the request."""
    values = np.zeros(0) if values is None else _checked(values)
    params = with_absent(params, {name: np.median(values)}) if len(values) else params
    complete = problem.complete(params)
    if name not in named(complete):
        raise ModelError(f"{name!r} is not a parameter with a value. {suggestion(name, named(complete))}")
    require_one_array(complete, name, "`name`")
    if np.shape(named(complete)[name]) != ():
        raise ValueError(f"{name!r} is not a scalar, so it cannot be profiled. Give the entry its own name.")
    wanted = None if free is None else [name, *([free] if isinstance(free, str) else free)]
    names = named(complete).split(free_names(wanted, params, complete), [name])
    names = [other for other in names if other != name]
    complete = with_real_values(complete, [name])

    groups = constraint_groups(getattr(problem.model, "constraints", {}), complete, [name, *names])
    group, rule = next(((group, rule) for group, rule in groups.items() if name in group), ((name,), real))
    allowed = unit_interval if isinstance(rule, Simplex) else rule
    if not isinstance(allowed, Bounds):
        raise ValueError(f"{name!r} is a scalar, which cannot be {rule}. Use pf.positive.")
    if (values < allowed.lower).any() or (values > allowed.upper).any():
        raise ValueError(f"`values` reach outside the constraint on {name!r}, {rule}.")
    sharers = [other for other in group if other in names]
    if isinstance(rule, Simplex):
        allowed = Bounds(0, sum(float(np.sum(named(complete)[other])) for other in (name, *sharers)))
    elif len(values):
        # The start need not be inside the constraint, since it is never used.
        complete = updated(complete, {name: np.asarray(np.median(values), named(complete)[name].dtype)})

    def held_at(values: np.ndarray) -> dict[str, np.ndarray]:
        held = {name: values}
        held |= _shares_left(named(complete), name, values, sharers) if isinstance(rule, Simplex) else {}
        return {other: column.astype(named(complete)[name].dtype) for other, column in held.items()}

    def whole() -> Target:
        return target_of(problem, complete, [name, *names]).with_problem(target.problem)

    held_at(values)
    is_determined = isinstance(rule, Simplex) and len(sharers) == 1
    others = [other for other in names if not (is_determined and other in sharers)]
    target = target_of(problem, complete, others)
    return ProfileGrid(target, whole, values, held_at, allowed)


def _checked(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, float)
    if values.ndim != 1 or not np.isfinite(values).all() or len(values := np.unique(values)) < MIN_POINTS:
        raise ValueError(f"`values` must list at least {MIN_POINTS} different finite numbers.")
    return values


def _shares_left(params: PyTree, name: str, values: np.ndarray, sharers: list[str]) -> dict[str, np.ndarray]:
    """The free entries of the simplex, scaled to make room for each value."""
    total = sum(float(np.sum(params[other])) for other in sharers)
    left = total + float(params[name]) - values
    if not sharers or (left <= 0).any():
        raise ValueError(
            f"{name!r} is in a simplex, and the other free entries cannot make room for these values."
        )
    return {other: np.multiply.outer(left / total, params[other]) for other in sharers}
