"""Tempering, and iterated batch importance sampling (IBIS), which tempers by adding data.

Both follow a geometric path from the prior to the posterior. The target is the prior, times the likelihoods
of the observations before one, times that one's to the power ``temperature``. IBIS goes through the
observations in turn, and plain tempering has one: all the data.

Each step resamples the particles, moves them by MCMC, and weights them towards the next target. The product
of the mean weights estimates the evidence: without bias if the schedule and the kernel are fixed
(Del Moral, Doucet and Jasra 2006), and consistently if they adapt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpf.base.checks import require_count, require_share
from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, choose, is_traced, length_of, record, row, static
from jaxpf.engine import summaries
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import log_density_from
from jaxpf.engine.selection import Carried
from jaxpf.engine.settings import make_settings
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.vectorise import map_without_keys
from jaxpf.samplers.driver import Fields, SmcSampler, Stage, StepInputs, sample
from jaxpf.samplers.kernels import SplitDensity
from jaxpf.samplers.moves import MoveChoice, Moved, Mover, chain_variance, make_mover, unmoved
from jaxpf.samplers.results import Outcome, SamplerResult
from jaxpf.samplers.space import Constraints, PriorLaw, make_prior
from jaxpf.series.series import as_series
from jaxpf.statespace.observations import any_observed, fill_values
from jaxpf.tracing.keys import Seed
from jaxpf.tracing.loops import repeat_up_to

_CHUNK = 16
_MIN_RISE = 1e-30
_BISECTIONS = 18
_MIN_ACCEPTANCE = 0.01


def tempering(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree], Array],
    num_particles: int,
    *,
    constraints: Constraints = None,
    ess_threshold: float = 0.5,
    temperatures: ArrayLike | None = None,
    final_temperature: float = 1.0,
    move: MoveChoice = "random_walk",
    num_moves: int | None = None,
    step_size: float | None = None,
    waste_free: bool = False,
    num_chains: int | None = None,
    max_steps: int = 1_000,
) -> SamplerResult:
    """Sample a posterior and estimate its evidence, by raising the likelihood to a power from 0 to 1.

    The target at temperature ``b`` is ``prior(x) likelihood(x)**b``. To go from ``b`` to ``c``, the
    particles are resampled, moved by MCMC, and weighted by ``likelihood(x)**(c - b)``. The product of the
    mean weights estimates the evidence, the integral of ``prior(x) likelihood(x)``.

    Args:
        key: A JAX random key.
        sample_prior: ``(key) -> params``, any pytree.
        log_prior: ``(params) -> scalar``, its log density up to a constant.
        log_likelihood: ``(params) -> scalar``. It may be ``-inf``.
        num_particles: The number of particles.
        constraints: As in `Model`; or one constraint, for parameters without names.
        ess_threshold: Each temperature leaves this share of the particles as the effective sample size.
        temperatures: A rising schedule to follow instead. It must pass through 1.
        final_temperature: Above 1, the particles anneal onto the likelihood's maximum: see ``best``.
        move: ``"random_walk"``, ``"mala"`` or ``"hmc"``, scaled to the particles; or a kernel
            ``(key, params, log_target, variance) -> params`` that leaves ``log_target`` invariant. It is
            given the variance of each entry over the particles.
        num_moves: MCMC steps at each temperature. By default, until particles forget their starts.
        step_size: A fixed size for every coordinate of the unconstrained scale, in place of tuning.
        waste_free: Whether to run a few long chains and keep all their states (Dau and Chopin 2022).
            It is usually more accurate for its cost, and gives ``log_evidence_error``.
        num_chains: How many of those: by default up to 50. It must divide ``num_particles``.
        max_steps: The most temperatures.

    Returns:
        A `SamplerResult`, whose ``history`` has a row for each temperature.

    References:
        Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers. Journal of the Royal
        Statistical Society B 68(3).

        Dau and Chopin (2022). Waste-free sequential Monte Carlo. Journal of the Royal Statistical
        Society B 84(1).

    A standard normal prior, and an observation of 2 with unit noise, give a posterior mean of 1:

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> functions = jax.random.normal, norm.logpdf, lambda mean: norm.logpdf(2.0, mean)
    >>> round(float(pf.samplers.tempering(jax.random.key(0), *functions, 10_000).mean), 1)
    1.0
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    settings = make_settings(num_particles)
    mover = make_mover(settings.num_particles, move, num_moves, step_size, waste_free, num_chains)
    if not (is_traced(final_temperature) or 1 <= final_temperature < math.inf):
        raise ValueError(f"`final_temperature` must be finite and at least 1, not {final_temperature}.")
    schedule = None
    if temperatures is not None:
        if is_traced(final_temperature) or final_temperature != 1:
            raise ValueError("`temperatures` ends at the final temperature: leave out `final_temperature`.")
        schedule = _as_schedule(temperatures)
    final = jnp.asarray(final_temperature if schedule is None else schedule[-1], float)
    max_steps = require_count(max_steps, "max_steps") if schedule is None else len(schedule)
    share = require_share(ess_threshold, "ess_threshold")
    path = _GeometricPath(prior, mover, None, schedule, final, share, log_likelihood)
    return sample(key, path, settings, max_steps, max_steps)


def ibis(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree, PyTree], Array],
    data: PyTree,
    num_particles: int,
    *,
    constraints: Constraints = None,
    ess_threshold: float = 0.5,
    move: MoveChoice = "random_walk",
    num_moves: int | None = None,
    step_size: float | None = None,
    waste_free: bool = False,
    num_chains: int | None = None,
    max_steps: int = 1_000,
) -> SamplerResult:
    """Sample the posterior and estimate the evidence after each observation, by IBIS.

    In iterated batch importance sampling, target ``t`` is ``prior(x) p(y_1 | x) ... p(y_t | x)``. Each
    observation multiplies the weights by its likelihood. When they grow uneven, the particles are resampled
    and moved by MCMC on all the data so far. An observation too sharp to take at once is tempered in.

    Args:
        key, sample_prior, log_prior, num_particles, constraints: As in `tempering`.
        move, num_moves, step_size, waste_free, num_chains: As in `tempering`.
        log_likelihood: ``(params, y) -> scalar``, for one row of ``data`` given the earlier ones.
        data: An array or a pytree of them, the observation being the first axis. A row of NaN is missing.
        ess_threshold: The share of the particles below which the effective sample size may not fall.
        max_steps: The most steps beyond one for each observation.

    Returns:
        A `SamplerResult` for all the data. Its ``history`` has the ``mean``, ``variance`` and
        ``log_evidence`` after each observation.

    References:
        Chopin (2002). A sequential particle filter method for static models. Biometrika 89(3).

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> functions = jax.random.normal, norm.logpdf, lambda mean, y: norm.logpdf(y, mean)
    >>> result = pf.samplers.ibis(jax.random.key(0), *functions, [2.0, -2.0], 10_000)
    >>> round(float(result.history.mean[0]), 1)
    1.0
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    settings = make_settings(num_particles)
    series = as_series(data)
    mover = make_mover(settings.num_particles, move, num_moves, step_size, waste_free, num_chains)
    share = require_share(ess_threshold, "ess_threshold")
    path = _GeometricPath(prior, mover, series.values, None, 1.0, share, log_likelihood)
    return sample(key, path, settings, len(series) + require_count(max_steps, "max_steps"), len(series))


def _as_schedule(temperatures: ArrayLike) -> np.ndarray:
    if is_traced(temperatures):
        raise TypeError("`temperatures` must be known before the run: build them with NumPy.")
    schedule = np.atleast_1d(np.asarray(temperatures, jax.dtypes.canonicalize_dtype(float)))
    schedule = np.where(np.abs(schedule - 1) < 1e-6, 1, schedule)
    if schedule.ndim == 1 and schedule.size and schedule[0] == 0:
        schedule = schedule[1:]
    if schedule.ndim != 1 or not (np.diff(schedule, prepend=0) > 0).all() or 1 not in schedule:
        raise ValueError(f"`temperatures` must rise from 0 and pass through 1, unlike {temperatures!r}.")
    return schedule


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
class _GeometricPath(SmcSampler):
    """Tempering, of the whole likelihood or of one observation after another."""

    prior: PriorLaw
    mover: Mover
    data: PyTree
    schedule: np.ndarray | None
    final_temperature: Array | float
    ess_threshold: Array | float
    log_likelihood: Callable[..., Array] = static()

    suspects = (
        "`sample_prior`, `move` or `log_likelihood` returned NaN or +inf, or `log_prior` or a constraint "
        "ruled out a prior draw,"
    )

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        """Draw from the prior."""
        draws, wrong = self.prior.draw(seed, num_particles)
        terms = map_without_keys(lambda x: _LogFactors(self.prior(x), self._term(x, 0)), draws)
        return Start(Carried(draws, terms._replace(current=jnp.where(wrong, jnp.nan, terms.current))))

    def first_stage(self, state: FilterState) -> Stage:
        """The stage at the prior, where the temperature is 0."""
        zero = jnp.zeros(())
        best = zero - jnp.inf, assemble(row(state.particles.state, 0))
        return Stage(_PathPosition(jnp.int32(0), zero, zero + 1, unmoved(), zero + jnp.nan, zero, best))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: StepInputs) -> Move:
        """Move the particles if they were resampled, and weight them by a further power of the likelihood."""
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
        is_stalled = stuck | (moved.acceptance_rate < _MIN_ACCEPTANCE)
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
        """The evidence, its error and the best particle, for the result."""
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
            return log_density_from("log_likelihood", self.log_likelihood, x)
        y = row(self.data, index)
        seen = any_observed(y)
        y = choose(seen, y, fill_values(self.data))
        return jnp.where(seen, log_density_from("log_likelihood", self.log_likelihood, x, y), 0)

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
        """The highest temperature up to ``end`` that keeps the effective sample size at its share."""
        possible = jnp.isfinite(log_likelihoods) & (log_weights > -jnp.inf)
        relative = log_likelihoods - jnp.where(possible, log_likelihoods, -jnp.inf).max()
        # No temperature saves the particles of likelihood zero.
        goal = self.ess_threshold * jnp.where(is_fresh, possible.sum(dtype=float), len(possible))

        def is_bearable(rise: Array) -> Array:
            proposed = jnp.where(possible, log_weights + rise * relative, -jnp.inf)
            weights = jnp.exp(proposed - proposed.max())
            return ~(weights.sum() ** 2 < goal * (weights**2).sum())

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bounds[0]) * jnp.sqrt(bounds[1])
            bearable = is_bearable(middle)
            return jnp.where(bearable, middle, bounds[0]), jnp.where(bearable, bounds[1], middle)

        def search() -> Array:
            rise = lax.fori_loop(0, _BISECTIONS, halve, (jnp.full((), _MIN_RISE, float), end - now))[0]
            return jnp.minimum(now + rise, end)

        return lax.cond(is_bearable(end - now), lambda: jnp.asarray(end, float), search)


def _power(log_likelihood: Array, exponent: Array) -> Array:
    return jnp.where(log_likelihood == -jnp.inf, -jnp.inf, exponent * log_likelihood)
