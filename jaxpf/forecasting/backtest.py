"""Rolling-origin backtests: forecasts from every observation, made as the filter passes it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe, is_traced, length_of, record, row, static, structure
from jaxpf.engine import step as engine
from jaxpf.engine.invalid import invalid_particles
from jaxpf.engine.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for
from jaxpf.engine.resampling.schemes import systematic, take_particles
from jaxpf.engine.selection import states_of
from jaxpf.engine.vectorise import map_particles
from jaxpf.filters.failures import report_failure
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import FilterOptions, as_filter, refuse
from jaxpf.filters.problem import make_problem
from jaxpf.forecasting import scores
from jaxpf.series import frames
from jaxpf.series.labels import Labels
from jaxpf.series.series import Clock, as_series, clock_of
from jaxpf.series.times import rounding_error
from jaxpf.statespace.dynamics import advance
from jaxpf.statespace.model import Model, require_field, require_model
from jaxpf.statespace.observations import has_component_terms, require_like_data

_KEPT = ("mean", "lower", "upper", "probability")


@record
class Persistence:
    """The scores of forecasting the latest value seen. They are as on `Backtest`."""

    rmse: PyTree
    crps: PyTree
    auc: PyTree


@record
class Backtest:
    """Scores by horizon, the first axis, for each component of the observations.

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

    def to_dataframe(self) -> Any:
        """A pandas table of the scores, by component and horizon."""
        own = {name: getattr(self, name) for name in ("rmse", "crps", "coverage", "auc", "num_forecasts")}
        own |= {f"persistence_{name}": value for name, value in vars(self.persistence).items()}
        found = {
            name: frames.entries(tree, "y", 1, self._clock.columns)
            for name, tree in own.items()
            if tree is not None
        }
        axes = {"stream": list(found["rmse"]), "horizon": 1 + np.arange(length_of(self.rmse))}
        return frames.table(
            {name: np.concatenate(list(parts.values())) for name, parts in found.items()},
            frames.product_index(axes),
        )

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={describe(getattr(self, name))}" for name in ("rmse", "crps", "coverage"))
        return f"Backtest({shown}, persistence rmse={describe(self.persistence.rmse)})"


class _Issued(NamedTuple):
    """One component's forecast, and its score."""

    mean: Any
    lower: Any
    upper: Any
    crps: Any
    probability: Any


def backtest(
    key: Array,
    model: Model,
    params: PyTree,
    data: Any,
    num_particles: int,
    *,
    horizon: int = 1,
    start: Any = None,
    level: float = 0.9,
    event: float | Callable[[PyTree], PyTree] | None = None,
    num_paths: int = 1_000,
    **options: Unpack[FilterOptions],
) -> Backtest:
    """Score forecasts of 1 to ``horizon`` observations ahead, in one pass of a filter.

    Future covariates count as known. For an honest score, fit ``params`` to the data up to ``start``
    alone. Options not listed here are those of `log_likelihood`.

    Args:
        start: The time or date of the first origin; by default, the first observation's.
        level: That of the central intervals.
        event: A number, for values above it; persistence then ranks by the latest value. Or a
            function of an observation that gives true or false for each component.
        num_paths: The draws in each forecast.

    >>> import jax, jaxpf as pf
    >>> key, model, params = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}
    >>> scores = pf.backtest(key, model, params, pf.simulate(key, model, params, 200).observations, 500)
    >>> bool(scores.rmse[0] < scores.persistence.rmse[0])
    True
    """
    require_field(require_model(model), "sample_observation", "pf.backtest", "pf.forecast can give states.")
    root, series = root_seed(as_key(key)), as_series(data)
    problem = make_problem(model, series, num_particles, as_filter(backtest, options))
    params, horizon = problem.complete(params), require_count(horizon, "horizon")
    if is_traced((root, problem, params)):
        raise TypeError("pf.backtest ranks its scores on the host, so it cannot run under jit, vmap or grad.")
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, not {level}.")
    if isinstance(problem.filter.proposal, Twisting):
        refuse(
            problem.filter, ["proposal"], "A twisted filter has seen the future, so it cannot be backtested"
        )
    start = (clock_of(series).labels or Labels()).times_of(start)
    first = 0 if start is None else int(np.searchsorted(series.times, start - rounding_error(series.times)))
    if first + horizon >= len(series):
        raise ValueError(
            f"A horizon of {horizon} needs more than {horizon} observations from the first origin on, and "
            f"there are {len(series) - first}."
        )
    plan = _Plan(first, level, None if callable(event) else event, event if callable(event) else None)
    last, issued = _run(root, problem, params, plan, horizon, require_count(num_paths, "num_paths", 2))
    if last.status:
        if last.status == engine.Status.INVALID:
            report_failure(root, problem, params, engine.Status.INVALID, int(last.failed_step))
        raise ValueError(
            f"No particle could explain the observation at time {series.times[last.failed_step]:.15g}, so "
            "later forecasts mean nothing. Check it and the parameters, or use more particles."
        )
    clock = dataclasses.replace(clock_of(series), times=series.times[first:-1])
    return _score(jax.tree.map(lambda leaf: np.asarray(leaf)[first:-1], issued), series.values, plan, clock)


@record
class _Plan:
    first: Any
    level: Any
    threshold: Any
    event: Callable[[PyTree], PyTree] | None = static()

    def happens(self, ys: PyTree) -> PyTree:
        """For observations along a first axis; all false if there is no event."""
        if self.event is None:
            return jax.tree.map(
                lambda leaf: leaf > (jnp.inf if self.threshold is None else self.threshold), ys
            )
        flags = jax.vmap(self.event)(ys)
        if not has_component_terms(flags, ys) or any(leaf.dtype != bool for leaf in jax.tree.leaves(flags)):
            raise TypeError("`event` must give true or false for each component, shaped like an observation.")
        return flags


@functools.partial(jax.jit, static_argnums=(4, 5))
def _run(root: Seed, problem: Any, params: PyTree, plan: _Plan, horizon: int, count: int) -> PyTree:
    model, timeline = problem.model, problem.timeline

    def summarise(draws: Array, flags: Array, value: Array) -> _Issued:
        ordered = jnp.sort(draws.astype(float), axis=0)
        lower, upper = (
            ordered[jnp.round((count - 1) * (1 + sign * plan.level) / 2).astype(int)] for sign in (-1, 1)
        )
        mean = jnp.where(invalid_particles(draws).any(), jnp.nan, ordered.mean(axis=0))
        return _Issued(mean, lower, upper, scores.crps(ordered, value), flags.mean(axis=0, dtype=float))

    def issue(state: engine.SwarmState) -> PyTree:
        seed = seed_for(root, Purpose.FORECAST, state.steps_taken)

        def move_on(swarm: PyTree, ahead: Array) -> tuple[PyTree, PyTree]:
            index = jnp.minimum(state.steps_taken + ahead, problem.length - 1)
            swarm = advance(seed_for(seed, Purpose.MOVE, ahead), model, params, timeline, index, swarm)
            y, ctx = row((problem.values, timeline.observations), index)

            def observe(key: Array, x: PyTree) -> PyTree:
                require_like_data(drawn := model.sample_observation(key, x, params, ctx), y)
                return drawn

            drawn = assemble(map_particles(observe, seed_for(seed, Purpose.OBSERVE, ahead), count, swarm))
            return swarm, jax.tree.map(summarise, drawn, plan.happens(drawn), y)

        swarm = take_particles(
            states_of(state.particles), systematic(child_seed(seed, 0), state.weights.scaled, count)
        )
        return lax.scan(move_on, swarm, jnp.arange(horizon, dtype=jnp.int32))[1]

    def save(before: engine.SwarmState, after: engine.SwarmState, info: engine.Info) -> PyTree:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(issue, after))
        return lax.cond(before.steps_taken >= plan.first, issue, lambda _: nothing, after)

    return problem.run(root, params, save)


def _score(issued: PyTree, values: PyTree, plan: _Plan, clock: Clock) -> Backtest:
    has_event = plan.event is not None or plan.threshold is not None

    def of_component(series: Any, flags: Any, made: _Issued) -> dict[str, np.ndarray]:
        series, flags = np.asarray(series, float), np.asarray(flags)
        origins = plan.first + np.arange(len(made.mean))
        targets = origins[:, None] + 1 + np.arange(made.mean.shape[1])
        inside = (targets < len(series)).reshape(*targets.shape, *[1] * (series.ndim - 1))
        if (broken := inside & np.isnan(made.mean)).any():
            time = clock.times[np.argwhere(broken)[0, 0]]
            raise ModelError(f"The model returned NaN or +inf in the forecast from time {time:.15g}.")
        actual, happened = (table[np.minimum(targets, len(series) - 1)] for table in (series, flags))
        numbers = np.arange(len(series)).reshape(-1, *[1] * (series.ndim - 1))
        seen = np.maximum.accumulate(np.where(np.isnan(series), 0, numbers))[origins]
        latest, ranks = (
            np.broadcast_to(np.take_along_axis(table, seen, 0)[:, None], actual.shape)
            for table in (series, flags if plan.event else series)
        )
        scored = inside & ~np.isnan(actual) & ~np.isnan(latest)
        return {name: np.where(inside, getattr(made, name), np.nan) for name in _KEPT} | {
            "rmse": np.sqrt(scores.average((made.mean - actual) ** 2, scored)),
            "crps": scores.average(made.crps, scored),
            "coverage": scores.average((made.lower <= actual) & (actual <= made.upper), scored),
            "auc": scores.auc(made.probability, happened, scored),
            "num_forecasts": scored.sum(axis=0),
            "persistence rmse": np.sqrt(scores.average((latest - actual) ** 2, scored)),
            "persistence crps": scores.average(np.abs(latest - actual), scored),
            "persistence auc": scores.auc(ranks, happened, scored),
        }

    components = structure(values)
    parts = list(map(of_component, *map(components.flatten_up_to, (values, plan.happens(values), issued))))
    fields = {name: components.unflatten(jnp.asarray(part[name]) for part in parts) for name in parts[0]}
    fields |= {} if has_event else dict.fromkeys(["auc", "persistence auc", "probability"])
    baseline = Persistence(*(fields.pop(f"persistence {name}") for name in ("rmse", "crps", "auc")))
    return Backtest(**fields, persistence=baseline, _clock=clock)
