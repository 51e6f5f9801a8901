"""The likelihood as a function of the free parameters, which every estimator starts from."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_concrete
from jaxpf.base.compiling import model_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.names import WHOLE, named, updated
from jaxpf.base.records import PyTree, record
from jaxpf.filters.batches import map_batch
from jaxpf.filters.checking import explain_invalid
from jaxpf.filters.problem import Problem, check_problem
from jaxpf.statespace.transform import Transform, free_names, make_transform, with_real_values
from jaxpf.tracing.keys import Seed

_MAX_LISTED = 12


class ParameterSpace:
    """Some parameters, and the free ones among them. A *point* is those on the unconstrained scale."""

    params: PyTree
    transform: Transform

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are on a log or logit scale."""
        return self.transform.bounded

    def start(self) -> np.ndarray:
        """The point that the caller gave."""
        return self.point_of(self.params)

    def point_of(self, params: PyTree) -> np.ndarray:
        """The inverse of `at`."""
        unconstrain = jax.jit(Transform.unconstrain)
        return np.asarray(unconstrain(self.transform, params) if self.transform.blocks else jnp.zeros(0))

    def units(self, point: np.ndarray) -> np.ndarray:
        """A guess at each coordinate's length: 1 on a log or logit scale, or else its size at the point."""
        return np.where(self.bounded | (point == 0), 1, np.abs(point))

    def at(self, point: Array | np.ndarray) -> PyTree:
        """All the parameters at a point."""
        return updated(self.params, self.free_values(jnp.asarray(point)))

    def labels_where(self, flags: np.ndarray) -> str:
        """The flagged coordinates, for a message."""
        labels = list(dict.fromkeys(np.array(self.transform.labels)[flags]))
        others = len(labels) - _MAX_LISTED
        return ", ".join(labels[:_MAX_LISTED]) + f" and {others} more" * (others > 0)

    def free_values(self, points: Array | np.ndarray) -> dict[str, PyTree]:
        """The free parameters by name, for points with any leading axes."""
        return _free_values(self.transform, self.params, points)

    def like_params(self, values: dict[str, PyTree]) -> PyTree:
        """Values by name; or the one value, if the parameters have no names."""
        return values.get(WHOLE, values) if named(self.params).get(WHOLE) is self.params else values


@dataclasses.dataclass(frozen=True)
class Parameters(ParameterSpace):
    """A space with no filter."""

    params: PyTree
    transform: Transform


@jax.jit
def _free_values(transform: Transform, params: PyTree, points: Array) -> dict[str, PyTree]:
    if points.ndim > 1:
        return jax.vmap(lambda point: _free_values(transform, params, point))(points)
    return transform.free_values(points, params)


@record
class Target(ParameterSpace):
    """A filter and its parameters."""

    problem: Problem
    params: PyTree
    transform: Transform

    @property
    def num_particles(self) -> int:
        """The size of one filter."""
        return self.problem.settings.num_particles

    def with_params(self, changes: Mapping[str, PyTree]) -> "Target":
        """A copy with other values of some parameters."""
        return dataclasses.replace(self, params=updated(self.params, changes))

    def with_problem(self, problem: Problem) -> "Target":
        """A copy with another filter."""
        return dataclasses.replace(self, problem=problem)

    def log_likelihood(self, seed: Seed, point: Array) -> Array:
        """One filter's estimate of the log-likelihood at a point."""
        return self.problem.evaluate(seed, self.transform.constrain(point, self.params))[0].sum()

    def map(self, function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
        """`map_batch` of a function that runs this filter."""
        return map_batch(function, self.problem, self.params, *batch)

    def refuse_nan(self, seed: Seed, point: Array | np.ndarray) -> None:
        """Raise, with the cause, if this filter gives NaN."""
        if np.isnan(model_jit()(Target.log_likelihood)(self, seed, jnp.asarray(point))):
            raise ModelError(explain_invalid(seed, self.problem, self.at(point)))

    def refuse_start(self, seed: Seed, point: Array | np.ndarray) -> NoReturn:
        """Say why a start has no finite log-likelihood."""
        self.refuse_nan(seed, point)
        raise ValueError(
            f"The likelihood is zero at the start, {describe(self.at(point))}. "
            "pf.particle_filter there names the observation; choose another start, or use more particles."
        )


def make_target(
    caller: str, key: Array | None, problem: Problem, params: PyTree, free: Sequence[str] | None
) -> Target:
    """Check the model, the free parameters and their starting values."""
    require_concrete(caller, key, problem, params)
    complete = problem.complete(params)
    return target_of(problem, complete, free_names(free, params, complete))


def target_of(problem: Problem, params: PyTree, names: Sequence[str]) -> Target:
    """`make_target`, for complete parameters and free names that are among them."""
    # The model is also traced outside jit, where a NumPy array could not be indexed by the state.
    params = jax.device_put(with_real_values(params, names))
    problem = dataclasses.replace(problem, varied=(*problem.varied, *names))
    check_problem(problem, params)
    return Target(problem, params, make_transform(getattr(problem.model, "constraints", {}), params, names))
