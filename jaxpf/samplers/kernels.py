"""Random-walk Metropolis, MALA, HMC and a caller's own kernel, each written for one particle.

A kernel holds a particle as a `Walker`, in whatever form makes its steps cheap.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import require_same_state
from jaxpf.base.records import PyTree, choose
from jaxpf.engine.selection import Carried
from jaxpf.samplers.metropolis import metropolis_test
from jaxpf.samplers.space import Space


class SplitDensity(NamedTuple):
    """A target, in two parts, so that a particle can keep the costly one."""

    evaluate: Callable[[Array, PyTree], PyTree]
    """From a key and parameters to their terms, such as a log prior and a log-likelihood."""
    height: Callable[[PyTree], Array]
    """From those terms to a log density."""


class Walker(NamedTuple):
    """A particle during its moves."""

    position: PyTree
    terms: PyTree
    slope: PyTree = None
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
        height = jnp.where(self.space.is_inside(x), self._height(proposed), -jnp.inf)
        walker, moved = self._decide(test_key, height, proposed, walker)
        return walker, Decision(moved, jnp.isnan(height))

    def _decide(self, key: Array, height: Array, proposed: Walker, current: Walker) -> tuple[Walker, Array]:
        accepted = metropolis_test(key, height, self._height(current))
        return choose(accepted, proposed, current), accepted & _differ(proposed.position, current.position)

    def _height(self, walker: Walker) -> Array:
        return self.density.height(walker.terms) + self.space.log_jacobian(walker.position)


@dataclasses.dataclass(frozen=True)
class HamiltonianMonteCarlo(RandomWalkMetropolis):
    """Leapfrog trajectories with the inverse mass ``root root'``. With one leap, this is MALA."""

    num_leaps: int

    def enter(self, particle: Carried) -> Walker:
        """A particle in this kernel's form."""
        return self._at(self.space.point_of(particle.state))

    def step(self, key: Array, walker: Walker) -> tuple[Walker, Decision]:
        """One trajectory. One that diverges is rejected, which is no fault of the model's."""
        noise_key, scale_key, test_key = jax.random.split(key, 3)
        # A fixed length could bring every trajectory back to its start.
        size = self.scale * jax.random.uniform(scale_key, minval=0.5, maxval=1.5)
        first = jax.random.normal(noise_key, walker.position.shape)

        def leap(_: int, carry: tuple[Walker, Array]) -> tuple[Walker, Array]:
            momentum = carry[1] + size / 2 * carry[0].slope
            there = self._at(carry[0].position + size * _times(self.root, momentum))
            return there, momentum + size / 2 * there.slope

        start = walker, first
        there, last = leap(0, start) if self.num_leaps == 1 else lax.fori_loop(0, self.num_leaps, leap, start)
        height = self._height(there) + (first**2 - last**2).sum() / 2
        walker, moved = self._decide(test_key, height, there, walker)
        return walker, Decision(moved, jnp.array(False))

    def _at(self, point: Array) -> Walker:
        def height(point: Array) -> tuple[Array, PyTree]:
            terms = self.density.evaluate(jax.random.key(0), self.space.params_of(point))
            return self._height(Walker(point, terms)), terms

        slope, terms = jax.grad(height, has_aux=True)(point)
        return Walker(point, terms, _times(self.root.T, slope))


@dataclasses.dataclass(frozen=True)
class CustomKernel:
    """A caller's kernel, on the natural scale."""

    density: SplitDensity
    function: Callable[..., PyTree]
    swarm_variance: PyTree

    def enter(self, particle: Carried) -> Walker:
        """A particle in this kernel's form."""
        return Walker(particle.state, particle.extra)

    def leave(self, walker: Walker) -> Carried:
        """The inverse of `enter`."""
        return Carried(walker.position, walker.terms)

    def step(self, key: Array, walker: Walker) -> tuple[Walker, Decision]:
        """One call."""
        evaluate, height = self.density
        x = self.function(key, walker.position, lambda x: height(evaluate(key, x)), self.swarm_variance)
        require_same_state(walker.position, x, "move")
        return Walker(x, evaluate(key, x)), Decision(_differ(x, walker.position), jnp.array(False))


Kernel: TypeAlias = RandomWalkMetropolis | CustomKernel


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision="highest")


def _differ(first: PyTree, second: PyTree) -> Array:
    return jax.tree.reduce(jnp.logical_or, jax.tree.map(lambda a, b: (a != b).any(), first, second))
