"""What a posterior says of the states and the observations: a filter and one path for each draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision, tuned_jit
from jaxpf.base.errors import ZeroLikelihoodWarning, option, warn
from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, length_of, record, rows
from jaxpf.engine.hardware import hardware
from jaxpf.engine.invalid import mark_invalid
from jaxpf.filters.batches import lanes, map_batch, run_batches
from jaxpf.filters.options import Filter, settings_of
from jaxpf.filters.problem import Problem, bytes_needed
from jaxpf.inference.bayes.set_up import ANCHORS, precise_filter
from jaxpf.inference.filter_choice import Demand
from jaxpf.inference.target import Target
from jaxpf.smoothing.ffbs import generation, trace_back
from jaxpf.statespace.observations import draw_observation
from jaxpf.statespace.panels.each import Each, of_unit, stacked
from jaxpf.tracing.keys import Purpose, Seed, child_seed, seed_for, stock_keys

# A path from one filter has a bias that falls as the log-likelihood's variance does.
_VARIANCE = 0.5
_MIN_PARTICLES = 256


@record
class Predictive:
    """What `Posterior.predict` gives, with leading axes (draw, time). For a panel, each is an `Each`.

    Attributes:
        states: A path of the hidden states, given the data and each draw of the parameters.
        observations: New observations of those paths, for posterior predictive checks; None if the model has
            no ``sample_observation``.
        conditional_log_likelihoods: Each filter's estimate of log p(y_t | y_1, ..., y_t-1, theta).
    """

    states: PyTree
    observations: PyTree
    conditional_log_likelihoods: PyTree


def predict(root: Seed, target: Target, draws: PyTree, num_particles: int | None) -> Predictive:
    """For draws of the free parameters along one axis."""
    count, plain = length_of(draws), Filter(on_invalid=target.problem.filter.on_invalid)
    problem = target.problem.replace(
        filter=plain, settings=settings_of(plain, num_particles or _MIN_PARTICLES)
    )
    if num_particles is None:
        spaced = (rows(draws, number * count // ANCHORS) for number in range(ANCHORS))
        anchors = np.array([target.point_of(updated(target.params, draw)) for draw in spaced])
        demand = Demand(count, _VARIANCE)
        problem = precise_filter(root, target.with_problem(problem), _MIN_PARTICLES, anchors, demand).problem
        problem = problem.resized(max(problem.settings.num_particles, _MIN_PARTICLES))
    one, params = problem.typical(target.params)
    size, workers = lanes(one, params, count)
    # Unlike a likelihood, a path needs the particles of every step to be kept.
    room = hardware().memory / (2 * workers * bytes_needed(one, params, 2 * one.length))
    size = max(int(min(size, room)), 1)

    def of_series(unit: int) -> Predictive:
        fixed = jax.device_put((seed_for(root, Purpose.UNIT, unit), problem, target.params, unit))
        result, failed = run_batches(_paths, fixed, (np.arange(count), draws), size, workers)
        if failed.any():
            message = f"The filter failed at {failed.sum()} of {count} draws, whose paths are NaN."
            warn(f"{message} Raise {option('num_particles')}.", ZeroLikelihoodWarning)
        return rows(result, np.s_[:, : (problem.unit(unit) if problem.panel else problem).stop])

    if not problem.panel:
        return of_series(0)
    names, found = problem.panel.names, [vars(of_series(unit)).values() for unit in range(len(problem.panel))]
    return Predictive(*(Each(dict(zip(names, field, strict=True))) for field in zip(*found, strict=True)))


@tuned_jit()
@full_precision
def _paths(root: Seed, problem: Problem, params: PyTree, unit: Array, batch: tuple[Array, PyTree]) -> PyTree:
    series = problem.unit(unit) if problem.panel else problem
    model: PyTree = problem.model
    has_sampler = getattr(model, "sample_observation", None)

    def one(number: Array, draw: PyTree) -> tuple[Predictive, Array]:
        seed, own = child_seed(root, number), of_unit(stacked(updated(params, draw)), unit)
        last, (generations, terms) = series.run(
            seed, own, lambda *step: (generation(*step), step[2].log_increment)
        )
        traced = trace_back(seed_for(seed, Purpose.SMOOTH), generations, last, 1, None)
        states = assemble(rows(traced.states, jnp.s_[:, 0]))
        observe = jax.vmap(lambda key, x, ctx: draw_observation(model, key, x, own, ctx))
        keys = stock_keys(seed_for(seed, Purpose.OBSERVE), jnp.arange(series.length))
        observations = has_sampler and observe(keys, states, series.bootstrap.timeline.observations)
        failed = last.status != 0
        states, observations = jax.tree.map(lambda leaf: mark_invalid(failed, leaf), (states, observations))
        return Predictive(states, observations, terms), failed

    return map_batch(one, *problem.typical(params), *batch)
