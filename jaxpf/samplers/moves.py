"""Spreading out resampled particles with MCMC steps.

Resampling leaves copies, and steps that keep the target invariant part them. The steps are scaled to the
particles' covariance and tuned on a few of them, and go on until the particles have forgotten their starts.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, is_traced, length_of, record, static
from jaxpf.engine import summaries
from jaxpf.engine.resampling.schemes import take_particles, uniform_indices
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers import kernels
from jaxpf.samplers.autocorrelation import autocovariances, initial_monotone_sum
from jaxpf.samplers.kernels import Decision, Kernel, RandomWalkMetropolis, SplitDensity
from jaxpf.samplers.metropolis import random_walk_root, square_root
from jaxpf.samplers.space import PriorLaw, Space
from jaxpf.tracing.keys import Seed, child_seed

_AIMED_ACCEPTANCE = {"random_walk": 0.2, "mala": 0.57, "hmc": 0.7}
_LEAPFROGS = {"mala": 1, "hmc": 10}
_PILOT_PARTICLES = 128
_PILOT_STEPS = 10
# Steps as wide as the whole sample are kept beside the tuned ones, since only they can cross between modes.
_UNSCALED_SHARE = 0.2
_LEFT_CORRELATION = 0.1
_MIN_CHAIN_LENGTH = 100

MoveChoice: TypeAlias = str | Callable[..., PyTree]


class Moved(NamedTuple):
    """What a round of moves did."""

    acceptance_rate: Array
    num_moves: Array
    num_invalid: Array

    def fields(self) -> dict[str, Array]:
        """The fields of `Steps` that describe the moves."""
        return {"acceptance_rate": self.acceptance_rate, "num_moves": self.num_moves}


def unmoved() -> Moved:
    """The record of a step without moves."""
    return Moved(jnp.full((), jnp.nan, float), jnp.int32(0), jnp.int32(0))


@record
class Mover:
    """A caller's choice of moves."""

    step_size: float | None
    move: MoveChoice = static()
    num_moves: int | None = static()
    num_chains: int | None = static()
    """The chains of waste-free SMC; None for the standard kind."""

    def __call__(
        self, seed: Seed, prior: PriorLaw, density: SplitDensity, particles: Carried, scale: Array
    ) -> tuple[Carried, Moved, Array]:
        """Move equally weighted particles. ``scale`` is the tuned size of a step, which is handed on."""
        kernel = self._kernel(prior, density, particles, scale)
        if isinstance(kernel, RandomWalkMetropolis) and self.step_size is None:
            kernel = self._tuned(child_seed(seed, 0), kernel, particles)
            scale = jnp.asarray(kernel.scale)
        move_seed = child_seed(seed, 1)
        if self.num_chains:
            return *_waste_free(move_seed, kernel, particles, self.num_chains), scale
        if self.num_moves:
            return *move_until(move_seed, kernel, particles, self.num_moves, lambda *_: False), scale
        start = _coordinates(particles.state)

        def has_forgotten(walkers: PyTree, accepted: Array) -> Array:
            jumps = jnp.mean((_coordinates(map_without_keys(kernel.leave, walkers).state) - start) ** 2, 0)
            return jnp.nanmean(jumps / (2 * start.var(axis=0))) >= 1 - _LEFT_CORRELATION

        limit = max(100, 10 * start.shape[1])
        return *move_until(move_seed, kernel, particles, limit, has_forgotten), scale

    def _kernel(self, prior: PriorLaw, density: SplitDensity, particles: Carried, scale: Array) -> Kernel:
        if callable(self.move):
            _, variance = summaries.moments(particles.state, jnp.ones(length_of(particles)))
            return kernels.CustomKernel(density, self.move, variance)
        space = Space(prior, particles.state)
        root = self._root(space.covariance(particles.state))
        if self.move == "random_walk":
            return RandomWalkMetropolis(density, space, root, scale, _UNSCALED_SHARE)
        return kernels.HamiltonianMonteCarlo(density, space, root, scale, 0, _LEAPFROGS[self.move])

    def _root(self, covariance: Array) -> Array:
        """The factor of the steps that tuning starts from."""
        if self.step_size is not None:
            return self.step_size * jnp.eye(len(covariance))
        if self.move == "random_walk":
            return random_walk_root(covariance)
        return square_root(covariance) * len(covariance) ** -0.25

    def _tuned(self, seed: Seed, kernel: RandomWalkMetropolis, particles: Carried) -> RandomWalkMetropolis:
        """Scale the steps by the acceptance rate of a few particles, whose moves are thrown away."""
        pilots = uniform_indices(child_seed(seed, 0), _PILOT_PARTICLES, length_of(particles))
        walkers = map_without_keys(kernel.enter, take_particles(particles, pilots))
        aim = _AIMED_ACCEPTANCE[str(self.move)]

        def adjust(number: Array, scale: Array) -> Array:
            trial = dataclasses.replace(kernel, scale=scale, unscaled_share=0)
            rate = _sweep(child_seed(seed, 1 + number), trial, walkers)[1].moved.mean(dtype=float)
            factor = jnp.where(rate < aim / 10, 1 / 3, jnp.exp(rate - aim))
            return jnp.clip(scale * factor, 1e-12, 1 if self.move == "random_walk" else 2)

        return dataclasses.replace(kernel, scale=lax.fori_loop(0, _PILOT_STEPS, adjust, kernel.scale))


def make_mover(
    size: int,
    move: MoveChoice,
    moves: int | None,
    step_size: float | None,
    waste_free: bool,
    chains: int | None,
) -> Mover:
    """Check the options of the moves, for so many particles."""
    if not (callable(move) or str(move) in _AIMED_ACCEPTANCE):
        raise ValueError(
            f"`move` must be one of {list(_AIMED_ACCEPTANCE)} or a function (key, x, log_target, variance), "
            f"not {move!r}."
        )
    if step_size is not None and (callable(move) or not (is_traced(step_size) or step_size > 0)):
        raise ValueError(f"`step_size` is a positive number for a ready-made `move`, not {step_size!r}.")
    if not waste_free:
        if chains is not None:
            raise ValueError("`num_chains` belongs to waste-free SMC: pass waste_free=True.")
        return Mover(step_size, move, None if moves is None else require_count(moves, "num_moves"), None)
    if moves is not None:
        raise ValueError("Waste-free SMC takes num_particles / num_chains moves: leave out `num_moves`.")
    if chains is None:
        limit = max(min(50, size // _MIN_CHAIN_LENGTH), min(10, size // 2), 1)
        chains = max(count for count in range(1, limit + 1) if size % count == 0)
    chains = require_count(chains, "num_chains")
    if size % chains or size < 2 * chains:
        raise ValueError(
            f"`num_particles` ({size}) must be a multiple of `num_chains` ({chains}), and at least twice it."
        )
    return Mover(step_size, move, None, chains)


def move_until(
    seed: Seed, kernel: Kernel, particles: Carried, limit: Array | int, is_enough: Callable[..., PyTree]
) -> tuple[Carried, Moved]:
    """Take at most ``limit`` steps, until ``is_enough(walkers, moves accepted by the average particle)``."""

    def sweep(carry: PyTree) -> PyTree:
        walkers, accepted, count, invalid, _ = carry
        walkers, decisions = _sweep(child_seed(seed, count), kernel, walkers)
        accepted += decisions.moved.mean(dtype=float)
        invalid += decisions.invalid.sum(dtype=jnp.int32)
        goes_on = (count + 1 < limit) & jnp.logical_not(is_enough(walkers, accepted))
        return walkers, accepted, count + 1, invalid, goes_on

    start = map_without_keys(kernel.enter, particles), jnp.zeros(()), jnp.int32(0), jnp.int32(0), limit > 0
    walkers, accepted, count, invalid, _ = lax.while_loop(lambda carry: carry[-1], sweep, start)
    return map_without_keys(kernel.leave, walkers), Moved(accepted / count.astype(float), count, invalid)


def _waste_free(seed: Seed, kernel: Kernel, particles: Carried, num_chains: int) -> tuple[Carried, Moved]:
    """Waste-free SMC (Dau and Chopin 2022): keep every state of a few chains, with axes (move, chain)."""
    size = length_of(particles)
    length = size // num_chains
    first = uniform_indices(child_seed(seed, 0), num_chains, size)

    def sweep(walkers: PyTree, number: Array) -> tuple[PyTree, PyTree]:
        moved, decisions = _sweep(child_seed(seed, 1 + number), kernel, walkers)
        return moved, (walkers._replace(gradient=None), decisions)

    walkers = map_without_keys(kernel.enter, take_particles(particles, first))
    _, (chains, (moved, invalid)) = lax.scan(sweep, walkers, jnp.arange(length))
    walkers = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), chains)
    totals = Moved(moved.mean(dtype=float), jnp.int32(length - 1), invalid.sum(dtype=jnp.int32))
    return map_without_keys(kernel.leave, walkers), totals


def _sweep(seed: Seed, kernel: Kernel, walkers: PyTree) -> tuple[PyTree, Decision]:
    return map_particles(kernel.step, seed, length_of(walkers), walkers)


def _coordinates(particles: PyTree) -> Array:
    leaves = jax.tree.leaves(assemble(particles))
    return jnp.hstack([leaf.reshape(len(leaf), -1).astype(float) for leaf in leaves])


def chain_variance(weights: Array, num_chains: int) -> Array:
    """The variance of the mean of waste-free SMC's weights, by Geyer's initial monotone sequence."""
    chains = (weights / weights.mean() - 1).reshape(-1, num_chains).T
    return jnp.maximum(initial_monotone_sum(autocovariances(chains)), 0) / len(weights)
