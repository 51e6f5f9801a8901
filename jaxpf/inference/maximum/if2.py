"""IF2 (Ionides, Nguyen, Atchade, Stoev and King 2015): maximum likelihood from a simulator alone.

Each particle carries its own parameters, which take a random walk while the filter selects
among them. The swarm of parameters that one pass ends with starts the next, with smaller
steps, and so gathers at a maximum. A pass over a panel visits its members in turn (Breto, Ionides and
King 2020).
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree, record, row, static
from jaxpf.engine.keys import Purpose, Seed, child_seed, seed_for
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.settings import Settings
from jaxpf.engine.summaries import moments
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.inference.dependence import dependence_of
from jaxpf.inference.jobs import Members
from jaxpf.inference.maximum.perturbed import Perturbed
from jaxpf.inference.member_points import MemberPoints
from jaxpf.inference.target import Target
from jaxpf.statespace.panels.each import of_unit, stacked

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

    scales: np.ndarray
    cooling: float
    initial_only: tuple[bool, ...] = static()


class Iterate(NamedTuple):
    """Each start's swarm mean after an iteration, and its perturbed filter's log-likelihood."""

    point: np.ndarray
    log_likelihood: np.ndarray


@record
class IF2(Members):
    """A batch of searches. Its state is their swarms of points.

    Attributes:
        swarms: Where they start, with axes (start, particle, coordinate). One particle stands for all.
        held: Values of fixed parameters that differ between the starts.
        earlier: The iterations that an earlier call took.
        settings: Those of the passes. They are quasi-random only on request, since the parameters' steps
            are noise that even draws do not remove.
        points: For a panel, how its members share a point.
    """

    root: Seed
    target: Target
    walk: Walk
    swarms: np.ndarray
    held: dict[str, PyTree]
    earlier: np.int32
    settings: Settings
    points: MemberPoints | None = None

    def start(self) -> Array:
        """The first swarms."""
        count, _, size = self.swarms.shape
        return jnp.broadcast_to(self.swarms, (count, self.target.num_particles, size))

    def parted(self, swarms: Array) -> PyTree:
        """Each start's number and swarm."""
        return jnp.arange(len(swarms)), swarms

    def joined(self, members: PyTree) -> Array:
        """The swarms."""
        return members[1]

    def move(self, member: PyTree, iteration: Array) -> tuple[PyTree, Iterate]:
        """One pass over the data."""
        number, swarm = member
        iteration = iteration + self.earlier
        length = self.target.problem.length
        shrinkage = self.walk.cooling ** ((iteration + jnp.arange(length) / length) / _COOLING_ITERATIONS)
        seed = child_seed(seed_for(self.root, Purpose.ITERATE, iteration), number)
        scales, held = row((self.walk.scales, self.held), number)
        target = self.target.with_params(held)
        if self.points is None:
            swarm, iterate = self._one_pass(target, self.walk.initial_only, shrinkage, seed, swarm, scales)
        else:
            swarm, iterate = self._through_members(target, self.points, shrinkage, seed, swarm, scales)
        return (number, swarm), iterate

    def _through_members(
        self, target: Target, points: MemberPoints, shrinkage: Array, seed: Seed, swarm: Array, scales: Array
    ) -> PyTree:
        """Each member in turn perturbs and selects the shared parameters and its own, and no others."""
        params = stacked(target.params)
        blocks = zip(target.transform.blocks, self.walk.initial_only, strict=True)
        once = {name for block, flag in blocks if flag for name in block.names}
        flags = tuple(set(block.names) <= once for block in points.transform.blocks)

        def visit(swarm: Array, number: Array) -> tuple[Array, Array]:
            member = Target(target.problem.unit(number), of_unit(params, number), points.transform)
            places = points.places[number]
            own_scales = scales.at[places].get(mode="fill", fill_value=0)
            own = points.of(swarm, number)
            own, iterate = self._one_pass(member, flags, shrinkage, child_seed(seed, number), own, own_scales)
            return swarm.at[:, places].set(own, mode="drop"), iterate.log_likelihood

        swarm, values = lax.scan(visit, swarm, jnp.arange(len(points.places)))
        return swarm, Iterate(swarm.mean(axis=0), values.sum())  # type: ignore[arg-type]

    def _one_pass(
        self,
        target: Target,
        initial_only: tuple[bool, ...],
        shrinkage: Array,
        seed: Seed,
        swarm: Array,
        scales: Array,
    ) -> PyTree:
        split = target.transform.split
        parts = zip(initial_only, split(scales), strict=True)
        later = [None if once else part for once, part in parts]
        model = Perturbed(target, map_without_keys(split, swarm), split(scales * shrinkage[0]), later)
        # A step may take a parameter where the model is undefined; that particle just dies.
        settings = dataclasses.replace(self.settings, drop_invalid=True)
        inputs = target.problem.inputs, shrinkage
        last, _, _ = follow(
            child_seed(seed, 0), model, inputs, target.params, settings, Forgetful(), target.problem.stop
        )
        weights = last.weights.scaled
        survivors = take_particles(
            last.particles.extra, systematic(child_seed(seed, 1), weights, len(weights))
        )
        mean = jnp.concatenate(moments(last.particles.extra, weights)[0])
        return jnp.concatenate(assemble(survivors), axis=-1), Iterate(mean, last.log_likelihood.value)  # type: ignore[arg-type]


def final_points(points: np.ndarray) -> np.ndarray:
    """Each search's estimate, from means with axes (iteration, start, coordinate)."""
    return points[-averaged_iterations(len(points)) :].mean(axis=0, dtype=np.float64).astype(points.dtype)


def averaged_iterations(count: int) -> int:
    """How many of the last iterations make the estimate."""
    return max(int(_AVERAGED_SHARE * count), 1)


def make_walk(
    target: Target,
    starts: np.ndarray,
    perturbation: float | Mapping[str, float] | None,
    cooling: float,
    initial_only: Sequence[str] | None,
    spreads: np.ndarray,
) -> Walk:
    """Check the options. By default, each coordinate wanders by its ``spreads`` in the first pass."""
    if not 0 < cooling <= 1:
        raise ValueError(
            f"`cooling` is the fraction left after 50 iterations, above 0 and up to 1, not {cooling}."
        )
    transform = target.transform
    reach = dependence_of(target)
    once = reach.start - reach.later if initial_only is None else _free(target, "initial_only", initial_only)
    if unread := sorted(set(once) - reach.start, key=str):
        raise ModelError(f"`initial_only` names {unread[0]!r}, which the model's `initial` does not read.")
    given = (
        perturbation if isinstance(perturbation, Mapping) else dict.fromkeys(transform.names, perturbation)
    )
    _free(target, "perturbation", list(given))
    flags = tuple(set(block.names) <= set(once) for block in transform.blocks)
    scales = []
    for block, flag, spread in zip(
        transform.blocks, flags, np.split(spreads, transform.boundaries), strict=True
    ):
        asked = {float(value) for name in block.names if (value := given.get(name)) is not None}
        if len(asked) > 1 or not all(0 < value < np.inf for value in asked):
            raise ValueError(
                f"`perturbation` must give {'/'.join(block.names)} one positive number, not {sorted(asked)}. "
                "To hold a parameter still, leave it out of `free`."
            )
        visits = 1 if block.members else len(target.problem.panel or [0])
        default = spread / np.sqrt(visits * (1 if flag else target.problem.length))
        scales.append(np.full_like(spread, asked.pop()) if asked else default)
    table = np.broadcast_to(np.concatenate(scales), starts.shape).astype(starts.dtype)
    return Walk(table, starts.dtype.type(cooling), flags)


def _free(target: Target, option: str, names: Sequence[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in target.transform.names]:
        advice = suggestion(unknown[0], target.transform.names)
        raise ModelError(f"`{option}` names {unknown[0]!r}, which is not free. {advice}")
    return names
