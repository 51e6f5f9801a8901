"""Forecasts: states drawn from a filter, and simulated onwards."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble, one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, describe, is_traced, length_of, row, tree_bytes
from jaxpf.engine import summaries
from jaxpf.engine.invalid import invalid_particles, mark_invalid
from jaxpf.engine.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.options import FilterOptions, as_filter, chosen, refuse
from jaxpf.filters.problem import make_problem
from jaxpf.filters.recorder import as_levels
from jaxpf.forecasting.origins import Origin, as_draws, as_origin, draw_states, filtered_states
from jaxpf.forecasting.results import Forecast, Prediction
from jaxpf.forecasting.scenarios import Branch, Scenario, make_branch
from jaxpf.series.calendar import are_dates
from jaxpf.series.covariates import Covariates, extended, require_coverage
from jaxpf.series.grid import make_grid
from jaxpf.series.labels import Labels
from jaxpf.series.series import Clock
from jaxpf.series.skips import UNEVEN, Skip
from jaxpf.series.times import as_times
from jaxpf.statespace.checks import check_future, check_model, check_skip
from jaxpf.statespace.dynamics import advance, reset_accumulators
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.parameters import as_arrays, with_defaults


def forecast(
    key: Array,
    model: Model,
    params: PyTree,
    origin: Any,
    times: Any,
    *,
    num_paths: int = 10_000,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    covariates: Covariates | None = None,
    scenarios: Mapping[str, Scenario] | None = None,
    posterior: Any = None,
    num_particles: int = 1_000,
    **options: Unpack[FilterOptions],
) -> Forecast:
    """Predict the states and the observations at future times.

    Args:
        origin: A `FilterResult`, an `OnlineFilter`, or data, which are filtered first.
        times: Future times or dates; or a whole number, for so many of the usual gaps between observations.
        num_paths: How many futures to simulate. All are kept.
        quantiles: The levels to summarise them at.
        covariates: A table that takes over from the origin's at its first time.
        scenarios: ``{name: Scenario}``. Each shares its random numbers with the baseline.
        posterior: A `Posterior`, or ``{name: draws}``; each path takes one draw. With data as the
            origin, each draw gets its own filter. Otherwise states and draws are paired at random.
        num_particles: The size of the filters, if the origin is data.
        **options: Their `Filter` as ``filter``, or any of its fields.

    >>> import jax, jaxpf as pf
    >>> key, model, params = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}
    >>> ahead = pf.forecast(key, model, params, pf.particle_filter(key, model, params, [2.0], 10_000), 3)
    >>> ahead.times, round(float(ahead.states.mean[0]), 1)
    (array([2., 3., 4.]), 0.6)
    """
    model, count = require_model(model), require_count(num_paths, "num_paths", 2)
    now = as_origin(origin)
    filter = as_filter(forecast, options)
    if now.swarm is not None:
        refuse(filter, chosen(filter), "The origin has been filtered already")
    root = seed_for(root_seed(as_key(key)), Purpose.FORECAST, now.num_observations)
    draws = {} if posterior is None else as_draws(posterior, params, count)
    params = as_arrays(with_defaults(model, updated(params, jax.tree.map(lambda leaf: leaf[0], draws))))
    clock, levels = _future(now, times, covariates), jnp.asarray(as_levels(quantiles), float)
    grid = make_grid(np.concatenate([[now.time], clock.times]), model.max_dt, model.accumulators)
    plans = [Scenario(), *(scenarios or {}).values()]
    branches = [make_branch(plan, grid, clock, now.num_observations, params) for plan in plans]
    if (np.diff(grid.edges) > UNEVEN * now.gap).any():
        skip = Skip(f"of the forecast are further apart than the usual {now.gap:.6g}", True)
        ctx = branches[0].params_at(params, branches[0].timeline.start)[1]
        check_skip(skip, model, params, ctx, "Ask for every step on the way.")
    one = _initial.eval_shape(model, params, branches[0])
    needed = tree_bytes(one) * count * (len(clock.times) * (1 + len(branches)) + 3)
    require_room(needed, device_bytes(), f"A forecast of {count:,} paths", "Lower `num_paths`.")
    if now.swarm is None:
        problem = make_problem(model, origin, num_particles, filter)
        states = filtered_states(child_seed(root, 0), problem, params, draws, count)
    else:
        states = _draw_states(child_seed(root, 0), *now.swarm, count=count)
    own = jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], draws)

    def project(name: str | None, branch: Branch, plan: Scenario) -> Forecast:
        _check.trace(model, params, states, branch, tuple(plan.params))
        predictions, invalid = _project(
            child_seed(root, 1), model, params, Carried(states, own), branch, levels
        )
        if not is_traced(invalid) and np.any(invalid):
            step = int(np.argmax(np.asarray(invalid) > 0))
            raise ModelError(
                f"The model returned NaN or +inf for {invalid[step]} of {count} paths at time "
                f"{clock.times[step]:.15g}{f', in the scenario {name!r}' if name else ''}.\n"
                f"  parameters: {describe(params, 20)}"
            )
        return Forecast(
            predictions[0], predictions[1] if model.sample_observation else None, levels, {}, clock
        )

    baseline, *others = map(project, [None, *(scenarios or {})], branches, plans)
    return dataclasses.replace(baseline, scenarios=OrderedDict(zip(scenarios or {}, others, strict=True)))


def _future(now: Origin, times: Any, later: Covariates | None) -> Clock:
    if are_dates(times):
        times = np.atleast_1d((now.labels or Labels()).times_of(times))
    if np.ndim(times) == 0:
        if isinstance(times, float):
            raise TypeError(
                f"`times` is a number of steps or a list of times: write {times:.0f} or [{times}]."
            )
        times = now.time + now.gap * np.arange(1, require_count(times, "times") + 1)
    times = as_times(times, "The forecast's times")
    if times[0] <= now.time:
        raise ValueError(f"A forecast's times must be after {now.time:.15g}, but start at {times[0]:.15g}.")
    if not isinstance(later, Covariates | None):
        raise TypeError("`covariates` must be a pf.Covariates(times, {name: values}).")
    table = extended(now.covariates, later, now.time) if now.covariates and later else later or now.covariates
    if table is not None:
        require_coverage(table, now.time, times[-1], "the forecast", "Pass later ones as `covariates`.")
    return Clock(times, now.time, table, now.labels)


@functools.partial(jax.jit, static_argnames="count")
def _draw_states(seed: Seed, particles: PyTree, log_weights: Array, *, count: int) -> PyTree:
    failed = jnp.isnan(log_weights[0])
    states = draw_states(
        seed, particles, jnp.nan_to_num(jnp.exp(log_weights - log_weights.max()), nan=1), count
    )
    # Under jit, a failed filter must not pass for a forecast.
    return jax.tree.map(lambda leaf: mark_invalid(failed, leaf), states)


@jax.jit
def _initial(model: Model, params: PyTree, branch: Branch) -> PyTree:
    ctx = branch.params_at(params, branch.timeline.start)[1]
    check_model(model, params, ctx, None)
    return model.initial(jax.random.key(0), params, ctx)


@functools.partial(jax.jit, static_argnums=4)
def _check(model: Model, params: PyTree, states: PyTree, branch: Branch, changed: Any) -> None:
    ctx = branch.params_at(params, branch.timeline.start)[1]
    check_future(model, params, ctx, one_particle(states), changed)


@jax.jit
def _project(
    seed: Seed, model: Model, params: PyTree, start: Carried, branch: Branch, levels: Array
) -> tuple[list[Any], Array]:
    """The states' and observations' predictions, and how many paths are invalid at each time."""

    def transition(key: Array, x: Carried, params: PyTree, ctx: Context) -> Carried:
        return Carried(branch.transition(model, key, x.state, updated(params, x.extra), ctx), x.extra)

    lifted, timeline = model.replace(transition=transition), dataclasses.replace(branch.timeline, resets={})
    size, sample = length_of(start), model.sample_observation

    def move_on(swarm: Carried, index: Array) -> tuple[Carried, PyTree]:
        swarm = Carried(reset_accumulators(branch.timeline, index, swarm.state), swarm.extra)
        swarm = advance(seed_for(seed, Purpose.MOVE, index), lifted, params, timeline, index, swarm)
        ctx = row(timeline.observations, index)

        def observe(key: Array, x: Carried) -> PyTree:
            return sample and sample(key, x.state, *branch.params_at(updated(params, x.extra), ctx))

        drawn = swarm.state, map_particles(observe, seed_for(seed, Purpose.OBSERVE, index), size, swarm)
        weights = jnp.ones(size)

        def summarise(part: PyTree) -> Prediction:
            mean, variance = summaries.moments(part, weights)
            return Prediction(mean, variance, summaries.quantiles(part, weights, levels), assemble(part))

        return swarm, (
            [summarise(part) for part in drawn if part is not None],
            invalid_particles(drawn).sum(),
        )

    indices = jnp.arange(len(timeline.num_steps), dtype=jnp.int32)
    by_time, invalid = lax.scan(move_on, map_without_keys(lambda x: x, start), indices)[1]
    by_path = functools.partial(jax.tree.map, lambda leaf: jnp.swapaxes(leaf, 0, 1))
    return [dataclasses.replace(each, paths=by_path(each.paths)) for each in by_time], invalid
