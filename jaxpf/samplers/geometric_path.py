"""The geometric path from a prior to a posterior, by powers of the likelihood.

The target is the prior, times the likelihoods of the observations before one, times that
one's to the power ``temperature``. IBIS goes through the observations in turn, and plain
tempering has one: all the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, choose, length_of, record, row, static
from jaxpf.engine import summaries
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.keys import Seed
from jaxpf.engine.selection import Carried
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.samplers.driver import Fields, SmcSampler, Stage, StepInputs
from jaxpf.samplers.kernels import SplitDensity
from jaxpf.samplers.moves import Moved, Mover, chain_variance, unmoved
from jaxpf.samplers.results import Outcome
from jaxpf.samplers.space import PriorLaw, scalar
from jaxpf.statespace.observations import any_observed, fill_values
from jaxpf.tracing.loops import repeat_up_to

_CHUNK = 16
_LEAST_RISE = 1e-30
_BISECTIONS = 18
_LEAST_ACCEPTANCE = 0.01


class _LogFactors(NamedTuple):
    settled: Array
    """The log prior and the earlier observations' log-likelihood."""
    current: Array


class _PathPosition(NamedTuple):
    observation: Array
    temperature: Array
    scale: Array
    moved: Moved
    log_evidence: Array
    variance: Array
    best: PyTree


@record
class GeometricPath(SmcSampler):
    """Tempering, of the whole likelihood or of one observation after another."""

    prior: PriorLaw
    mover: Mover
    data: PyTree
    schedule: np.ndarray | None
    final_temperature: Array | float
    ess_threshold: Array | float
    log_likelihood: Callable[..., Array] = static()

    suspects = "`log_likelihood` returned NaN or +inf, or `log_prior` or a constraint ruled out a prior draw,"

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        """Draw from the prior."""
        swarm, wrong = self.prior.draw(seed, num_particles)
        terms = map_without_keys(lambda x: _LogFactors(self.prior(x), self._term(x, 0)), swarm)
        return Start(Carried(swarm, terms._replace(current=jnp.where(wrong, jnp.nan, terms.current))))

    def first_stage(self, state: FilterState) -> Stage:
        """At the prior."""
        zero = jnp.zeros(())
        best = zero - jnp.inf, assemble(row(state.particles.state, 0))
        return Stage(_PathPosition(jnp.int32(0), zero, zero + 1, unmoved(), zero + jnp.nan, zero, best))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: StepInputs) -> Move:
        """Move a resampled swarm, and weight it by a further power of the likelihood."""
        stage, before = inputs
        place: _PathPosition = stage.own
        particles, moved, scale = lax.cond(
            stage.resample,
            lambda: self.mover(seed, self.prior, self._density(place), particles, place.scale),
            lambda: (particles, unmoved(), place.scale),
        )
        if self.data is not None:
            is_in = place.temperature == 1
            particles, place = lax.cond(is_in, self._next_observation, lambda *same: same, particles, place)
        current = particles.extra.current
        is_fresh = stage.resample | (before.steps_taken == 0)
        if self.schedule is None:
            # Annealing stops at 1 on its way, for the evidence.
            end = jnp.minimum(self.final_temperature, jnp.where(place.temperature < 1, 1, jnp.inf))
            log_weights = jnp.where(is_fresh, 0, before.weights.log)
            temperature = self._next_temperature(place.temperature, end, log_weights, current, is_fresh)
        else:
            temperature = end = self.schedule[before.steps_taken]
        stuck = is_fresh & (temperature == place.temperature)
        is_stalled = stuck | (moved.acceptance_rate < _LEAST_ACCEPTANCE)
        is_last = (temperature >= self.final_temperature) & (place.observation == self._length - 1)
        following = Stage(
            place._replace(temperature=temperature, scale=scale, moved=moved),
            row=before.steps_taken if self.data is None else place.observation,
            resample=(temperature < end) | (self.data is None),
            over=is_last | stuck,
            outcome=jnp.where(is_stalled, Outcome.STALLED, stage.outcome),
            num_invalid=stage.num_invalid + moved.num_invalid,
        )
        return Move(particles, _power(current, temperature - place.temperature), notes=following)

    def review(self, stage: Stage, state: FilterState, info: Info) -> tuple[Stage, Fields]:
        """Note the evidence, its variance and the best particle."""
        place: _PathPosition = stage.own
        weights = state.weights.scaled
        is_posterior = (place.temperature == 1) & (place.observation == self._length - 1)
        evidence = jnp.where(is_posterior, state.log_likelihood.value, place.log_evidence)
        place = place._replace(log_evidence=evidence)
        if chains := self.mover.num_chains:
            is_spent = (stage.resample | stage.over) & (place.temperature <= 1)
            more = lax.cond(is_spent, lambda: chain_variance(weights, chains), lambda: jnp.zeros(()))
            place = place._replace(variance=place.variance + more)
        if self.data is not None:
            mean, variance = summaries.moments(state.particles.state, weights)
            return stage._replace(own=place), {"mean": mean, "variance": variance}
        current = state.particles.extra.current
        top = current.max(), assemble(row(state.particles.state, current.argmax()))
        best = choose(top[0] > place.best[0], top, place.best)
        fields = place.moved.fields() | {"temperature": place.temperature}
        return stage._replace(own=place._replace(best=best)), fields

    def fields(self, stage: Stage, state: FilterState) -> Fields:
        """Its own fields of the result."""
        place: _PathPosition = stage.own
        fields = {"log_evidence": place.log_evidence}
        if self.mover.num_chains:
            fields["log_evidence_error"] = jnp.sqrt(place.variance)
        if self.data is None:
            fields["best_log_likelihood"], fields["best"] = place.best
        return fields

    @property
    def _length(self) -> int:
        return 1 if self.data is None else length_of(self.data)

    def _term(self, x: PyTree, index: Array | int) -> Array:
        if self.data is None:
            return scalar(self.log_likelihood(x), "log_likelihood")
        y = row(self.data, index)
        seen = any_observed(y)
        y = choose(seen, y, fill_values(self.data))
        return jnp.where(seen, scalar(self.log_likelihood(x, y), "log_likelihood"), 0)

    def _density(self, place: _PathPosition) -> SplitDensity:
        def evaluate(key: Array, x: PyTree) -> _LogFactors:
            def add_chunk(chunk: Array, total: Array) -> Array:
                rows = chunk * _CHUNK + jnp.arange(_CHUNK)
                terms = jax.vmap(lambda index: self._term(x, index))(jnp.minimum(rows, place.observation))
                return total + jnp.where(rows < place.observation, terms, 0).sum()

            settled = log_prior = self.prior(x)
            if self.data is not None:
                chunks = -(-place.observation // _CHUNK)
                settled = repeat_up_to(add_chunk, log_prior, chunks, -(-self._length // _CHUNK))
            terms = _LogFactors(settled, self._term(x, place.observation))
            terms = jax.tree.map(lambda term: jnp.where(term < jnp.inf, term, jnp.nan), terms)
            # The likelihood need not be defined where the prior is zero.
            return jax.tree.map(lambda term: jnp.where(log_prior == -jnp.inf, -jnp.inf, term), terms)

        return SplitDensity(evaluate, lambda terms: terms.settled + _power(terms.current, place.temperature))

    def _next_observation(self, particles: Carried, place: _PathPosition) -> tuple[Carried, _PathPosition]:
        place = place._replace(observation=place.observation + 1, temperature=jnp.zeros(()))
        current = map_without_keys(lambda x: self._term(x, place.observation), particles.state)
        terms = _LogFactors(particles.extra.settled + particles.extra.current, current)
        return Carried(particles.state, terms), place

    def _next_temperature(
        self, now: Array, end: Array, log_weights: Array, log_likelihoods: Array, is_fresh: Array
    ) -> Array:
        """The highest up to ``end`` that keeps the effective sample size at its share of the particles."""
        possible = jnp.isfinite(log_likelihoods) & (log_weights > -jnp.inf)
        relative = log_likelihoods - jnp.where(possible, log_likelihoods, -jnp.inf).max()
        # No temperature saves the particles of likelihood zero.
        goal = self.ess_threshold * jnp.where(is_fresh, possible.sum(), len(possible))

        def is_bearable(rise: Array) -> Array:
            proposed = jnp.where(possible, log_weights + rise * relative, -jnp.inf)
            weights = jnp.exp(proposed - proposed.max())
            return ~(weights.sum() ** 2 < goal * (weights**2).sum())

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
            bearable = is_bearable(middle)
            return jnp.where(bearable, middle, bounds[0]), jnp.where(bearable, bounds[1], middle)

        def search() -> Array:
            rise = lax.fori_loop(0, _BISECTIONS, halve, (jnp.full((), _LEAST_RISE, float), end - now))[0]
            return jnp.minimum(now + rise, end)

        return lax.cond(is_bearable(end - now), lambda: jnp.asarray(end, float), search)


def _power(log_likelihood: Array, exponent: Array) -> Array:
    return jnp.where(log_likelihood == -jnp.inf, -jnp.inf, exponent * log_likelihood)
