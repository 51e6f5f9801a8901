"""Forecasts: states drawn from a filter, and simulated onwards.

Whole paths are kept, since a question such as how high an epidemic will rise cannot be answered
from each time's own law.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble, one_particle
from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, PairingWarning, option, warn
from jaxpf.base.names import updated
from jaxpf.base.records import PyTree, is_traced, length_of, row, rows, tree_bytes
from jaxpf.checks.data import failure_causes, skip_findings
from jaxpf.checks.findings import report
from jaxpf.checks.model import future_findings, model_findings
from jaxpf.engine import summaries
from jaxpf.engine.invalid import invalid_particles, marked
from jaxpf.engine.selection import Carried
from jaxpf.engine.vectorise import map_particles, map_without_keys
from jaxpf.filters.checking import after_filter
from jaxpf.filters.costs import settled
from jaxpf.filters.options import FilterOptions, as_filter, chosen, refuse
from jaxpf.filters.problem import Problem, check_problem, make_problem
from jaxpf.filters.recorder import as_levels
from jaxpf.forecasting.origins import Origin, as_draws, as_origin, draw_from, filtered_states, is_filtered
from jaxpf.forecasting.results import Forecast, Prediction
from jaxpf.forecasting.scenarios import Branch, Scenario, forecast_grid, make_branch
from jaxpf.series.calendar import Times, are_dates, as_times
from jaxpf.series.clock import Clock
from jaxpf.series.covariates import Covariates, extended, require_coverage, timed_columns
from jaxpf.series.grid import make_grid
from jaxpf.series.panel import Panel
from jaxpf.series.skips import UNEVEN, Skip
from jaxpf.statespace.dynamics import advance, reset_accumulators
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.observations import draw_observation
from jaxpf.statespace.panels.by_member import ByMember, gather
from jaxpf.statespace.panels.each import by_parameter, of_unit
from jaxpf.statespace.parameters import complete_for_units, complete_params
from jaxpf.tracing.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for, unit_key

_MAX_HORIZON = 10**6
_UNPAIRED = (
    "The origin's states were filtered under one value of the parameters, and are paired with the draws of "
    "`posterior` at random. Where the two depend on each other, the forecast is off and its intervals are "
    "too wide or too narrow. Give pf.forecast the data as its origin, and each draw gets its own filter."
)


def forecast(
    key: Array,
    model: Model,
    params: PyTree,
    origin: PyTree,
    times: int | Times,
    *,
    num_paths: int = 10_000,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    covariates: PyTree = None,
    scenarios: Mapping[str, Scenario] | None = None,
    posterior: object = None,
    num_particles: int = 1_000,
    **options: Unpack[FilterOptions],
) -> Any:
    """Predict the states and the observations at future times.

    Each path starts from a draw of the filter's last state, and is simulated onwards. So the paths
    are draws from the predictive law,

        p(x_T+h | y_1, ..., y_T) = integral of p(x_T+h | x_T) p(x_T | y_1, ..., y_T) over x_T.

    Args:
        key, model, params: As in `particle_filter`.
        origin: A `FilterResult`, a `KalmanResult`, an `OnlineFilter`, or data, which are filtered first. A
            `Panel` or its filtered `ByMember` gives a `ByMember`, and any other argument may be an `Each`.
        times: Future times or dates; or a whole number, for so many of the usual gaps between observations.
            There may be a million.
        num_paths: How many futures to simulate. All are kept.
        quantiles: The levels at which to summarise the paths.
        covariates: The future covariates: a frame with dates, a dict of columns with a row for each of
            ``times``, or `Covariates`. They take over from the origin's at their first time.
        scenarios: ``{name: Scenario}``. Each shares its random numbers with the baseline.
        posterior: A `Posterior`, or ``{name: draws}`` as from `Fit.draws`; each path takes one draw. With
            data as the origin, each draw gets its own filter. A finished filter's states know nothing of the
            draws, so they are paired at random, with a `PairingWarning`.
        num_particles: The size of the filters, if the origin is data.
        **options: If the origin is data, a `Filter` as ``filter``, or any of its fields. An origin
            that has been filtered takes none. There is no ``mesh``.

    Returns:
        A `Forecast`: the paths of the states and the observations, with their moments and quantiles.

    >>> import jax, jaxpf as pf
    >>> key, model, params = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}
    >>> ahead = pf.forecast(key, model, params, pf.particle_filter(key, model, params, [2.0], 10_000), 3)
    >>> ahead.times, round(float(ahead.states.mean[0]), 1)
    (array([2., 3., 4.]), 0.6)
    """
    require_model(model)
    count = require_count(num_paths, "num_paths", 2)
    filter = as_filter(forecast, options)
    draws = {} if posterior is None else as_draws(posterior, by_parameter(params), count)
    request = _Request(times, count, quantiles, covariates, scenarios or {}, draws)
    params = updated(by_parameter(params), rows(draws, 0))
    problem = None if is_filtered(origin) else make_problem(model, origin, num_particles, filter)
    if problem is None:
        refuse(filter, chosen(filter), "The origin has been filtered already")
    if not isinstance(origin, Panel | ByMember):
        return _from_origin(as_key(key), model, params, as_origin(origin), problem, request)
    params = complete_for_units(model, params, list(origin))
    if problem is not None:
        check_problem(problem, params)

    def of_one(number: int, own: PyTree) -> Forecast:
        own_request = of_unit(request, list(origin)[number], by_name=True)
        own_key = unit_key(root_seed(as_key(key)), number)
        own_problem = problem and problem.unit(number)
        return _from_origin(own_key, model, of_unit(params, number), as_origin(own), own_problem, own_request)

    return gather(origin, of_one)


class _Request(NamedTuple):
    times: Any
    num_paths: int
    quantiles: Sequence[float]
    covariates: PyTree
    scenarios: Mapping[str, Scenario]
    draws: dict[str, PyTree]


def _from_origin(
    key: Array, model: Model, params: PyTree, now: Origin, problem: Problem | None, request: _Request
) -> Forecast:
    """One series' forecast. ``problem`` filters the origin, if that is data."""
    times, count, quantiles, covariates, scenarios, draws = request
    root = seed_for(root_seed(key), Purpose.FORECAST, now.num_observations)
    params = complete_params(model, params, now.labels.columns)
    clock = _future(now, times, covariates)
    levels = jnp.asarray(as_levels(quantiles), float)
    # The first interval shows the size of a state, before memory is taken for all the steps.
    first = make_grid(np.array([now.time, clock.times[0]]), None, ())
    one = _initial.eval_shape(
        model, params, make_branch(Scenario(), first, first.starts, clock, 0, params).start
    )
    needed = tree_bytes(one) * count * (len(clock.times) * (2 + len(scenarios)) + 3)
    require_room(needed, device_bytes(), f"A forecast of {count:,} paths", "Lower `num_paths`.")
    # Before any observation, the forecast's own times set the period.
    period = now.gap if now.num_observations else clock.times[0] - now.time
    grid, periods = forecast_grid(model, np.concatenate([[now.time], clock.times]), period)
    plans = [Scenario(), *scenarios.values()]
    branches = [make_branch(plan, grid, periods, clock, now.num_observations, params) for plan in plans]
    gaps = np.diff(grid.edges)
    is_further = bool(gaps.max() > UNEVEN * now.gap)
    if is_further or (now.num_observations and UNEVEN * gaps[gaps > 0].min() < now.gap):
        how = "further apart" if is_further else "closer"
        skip = Skip(f"of the forecast are {how} than the usual {now.gap:.6g}", is_further)
        report(skip_findings(skip, model, params, branches[0].start, "Ask for every step on the way."))
    if problem is not None:
        problem = settled(problem, params)
        states = filtered_states(child_seed(root, 0), problem, params, draws, count)
        after_filter(problem, params)
    else:
        if draws:
            warn(_UNPAIRED, PairingWarning)
        states = draw_from(child_seed(root, 0), now.law, count)
    start = Carried(states, jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], draws))

    def project(name: str | None, branch: Branch, plan: Scenario) -> Forecast:
        _check.trace(model, params, states, branch.start, tuple(plan.params))
        hidden, observed, invalid = _project(child_seed(root, 1), model, params, start, branch, levels)
        if not is_traced(invalid) and np.any(invalid):
            step = int(np.argmax(np.asarray(invalid) > 0))
            guess = " A rate may be invalid, or too fast for `max_dt`." * (model.max_dt is not None)
            guess = f"{guess} {failure_causes(model, params, branch.start)}".rstrip()
            raise ModelError(
                f"The model returned NaN or +inf for {invalid[step]} of {count} paths at time "
                f"{clock.times[step]:.15g}{f', in the scenario {name!r}' if name else ''}.{guess}\n"
                f"  parameters: {describe(params, 20)}"
            )
        return Forecast(hidden, observed, levels, {}, clock, now.gap)

    baseline, *others = map(project, [None, *scenarios], branches, plans)
    return dataclasses.replace(baseline, scenarios=OrderedDict(zip(scenarios, others, strict=True)))


def _future(now: Origin, times: Any, later: PyTree) -> Clock:
    if isinstance(times, float):
        raise TypeError(f"`times` is a number of steps or a list of times: write {times:.0f} or [{times}].")
    is_vector = isinstance(times, Sized) and not isinstance(times, str) and getattr(times, "ndim", 1) > 0
    steps = len(times) if is_vector else 1 if are_dates(times) else require_count(times, "times")
    if steps > _MAX_HORIZON:
        fault = f"A forecast of {steps:,} times is over the limit of {_MAX_HORIZON:,}."
        raise MemoryError(f"{fault} Lower {option('horizon', python='`times`')}.")
    if are_dates(times):
        times = np.atleast_1d(now.labels.times_of(times))
    if np.ndim(times) == 0:
        times = now.time + now.gap * np.arange(1, steps + 1)
    times = as_times(times, "The forecast's times")
    if times[0] <= now.time:
        raise ValueError(f"A forecast's times must be after {now.time:.15g}, but start at {times[0]:.15g}.")
    if not isinstance(later, Covariates | None):
        interpolation = now.covariates.interpolation if now.covariates else "backward"
        later = Covariates(*timed_columns(later, now.labels, times), interpolation)
    table = extended(now.covariates, later, now.time) if now.covariates and later else later or now.covariates
    if table is not None:
        flag = option("future", python="`covariates`")
        remedy = f"Give later ones with {flag}, or lower {option('horizon')}."
        require_coverage(table, now.time, times[-1], "the forecast", remedy, now.labels)
    return Clock(times, now.time, table, now.labels)


@model_jit()
@full_precision
def _initial(model: Model, params: PyTree, ctx: Context) -> PyTree:
    report(model_findings(model, params, ctx, None))
    return model.initial(jax.random.key(0), params, ctx)


@model_jit("changed")
def _check(model: Model, params: PyTree, states: PyTree, ctx: Context, changed: tuple[str, ...]) -> None:
    report(future_findings(model, params, ctx, one_particle(states), changed))


@model_jit()
@full_precision
def _project(
    seed: Seed, model: Model, params: PyTree, start: Carried, branch: Branch, levels: Array
) -> tuple[Prediction, Prediction | None, Array]:
    """The states' and observations' predictions, and how many paths are invalid at each time."""

    def transition(key: Array, x: Carried, params: PyTree, ctx: Context) -> Carried:
        return Carried(branch.transition(model, key, x.state, updated(params, x.extra), ctx), x.extra)

    lifted = model.replace(transition=transition)
    timeline = dataclasses.replace(branch.timeline, resets={})
    size = length_of(start)

    def summarise(part: PyTree) -> Prediction:
        mean, variance = summaries.moments(part, jnp.ones(size))
        return Prediction(mean, variance, summaries.quantiles(part, jnp.ones(size), levels), assemble(part))

    def move_on(paths: Carried, index: Array) -> tuple[Carried, PyTree]:
        paths = Carried(reset_accumulators(branch.timeline, index, paths.state), paths.extra)
        paths = advance(seed_for(seed, Purpose.MOVE, index), lifted, params, timeline, index, paths)
        ctx = row(timeline.observations, index)

        def observe(key: Array, x: Carried) -> PyTree:
            return draw_observation(model, key, x.state, *branch.params_at(updated(params, x.extra), ctx))

        drawn = map_particles(observe, seed_for(seed, Purpose.OBSERVE, index), size, paths)
        invalid = invalid_particles((paths.state, drawn)).sum()
        # Under jit nothing is raised, so the paths that are left must not pass for the forecast.
        hidden, drawn = marked(invalid[None] > 0, (paths.state, drawn))
        return paths, (summarise(hidden), model.sample_observation and summarise(drawn), invalid)

    def by_path(part: Prediction) -> Prediction:
        return dataclasses.replace(part, paths=jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), part.paths))

    indices = jnp.arange(len(timeline.num_steps), dtype=jnp.int32)
    _, (hidden, observed, invalid) = lax.scan(move_on, map_without_keys(lambda x: x, start), indices)
    return by_path(hidden), observed and by_path(observed), invalid
