"""IF2 (Ionides, Nguyen, Atchade, Stoev and King 2015): maximum likelihood from a simulator alone.

Each particle carries its own parameters, which take a random walk while the filter selects among them. The
parameters that one pass ends with start the next, with smaller steps, and so gather at a maximum. A pass over
a panel visits its units in turn (Breto, Ionides and King 2020).

For the bootstrap filter, the parameters join the state, which costs least. Any other filter is run on one
particle at a time, mapped over the parameters.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, length_of, record, row, rows, static
from jaxpf.engine.feynman_kac import FeynmanKac, Move, OneByOne, ParticleModel, Start
from jaxpf.engine.quasi_random import part_seed
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.selection import Carried
from jaxpf.engine.settings import Settings
from jaxpf.engine.summaries import moments
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.batches import child_seeds
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.filters.options import METHODS, chosen
from jaxpf.filters.problem import one_particle_of
from jaxpf.inference.long_run import Job
from jaxpf.inference.target import Target
from jaxpf.inference.unit_points import UnitPoints
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.model import Context
from jaxpf.statespace.panels.each import of_unit, stacked
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.keys import Purpose, Seed, child_seed, seed_for

_COOLING_ITERATIONS = 50
_AVERAGED_SHARE = 0.2


@record
class Walk:
    """The random walk of each start.

    Attributes:
        scales: Standard deviations on the unconstrained scale, with axes (start, coordinate).
        cooling: The fraction of them left after 50 iterations.
        initial_only: For each block of the transform, whether it is perturbed at ``t0`` alone.
    """

    scales: PyTree
    cooling: float
    initial_only: tuple[bool, ...] = static()


class Iterate(NamedTuple):
    """Each start's mean point after an iteration, and its perturbed filter's log-likelihood."""

    point: PyTree
    log_likelihood: PyTree


@record
class IF2(Job):
    """A batch of searches. Its state is their particles' points.

    Attributes:
        particles: Where they start, with axes (start, particle, coordinate). One particle stands for all.
        held: Values of fixed parameters that differ between the starts.
        earlier: The iterations that an earlier call took.
        settings: Those of the passes. They are quasi-random only on request, since the parameters' steps
            are noise that even draws do not remove.
        points: For a panel, how its units share a point.
    """

    root: Seed
    target: Target
    walk: Walk
    particles: np.ndarray
    held: dict[str, PyTree]
    earlier: np.int32
    settings: Settings
    points: UnitPoints | None = None

    def start(self) -> Array:
        """The first particles."""
        count, _, size = self.particles.shape
        return jnp.broadcast_to(self.particles, (count, self.target.num_particles, size))

    def move(self, number: Array, particles: Array, iteration: Array) -> tuple[Array, Iterate]:
        """One pass over the data."""
        iteration = iteration + self.earlier
        length = self.target.problem.length
        passes = jnp.asarray(iteration, float) + jnp.arange(length, dtype=float) / length
        shrinkage = self.walk.cooling ** (passes / _COOLING_ITERATIONS)
        seed = child_seed(seed_for(self.root, Purpose.ITERATE, iteration), number)
        scales, held = row((self.walk.scales, self.held), number)
        target, walk = self.target.with_params(held), dataclasses.replace(self.walk, scales=scales)
        take_pass = self._one_pass if self.points is None else self._panel_pass
        return take_pass(target, walk, shrinkage, seed, particles)

    def _panel_pass(
        self, target: Target, walk: Walk, shrinkage: Array, seed: Seed, particles: Array
    ) -> PyTree:
        """Each unit in turn perturbs and selects the shared parameters and its own, and no others."""
        assert self.points is not None
        points, params = self.points, stacked(target.params)
        blocks = zip(target.transform.blocks, walk.initial_only, strict=True)
        once = {name for block, flag in blocks if flag for name in block.names}
        flags = tuple(set(block.names) <= once for block in points.transform.blocks)

        def visit(particles: Array, number: Array) -> tuple[Array, Array]:
            unit = Target(target.problem.unit(number), of_unit(params, number), points.transform)
            places = points.places[number]
            own_walk = Walk(walk.scales.at[places].get(mode="fill", fill_value=0), walk.cooling, flags)
            own = points.of(particles, number)
            own, iterate = self._one_pass(unit, own_walk, shrinkage, child_seed(seed, number), own)
            return particles.at[:, places].set(own, mode="drop"), iterate.log_likelihood

        particles, values = lax.scan(visit, particles, jnp.arange(len(points.places)))
        return particles, Iterate(particles.mean(axis=0), values.sum())

    def _one_pass(self, target: Target, walk: Walk, shrinkage: Array, seed: Seed, particles: Array) -> PyTree:
        """Filter the data with perturbed parameters, and resample those by their final weights."""
        split, scales = target.transform.split, walk.scales
        later = [None if once else part for once, part in zip(walk.initial_only, split(scales), strict=True)]
        model = Perturbed(target, map_without_keys(split, particles), split(scales * shrinkage[0]), later)
        # A step may take a parameter where the model is undefined; that particle just dies.
        settings = dataclasses.replace(self.settings, drop_invalid=True)
        inputs, stop = (target.problem.inputs, shrinkage), target.problem.stop
        last, _, _ = follow(child_seed(seed, 0), model, inputs, target.params, settings, Forgetful(), stop)
        points, weights = last.particles.extra, last.weights.scaled
        survivors = take_particles(points, systematic(child_seed(seed, 1), weights, len(weights)))
        mean = jnp.concatenate(moments(points, weights)[0])
        return jnp.concatenate(assemble(survivors), axis=-1), Iterate(mean, last.log_likelihood.value)


def final_points(points: np.ndarray) -> np.ndarray:
    """Each search's estimate, from means with axes (iteration, start, coordinate)."""
    return points[-averaged_iterations(len(points)) :].mean(axis=0, dtype=np.float64).astype(points.dtype)


def averaged_iterations(count: int) -> int:
    """How many of the last iterations make the estimate."""
    return max(int(_AVERAGED_SHARE * count), 1)


@record
class Perturbed(ParticleModel):
    """The filter of one iteration. Each particle carries a point, split as `Transform.split` does.

    Attributes:
        points: The points to start from.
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

    def _move_together(self, seed: Seed, particles: Carried, params: PyTree, step: PyTree) -> Move:
        problem = self.target.problem
        if isinstance(problem.model, FeynmanKac):
            return OneByOne(_lifted(problem.model)).move(seed, particles, params, step)
        plain = problem.bootstrap
        particles = Carried(reset_accumulators(plain.timeline, step[1], particles.state), particles.extra)
        timeline = dataclasses.replace(plain.timeline, resets={})
        lifted = Bootstrap(_lifted(plain.model), timeline, plain.fill_values)
        return lifted.move(seed, particles, params, step)

    def _singly(self, call: Callable[..., PyTree], params: PyTree, values: PyTree, *others: PyTree) -> PyTree:
        """``call(filter, its parameters, *others)`` for each particle, as a filter of one."""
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
                own = jax.random.fold_in(key, number)
                moved[number] += scale * jax.random.normal(own, parts[number].shape)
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
