"""The commands about states: simulate, filter and forecast."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxpf as pf
from jaxpf.base.names import named, updated
from jaxpf.cli import inputs
from jaxpf.cli.options import Request
from jaxpf.cli.output import as_text, check_destinations, columns_of, report
from jaxpf.series.frames import entries

LEVELS = (0.05, 0.5, 0.95)
_MOST_PANELS = 6


def simulate(request: Request) -> None:
    """The ``simulate`` command."""
    check_destinations(request)
    key, model, params, like = inputs.load(request)
    table = pf.simulate(key, model, params, request.length if like is None else like).to_dataframe()
    names = [request.show] if request.show else list(table)[:_MOST_PANELS]
    if request.show not in (None, *table):
        raise ValueError(f"--show must be one of {list(table)}.")
    panels = (lambda ax, name=name: table[name].plot(ax=ax, ylabel=name, color="#0072B2") for name in names)
    report(request, columns_of(table), as_text(table), table, *panels)


def filter_(request: Request) -> None:
    """The ``filter`` command."""
    check_destinations(request)
    job, options = inputs.load(request), inputs.filter_options(request)
    result: Any = pf.particle_filter(*job, request.particles, quantiles=_levels(request), **options)
    facts = {
        "log_likelihood": result.log_likelihood,
        "status": pf.Status(int(result.status)).name,
        "num_observations": len(job.data),
        "num_particles": request.particles,
        "least_ess": result.ess.min(),
        "params": job.params,
        "notes": job.data.notes,
    }
    states = pf.smooth(*job, request.particles, **options) if request.smooth else result
    table = states.to_dataframe()
    panels = *state_panels(request, states, job), lambda ax: pf.plot.ess(result, ax=ax)
    report(request, facts | {"table": columns_of(table)}, result.summary(), table, *panels)


def forecast(request: Request) -> None:
    """The ``forecast`` command."""
    check_destinations(request)
    job = inputs.load(request)
    filtered = pf.particle_filter(*job, request.particles, **inputs.filter_options(request))
    scenarios = dict(_scenario(text, filtered.mean) for text in request.scenario)
    if len(scenarios) < len(request.scenario) or "baseline" in scenarios:
        raise ValueError("Each --scenario needs a label of its own, other than 'baseline'.")
    result = pf.forecast(*job[:3], filtered, request.horizon, num_paths=request.paths, scenarios=scenarios)
    tables = {name: each.to_dataframe() for name, each in {"baseline": result, **result.scenarios}.items()}
    facts = {
        "log_likelihood": filtered.log_likelihood,
        "table": columns_of(tables["baseline"]),
        "notes": job.data.notes,
    }
    facts["scenarios"] = {name: columns_of(tables[name]) for name in scenarios}
    table = pd.concat(tables, names=["scenario"]) if scenarios else tables["baseline"]
    # The observations come first, each with a mean, a standard deviation and its quantiles.
    shown = len(entries((result.observations or result.states).mean, "y")) * (2 + len(result.levels))
    name = request.show or (None if result.observations else next(iter(entries(result.states.mean, "state"))))
    names = (
        [name]
        if name
        else list(entries(result.observations and result.observations.mean, "y", 1, result._clock.columns))
    )
    panels = (
        lambda ax, name=name: pf.plot.forecast(result, None if request.show else job.data, name=name, ax=ax)
        for name in names
    )
    report(request, facts, as_text(table.iloc[:, :shown]), table, *panels)


def state_panels(request: Request, result: Any, job: inputs.Job) -> list[Callable[[Any], Any]]:
    """A panel for each entry of the state. The data go under it if they are on its scale."""
    names = [request.show] if request.show else list(entries(result.mean, "state"))[:_MOST_PANELS]
    is_direct = request.model.lower().replace("_", "-") in ("ar1", "local-level")
    panels: list[Callable[[Any], Any]] = [
        lambda ax, name=name: pf.plot.states(result, job.data if is_direct else None, name=name, ax=ax)  # type: ignore[misc]
        for name in names
    ]
    return (
        panels
        if is_direct
        else [lambda ax: job.data.to_dataframe().plot(ax=ax, style=".", ylabel="data"), *panels]
    )


def _levels(request: Request) -> Any:
    """Quantiles cost a sort at each step, so they are found only for a table or a figure."""
    return LEVELS if (request.out or request.plot) and not request.smooth else None


def _scenario(text: str, state: Any) -> tuple[str, pf.Scenario]:
    label, colon, rest = text.partition(":")
    if not colon:
        raise ValueError(f"--scenario takes LABEL:NAME=VALUE or LABEL:NAME*=FACTOR, not {text!r}.")
    changes = {}
    for name, value in inputs.pairs(rest.split(","), "--scenario").items():
        (number,) = inputs.numbers(value, ",", f"--scenario {name}")
        changes[name.rstrip("* ")] = functools.partial(_changed, number, name.endswith("*"))
    # A parameter that drifts lives in the state.
    moved = {name: changes.pop(name) for name in list(changes) if name in named(state)}

    def change_state(x: Any, params: Any, ctx: pf.Context) -> Any:
        return updated(x, {name: change(named(x)[name]) for name, change in moved.items()})

    return label, pf.Scenario(params=changes, state=change_state if moved else None)


def _changed(number: float, is_factor: bool, old: Any) -> Any:
    return old * number if is_factor else 0 * old + number
