"""A prior's parameters as points: real vectors without constraints."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.checks import layout, require_scalar
from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError
from jaxpf.base.names import WHOLE, named, suggestion
from jaxpf.base.records import PyTree, describe, rows
from jaxpf.engine.keys import Seed
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers.metropolis import covariance_of
from jaxpf.statespace.constraints import Constraint
from jaxpf.statespace.model import checked_constraints, constrained_names
from jaxpf.statespace.transform import make_transform

# Where a draw that rounded onto a bound is put: the last values that float32 can bring back.
_LOWEST, _HIGHEST = -80.0, 16.0
_MOST_IMPOSSIBLE_DRAWS = 0.05

Constraints: TypeAlias = Constraint | Mapping[str | tuple[str, ...], Constraint] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PriorLaw:
    """A caller's prior: its sampler, its density and its support."""

    sample: Callable[[Array], PyTree]
    log_density: Callable[[PyTree], Array]
    constraints: Mapping[str | tuple[str, ...], Constraint]

    def __call__(self, x: PyTree) -> Array:
        return scalar(self.log_density(x), "log_prior")

    def draw(self, seed: Seed, count: int) -> tuple[PyTree, Array]:
        """A swarm, and which of its particles show that the prior's parts disagree."""
        swarm = map_particles(lambda key: self.sample(key), seed, count)
        if not jax.tree.leaves(swarm):
            raise ModelError("`sample_prior` returned nothing. Does it lack a `return`?")
        densities = map_without_keys(self, swarm)
        # A few draws may round onto a bound.
        impossible = jnp.isneginf(densities)
        wrong = jnp.isnan(densities) | (impossible & (impossible.mean(dtype=float) > _MOST_IMPOSSIBLE_DRAWS))
        if self.constraints:
            wrong |= map_without_keys(lambda x: jnp.isnan(Space(self, swarm).point_of(x)).any(), swarm)
        return swarm, wrong


def make_prior(sample: Callable, density: Callable, constraints: Constraints, **others: object) -> PriorLaw:
    """Check the functions. Parameters without names may have one constraint for all."""
    for name, function in ({"sample_prior": sample, "log_prior": density} | others).items():
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, not {function!r}.")
    given = {WHOLE: constraints} if isinstance(constraints, Constraint) else constraints or {}
    return PriorLaw(sample, density, checked_constraints(given))


def scalar(value: ArrayLike, function: str) -> Array:
    """A log density as a float."""
    require_scalar(value, function)
    return jnp.asarray(value, float)


class Space:
    """The map between a swarm's parameters and points."""

    def __init__(self, prior: PriorLaw, swarm: PyTree) -> None:
        self._like = assemble(rows(swarm, 0))
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(self._like)):
            raise ModelError(
                f"Ready-made moves and constraints need real parameters, not {describe(layout(self._like))}. "
                "For discrete ones, pass a `move` of your own."
            )
        names = named(self._like)
        if stray := {name for key in prior.constraints for name in constrained_names(key)} - set(names):
            name = min(stray)
            raise ModelError(f"`constraints` names {name!r}, which is not drawn. {suggestion(name, names)}")
        self._transform = make_transform(prior.constraints, self._like, list(names))

    def point_of(self, x: PyTree) -> Array:
        """NaN outside the constraints."""
        point = self._transform.unconstrain(x)
        return jnp.where(jnp.isinf(point), jnp.clip(point, _LOWEST, _HIGHEST), point)

    def is_inside(self, x: PyTree) -> Array:
        """Whether parameters are finite and off their bounds."""
        return jnp.isfinite(self._transform.unconstrain(x)).all()

    def params_of(self, point: Array) -> PyTree:
        """The inverse of `point_of`."""
        return self._transform.constrain(point, self._like)

    def log_jacobian(self, point: Array) -> Array:
        """What turns a log density of the parameters into that of the point."""
        return self._transform.log_jacobian(point)

    def covariance(self, swarm: PyTree) -> Array:
        """That of an equally weighted swarm's points."""
        return covariance_of(assemble(map_without_keys(self.point_of, swarm)))
