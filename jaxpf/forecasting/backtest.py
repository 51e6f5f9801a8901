"""Rolling-origin backtests: forecasts from every observation, made as the filter passes it.

The swarm at a time has seen nothing later, so one pass gives every origin's forecast. Each is
summarised at once, and only the summaries are kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import has_same_shapes, require_count, require_share
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision
from jaxpf.base.errors import ModelError
from jaxpf.base.nans import allowing_nan
from jaxpf.base.records import PyTree, describe, is_traced, length_of, record, row, rows, static, structure
from jaxpf.engine import step as engine
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_particles
from jaxpf.filters.audit import audit_by_pilot
from jaxpf.filters.failures import report_failure
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import FilterOptions, as_filter, refuse
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.filters.quasi_choice import settled
from jaxpf.forecasting import scores
from jaxpf.series import frames
from jaxpf.series.calendar import Times
from jaxpf.series.clock import Clock
from jaxpf.series.series import as_series, clock_of
from jaxpf.series.times import rounding_error
from jaxpf.statespace.dynamics import advance
from jaxpf.statespace.model import Model, require_field, require_model
from jaxpf.statespace.observations import require_like_data


@record
class Persistence:
    """The scores of the baseline that forecasts the latest value seen.

    Attributes:
        rmse: The root mean square error, by horizon.
        crps: The mean absolute error, which is the CRPS of a forecast without spread.
        auc: With an ``event``, the area under the ROC curve.
    """

    rmse: PyTree
    crps: PyTree
    auc: PyTree


@record
class Backtest:
    """The scores of rolling-origin forecasts by horizon, the first axis, for each component.

    Attributes:
        rmse: The root mean square error of the forecast's mean.
        crps: The mean continuous ranked probability score: an absolute error for distributions.
        coverage: The share of values inside the interval, ends included.
        auc: With an ``event``, the area under the ROC curve of its probability.
        num_forecasts: How many were scored: those with a value, and an earlier one to persist.
        persistence: The baseline's scores on the same values.
        mean: Each forecast's mean, with axes (origin, horizon). NaN beyond the data.
        lower: Its interval's lower end.
        upper: The upper end.
        probability: With an ``event``, its probability.
    """

    rmse: PyTree
    crps: PyTree
    coverage: PyTree
    auc: PyTree
    num_forecasts: PyTree
    persistence: Persistence
    mean: PyTree
    lower: PyTree
    upper: PyTree
    probability: PyTree
    _clock: Clock = static()

    @property
    def times(self) -> np.ndarray:
        """The origins' times."""
        return self._clock.times

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the scores, by component and horizon."""
        own = {name: getattr(self, name) for name in ("rmse", "crps", "coverage", "auc", "num_forecasts")}
        own |= {f"persistence_{name}": value for name, value in vars(self.persistence).items()}
        own = {name: tree for name, tree in own.items() if tree is not None}
        components = frames.entries(self.rmse, "y", 1, self._clock.columns)
        axes = {"stream": list(components), "horizon": 1 + np.arange(length_of(self.rmse))}
        columns = {name: np.hstack(list(frames.entries(tree, "y").values())) for name, tree in own.items()}
        return frames.table(columns, frames.product_index(axes))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={describe(getattr(self, name))}" for name in ("rmse", "crps", "coverage"))
        return f"Backtest({shown}, persistence rmse={describe(self.persistence.rmse)})"


class _Issued(NamedTuple):
    """One component's forecast, and its score."""

    mean: Array
    lower: Array
    upper: Array
    crps: Array
    probability: Array


def backtest(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    horizon: int = 1,
    start: Times | None = None,
    level: float = 0.9,
    event: float | Callable[[PyTree], PyTree] | None = None,
    num_paths: int = 1_000,
    **options: Unpack[FilterOptions],
) -> Backtest:
    """Score rolling-origin forecasts of 1 to ``horizon`` observations ahead, in one pass of a filter.

    From each origin t, it simulates p(y_t+h | y_1, ..., y_t) and compares that with the value seen.
    The continuous ranked probability score of a forecast X of a value y is

        CRPS = E|X - y| - E|X - X'| / 2,

    where X' is an independent copy of X. Lower is better. Future covariates count as known. For an
    honest score, fit ``params`` to the data up to ``start`` alone.

    Args:
        key, model, params, data, num_particles: As in `particle_filter`. The model needs
            ``sample_observation``.
        horizon: How many observations ahead to forecast.
        start: The time or date of the first origin; by default, the first observation's.
        level: That of the central intervals.
        event: A number, for values above it; persistence then ranks by the latest value. Or a
            function of an observation that gives true or false for each component.
        num_paths: The draws in each forecast.
        **options: A `Filter` as ``filter``, or any of its fields, except a twisting as ``proposal``,
            which has seen the future. There is no ``mesh``.

    Returns:
        A `Backtest`: the scores by horizon, those of persistence, and each forecast's summary.

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation,
        Journal of the American Statistical Association 102.

    >>> import jax, jaxpf as pf
    >>> key, model, params = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}
    >>> scores = pf.backtest(key, model, params, pf.simulate(key, model, params, 200).observations, 500)
    >>> bool(scores.rmse[0] < scores.persistence.rmse[0])
    True
    """
    require_field(require_model(model), "sample_observation", "pf.backtest", "pf.forecast can give states.")
    root = root_seed(as_key(key))
    series = as_series(data)
    problem = make_problem(model, series, num_particles, as_filter(backtest, options))
    params = problem.complete(params)
    problem = settled(problem, params)
    horizon = require_count(horizon, "horizon")
    if is_traced((root, problem, params)):
        raise TypeError("pf.backtest ranks its scores on the host, so it cannot run under jit, vmap or grad.")
    level = require_share(level, "level")
    twisting = ["proposal"] if isinstance(problem.filter.proposal, Twisting) else []
    refuse(problem.filter, twisting, "A twisted filter has seen the future, so it cannot be backtested")
    start = clock_of(series).labels.times_of(start)
    first = 0 if start is None else int(np.searchsorted(series.times, start - rounding_error(series.times)))
    if first + horizon >= len(series):
        raise ValueError(
            f"A horizon of {horizon} needs more than {horizon} observations from the first origin on, and "
            f"there are {len(series) - first}."
        )
    plan = _Plan(first, level, None if callable(event) else event, event if callable(event) else None)
    last, issued = allowing_nan(_run)(
        root, problem, params, plan, horizon, require_count(num_paths, "num_paths", 2)
    )
    if last.status == engine.Status.INVALID:
        report_failure(root, problem, params, engine.Status.INVALID, int(last.failed_step))
    if last.status:
        raise ValueError(
            f"No particle could explain the observation at time {series.times[last.failed_step]:.15g}, so "
            "later forecasts mean nothing. Check it and the parameters, or use more particles."
        )
    audit_by_pilot(problem, params)
    clock = dataclasses.replace(clock_of(series), times=series.times[first:-1])
    issued = rows(jax.device_get(issued), slice(first, -1))
    score = functools.partial(_score, plan, clock)
    by_component = jax.tree.map(score, series.values, jax.device_get(plan.happens(series.values)), issued)
    return jax.device_put(jax.tree.transpose(structure(series.values), None, by_component))


@record
class _Plan:
    first: int
    level: float
    threshold: float | None
    event: Callable[[PyTree], PyTree] | None = static()

    def happens(self, ys: PyTree) -> PyTree:
        """For observations along a first axis; all false if there is no event."""
        if self.event is None:
            threshold = jnp.inf if self.threshold is None else self.threshold
            return jax.tree.map(lambda leaf: leaf > threshold, ys)
        flags = jax.vmap(self.event)(ys)
        if not has_same_shapes(flags, ys) or any(leaf.dtype != bool for leaf in jax.tree.leaves(flags)):
            raise TypeError("`event` must give true or false for each component, shaped like an observation.")
        return flags


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _run(root: Seed, problem: Problem, params: PyTree, plan: _Plan, horizon: int, count: int) -> PyTree:
    model = problem.bootstrap.model
    timeline = problem.bootstrap.timeline

    def summarise(draws: Array, flags: Array, value: Array) -> _Issued:
        ordered = jnp.sort(draws.astype(float), axis=0)
        ends = (count - 1) * jnp.array([1 - plan.level, 1 + plan.level]) / 2
        lower, upper = ordered[jnp.round(ends).astype(int)]
        mean = jnp.where(invalid_particles(draws).any(), jnp.nan, ordered.mean(axis=0))
        return _Issued(mean, lower, upper, scores.crps(ordered, value), flags.mean(axis=0, dtype=float))

    def issue(state: engine.SwarmState) -> PyTree:
        seed = seed_for(root, Purpose.FORECAST, state.steps_taken)

        def move_on(swarm: PyTree, ahead: Array) -> tuple[PyTree, PyTree]:
            index = jnp.minimum(state.steps_taken + ahead, problem.length - 1)
            swarm = advance(seed_for(seed, Purpose.MOVE, ahead), model, params, timeline, index, swarm)
            y, ctx = row((problem.values, timeline.observations), index)

            def observe(key: Array, x: PyTree) -> PyTree:
                assert model.sample_observation is not None
                require_like_data(drawn := model.sample_observation(key, x, params, ctx), y)
                return drawn

            drawn = assemble(map_particles(observe, seed_for(seed, Purpose.OBSERVE, ahead), count, swarm))
            return swarm, jax.tree.map(summarise, drawn, plan.happens(drawn), y)

        ancestors = systematic(child_seed(seed, 0), state.weights.scaled, count)
        swarm = take_particles(states_of(state.particles), ancestors)
        return lax.scan(move_on, swarm, jnp.arange(horizon, dtype=jnp.int32))[1]

    def save(before: engine.SwarmState, after: engine.SwarmState, info: engine.Info) -> PyTree:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(issue, after))
        return lax.cond(before.steps_taken >= plan.first, issue, lambda _: nothing, after)

    return problem.run(root, params, save)


def _score(plan: _Plan, clock: Clock, values: np.ndarray, flags: np.ndarray, issued: _Issued) -> Backtest:
    """The backtest of one component. Forecasts have axes (origin, horizon), and then the component's."""
    values = np.asarray(values, float)
    steps = np.arange(len(values))
    entries = tuple(range(1 - values.ndim, 0))
    targets = steps[plan.first : -1, None] + 1 + np.arange(issued.mean.shape[1])
    inside = np.expand_dims(targets < len(values), entries)
    if (broken := inside & np.isnan(issued.mean)).any():
        time = clock.times[np.argwhere(broken)[0, 0]]
        raise ModelError(f"The model returned NaN or +inf in the forecast from time {time:.15g}.")
    mean, lower, upper, crps, probability = (np.where(inside, part, np.nan) for part in issued)
    actual, happened = rows((values, flags), np.minimum(targets, len(values) - 1))
    last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, np.expand_dims(steps, entries)))
    latest = np.take_along_axis(values, last_seen, 0)[plan.first : -1, None]
    latest_flags = np.take_along_axis(flags, last_seen, 0)[plan.first : -1, None]
    scored = inside & ~np.isnan(actual) & ~np.isnan(latest)
    has_event = plan.event is not None or plan.threshold is not None
    return Backtest(
        rmse=np.sqrt(scores.average((mean - actual) ** 2, scored)),
        crps=scores.average(crps, scored),
        coverage=scores.average((lower <= actual) & (actual <= upper), scored),
        auc=scores.auc(probability, happened, scored) if has_event else None,
        num_forecasts=scored.sum(axis=0),
        persistence=Persistence(
            rmse=np.sqrt(scores.average((latest - actual) ** 2, scored)),
            crps=scores.average(np.abs(latest - actual), scored),
            auc=scores.auc(latest_flags if plan.event else latest, happened, scored) if has_event else None,
        ),
        mean=mean,
        lower=lower,
        upper=upper,
        probability=probability if has_event else None,
        _clock=clock,
    )
