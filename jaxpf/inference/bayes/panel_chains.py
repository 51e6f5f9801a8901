"""PMMH for a panel whose members have parameters of their own: Metropolis within Gibbs.

One random walk over all the parameters would need as many steps as there are members. So an iteration first
moves the shared ones, and then each member's own, which is accepted on that member's likelihood alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.records import PyTree, choose, record
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.inference.bayes.chains import Chains, Draw
from jaxpf.inference.bayes.random_walk import Tuning, accepts, first_tuning, forgetting, log_posterior
from jaxpf.inference.unit_points import UnitPoints


class _Tunings(NamedTuple):
    shared: Tuning
    own: Tuning
    """With the member as the first axis."""

    def copied(self, count: int) -> "_Tunings":
        return _Tunings(self.shared.copied(count), self.own.copied(count))

    def pooled(self) -> "_Tunings":
        return _Tunings(self.shared.pooled(), self.own.pooled())


class _PanelPosition(NamedTuple):
    point: Array
    log_prior: Array
    log_likelihoods: Array


class _PanelState(NamedTuple):
    position: _PanelPosition
    centres: Array
    tuning: _Tunings

    @property
    def started(self) -> Array:
        return (self.position.log_likelihoods > -jnp.inf).all(axis=-1)


@record
class PanelChains(Chains):
    """The job."""

    points: UnitPoints

    @property
    def _places(self) -> tuple[Array, Array]:
        """Those of the shared coordinates, and of each member's own."""
        places, shared = jnp.asarray(self.points.places), np.array(self.points.shared)
        return places[0, shared], places[:, ~shared]

    def start(self) -> _PanelState:
        """With likelihood zero, each chain takes the first proposals that have any."""
        points = jnp.broadcast_to(self.origin, (self.num_chains, len(self.origin)))
        shared, own = (self.units.at[places].get(mode="fill", fill_value=1) for places in self._places)
        nothing = jnp.full((self.num_chains, len(own)), -jnp.inf, float)
        tuning = _Tunings(first_tuning(shared), jax.vmap(first_tuning)(own))
        return _PanelState(_PanelPosition(points, jax.vmap(self.prior)(points), nothing), points, tuning)

    def move(self, member: tuple[Array, _PanelState], iteration: Array) -> tuple[PyTree, Draw]:
        """One chain's iteration."""
        number, (position, centres, tuning) = member
        seed = self.seed_of(number, iteration)
        shared, own = self._places
        took_shared = was_invalid = jnp.array(False)
        if shared.size:
            position, took_shared, was_invalid = self._move_shared(
                child_seed(seed, 0), position, tuning.shared
            )
        position, took_own, are_invalid = self._move_own(child_seed(seed, 1), position, tuning.own)

        deviation = position.point - centres

        def learn(tuning: Tuning, places: Array, accepted: Array) -> Tuning:
            own = deviation.at[places].get(mode="fill", fill_value=0)
            return tuning.after_noisy_move(own, accepted, iteration, self.num_warmup)

        tuning = _Tunings(
            learn(tuning.shared, shared, took_shared), jax.vmap(learn)(tuning.own, own, took_own)
        )
        state = _PanelState(position, centres + forgetting(iteration) * deviation, tuning)
        rate = (took_own.mean(dtype=float) + took_shared) / (1 + bool(shared.size))
        invalid = was_invalid | are_invalid.any()
        return (number, state), Draw(
            position.point, rate, invalid, state.started, position.log_likelihoods.sum(), None
        )

    def _filters(self, seed: Seed, point: Array) -> Array:
        target = self.prior.target
        return target.problem.evaluate(seed, target.at(point))[0]

    def _move_shared(
        self, seed: Seed, here: _PanelPosition, tuning: Tuning
    ) -> tuple[_PanelPosition, Array, Array]:
        point = here.point.at[self._places[0]].add(tuning.steps(child_seed(seed, 0), ()))
        log_prior = self.prior(point)
        # The model is not shown a point that the prior rules out.
        values = self._filters(child_seed(seed, 1), choose(jnp.isfinite(log_prior), point, here.point))
        height = log_posterior(log_prior, values.sum())
        accepted = accepts(child_seed(seed, 2), height, here.log_prior + here.log_likelihoods.sum())
        return choose(accepted, _PanelPosition(point, log_prior, values), here), accepted, jnp.isnan(height)

    def _move_own(
        self, seed: Seed, here: _PanelPosition, tuning: Tuning
    ) -> tuple[_PanelPosition, Array, Array]:
        """The filters run together. The tests come in turn, since a prior may tie the members."""
        own = self._places[1]
        numbers = jnp.arange(len(own))
        steps = jax.vmap(lambda own, seed: own.steps(seed, ()))(
            tuning, child_seed(child_seed(seed, 0), numbers)
        )
        values = self._filters(child_seed(seed, 1), here.point.at[own].add(steps, mode="drop"))

        def test(here: _PanelPosition, number: Array) -> PyTree:
            point = here.point.at[own[number]].add(steps[number], mode="drop")
            log_prior = self.prior(point)
            height = log_posterior(log_prior, values[number])
            seed_of_test = child_seed(child_seed(seed, 2), number)
            accepted = accepts(seed_of_test, height, here.log_prior + here.log_likelihoods[number])
            there = _PanelPosition(point, log_prior, here.log_likelihoods.at[number].set(values[number]))
            return choose(accepted, there, here), (accepted, jnp.isnan(height))

        tested: PyTree = lax.scan(test, here, numbers)
        return tested[0], *tested[1]
