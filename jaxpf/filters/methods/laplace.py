"""The locally optimal proposal, and its Laplace approximation, for transitions driven by normal draws z.

The optimal proposal is p(x' | x) p(y | x'), normalised (Doucet, Godsill and Andrieu 2000). In terms of the
draws it is N(z; 0, I) exp(h(z)), with h the observation's log density. That is Gaussian if h is quadratic,
and otherwise ``"linearised"`` takes the Gaussian that matches it at its mode. Either way the weight is the
ratio of the densities of z, so the likelihood is unbiased however poor the approximation, and the state's law
may be singular.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, length_of
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.statespace.gaussian import MAX_UNROLLED, by_columns, matmul, solve_lower
from jaxpf.tracing.keys import Seed
from jaxpf.tracing.noise import Driven, polynomial_degree

# An approximation's tails may be too light. With 5% untilted, no weight is over 20 times the bootstrap's.
_DEFENSIVE_LOG_ODDS = math.log(0.05 / 0.95)
_MAX_NEWTON_STEPS = 30
_CLOSE_ENOUGH = 0.25
_STRAGGLERS = 0.01


class TiltedNormal(NamedTuple):
    """A Gaussian law of the noise."""

    mean: Array
    precision_root: Array

    @property
    def log_determinant(self) -> Array:
        """Half the log determinant of the precision."""
        return jnp.log(jnp.diagonal(self.precision_root)).sum()

    def log_ratio(self, noise: Array) -> Array:
        """The log of its density over the standard normal's."""
        standardised = matmul(noise - self.mean, self.precision_root)
        return self.log_determinant + 0.5 * (jnp.sum(noise**2) - jnp.sum(standardised**2))

    def log_mass(self, log_target: Callable[[Array], Array]) -> Array:
        """The log of E[exp(h(z))], if this is the law that a quadratic h gives."""
        return log_target(self.mean) - 0.5 * jnp.sum(self.mean**2) - self.log_determinant

    def draw(self, key: Array, defensive_log_odds: Array | float | None = None) -> tuple[Array, Array]:
        """A draw and its log weight. Leaving some draws untilted, at those odds, bounds the weights."""
        normal_key, choice_key = jax.random.split(key)
        standard = jax.random.normal(normal_key, self.mean.shape)
        noise = self.mean + solve_lower(self.precision_root, standard, transposed=True)
        if defensive_log_odds is None:
            return noise, 0.5 * (jnp.sum(standard**2) - jnp.sum(noise**2)) - self.log_determinant
        odds = jax.lax.stop_gradient(defensive_log_odds)
        noise = jnp.where(jax.random.uniform(choice_key) < jax.nn.sigmoid(odds), standard, noise)
        return noise, jnp.logaddexp(0, odds) - jnp.logaddexp(self.log_ratio(noise), odds)


def _laplace(log_target: Callable[[Array], Array], about: Array) -> TiltedNormal:
    """The law that the second-order expansion of h about a point gives: its mean is Newton's step."""
    size = len(about)
    if not size:
        return TiltedNormal(about, jnp.zeros((0, 0)))
    gradient, hvp = jax.linearize(jax.grad(log_target), about)
    basis = jnp.eye(size)
    hessian = jnp.stack([hvp(axis) for axis in basis]) if size <= MAX_UNROLLED else jax.vmap(hvp)(basis)
    root = _root_at_least_one(basis - hessian)
    return TiltedNormal(about + solve_lower(root, solve_lower(root, gradient - about), transposed=True), root)


def _root_at_least_one(precision: Array) -> Array:
    """Cholesky's factor, with pivots raised to 1. That changes nothing where h is concave."""
    positions = jnp.arange(len(precision))

    def eliminate(rest: Array, index: Array | int) -> tuple[Array, Array]:
        pivot = jnp.sqrt(jnp.where(rest[index, index] < 1, 1, rest[index, index]))
        column = jnp.where(positions > index, rest[index] / pivot, jnp.where(positions == index, pivot, 0))
        return rest - jnp.outer(column, column), column

    return by_columns(eliminate, precision)[1]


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
    log_density: Array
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
        return _laplace(log_target, jnp.zeros(driven.size)).log_mass(log_target)

    def draw(self, key: Array, x: PyTree, log_floor: Array | None = None) -> tuple[PyTree, Array]:
        """A step tilted by a quadratic log target, plus a constant floor if given; and its log weight."""
        model_key, noise_key = jax.random.split(key)
        driven, log_target = self.at(model_key, x)
        tilted = _laplace(log_target, jnp.zeros(driven.size))
        odds = None if log_floor is None else log_floor - tilted.log_mass(log_target)
        noise, log_weight = tilted.draw(noise_key, odds)
        return driven(noise), log_weight


def propose_gaussian(
    seed: Seed, kernel: TiltedKernel, particles: PyTree, exact: bool
) -> tuple[PyTree, Array]:
    """The particles after a tilted step, and the log ratios of the transition to the proposal."""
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
        mean, root = _laplace(log_target, search.best)
        usable = jnp.isfinite(mean).all() & jnp.isfinite(root).all()
        mean = jnp.where(usable, jnp.where(search.done, mean, search.best), 0)
        tilted = TiltedNormal(mean, jnp.where(usable, root, jnp.eye(structure.size)))
        noise, log_weight = lax.stop_gradient(tilted).draw(noise_key, _DEFENSIVE_LOG_ODDS)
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
        log_density = log_target(trial) - 0.5 * jnp.sum(trial**2)
        tilted = _laplace(log_target, trial)
        step = tilted.mean - trial
        distance = jnp.sum(matmul(step, tilted.precision_root) ** 2)
        better = (log_density > search.log_density) & jnp.isfinite(distance) & ~search.done
        found = _ModeSearch(trial, log_density, step, distance < _CLOSE_ENOUGH)
        shorter = search._replace(step=search.step / 4, done=search.done | (search.log_density == -jnp.inf))
        return lax.stop_gradient(choose(better, found, shorter))

    def start(x: PyTree) -> _ModeSearch:
        return _ModeSearch(jnp.zeros(size), jnp.array(-jnp.inf), jnp.zeros(size), jnp.array(False))

    def is_unfinished(carry: tuple[Array, _ModeSearch]) -> Array:
        return (carry[0] < _MAX_NEWTON_STEPS) & (jnp.mean(~carry[1].done) > _STRAGGLERS)

    def newton_step(carry: tuple[Array, _ModeSearch]) -> tuple[Array, _ModeSearch]:
        return carry[0] + 1, map_particles(improve, seed, length_of(particles), particles, carry[1])

    return lax.while_loop(is_unfinished, newton_step, (jnp.int32(0), map_without_keys(start, particles)))[1]
