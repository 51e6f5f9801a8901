"""Feynman-Kac models: an initial law, a Markov kernel and a potential.

Their normalising constant is Z = E[G_1 G_2 ... G_T], the expectation being over the chain.
With a state-space model's transition as the kernel and its observation density as the
potential, Z is the likelihood. Other choices give the other filters and the samplers.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpf.base.checks import call_traced, require_same_state
from jaxpf.base.programs import static_model
from jaxpf.base.records import PyTree, length_of, record
from jaxpf.engine.invalid import guard_counts, log_density_from
from jaxpf.engine.vectorise import map_log_density, map_particles
from jaxpf.tracing.keys import Seed


class Start(NamedTuple):
    """The initial particles."""

    particles: PyTree
    log_weights: Array | None = None
    """Importance weights, if it was not drawn from the initial law."""


class Move(NamedTuple):
    """What a kernel and a potential made of the particles."""

    particles: PyTree
    log_potentials: Array
    informative: Array | bool = True
    """False if the potential is 1 by construction, as at a missing observation."""
    notes: PyTree = None
    """What an adaptive model decided for all the particles, such as its next temperature."""


class ParticleModel(Protocol):
    """A Feynman-Kac model as the engine sees it: acting on all particles at once."""

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles."""

    def look_ahead(self, particles: PyTree, params: PyTree, inputs: PyTree) -> Array | None:
        """The log of a guess at each particle's coming potential, to steer resampling; or None."""
        return None

    def order_by(self, particles: PyTree) -> PyTree:
        """The part of the particles that their future depends on, which a quasi-random filter sorts by."""
        return particles

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: PyTree) -> Move:
        """Propagate the particles and evaluate the potential."""

    def stages(self, inputs: PyTree) -> PyTree:
        """The inputs of a step's stages along a first axis, if it is also resampled on the way; or None.

        `look_ahead` and `move` then get a stage's inputs, and the observation's potential is left to
        `finish`.
        """
        return None

    def finish(self, particles: PyTree, params: PyTree, inputs: PyTree) -> Move:
        """Evaluate the potential after the last stage."""
        return Move(particles, jnp.zeros(length_of(particles)), False)


@static_model
@dataclasses.dataclass(frozen=True)
class FeynmanKac:
    """A Feynman-Kac model, written for one particle.

    Pass it to `particle_filter` or `log_likelihood` in place of a `Model`. The data are then
    any pytree of arrays with time as the first axis, and ``inputs`` is one step's slice. The
    "likelihood" is E[G_1 G_2 ... G_T], where G_t is the potential and the mean is over the chain.

    Attributes:
        initial: ``(key, params) -> x``.
        transition: ``(key, x, params, inputs) -> x_next``.
        log_potential: ``(x_next, x, params, inputs) -> scalar``.

    References:
        Del Moral (2004), Feynman-Kac Formulae, Springer.

    The chance that a Gaussian random walk stays positive for two steps is 3/8:

    >>> import jax, jax.numpy as jnp, jaxpf as pf
    >>> walk = pf.FeynmanKac(
    ...     initial=lambda key, params: jnp.zeros(()),
    ...     transition=lambda key, x, params, inputs: x + jax.random.normal(key),
    ...     log_potential=lambda x_next, x, params, floor: jnp.where(x_next > floor, 0.0, -jnp.inf),
    ... )
    >>> log_chance = pf.log_likelihood(jax.random.key(0), walk, {}, jnp.zeros(2), 100_000)
    >>> bool(abs(jnp.exp(log_chance) - 3 / 8) < 0.01)
    True
    """

    initial: Callable[[Array, PyTree], PyTree]
    transition: Callable[[Array, PyTree, PyTree, PyTree], PyTree]
    log_potential: Callable[[PyTree, PyTree, PyTree, PyTree], Array]


@record
class OneByOne(ParticleModel):
    """A `FeynmanKac` model as a `ParticleModel`."""

    model: FeynmanKac

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles."""
        initial = partial(guard_counts, lambda key: call_traced("initial", self.model.initial, key, params))
        return Start(map_particles(initial, seed, num_particles))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: PyTree) -> Move:
        """Propagate the particles and evaluate the potential."""

        def propagate(key: Array, x: PyTree) -> PyTree:
            transition = partial(call_traced, "transition", self.model.transition)
            x_next = guard_counts(lambda key, x: transition(key, x, params, inputs), key, x)
            require_same_state(x, x_next, "transition")
            return x_next

        def log_potential(pair: tuple[PyTree, PyTree]) -> Array:
            return log_density_from("log_potential", self.model.log_potential, *pair, params, inputs)

        moved = map_particles(propagate, seed, length_of(particles), particles)
        return Move(moved, map_log_density(log_potential, (moved, particles)))
