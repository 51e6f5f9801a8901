"""Spreading out a resampled swarm with MCMC steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, is_traced, length_of, record, static
from jaxpf.engine import summaries
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.engine.resampling.points import uniform_indices
from jaxpf.engine.resampling.schemes import take_particles
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.samplers.kernels import Custom, Density, Hamiltonian, RandomWalk, Tally
from jaxpf.samplers.space import Prior, Space, square_root

_AIMED_ACCEPTANCE = {"random_walk": 0.2, "mala": 0.57, "hmc": 0.7}
_LEAPS = {"mala": 1, "hmc": 10}
_PILOT_PARTICLES, _PILOT_STEPS = 128, 10
# Steps as wide as the swarm are kept beside the tuned ones, since only they can cross between modes.
_UNSCALED_SHARE = 0.2
_LEFT_CORRELATION = 0.1
_LEAST_CHAIN_LENGTH = 100


class Moved(NamedTuple):
    """What a round of moves did."""

    acceptance_rate: Array
    num_moves: Array
    num_invalid: Array


def unmoved() -> Moved:
    """The record of a step without moves."""
    return Moved(jnp.full((), jnp.nan, float), jnp.int32(0), jnp.int32(0))


@record
class Mover:
    """A caller's choice of moves."""

    step_size: Any
    move: str | Callable[..., PyTree] = static()
    num_moves: int | None = static()
    num_chains: int | None = static()
    """Set for waste-free SMC."""

    def __call__(
        self, seed: Seed, prior: Prior, density: Density, swarm: Carried, scale: Array
    ) -> tuple[Carried, Moved, Array]:
        """Move an equally weighted swarm. ``scale`` is the tuned size of a step, which is handed on."""
        kernel = self._kernel(prior, density, swarm, scale)
        if isinstance(self.move, str) and self.step_size is None:
            kernel = self._tuned(child_seed(seed, 0), kernel, swarm)
            scale = kernel.scale
        if self.num_chains:
            return *_keep_every_state(child_seed(seed, 1), kernel, swarm, self.num_chains), scale
        if self.num_moves:
            return *move_until(child_seed(seed, 1), kernel, swarm, self.num_moves, lambda *_: False), scale
        start = _coordinates(swarm.state)

        def has_forgotten(walkers: PyTree, accepted: Array) -> Array:
            jumps = jnp.mean((_coordinates(map_without_keys(kernel.leave, walkers).state) - start) ** 2, 0)
            return jnp.nanmean(jumps / (2 * start.var(axis=0))) >= 1 - _LEFT_CORRELATION

        most = max(100, 10 * start.shape[1])
        return *move_until(child_seed(seed, 1), kernel, swarm, most, has_forgotten), scale

    def _kernel(self, prior: Prior, density: Density, swarm: Carried, scale: Array) -> Any:
        if callable(self.move):
            return Custom(density, self.move, summaries.moments(swarm.state, jnp.ones(length_of(swarm)))[1])
        space = Space(prior, swarm.state)
        root = square_root(space.covariance(swarm.state))
        # The best step for a Gaussian target (Roberts and Rosenthal 2001), which tuning starts from.
        root *= 2.38 / len(root) ** 0.5 if self.move == "random_walk" else len(root) ** -0.25
        if self.step_size is not None:
            root = self.step_size * jnp.eye(len(root))
        if self.move == "random_walk":
            return RandomWalk(density, space, root, scale, _UNSCALED_SHARE)
        return Hamiltonian(density, space, root, scale, 0, _LEAPS[self.move])

    def _tuned(self, seed: Seed, kernel: RandomWalk, swarm: Carried) -> RandomWalk:
        """Scale the steps by the acceptance rate of a few particles, whose moves are thrown away."""
        sample = take_particles(
            swarm, uniform_indices(child_seed(seed, 0), _PILOT_PARTICLES, length_of(swarm))
        )
        walkers, aim = map_without_keys(kernel.enter, sample), _AIMED_ACCEPTANCE[str(self.move)]

        def adjust(number: Array, scale: Array) -> Array:
            trial = dataclasses.replace(kernel, scale=scale, unscaled_share=0)
            rate = _sweep(child_seed(seed, 1 + number), trial, walkers)[1].moved.mean(dtype=float)
            factor = jnp.where(rate < aim / 10, 1 / 3, jnp.exp(rate - aim))
            return jnp.clip(scale * factor, 1e-12, 1 if self.move == "random_walk" else 2)

        return dataclasses.replace(kernel, scale=lax.fori_loop(0, _PILOT_STEPS, adjust, kernel.scale))


def make_mover(
    num_particles: int, move: Any, num_moves: Any, step_size: Any, waste_free: bool, num_chains: Any
) -> Mover:
    """Check the options."""
    if not (callable(move) or str(move) in _AIMED_ACCEPTANCE):
        raise ValueError(
            f"`move` must be one of {list(_AIMED_ACCEPTANCE)} or a function (key, x, log_target, variance), "
            f"not {move!r}."
        )
    if step_size is not None and (callable(move) or not (is_traced(step_size) or step_size > 0)):
        raise ValueError(f"`step_size` is a positive number for a ready-made `move`, not {step_size!r}.")
    if not waste_free:
        if num_chains is not None:
            raise ValueError("`num_chains` belongs to waste-free SMC: pass waste_free=True.")
        return Mover(
            step_size, move, None if num_moves is None else require_count(num_moves, "num_moves"), None
        )
    if num_moves is not None:
        raise ValueError("Waste-free SMC takes num_particles / num_chains moves: leave out `num_moves`.")
    if num_chains is None:
        most = max(min(50, num_particles // _LEAST_CHAIN_LENGTH), min(10, num_particles // 2), 1)
        num_chains = max(count for count in range(1, most + 1) if num_particles % count == 0)
    num_chains = require_count(num_chains, "num_chains")
    if num_particles % num_chains or num_particles < 2 * num_chains:
        raise ValueError(
            f"`num_particles` ({num_particles}) must be a multiple of `num_chains` ({num_chains}), and at "
            "least twice it."
        )
    return Mover(step_size, move, None, num_chains)


def move_until(
    seed: Seed, kernel: Any, swarm: Carried, most: Any, is_enough: Callable[[PyTree, Array], Any]
) -> tuple[Carried, Moved]:
    """Sweep the swarm until ``is_enough(walkers, moves accepted by the average particle)``."""

    def sweep(carry: PyTree) -> PyTree:
        walkers, accepted, count, invalid, _ = carry
        walkers, tally = _sweep(child_seed(seed, count), kernel, walkers)
        accepted += tally.moved.mean(dtype=float)
        invalid += tally.invalid.sum(dtype=jnp.int32)
        return walkers, accepted, count + 1, invalid, jnp.asarray(is_enough(walkers, accepted))

    start = map_without_keys(kernel.enter, swarm), jnp.zeros(()), jnp.int32(0), jnp.int32(0), jnp.array(False)
    walkers, accepted, count, invalid, _ = lax.while_loop(
        lambda carry: (carry[2] < most) & ~carry[4], sweep, start
    )
    return map_without_keys(kernel.leave, walkers), Moved(accepted / count, count, invalid)


def _keep_every_state(seed: Seed, kernel: Any, swarm: Carried, num_chains: int) -> tuple[Carried, Moved]:
    """Waste-free SMC (Dau and Chopin 2022): the new swarm is a few long chains, with axes (move, chain)."""
    size = length_of(swarm)
    length, first = size // num_chains, uniform_indices(child_seed(seed, 0), num_chains, size)

    def sweep(walkers: PyTree, number: Array) -> tuple[PyTree, PyTree]:
        moved, tally = _sweep(child_seed(seed, 1 + number), kernel, walkers)
        return moved, (walkers._replace(slope=None), tally)

    walkers = map_without_keys(kernel.enter, take_particles(swarm, first))
    chains, tally = lax.scan(sweep, walkers, jnp.arange(length))[1]
    walkers = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), chains)
    record = Moved(tally.moved.mean(dtype=float), jnp.int32(length - 1), tally.invalid.sum(dtype=jnp.int32))
    return map_without_keys(kernel.leave, walkers), record


def _sweep(seed: Seed, kernel: Any, walkers: PyTree) -> tuple[PyTree, Tally]:
    return map_particles(kernel.step, seed, length_of(walkers), walkers)


def _coordinates(swarm: PyTree) -> Array:
    return jnp.hstack(
        [leaf.reshape(len(leaf), -1).astype(float) for leaf in jax.tree.leaves(assemble(swarm))]
    )


def chain_variance(weights: Array, num_chains: int) -> Array:
    """The variance of the mean of a waste-free swarm's weights, by Geyer's initial monotone sequence."""
    chains = (weights / weights.mean() - 1).reshape(-1, num_chains)
    length = len(chains)
    power = jnp.abs(jnp.fft.rfft(chains, 2 * length, axis=0)) ** 2
    covariances = jnp.fft.irfft(power.mean(axis=1))[:length] / length
    pairs = lax.cummin(covariances[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return jnp.maximum(2 * jnp.maximum(pairs, 0).sum() - covariances[0], 0) / len(weights)
