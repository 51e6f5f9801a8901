"""The filter of IF2, in which each particle has parameters of its own that take a random walk.

For the bootstrap filter, the parameters join the state, which costs least. Any other filter is run
on swarms of one particle, mapped over the parameters.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxpf.base.columns import assemble
from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, length_of, record, rows
from jaxpf.engine.feynman_kac import FeynmanKac, Move, OneByOne, ParticleModel, Start
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.batches import child_seeds
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.filters.options import METHODS, chosen
from jaxpf.inference.dependence import one_particle_of
from jaxpf.inference.target import Target
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.model import Context
from jaxpf.tracing.fusion import materialise


@record
class Perturbed(ParticleModel):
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

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Perturb the points, and draw a state for each."""
        points = _walk(child_seed(seed, 0), self.points, self.first_scales)
        values = self._values(points, params)
        if self._is_bootstrap:
            initial = one_particle_of(self.target.problem).initial

            def draw(key: Array, own: PyTree) -> PyTree:
                return initial(key, updated(params, own))

            return Start(Carried(map_particles(draw, child_seed(seed, 1), num_particles, values), points))
        seeds = child_seeds(child_seed(seed, 1), num_particles)
        start = self._singly(lambda model, own, seed: model.start(seed, own, 1), params, values, seeds)
        return Start(Carried(start.particles, points), start.log_weights)

    def look_ahead(self, particles: Carried, params: PyTree, inputs: PyTree) -> Array | None:
        """That of the filter, at each particle's own parameters."""

        def look_ahead(model: ParticleModel, own: PyTree, x: PyTree) -> Array | None:
            return model.look_ahead(rows(x, None), own, inputs[0])

        return self._singly(look_ahead, params, self._values(particles.extra, params), particles.state)

    def move(self, seed: Seed, particles: Carried, params: PyTree, inputs: PyTree) -> Move:
        """Perturb the points, then propagate and weight each state by its own."""
        step, shrinkage = inputs
        scales = jax.tree.map(lambda scale: scale * shrinkage, self.scales)
        points = _walk(child_seed(seed, 0), particles.extra, scales)
        # The constraints are applied once here, and not at every sub-step.
        values = self._values(points, params)
        if self._is_bootstrap:
            move = self._move_together(part_seed(seed, 1), Carried(particles.state, values), params, step)
            return move._replace(particles=Carried(move.particles.state, points))

        def move_one(model: ParticleModel, own: PyTree, seed: Seed, x: PyTree) -> PyTree:
            return model.move(seed, rows(x, None), own, step)[:2]

        seeds = child_seeds(child_seed(seed, 1), length_of(points))
        states, log_potentials = self._singly(move_one, params, values, seeds, particles.state)
        return Move(Carried(states, points), log_potentials)

    @property
    def _is_bootstrap(self) -> bool:
        return not chosen(self.target.problem.filter, METHODS)

    def _move_together(self, seed: Seed, swarm: Carried, params: PyTree, step: PyTree) -> Move:
        problem = self.target.problem
        if isinstance(problem.model, FeynmanKac):
            return OneByOne(_lifted(problem.model)).move(seed, swarm, params, step)
        plain = problem.bootstrap
        swarm = Carried(reset_accumulators(plain.timeline, step[1], swarm.state), swarm.extra)
        timeline = dataclasses.replace(plain.timeline, resets={})
        return Bootstrap(_lifted(plain.model), timeline, plain.fill_values).move(seed, swarm, params, step)

    def _singly(self, call: Callable[..., PyTree], params: PyTree, values: PyTree, *others: PyTree) -> PyTree:
        """``call(filter, its parameters, *others)`` for each particle, as a swarm of one."""
        model = self.target.problem.particle_model

        def one(values: PyTree, *others: PyTree) -> PyTree:
            return rows(call(model, updated(params, assemble(values)), *others), 0)

        return jax.vmap(one)(values, *others)

    def _values(self, points: list[PyTree], params: PyTree) -> dict[str, PyTree]:
        values_of = self.target.transform.values_of
        return materialise(map_without_keys(lambda parts: values_of(parts, params), points))


def _walk(seed: Seed, points: list[PyTree], scales: Sequence[Array | None]) -> list[PyTree]:
    def step(key: Array, parts: list[Array]) -> list[Array]:
        moved = list(parts)
        for number, scale in enumerate(scales):
            if scale is not None:
                moved[number] += scale * jax.random.normal(
                    jax.random.fold_in(key, number), parts[number].shape
                )
        return moved

    return materialise(map_particles(step, seed, length_of(points), points))


def _lifted(model: Any) -> Any:
    """The model over states that carry their free parameters."""

    def transition(key: Array, x: Carried, params: PyTree, ctx: Context) -> Carried:
        return Carried(model.transition(key, x.state, updated(params, x.extra), ctx), x.extra)

    def log_potential(x_next: Carried, x: Carried, params: PyTree, inputs: PyTree) -> Array:
        return model.log_potential(x_next.state, x.state, updated(params, x.extra), inputs)

    def log_observation(y: PyTree, x: Carried, params: PyTree, ctx: Context) -> PyTree:
        return model.log_observation(y, x.state, updated(params, x.extra), ctx)

    if isinstance(model, FeynmanKac):
        return dataclasses.replace(model, transition=transition, log_potential=log_potential)
    return model.replace(transition=transition, log_observation=log_observation)
