"""Where a forecast starts: a time, and a state and parameters for each path."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, option
from jaxpf.base.names import named, suggestion, updated
from jaxpf.base.records import PyTree, is_traced, length_of, rows
from jaxpf.engine.invalid import mark_invalid
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.step import Status
from jaxpf.exact.kalman import KalmanResult
from jaxpf.filters.batches import map_batch
from jaxpf.filters.checking import explain_invalid
from jaxpf.filters.problem import Problem
from jaxpf.filters.results import FilterResult
from jaxpf.series.calendar import typical_gap
from jaxpf.series.clock import Clock
from jaxpf.series.covariates import Covariates
from jaxpf.series.labels import Labels
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.gaussian import GaussianState
from jaxpf.statespace.panels.by_member import ByMember
from jaxpf.statespace.parameters import as_arrays
from jaxpf.tracing.keys import Purpose, Seed, child_seed, seed_for, stock_keys


class Origin(NamedTuple):
    """The present, as a forecast needs it."""

    time: float
    gap: float
    """The usual time between observations."""
    num_observations: int
    covariates: Covariates | None
    labels: Labels
    law: PyTree
    """Particles and their log weights, or a `GaussianState`; None if the data have yet to be filtered."""


def is_filtered(origin: PyTree) -> bool:
    """Whether an origin is more than data."""
    return isinstance(origin, FilterResult | KalmanResult | ByMember) or hasattr(origin, "_origin")


def as_origin(given: PyTree) -> Origin:
    """The end of a filter's result, an online filter or a series."""
    if hasattr(given, "_origin"):
        return given._origin()
    if not isinstance(given, FilterResult | KalmanResult):
        return _end_of(clock_of(as_series(given)), None)
    if given._clock is None or given.conditional_log_likelihoods.ndim != 1:
        raise ValueError("A forecast starts from one run of a filter. For a batch, use jax.vmap.")
    if isinstance(given, KalmanResult):
        return _end_of(given._clock, rows(GaussianState(given.mean, given.covariance), -1))
    if not is_traced(given.status) and given.status:
        failure = f"The filter failed at step {given.failed_step} ({Status(int(given.status)).name})"
        raise ValueError(f"{failure}, so its particles do not follow the data.")
    return _end_of(given._clock, (given.particles, jnp.where(given.status, jnp.nan, given.log_weights)))


def _end_of(clock: Clock, law: PyTree) -> Origin:
    gap = typical_gap(np.concatenate([[clock.t0], clock.times]) if len(clock.times) == 1 else clock.times)
    return Origin(float(clock.times[-1]), gap, len(clock.times), clock.covariates, clock.labels, law)


def as_draws(posterior: object, params: PyTree, limit: int) -> dict[str, PyTree]:
    """At most so many draws of parameters, evenly spaced, along one axis."""
    samples = posterior if isinstance(posterior, Mapping) else getattr(posterior, "samples", None)
    if not samples:
        raise TypeError(f"`posterior` must be a pf.Posterior or a dict of draws, not {posterior!r}.")
    samples = {name: own for name, own in samples.items() if name not in getattr(posterior, "_unread", ())}
    unknown = sorted(name for name in samples if name not in named(params))
    if unknown and not isinstance(params, Mapping):
        advice = suggestion(unknown[0], named(params))
        raise ModelError(f"`posterior` has {unknown[0]!r}, which is not a parameter. {advice}")
    # A Posterior's draws have axes (chain, draw).
    leading = 1 if isinstance(posterior, Mapping) else 2
    given = {name: np.asarray(v) if isinstance(v, list) else v for name, v in samples.items()}
    arrays = jax.tree.map(as_arrays, given)
    sizes = {leaf.shape[:leading] for leaf in jax.tree.leaves(arrays)}
    if len(sizes) > 1 or not (count := int(np.prod(min(sizes)))) or len(min(sizes)) < leading:
        raise ValueError(f"Every parameter needs the same number of draws, unlike {describe(arrays, 0)}.")
    # Shuffled, since the first draws get one more path each than the last.
    kept = np.random.default_rng(0).permutation(np.arange(min(count, limit)) * count // min(count, limit))
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[leading:])[kept], arrays)


def draw_states(seed: Seed, particles: PyTree, weights: Array, count: int) -> PyTree:
    """Equally weighted states in random order, so that any few of them are a fair sample."""
    ancestors = systematic(child_seed(seed, 0), weights, count)
    return take_particles(particles, jax.random.permutation(stock_keys(child_seed(seed, 1), 0), ancestors))


@functools.partial(jax.jit, static_argnames="count")
def draw_from(seed: Seed, law: PyTree, count: int) -> PyTree:
    """Draw ``count`` states from an `Origin`'s law."""
    if isinstance(law, GaussianState):
        return law.draw(seed, count)
    particles, log_weights = law
    failed = jnp.isnan(log_weights[0])
    weights = jnp.nan_to_num(jnp.exp(log_weights - log_weights.max()), nan=1)
    # Under jit, a failed filter must not pass for a forecast.
    return jax.tree.map(lambda leaf: mark_invalid(failed, leaf), draw_states(seed, particles, weights, count))


def filtered_states(seed: Seed, problem: Problem, params: PyTree, draws: PyTree, count: int) -> PyTree:
    """For path i, a state from a filter at draw i modulo their number."""
    states, status, failed_steps = _filtered_states(seed, problem, params, draws, count)
    if not is_traced(status) and np.any(status):
        number = int(np.argmax(status))
        at = updated(params, rows(draws, number))
        if status[number] == Status.INVALID:
            raise ModelError(explain_invalid(child_seed(seed, number), problem, at))
        fault = f"No particle could explain observation {failed_steps[number]}"
        remedy = f"Check it, or raise {option('num_particles')}."
        raise ValueError(f"{fault} with the parameters {describe(at)}. {remedy}")
    return states


@tuned_jit("count")
def _filtered_states(seed: Seed, problem: Problem, params: PyTree, draws: PyTree, count: int) -> PyTree:
    size = length_of(draws) if draws else 1
    each = -(-count // size)

    def one(number: Array) -> PyTree:
        own = child_seed(seed, number)
        last, _ = problem.run(own, updated(params, rows(draws, number)))
        particles = states_of(last.particles)
        states = draw_states(seed_for(own, Purpose.FORECAST), particles, last.weights.scaled, each)
        return states, last.status, last.failed_step

    states, status, failed_steps = map_batch(one, problem, params, jnp.arange(size))
    paths = np.arange(count)
    return rows(states, (paths % size, paths // size)), status, failed_steps
