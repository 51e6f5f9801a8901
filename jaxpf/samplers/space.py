"""A prior's parameters as points: real vectors without constraints."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import call_traced, layout
from jaxpf.base.columns import assemble
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.names import WHOLE, FrozenMapping, named, suggestion
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.engine.invalid import guard_counts, log_density_from
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers.metropolis import covariance_of
from jaxpf.statespace.constraints import SUM_TOLERANCE, Constraint, Simplex, simplex_for
from jaxpf.statespace.model import checked_constraints, constrained_names
from jaxpf.statespace.parameters import with_static_leaves
from jaxpf.statespace.transform import lone_matrix, make_transform
from jaxpf.tracing.keys import Seed

# Where a draw that rounded onto a bound is put: the last values that float32 can bring back.
_LOWEST, _HIGHEST = -80.0, 16.0
_MAX_IMPOSSIBLE_DRAWS = 0.05

Constraints: TypeAlias = Constraint | Mapping[str | tuple[str, ...], Constraint] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PriorLaw:
    """A caller's prior: its sampler, its density and its support."""

    sample: Callable[[Array], PyTree]
    log_density: Callable[[PyTree], Array]
    constraints: Mapping[str | tuple[str, ...], Constraint]

    def __call__(self, x: PyTree) -> Array:
        return log_density_from("log_prior", self.log_density, x)

    def draw(self, seed: Seed, count: int) -> tuple[PyTree, Array]:
        """Make ``count`` draws, and flag those which show that the prior's parts disagree."""
        particles = map_particles(partial(guard_counts, partial(_drawn, self.sample)), seed, count)
        if not jax.tree.leaves(particles):
            raise ModelError("`sample_prior` returned nothing. Does it lack a `return`?")
        densities = map_without_keys(self, particles)
        # A few draws may round onto a bound.
        impossible = jnp.isneginf(densities)
        wrong = jnp.isnan(densities) | (impossible & (impossible.mean(dtype=float) > _MAX_IMPOSSIBLE_DRAWS))
        if self.constraints:
            wrong |= map_without_keys(
                lambda x: jnp.isnan(Space(self, particles).point_of(x)).any(), particles
            )
            wrong |= map_without_keys(self._has_wrong_total, particles)
        return particles, wrong

    def _has_wrong_total(self, x: PyTree) -> Array:
        """A sampler that reads traced values cannot show its rows in time, and must not pass for a whole."""
        wrong = jnp.zeros((), bool)
        for key, constraint in self.constraints.items():
            matrix = lone_matrix(x, constrained_names(key))
            if isinstance(constraint, Simplex) and matrix is not None:
                wrong |= jnp.abs(matrix.sum() - 1) >= SUM_TOLERANCE
        return wrong


def make_prior(sample: Callable, density: Callable, constraints: Constraints, **others: object) -> PriorLaw:
    """Check the functions. Parameters without names may have one constraint for all."""
    for name, function in ({"sample_prior": sample, "log_prior": density} | others).items():
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, not {function!r}.")
    given = {WHOLE: constraints} if isinstance(constraints, Constraint) else constraints or {}
    return PriorLaw(sample, density, _with_simplices_decided(sample, checked_constraints(given)))


def _with_simplices_decided(sample: Callable, constraints: Mapping) -> Mapping:
    """One draw shows whether a matrix sums to 1 by rows or as a whole. In the run, all draws are traced."""
    keys = [key for key, constraint in constraints.items() if isinstance(constraint, Simplex)]
    shapes = jax.eval_shape(lambda: _drawn(sample, jax.random.key(0))) if keys else None
    if not (keys := [key for key in keys if lone_matrix(shapes, constrained_names(key)) is not None]):
        return constraints
    with jax.ensure_compile_time_eval():
        drawn = _drawn(sample, jax.random.key(0))
    decided = dict(constraints)
    for key in keys:
        names = constrained_names(key)
        if not is_traced(matrix := lone_matrix(drawn, names)):
            decided[key] = simplex_for(names[0], np.asarray(matrix))
    return FrozenMapping(decided)


def _drawn(sample: Callable[[Array], PyTree], key: Array) -> PyTree:
    return with_static_leaves(call_traced("sample_prior", sample, key))


class Space:
    """The map between the particles' parameters and points."""

    def __init__(self, prior: PriorLaw, particles: PyTree) -> None:
        self._like = assemble(rows(particles, 0))
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(self._like)):
            raise ModelError(
                f"Ready-made moves and constraints need real parameters, not {describe(layout(self._like))}. "
                "For discrete ones, pass a `move` of your own."
            )
        names = named(self._like)
        constrained = (name for key in prior.constraints for name in constrained_names(key))
        if stray := [name for name in constrained if name not in names]:
            name = min(stray)
            raise ModelError(f"`constraints` names {name!r}, which is not drawn. {suggestion(name, names)}")
        free = [name for name, entry in names.items() if jax.tree.leaves(entry)]
        self._transform = make_transform(prior.constraints, self._like, free)

    def point_of(self, x: PyTree) -> Array:
        """The point of some parameters, which is NaN outside the constraints."""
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

    def covariance(self, particles: PyTree) -> Array:
        """The covariance of the points of equally weighted particles."""
        return covariance_of(assemble(map_without_keys(self.point_of, particles)))
