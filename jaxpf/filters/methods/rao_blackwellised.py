"""The Rao-Blackwellised filter: each particle runs a Kalman filter for the linear part of the state.

Its weight is that filter's predictive density, which has the linear part integrated out.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.engine import summaries
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import guard_counts
from jaxpf.engine.selection import Carried, states_of
from jaxpf.engine.shards import ONE_DEVICE, Shards
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.exact.square_root import Belief, predict, update
from jaxpf.exact.tangents import FromCoefficients
from jaxpf.filters.methods.bootstrap import Inputs
from jaxpf.filters.methods.guided import Guided
from jaxpf.statespace.families.conditionally_linear import LINEAR, NONLINEAR, ConditionalSystem
from jaxpf.statespace.gaussian import matmul
from jaxpf.statespace.model import Context
from jaxpf.statespace.observations import any_observed
from jaxpf.statespace.timeline import over_interval
from jaxpf.tracing.keys import Seed, child_seed


@record
class RaoBlackwellised(Guided):
    """Particles carry a `Belief`. Their state holds one draw from it, for quantiles and the like."""

    system: ConditionalSystem = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Draw the initial particles."""

        def start_one(key: Array) -> Carried:
            first, second = jax.random.split(key)
            u = guard_counts(lambda key: self.system.chain.initial(key, params, self.timeline.start), first)
            return _particle(second, u, *self._maps(u).initial(params, self.timeline.start))

        return Start(map_particles(start_one, seed, num_particles))

    def move(self, seed: Seed, particles: Carried, params: PyTree, inputs: Inputs) -> Move:
        """Draw the nonlinear part, and predict and update the linear one."""
        y, index = inputs
        size = length_of(particles)
        like = self._linear_shape(params)

        def take_step(step: Array, ctx: Context, carry: tuple[PyTree, Belief]) -> tuple[PyTree, Belief]:
            def predict_one(key: Array, u: PyTree, belief: Belief) -> tuple[PyTree, Belief]:
                u = guard_counts(lambda key, u: self.system.chain.transition(key, u, params, ctx), key, u)
                return u, predict(belief, self._maps(u).transition(belief.mean, like, params, ctx))

            return map_particles(predict_one, child_seed(child_seed(seed, 0), step), size, *carry)

        def update_one(key: Array, u: PyTree, belief: Belief) -> tuple[Carried, Array]:
            ctx = row(self.timeline.observations, index)
            view, residual = self._maps(u).observation(belief.mean, like, y, params, ctx)
            belief, log_density = update(belief, view, residual, ~jnp.isnan(y).reshape(-1))
            return _particle(key, u, like, belief), log_density

        before = particles.state[NONLINEAR], particles.extra
        predicted = over_interval(self.timeline, index, take_step, before)
        moved, log_densities = map_particles(update_one, child_seed(seed, 1), size, *predicted)
        return Move(moved, log_densities, any_observed(y))

    def _maps(self, u: PyTree) -> FromCoefficients:
        return FromCoefficients(self.system.given(u))

    def _linear_shape(self, params: PyTree) -> PyTree:
        start = self.timeline.start
        return jax.eval_shape(lambda: self.system.initial(jax.random.key(0), params, start))[LINEAR]


def state_moments(
    particles: PyTree, weights: Array, rao_blackwellised: bool, shards: Shards = ONE_DEVICE
) -> tuple[PyTree, PyTree]:
    """The state's mean and variance. A linear part that was integrated out has its beliefs'."""
    if not rao_blackwellised:
        return summaries.moments(states_of(particles), weights, shards)

    def of_one(x: PyTree, belief: Belief) -> tuple[PyTree, Array]:
        shape = x[LINEAR].shape
        return x | {LINEAR: belief.mean.reshape(shape)}, jnp.sum(belief.root**2, axis=1).reshape(shape)

    centres, spreads = map_without_keys(of_one, particles.state, particles.extra)
    mean, variance = summaries.moments(centres, weights, shards)
    return mean, variance | {LINEAR: variance[LINEAR] + summaries.moments(spreads, weights, shards)[0]}


def _particle(key: Array, u: PyTree, like: PyTree, belief: Belief) -> Carried:
    draw = belief.mean + matmul(belief.root, jax.random.normal(key, belief.mean.shape))
    return Carried({NONLINEAR: u, LINEAR: draw.reshape(like.shape)}, belief)
