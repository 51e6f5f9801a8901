"""Random-walk Metropolis, MALA, HMC and a caller's own kernel, each written for one particle.

A kernel holds a particle as a `Walker`, in whatever form makes its steps cheap.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import call_traced, require_same_state
from jaxpf.base.records import PyTree, choose
from jaxpf.engine.invalid import guard_counts
from jaxpf.engine.selection import Carried
from jaxpf.samplers.metropolis import metropolis_test
from jaxpf.samplers.space import Space


class SplitDensity(NamedTuple):
    """A target, in two parts, so that a particle can keep the costly one."""

    evaluate: Callable[[Array, PyTree], PyTree]
    """From a key and parameters to their terms, such as a log prior and a log-likelihood."""
    combine: Callable[[PyTree], Array]
    """From those terms to a log density."""


class Walker(NamedTuple):
    """A particle during its moves."""

    position: PyTree
    terms: PyTree
    gradient: PyTree = None
    """For HMC, the gradient of the log density, in the coordinates of the momentum."""


class Decision(NamedTuple):
    """What came of a step."""

    moved: Array
    invalid: Array


@dataclasses.dataclass(frozen=True)
class RandomWalkMetropolis:
    """Gaussian steps of covariance ``root root'``, times ``scale`` squared for all but a share of them."""

    density: SplitDensity
    space: Space
    root: Array
    scale: Array | float
    unscaled_share: float

    def enter(self, particle: Carried) -> Walker:
        """A particle in this kernel's form."""
        return Walker(self.space.point_of(particle.state), particle.extra)

    def leave(self, walker: Walker) -> Carried:
        """The inverse of `enter`."""
        return Carried(self.space.params_of(walker.position), walker.terms)

    def step(self, key: Array, walker: Walker) -> tuple[Walker, Decision]:
        """One Metropolis step."""
        noise_key, scale_key, own_key, test_key = jax.random.split(key, 4)
        scale = jnp.where(jax.random.uniform(scale_key) < self.unscaled_share, 1, self.scale)
        noise = jax.random.normal(noise_key, walker.position.shape)
        point = walker.position + scale * _times(self.root, noise)
        x = self.space.params_of(point)
        proposed = Walker(point, self.density.evaluate(own_key, x))
        # A step that overflows or rounds onto a bound is no fault of the model's.
        log_target = jnp.where(self.space.is_inside(x), self._log_density(proposed), -jnp.inf)
        walker, moved = self._decide(test_key, log_target, proposed, walker)
        return walker, Decision(moved, jnp.isnan(log_target))

    def _decide(self, key: Array, log_target: Array, new: Walker, old: Walker) -> tuple[Walker, Array]:
        accepted = metropolis_test(key, log_target, self._log_density(old))
        return choose(accepted, new, old), accepted & _differ(new.position, old.position)

    def _log_density(self, walker: Walker) -> Array:
        return self.density.combine(walker.terms) + self.space.log_jacobian(walker.position)


@dataclasses.dataclass(frozen=True)
class HamiltonianMonteCarlo(RandomWalkMetropolis):
    """Leapfrog trajectories with the inverse mass ``root root'``. With one leapfrog step, this is MALA."""

    num_leapfrogs: int

    def enter(self, particle: Carried) -> Walker:
        """A particle in this kernel's form."""
        return self._at(self.space.point_of(particle.state))

    def step(self, key: Array, walker: Walker) -> tuple[Walker, Decision]:
        """One trajectory. One that diverges is rejected, which is no fault of the model's."""
        noise_key, scale_key, test_key = jax.random.split(key, 3)
        # A fixed length could bring every trajectory back to its start.
        size = self.scale * jax.random.uniform(scale_key, minval=0.5, maxval=1.5)
        first = jax.random.normal(noise_key, walker.position.shape)

        def leapfrog(_: int, carry: tuple[Walker, Array]) -> tuple[Walker, Array]:
            momentum = carry[1] + size / 2 * carry[0].gradient
            there = self._at(carry[0].position + size * _times(self.root, momentum))
            return there, momentum + size / 2 * there.gradient

        start, count = (walker, first), self.num_leapfrogs
        there, last = leapfrog(0, start) if count == 1 else lax.fori_loop(0, count, leapfrog, start)
        log_target = self._log_density(there) + (first**2 - last**2).sum() / 2
        walker, moved = self._decide(test_key, log_target, there, walker)
        return walker, Decision(moved, jnp.array(False))

    def _at(self, point: Array) -> Walker:
        def log_density(point: Array) -> tuple[Array, PyTree]:
            terms = self.density.evaluate(jax.random.key(0), self.space.params_of(point))
            return self._log_density(Walker(point, terms)), terms

        gradient, terms = jax.grad(log_density, has_aux=True)(point)
        return Walker(point, terms, _times(self.root.T, gradient))


@dataclasses.dataclass(frozen=True)
class CustomKernel:
    """A caller's kernel, on the natural scale."""

    density: SplitDensity
    function: Callable[..., PyTree]
    variance: PyTree

    def enter(self, particle: Carried) -> Walker:
        """A particle in this kernel's form."""
        return Walker(particle.state, particle.extra)

    def leave(self, walker: Walker) -> Carried:
        """The inverse of `enter`."""
        return Carried(walker.position, walker.terms)

    def step(self, key: Array, walker: Walker) -> tuple[Walker, Decision]:
        """One call of the caller's function."""
        evaluate, combine = self.density

        def move(key: Array, x: PyTree) -> PyTree:
            return call_traced(
                "move", self.function, key, x, lambda x: combine(evaluate(key, x)), self.variance
            )

        x = guard_counts(move, key, walker.position)
        require_same_state(walker.position, x, "move")
        return Walker(x, evaluate(key, x)), Decision(_differ(x, walker.position), jnp.array(False))


Kernel: TypeAlias = RandomWalkMetropolis | CustomKernel


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision="highest")


def _differ(first: PyTree, second: PyTree) -> Array:
    return jax.tree.reduce(jnp.logical_or, jax.tree.map(lambda a, b: (a != b).any(), first, second))
