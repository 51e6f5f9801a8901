"""A swarm of parameter points, each carrying a filter of its own: the Feynman-Kac model of SMC²."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import choose, record, row
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.engine.selection import Carried
from jaxpf.filters.batches import child_seeds, map_batch
from jaxpf.inference.bayes.prior import Prior
from jaxpf.inference.bayes.random_walk import accepts, log_posterior, tuning_for

# Rejuvenation ends when the average point has moved this often.
_AIMED_MOVES = 2.0
_MOST_PROPOSALS = 30


class Tally(NamedTuple):
    """What became of each point's proposals in the last step."""

    proposed: Array
    accepted: Array
    invalid: Array


class Load(NamedTuple):
    """What a point carries."""

    filter: engine.FilterState
    tally: Tally


@record
class Nested(ParticleModel):
    """A step's inputs are the observation's index, and whether the swarm has just been resampled."""

    prior: Prior
    first_points: Array

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        """Start a filter at each point."""
        filters = self._filters(seed, self.first_points, None)
        return Start(Carried(self.first_points, Load(filters, _no_tally(num_particles))))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: tuple[Array, Array]) -> Move:
        """Spread out the copies that resampling made, and give each filter the observation, if any."""
        index, resampled = inputs
        target = self.prior.target
        problem = target.problem
        count = len(particles.state)
        swarm = Carried(particles.state, Load(particles.extra.filter, _no_tally(count)))
        swarm = lax.cond(resampled, self._rejuvenate, lambda *_: swarm, child_seed(seed, 0), swarm, index)

        def observe(own: Seed, point: Array, state: engine.FilterState) -> tuple[engine.FilterState, Array]:
            params = target.at(point)
            model = problem.checked(params)
            state, info = engine.step(own, model, params, problem.settings, state, row(problem.inputs, index))
            return state, info.log_increment

        seeds = child_seeds(child_seed(seed, 1), count)
        filters = swarm.extra.filter
        filters, increments = lax.cond(
            index < problem.length,
            lambda: map_batch(observe, problem, target.params, seeds, swarm.state, filters),
            lambda: (filters, jnp.zeros(count)),
        )
        return Move(Carried(swarm.state, Load(filters, swarm.extra.tally)), increments)

    def _filters(self, seed: Seed, points: Array, length: Array | None) -> engine.FilterState:
        """New filters over the first ``length`` observations."""
        target = self.prior.target
        problem = target.problem

        def one(own: Seed, point: Array) -> engine.FilterState:
            params = target.at(point)
            model = problem.checked(params)

            def take_step(index: Array, state: engine.FilterState) -> engine.FilterState:
                return engine.step(own, model, params, problem.settings, state, row(problem.inputs, index))[0]

            first = engine.init(own, model, params, problem.settings)
            return first if length is None else lax.fori_loop(jnp.int32(0), length, take_step, first)

        return map_batch(one, problem, target.params, child_seeds(seed, len(points)), points)

    def _rejuvenate(self, seed: Seed, swarm: Carried, length: Array) -> Carried:
        """Steps of particle marginal Metropolis-Hastings on the observations so far."""
        tuning = tuning_for(swarm.state)
        log_priors = jax.vmap(self.prior)

        def is_needed(swarm: Carried) -> Array:
            tally = swarm.extra.tally
            return (tally.accepted.mean() < _AIMED_MOVES) & (tally.proposed[0] < _MOST_PROPOSALS)

        def propose(swarm: Carried) -> Carried:
            points = swarm.state
            filters, tally = swarm.extra
            own = child_seed(seed, tally.proposed[0])
            candidates = points + tuning.steps(child_seed(own, 0), (len(points),))
            priors = log_priors(candidates)
            shown = choose(jnp.isfinite(priors), candidates, points)
            fresh = self._filters(child_seed(own, 1), shown, length)
            heights = log_posterior(priors, fresh.log_likelihood.value)
            accepted = accepts(child_seed(own, 2), heights, log_priors(points) + filters.log_likelihood.value)
            points, filters = choose(accepted, (candidates, fresh), (points, filters))
            tally = Tally(tally.proposed + 1, tally.accepted + accepted, tally.invalid + jnp.isnan(heights))
            return Carried(points, Load(filters, tally))

        return lax.while_loop(is_needed, propose, swarm)


def _no_tally(count: int) -> Tally:
    return Tally(*[jnp.zeros(count, jnp.int32)] * 3)
