"""Rolling-origin backtests.

The origins are cut into stages that share their data and parameters. Each stage of each unit is one pass of
the filter, which issues a forecast at every origin on its way. The forecasts are then scored on the host.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array

from jaxpf.backtesting.issuing import Query, issue_all
from jaxpf.backtesting.results import Backtest, scored
from jaxpf.backtesting.stages import BacktestStage, Window, from_final_data, from_releases
from jaxpf.base.checks import require_concrete, require_count, require_share
from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.step import Status
from jaxpf.filters.batches import count_workers, on_cores
from jaxpf.filters.checking import after_filter, explain_invalid
from jaxpf.filters.costs import settled
from jaxpf.filters.options import Filter, FilterOptions, as_filter, chosen, learnt, portable, refuse
from jaxpf.filters.problem import Problem, check_problem, make_problem, unit_run
from jaxpf.filters.recorder import as_levels
from jaxpf.inference.maximum import exact_mle
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.mle import mle
from jaxpf.scores import HUB_LEVELS
from jaxpf.series.by_name import by_unit
from jaxpf.series.calendar import Times
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series
from jaxpf.statespace.model import Model, require_field, require_model
from jaxpf.statespace.panels.by_member import gather
from jaxpf.statespace.panels.each import Each, by_parameter, each_in
from jaxpf.statespace.transform import free_names
from jaxpf.tracing.keys import as_key, root_seed


def backtest(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int | None = None,
    *,
    horizon: int = 1,
    start: Times | None = None,
    level: float = 0.9,
    event: float | Callable[[PyTree], PyTree] | None = None,
    num_paths: int = 1_000,
    quantiles: Sequence[float] = HUB_LEVELS,
    releases: Iterable[PyTree] | Mapping[Any, PyTree] | None = None,
    refit_every: int | None = None,
    free: Sequence[str] | None = None,
    recursion: Callable[..., PyTree] | None = None,
    **options: Unpack[FilterOptions],
) -> Any:
    """Score forecasts of 1 to ``horizon`` observations ahead, from each origin in turn.

    From an origin t, it simulates p(y_t+h | y_1, ..., y_t), and scores that and two baselines against the
    value seen: see `pf.scores`. Covariates count as known, past and future. For an honest score, the
    parameters must come from the data up to each origin: fit them to the data before ``start``, or pass
    ``refit_every``.

    Args:
        key, model, params, num_particles: As in `particle_filter`. The model needs ``sample_observation``.
        data: The final data, which the forecasts are scored against: a series or a `Panel`.
        horizon: How many observations ahead to forecast.
        start: The time or date of the first origin; by default, the first observation's.
        level: The probability inside the central intervals.
        event: A number, for values above it; persistence then ranks by the latest value. Or a
            function of an observation that gives true or false for each component.
        num_paths: The draws in each forecast.
        quantiles: The levels for the weighted interval score; by default, the hubs' 23.
        releases: The data as they stood, in order, as `read_releases` gives them. Each release's last time is
            then an origin, from which the model and the baselines see only that release.
        refit_every: Fit the parameters at the first origin, and again after every so many. Each fit starts
            from the last.
        free: The names to refit; by default, all that ``params`` gives.
        recursion: A Gaussian filter of `pf.exact`, such as `laplace_filter`, to filter and fit with in place
            of particles.
        **options: A `Filter` as ``filter``, or any of its fields, except a twisting as ``proposal``,
            which has seen the future. There is no ``mesh``.

    Returns:
        A `Backtest`: the scores by horizon, the baselines', and each forecast's summary. For a panel, a
        `ByMember` of them.

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation,
        Journal of the American Statistical Association 102.

    >>> import jax, jaxpf as pf
    >>> key, model, params = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}
    >>> scores = pf.backtest(key, model, params, pf.simulate(key, model, params, 200).observations, 500)
    >>> bool(scores.wis[0] < scores.baseline.wis[0])
    True
    """
    require_field(require_model(model), "sample_observation", "pf.backtest", "pf.forecast can give states.")
    key = as_key(key)
    data = data if isinstance(data, Panel) else as_series(data)
    require_concrete("backtest", key, data, params)
    if refit_every is None and free is not None:
        raise ValueError("`free` names the parameters to refit: give `refit_every` too.")
    filter = _checked_filter(as_filter(backtest, options), num_particles, recursion)
    levels = require_share(level, "level"), as_levels(quantiles)
    threshold, test = (None, event) if callable(event) else (event, None)
    sizes = require_count(horizon, "horizon"), require_count(num_paths, "num_paths", 2)
    query = Query(*levels, threshold, test, *sizes, recursion)
    problem = make_problem(model, data, num_particles or 1, filter)
    check_problem(problem, problem.complete(params))
    problem = settled(problem, problem.complete(params))
    stages = _stages(data, query.horizon, start, releases, refit_every)
    fitted, fits = _refitted(key, problem, by_parameter(params), stages, free, recursion)

    windows = [
        {index: stage.windows[name] for index, stage in enumerate(stages) if name in stage.windows}
        for name in by_unit(data)
    ]
    runs = {
        (unit, index): _run(key, problem, fitted[index], unit, window)
        for unit, own in enumerate(windows)
        for index, window in own.items()
    }
    tasks = _in_one_type([(*run, query) for run in runs.values()])
    results = jax.device_get(on_cores(issue_all, tasks, count_workers(*tasks[0][1:3])))
    outcomes = dict(zip(runs, results, strict=True))

    def score(unit: int, series: Series) -> Backtest:
        if not windows[unit]:
            raise ValueError("It has no origin with a later observation.")
        parts = []
        for index, window in windows[unit].items():
            status, step, issued = outcomes[unit, index]
            if status:
                _refuse(runs[unit, index], series, int(status), int(step), recursion)
            parts.append(rows(issued, slice(window.first, window.stop)))
        forecasts = jax.tree.map(lambda *own: np.concatenate(own), *parts)
        return scored(query, series, list(windows[unit].values()), forecasts, fits)

    result = gather(data, score) if isinstance(data, Panel) else score(0, data)
    if recursion is None:
        after_filter(problem, fitted[-1])
    return result


def _checked_filter(filter: Filter, num_particles: int | None, recursion: object) -> Filter:
    if (num_particles is None) == (recursion is None):
        raise TypeError("pf.backtest needs `num_particles` or else a `recursion`, and not both.")
    if recursion is not None:
        refuse(filter, chosen(filter), "A `recursion` has no particles")
    filter = portable(filter)
    refuse(
        filter,
        learnt(filter),
        "A twisting or a learnt look-ahead has seen the future, and cannot be backtested",
    )
    return filter


def _stages(
    data: Any, horizon: int, start: Times | None, releases: Any, every: int | None
) -> list[BacktestStage]:
    every = None if every is None else require_count(every, "refit_every")
    if releases is None:
        stages = from_final_data(data, start, every)
    else:
        stages = from_releases(data, releases, start, every)
    spans = (len(by_unit(data)[name]) - own.first for stage in stages for name, own in stage.windows.items())
    if (left := max(spans, default=1)) <= horizon:
        need = f"A horizon of {horizon} needs more than {horizon} observations from the first origin on"
        raise ValueError(f"{need}, and there are {left if stages else 'at most 1'}.")
    return stages


def _refitted(
    key: Array,
    problem: Problem,
    params: PyTree,
    stages: list[BacktestStage],
    free: Any,
    recursion: Callable | None,
) -> tuple[list[PyTree], tuple[Fit, ...]]:
    """Each stage's parameters, and the fits that gave them."""
    model = problem.bootstrap.model
    given = start = current = problem.complete(params)
    fitted = []
    fits: list[Fit] = []
    for stage in stages:
        if stage.is_refitted:
            known = Panel(stage.known) if problem.panel else stage.known[None]
            names = free_names(free, params, given)
            if recursion is None:
                own_key = jax.random.fold_in(key, len(fits))
                fit = mle(own_key, model, start, known, free=names, filter=problem.filter)
            else:
                fit = exact_mle.mle(model, start, known, names, recursion=recursion)
            fits.append(fit)
            # A unit that has no data yet keeps its values.
            own = {name: Each({**named(current)[name], **each}) for name, each in each_in(fit.params).items()}
            current = updated(fit.params, own)
            # A search cannot start on a boundary, or where nothing told it where to go.
            start = given if fit.on_boundary or fit.on_ridge else current
        fitted.append(current)
    return fitted, tuple(fits)


def _run(key: Array, problem: Problem, params: PyTree, unit: int, window: Window) -> tuple[PyTree, ...]:
    """The arguments of `issue_all` but its query. Every window's have one shape, so it compiles once."""
    if problem.panel:
        key, problem, params = unit_run(key, problem, params, unit)

    def padded(values: np.ndarray, final: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, len(final) - window.stop)] + [(0, 0)] * (final.ndim - 1), "edge")

    values = jax.tree.map(padded, window.values, problem.values)
    timeline = dataclasses.replace(problem.bootstrap.timeline, stop=np.int32(window.stop))
    seen = dataclasses.replace(problem, values=values, timeline=timeline)
    return key, seen, params, problem.values, np.int32(window.first)


def _in_one_type(tasks: list[PyTree]) -> list[PyTree]:
    """Counts are floats in every release if they are in one, and so is a parameter that was fitted."""

    def common(*leaves: PyTree) -> np.dtype:
        return jax.numpy.result_type(*{jax.typeof(leaf).dtype for leaf in leaves})

    def cast(leaf: PyTree, dtype: np.dtype) -> PyTree:
        return leaf if jax.typeof(leaf).dtype == dtype else np.asarray(leaf, dtype)

    dtypes = jax.tree.map(common, *(task[1:3] for task in tasks))
    return [(task[0], *jax.tree.map(cast, task[1:3], dtypes), *task[3:]) for task in tasks]


def _refuse(run: PyTree, series: Series, status: int, step: int, recursion: object) -> None:
    key, problem, params, *_ = run
    where = f"at time {series.times[step]:.15g}"
    if recursion is not None:
        remedy = "Call it on the data for the cause."
        raise ModelError(f"The recursion met NaN or an impossible observation {where}. {remedy}")
    if status == Status.INVALID:
        raise ModelError(explain_invalid(root_seed(key), problem, params))
    fault = f"No particle could explain the observation {where}, so later forecasts mean nothing."
    raise ValueError(f"{fault} Check it and the parameters, or use more particles.")
