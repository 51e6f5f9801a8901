"""ABC-SMC: approximate Bayesian computation by adaptive SMC (Del Moral, Doucet and Jasra 2012).

A particle is parameters and the distances of their simulations from the data. Its likelihood is the
share of those within the tolerance. Each distance has a uniform number to break ties, so that the
tolerance can fall gradually even when distances are discrete.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.checks import call_traced, has_same_shapes, layout, require_count, require_share
from jaxpf.base.columns import assemble
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, is_traced, length_of, record, static
from jaxpf.engine.feynman_kac import Move, Start
from jaxpf.engine.invalid import as_real, guard_counts, has_invalid_integer, log_density_from
from jaxpf.engine.selection import Carried
from jaxpf.engine.settings import make_settings
from jaxpf.engine.step import FilterState, Info
from jaxpf.engine.vectorise import map_particles
from jaxpf.samplers.driver import Fields, SmcSampler, Stage, StepInputs, sample
from jaxpf.samplers.kernels import RandomWalkMetropolis, SplitDensity
from jaxpf.samplers.metropolis import square_root
from jaxpf.samplers.moves import Moved, move_until, unmoved
from jaxpf.samplers.results import Outcome, SamplerResult
from jaxpf.samplers.space import Constraints, PriorLaw, Space, make_prior
from jaxpf.series.long_intervals import check_intervals
from jaxpf.series.series import as_series, clock_of
from jaxpf.simulation.simulate import simulate
from jaxpf.statespace.model import Model, require_field
from jaxpf.statespace.parameters import as_arrays
from jaxpf.tracing.keys import Seed, child_seed

_MAX_MOVES = 500
_MAX_SWEEPS = 2**30


def abc(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    simulator: Callable[[Array, PyTree], PyTree] | Model,
    data: PyTree,
    num_particles: int,
    *,
    constraints: Constraints = None,
    summary: Callable[[PyTree], PyTree] | None = None,
    distance: Callable[[PyTree, PyTree], Array] | None = None,
    tolerance: float | None = None,
    min_acceptance: float | None = None,
    max_simulations: float = math.inf,
    replicates: int = 1,
    ess_threshold: float = 0.5,
    max_steps: int = 1_000,
) -> SamplerResult:
    """Sample the parameters whose simulations come within a tolerance of the data, by ABC-SMC.

    It needs no likelihood. The target is the prior times the chance that
    ``distance(summary(simulation), summary(data))`` is at most the tolerance, which each step lowers.
    The result is the exact posterior only for a sufficient summary and a tolerance of zero.

    Without a ``tolerance``, it goes as far as ``min_acceptance`` and ``max_simulations`` allow. With
    one, stopping on those is not finishing.

    Args:
        key, sample_prior, log_prior, num_particles, constraints: As in `tempering`.
        data: The observations, in the form that the simulator gives.
        simulator: ``(key, params) -> data``; or a `Model`, which is simulated at the data's times,
            and made missing where they are.
        summary: ``(data) -> statistics``; by default, the data themselves.
        distance: ``(simulated statistics, observed ones) -> scalar``; by default Euclidean.
        tolerance: The distance to reach.
        min_acceptance: The rate of moves below which it stops: 0.001 with a tolerance, or else 0.015.
        max_simulations: A budget that it never exceeds.
        replicates: Simulations for each particle.
        ess_threshold: Each tolerance leaves this share of the particles as the effective sample size.
        max_steps: The most tolerances.

    Returns:
        A `SamplerResult`, with the ``tolerance`` that was reached and ``num_simulations``.

    References:
        Del Moral, Doucet and Jasra (2012). An adaptive sequential Monte Carlo method for approximate
        Bayesian computation. Statistics and Computing 22(5).

    >>> import jax, jaxpf as pf
    >>> functions = jax.random.normal, jax.scipy.stats.norm.logpdf, lambda k, m: m + jax.random.normal(k)
    >>> round(float(pf.samplers.abc(jax.random.key(0), *functions, 2.0, 10_000, tolerance=0.1).mean), 1)
    1.0
    """
    functions: dict[str, object] = {"summary": summary, "distance": distance}
    functions = {name: function for name, function in functions.items() if function is not None}
    if isinstance(simulator, Model):
        instead = "Give it a function that simulates."
        require_field(simulator, "sample_observation", "pf.samplers.abc", instead)
        data = as_series(data)
        check_intervals(simulator.accumulators, clock_of(data), data.values)
    else:
        functions["simulator"] = simulator
        data = as_arrays(jnp.asarray(data) if isinstance(data, list) else data)
    prior = make_prior(sample_prior, log_prior, constraints, **functions)
    settings = make_settings(num_particles)
    replicates = require_count(replicates, "replicates")
    max_steps = require_count(max_steps, "max_steps")
    if not (tolerance is None or is_traced(tolerance) or tolerance >= 0):
        raise ValueError(f"`tolerance` cannot be negative, but is {tolerance}.")
    if not max_simulations >= (each := settings.num_particles * replicates):
        raise ValueError(f"`max_simulations` must allow the first {each:,}, but is {max_simulations}.")
    rate = (0.015 if tolerance is None else 0.001) if min_acceptance is None else min_acceptance
    sampler = _AbcSmc(
        prior,
        _Comparison(data, simulator, summary, distance),
        tolerance,
        require_share(rate, "min_acceptance"),
        int(min(max_simulations / each, _MAX_SWEEPS)),
        require_share(ess_threshold, "ess_threshold"),
        replicates,
    )
    return sample(key, sampler, settings, max_steps, max_steps)


@record
class _Comparison:
    """The distance from the data of one simulation at some parameters."""

    data: PyTree
    simulator: Callable[[Array, PyTree], PyTree] | Model = static()
    summary: Callable[[PyTree], PyTree] | None = static()
    distance: Callable[[PyTree, PyTree], Array] | None = static()

    def __call__(self, key: Array, params: PyTree) -> Array:
        if isinstance(self.simulator, Model):
            observed = self.data.values
            drawn = simulate(key, self.simulator, params, self.data).observations
            _require_alike(drawn, observed)
            shown = jax.tree.map(_missing_like, drawn, observed)
        else:
            observed, simulator = self.data, self.simulator
            shown = drawn = guard_counts(lambda key: call_traced("simulator", simulator, key, params), key)
        # The integer that stands for NaN would only seem to be far from the data.
        counts = filter(has_invalid_integer, map(jnp.asarray, jax.tree.leaves(drawn)))
        has_failed = jnp.array([jnp.isnan(as_real(leaf)).any() for leaf in counts], bool).any()
        return jnp.where(has_failed, jnp.nan, self._distance(shown, observed))

    def _distance(self, drawn: PyTree, observed: PyTree) -> Array:
        if self.summary is not None:
            observed, drawn = (call_traced("summary", self.summary, each) for each in (observed, drawn))
        if self.distance is not None:
            return log_density_from("distance", self.distance, drawn, observed)
        _require_alike(drawn, observed)
        drawn, observed = (ravel_pytree(part)[0].astype(float) for part in (drawn, observed))
        # Missing data are left out, but a summary that they have made NaN is a fault.
        is_missing = jnp.isnan(observed) & (self.summary is None)
        return jnp.sqrt(jnp.where(is_missing, 0, (drawn - observed) ** 2).sum())


def _require_alike(drawn: PyTree, observed: PyTree) -> None:
    if not has_same_shapes(drawn, observed):
        given, wanted = describe(layout(drawn)), describe(layout(observed))
        raise ModelError(f"A simulation is {given}, but the data are {wanted}.")


def _missing_like(drawn: Array, observed: Array) -> Array:
    return jnp.where(jnp.isnan(observed), jnp.nan, drawn) if observed.dtype.kind == "f" else drawn


class _Simulations(NamedTuple):
    log_prior: Array
    distances: Array
    ties: Array


class _Bound(NamedTuple):
    """A tolerance, and the share of the distances that equal it which are accepted."""

    tolerance: Array
    tie: Array

    def hits(self, terms: _Simulations) -> Array:
        """How many of each particle's simulations are within the bound; NaN if one is."""
        level = (terms.distances == self.tolerance) & (terms.ties <= self.tie)
        inside = ((terms.distances < self.tolerance) | level).astype(float)
        return jnp.where(jnp.isnan(terms.distances), jnp.nan, inside).sum(axis=-1)


class _AbcProgress(NamedTuple):
    bound: _Bound
    sweeps: Array
    moved: Moved


@record
class _AbcSmc(SmcSampler):
    prior: PriorLaw
    comparison: _Comparison
    tolerance: float | None
    min_acceptance: float
    max_sweeps: int
    ess_threshold: float
    replicates: int = static()

    suspects = "A simulation, its summary or its distance was NaN, or `log_prior` ruled out a prior draw,"

    def start(self, seed: Seed, params: None, num_particles: int) -> Start:
        draws, wrong = self.prior.draw(child_seed(seed, 0), num_particles)

        def evaluate(key: Array, x: PyTree, wrong: Array) -> _Simulations:
            terms = self._evaluate(key, x)
            return terms._replace(distances=jnp.where(wrong, jnp.nan, terms.distances))

        terms = map_particles(evaluate, child_seed(seed, 1), num_particles, draws, wrong)
        return Start(Carried(draws, terms))

    def first_stage(self, state: FilterState) -> Stage:
        unbounded = _Bound(jnp.full((), jnp.inf, float), jnp.ones(()))
        return Stage(_AbcProgress(unbounded, jnp.int32(1), unmoved()))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: StepInputs) -> Move:
        stage, _ = inputs
        old, sweeps, _ = stage.own
        limit = jnp.minimum(_MAX_MOVES, self.max_sweeps - sweeps)
        particles, moved = lax.cond(
            stage.resample, lambda: self._moved(seed, particles, old, limit), lambda: (particles, unmoved())
        )
        sweeps += moved.num_moves
        target = 0.0 if self.tolerance is None else self.tolerance
        reached = old.tolerance <= target
        spent = stage.resample & (sweeps >= self.max_sweeps)
        over = reached | spent | (moved.acceptance_rate < self.min_acceptance)
        terms = assemble(particles.extra)
        # A run must not end among ties, where only some of the distances at its tolerance count.
        lower = jnp.where(terms.distances < old.tolerance, terms.distances, -jnp.inf).max()
        is_stuck = (old.tie < 1) & (lower == -jnp.inf)
        last = choose((old.tie < 1) & ~is_stuck, _Bound(lower, jnp.ones(())), old)
        new = choose(over, last, self._next_bound(terms, old, target))
        short = jnp.where(spent, Outcome.BUDGET_SPENT, Outcome.STALLED)
        outcome = jnp.where(~over | reached | (~is_stuck & (self.tolerance is None)), stage.outcome, short)
        invalid = stage.num_invalid + moved.num_invalid
        following = Stage(_AbcProgress(new, sweeps, moved), stage.row + 1, True, over, outcome, invalid)
        return Move(particles, jnp.log(new.hits(terms) / old.hits(terms)), notes=following)

    def review(self, stage: Stage, state: FilterState, info: Info) -> tuple[Stage, Fields]:
        bound, _, moved = stage.own
        return stage, moved.fields() | {"tolerance": bound.tolerance}

    def fields(self, stage: Stage, state: FilterState) -> Fields:
        bound, sweeps, _ = stage.own
        count = sweeps.astype(float) * float(length_of(state.particles) * self.replicates)
        return {"tolerance": bound.tolerance, "num_simulations": count}

    def _evaluate(self, key: Array, x: PyTree) -> _Simulations:
        own_key, tie_key = jax.random.split(key)
        if self.replicates == 1:
            distances = self.comparison(own_key, x)[None]
        else:
            keys = jax.random.split(own_key, self.replicates)
            distances = jax.vmap(lambda key: self.comparison(key, x))(keys)
        log_prior = self.prior(x)
        # A simulator need not work where the prior is zero.
        distances = jnp.where(log_prior == -jnp.inf, jnp.inf, distances)
        return _Simulations(log_prior, distances, jax.random.uniform(tie_key, distances.shape))

    def _moved(self, seed: Seed, particles: Carried, bound: _Bound, limit: Array) -> tuple[Carried, Moved]:
        """The particles after random-walk steps, which go on until the average one has moved once."""
        density = SplitDensity(self._evaluate, lambda terms: terms.log_prior + jnp.log(bound.hits(terms)))
        space = Space(self.prior, particles.state)
        root = square_root(space.covariance(particles.state))
        kernel = RandomWalkMetropolis(density, space, root * (2 / len(root)) ** 0.5, 1 / 3, 0.5)
        return move_until(seed, kernel, particles, limit, lambda _, accepted: accepted >= 1)

    def _next_bound(self, terms: _Simulations, old: _Bound, target: float) -> _Bound:
        """The tightest bound that keeps the effective sample size at its share, down to the target."""
        distances, ties = lax.sort((terms.distances.ravel(), terms.ties.ravel()), num_keys=2)
        counts = old.hits(terms)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + (ends[1] - ends[0]) // 2
            weights = _Bound(distances[middle], ties[middle]).hits(terms) / counts
            enough = weights.sum() ** 2 >= self.ess_threshold * len(weights) * (weights**2).sum()
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        ends = jnp.int32(0), counts.astype(jnp.int32).sum(dtype=jnp.int32) - 1
        chosen = lax.fori_loop(0, len(distances).bit_length(), halve, ends)[1]
        is_last = distances[chosen] <= target
        return _Bound(jnp.where(is_last, target, distances[chosen]), jnp.where(is_last, 1, ties[chosen]))
