"""A bootstrap filter in which each particle has parameters of its own, which take a random walk."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, length_of, record
from jaxpf.engine.feynman_kac import FeynmanKac, Move, OneByOne, Start
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.inference.dependence import one_particle_of
from jaxpf.inference.target import Target
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.observations import stand_ins
from jaxpf.tracing.fusion import materialise


@record
class Perturbed:
    """The filter of one iteration. Each particle carries a point, split as `Transform.split` does.

    Attributes:
        points: The swarm of points to start from.
        first_scales: The standard deviations of the step at ``t0``.
        scales: Those of the step before each observation; None for a part that then stays still.
    """

    target: Target
    points: list[PyTree]
    first_scales: list[Array]
    scales: list[Array | None]

    def inputs(self, shrinkage: Array) -> PyTree:
        """The inputs of the steps, given a factor for each one's scales."""
        return self.target.problem.values, jnp.arange(len(shrinkage), dtype=jnp.int32), shrinkage

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Perturb the points, and draw a state for each."""
        points, initial = (
            _walk(child_seed(seed, 0), self.points, self.first_scales),
            one_particle_of(self.target).initial,
        )
        states = map_particles(
            lambda key, values: initial(key, updated(params, values)),
            child_seed(seed, 1),
            num_particles,
            self._values(points, params),
        )
        return Start(Carried(states, points))

    def look_ahead(self, particles: Carried, params: PyTree, inputs: PyTree) -> None:
        """Resampling goes by the weights alone."""

    def move(self, seed: Seed, particles: Carried, params: PyTree, inputs: PyTree) -> Move:
        """Perturb the points, then propagate and weight each state by its own."""
        (y, index, shrinkage), problem = inputs, self.target.problem
        points = _walk(
            child_seed(seed, 0), particles.extra, jax.tree.map(lambda sd: sd * shrinkage, self.scales)
        )
        # The constraints are applied once here, and not at every sub-step.
        swarm = Carried(particles.state, self._values(points, params))
        if isinstance(problem.model, FeynmanKac):
            move = OneByOne(_lifted(problem.model)).move(child_seed(seed, 1), swarm, params, y)
        else:
            assert problem.timeline is not None
            swarm = Carried(reset_accumulators(problem.timeline, index, swarm.state), swarm.extra)
            timeline = dataclasses.replace(problem.timeline, resets={})
            inner = Bootstrap(_lifted(problem.model), timeline, stand_ins(problem.values))
            move = inner.move(child_seed(seed, 1), swarm, params, (y, index))
        return move._replace(particles=Carried(move.particles.state, points))

    def _values(self, points: list[PyTree], params: PyTree) -> dict[str, PyTree]:
        return materialise(
            map_without_keys(lambda parts: self.target.transform.values_of(parts, params), points)
        )


def _walk(seed: Seed, points: list[PyTree], scales: list[Any]) -> list[PyTree]:
    def step(key: Array, parts: list[Array]) -> list[Array]:
        return [
            part
            if scale is None
            else part + scale * jax.random.normal(jax.random.fold_in(key, number), part.shape)
            for number, (part, scale) in enumerate(zip(parts, scales, strict=True))
        ]

    return materialise(map_particles(step, seed, length_of(points), points))


def _lifted(model: Any) -> Any:
    """The model over states that carry their free parameters."""

    def transition(key: Array, x: Carried, params: PyTree, ctx: Any) -> Carried:
        return Carried(model.transition(key, x.state, updated(params, x.extra), ctx), x.extra)

    def log_potential(x_next: Carried, x: Carried, params: PyTree, inputs: PyTree) -> Array:
        return model.log_potential(x_next.state, x.state, updated(params, x.extra), inputs)

    def log_observation(y: PyTree, x: Carried, params: PyTree, ctx: Any) -> PyTree:
        return model.log_observation(y, x.state, updated(params, x.extra), ctx)

    if isinstance(model, FeynmanKac):
        return dataclasses.replace(model, transition=transition, log_potential=log_potential)
    return model.replace(transition=transition, log_observation=log_observation)
