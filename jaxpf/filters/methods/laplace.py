"""The locally optimal proposal, and its Laplace approximation, for transitions driven by normal draws.

The optimal proposal is p(x' | x) p(y | x'), normalised. It is Gaussian if the log of the second factor is
quadratic in the draws. Otherwise ``"linearised"`` takes the Gaussian that matches it at its mode.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, length_of
from jaxpf.engine.keys import Seed
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.methods.tilting import TiltedNormal, laplace_approximation, log_odds
from jaxpf.statespace.gaussian import matmul
from jaxpf.tracing.degree import polynomial_degree
from jaxpf.tracing.noise import Driven

# An approximation's tails may be too light. With this share untilted, no weight is over 20 bootstrap's.
_DEFENSIVE_SHARE = 0.05
_MOST_NEWTON_STEPS = 30
_CLOSE_ENOUGH = 0.25
_STRAGGLERS = 0.01


class StepForm(NamedTuple):
    """What the trace of a step shows."""

    size: int
    only_normal: bool
    gaussian: bool
    quadratic: bool
    """Whether the log target is quadratic in the noise."""


class _ModeSearch(NamedTuple):
    """One particle's damped Newton search for the mode."""

    best: Array
    height: Array
    step: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class TiltedKernel:
    """A sampler ``(key, x) -> x_next``, and a log target for ``x_next``."""

    sample: Callable[[Array, PyTree], PyTree]
    log_target: Callable[[PyTree], Array]
    name: str = "transition"

    def at(self, key: Array, x: PyTree) -> tuple[Driven, Callable[[Array], Array]]:
        """One particle's next state and log target, as functions of the noise."""
        driven = Driven(lambda key: self.sample(key, x), key, self.name)
        return driven, lambda noise: self.log_target(driven(noise))

    def structure(self, particles: PyTree) -> StepForm:
        """Trace the step for a particle like these."""
        found = []

        def trace(x: PyTree) -> None:
            driven, log_target = self.at(jax.random.key(0), x)
            quadratic = polynomial_degree(log_target, jnp.zeros(driven.size)) <= 2
            found.append(StepForm(driven.size, driven.only_normal, driven.gaussian, quadratic))

        jax.eval_shape(trace, one_particle(particles))
        return found[0]

    def log_mass(self, x: PyTree) -> Array:
        """The log of the target's mean after a step from ``x``, if it is quadratic in the only draws."""
        driven, log_target = self.at(jax.random.key(0), x)
        return laplace_approximation(log_target, jnp.zeros(driven.size)).log_mass(log_target)

    def draw(self, key: Array, x: PyTree, log_floor: Array | None = None) -> tuple[PyTree, Array]:
        """A step tilted by a quadratic log target, plus a constant floor if given; and its log weight."""
        model_key, noise_key = jax.random.split(key)
        driven, log_target = self.at(model_key, x)
        tilted = laplace_approximation(log_target, jnp.zeros(driven.size))
        odds = None if log_floor is None else log_floor - tilted.log_mass(log_target)
        noise, log_weight = tilted.draw(noise_key, odds)
        return driven(noise), log_weight


def propose_gaussian(
    seed: Seed, kernel: TiltedKernel, particles: PyTree, exact: bool
) -> tuple[PyTree, Array]:
    """The swarm after a tilted step, and the log ratios of the transition to the proposal."""
    structure = kernel.structure(particles)
    if not structure.size:
        raise ModelError(
            f"The {'optimal' if exact else 'linearised'} proposal tilts the draws that `transition` makes "
            "with jax.random.normal outside any loop or branch, but it makes none. Write a pf.Proposal, or "
            "leave `proposal` out."
        )
    if structure.quadratic:
        return map_particles(kernel.draw, seed, length_of(particles), particles)
    if exact:
        raise ModelError(
            "The optimal proposal needs a Gaussian transition and a linear Gaussian observation, but this "
            "model's `log_observation` is not quadratic in its normal draws. proposal='linearised' would "
            "work."
        )

    def draw(key: Array, x: PyTree, search: _ModeSearch) -> tuple[PyTree, Array]:
        model_key, noise_key = jax.random.split(key)
        driven, log_target = kernel.at(model_key, x)
        mean, root = laplace_approximation(log_target, search.best)
        usable = jnp.isfinite(mean).all() & jnp.isfinite(root).all()
        mean = jnp.where(usable, jnp.where(search.done, mean, search.best), 0)
        tilted = TiltedNormal(mean, jnp.where(usable, root, jnp.eye(structure.size)))
        noise, log_weight = lax.stop_gradient(tilted).draw(noise_key, log_odds(_DEFENSIVE_SHARE))
        return driven(noise), log_weight

    searches = _find_modes(seed, kernel, particles, structure.size)
    return map_particles(draw, seed, length_of(particles), particles, searches)


def predictive_densities(kernel: TiltedKernel, particles: PyTree) -> Array:
    """Each particle's exact log density of the coming observation."""
    structure = kernel.structure(particles)
    if not (structure.only_normal and structure.quadratic):
        raise ModelError(
            "The optimal look-ahead needs a Gaussian transition and a linear Gaussian observation. For this "
            "model, pass a function (y, x, params, ctx) as `lookahead`."
        )
    return map_without_keys(kernel.log_mass, particles)


def _find_modes(seed: Seed, kernel: TiltedKernel, particles: PyTree, size: int) -> _ModeSearch:
    def improve(key: Array, x: PyTree, search: _ModeSearch) -> _ModeSearch:
        log_target = kernel.at(jax.random.split(key)[0], x)[1]
        trial = search.best + search.step
        height = log_target(trial) - 0.5 * jnp.sum(trial**2)
        tilted = laplace_approximation(log_target, trial)
        step = tilted.mean - trial
        distance = jnp.sum(matmul(step, tilted.precision_root) ** 2)
        better = (height > search.height) & jnp.isfinite(distance) & ~search.done
        found = _ModeSearch(trial, height, step, distance < _CLOSE_ENOUGH)
        shorter = search._replace(step=search.step / 4, done=search.done | (search.height == -jnp.inf))
        return lax.stop_gradient(choose(better, found, shorter))

    def start(x: PyTree) -> _ModeSearch:
        return _ModeSearch(jnp.zeros(size), jnp.array(-jnp.inf), jnp.zeros(size), jnp.array(False))

    def is_unfinished(carry: tuple[Array, _ModeSearch]) -> Array:
        return (carry[0] < _MOST_NEWTON_STEPS) & (jnp.mean(~carry[1].done) > _STRAGGLERS)

    def newton_step(carry: tuple[Array, _ModeSearch]) -> tuple[Array, _ModeSearch]:
        return carry[0] + 1, map_particles(improve, seed, length_of(particles), particles, carry[1])

    return lax.while_loop(is_unfinished, newton_step, (jnp.int32(0), map_without_keys(start, particles)))[1]
