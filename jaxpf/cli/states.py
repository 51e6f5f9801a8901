"""The commands about states: check, simulate, filter, forecast and nowcast."""

import functools
from typing import Any

import click
import jax
import numpy as np
import pandas as pd

import jaxpf as pf
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree
from jaxpf.cli import inputs
from jaxpf.cli.draws import read_draws
from jaxpf.cli.messages import WARNING_STATUS, tell
from jaxpf.cli.options import Request
from jaxpf.cli.output import DrawPanel, as_text, check_destinations, panels_of, print_json, report
from jaxpf.series.by_name import by_unit
from jaxpf.series.frames import entries
from jaxpf.series.series import clock_of

LEVELS = (0.05, 0.5, 0.95)
_HISTORY_IN_HORIZONS = 5
_MIN_HISTORY = 30
_SHOWN_DAYS = 14


def _first(result: PyTree) -> PyTree:
    return next(iter(by_unit(result).values()))


def check(request: Request) -> None:
    """The ``check`` command."""
    result = pf.check(*inputs.load(request, guess=True), request.particles)
    if request.json:
        findings = [finding._asdict() for finding in result.findings]
        print_json(vars(result) | {"passed": result.passed, "findings": findings})
    else:
        click.echo(result.summary())
    if not result.passed:
        click.get_current_context().exit(WARNING_STATUS)


def simulate(request: Request) -> None:
    """The ``simulate`` command."""
    key, model, params, like = inputs.load(request)
    table = pf.simulate(key, model, params, request.length if like is None else like).to_dataframe()
    if request.show not in (None, *table):
        raise ValueError(f"--show must be one of {list(table)}.")

    def draw(name: str, ax: Any) -> None:
        lines = table[name].unstack("member") if isinstance(like, pf.Panel) else table[name]
        lines.plot(ax=ax, ylabel=name, color="#0072B2", legend=False)

    panels = panels_of(request, table, draw)
    report(request, table, as_text(table), table, *panels)


def filter_(request: Request) -> None:
    """The ``filter`` command."""
    given = inputs.load(request)
    options = inputs.filter_options(request)
    # Quantiles cost a sort at each step, so they are found only for a table or a figure.
    levels = LEVELS if (request.out or request.plot) and not request.smooth else None
    result = pf.particle_filter(*given, request.particles, quantiles=levels, **options)
    runs = list(by_unit(result).values())
    facts = {
        "log_likelihood": result.log_likelihood,
        "status": pf.Status(max(int(run.status) for run in runs)).name,
        "num_observations": sum(len(run.ess) for run in runs),
        "num_particles": request.particles,
        "quasi_random": runs[0].quasi_random,
        "least_ess": min(np.min(run.ess) for run in runs),
        "params": given.params,
        "notes": given.data.notes,
    }
    summary = ""
    if isinstance(result, pf.ByMember):
        facts["members"] = {name: own.log_likelihood for name, own in result.items()}
        terms = pd.Series(facts["members"]).map(float).rename_axis("member").to_frame("log_likelihood")
        summary = f"{as_text(terms)}\nLog-likelihood {result.log_likelihood:.2f}, from {len(result)} units."
    states = pf.smooth(*given, request.particles, **options) if request.smooth else result
    table = states.to_dataframe()
    panels = *state_panels(request, states, given.data), lambda ax: pf.plot.ess(result, ax=ax)
    report(request, facts | {"table": table}, summary or result.summary(), table, *panels)


def forecast(request: Request) -> None:
    """The ``forecast`` command."""
    hub = request.chosen("output_type", "reference_date", "location", "whole", target="hub")
    if hub and (request.scenario or not request.hub):
        raise ValueError(
            "--output-type, --reference-date, --whole and --location go with --hub, and --scenario does not."
        )
    given = inputs.load(request)
    later = inputs.future_covariates(request, given.data)
    options: dict[str, Any] = {}
    if request.draws:
        draws = read_draws(request.draws, given.params)
        given = given._replace(params=given.params | jax.tree.map(lambda own: own.mean(axis=0), draws))
        options = {"posterior": draws, "num_particles": request.particles} | inputs.filter_options(request)
    elif request.params:
        tell("The parameters are taken as known. For their uncertainty, use fit --save-draws and --draws.")
    filtered = pf.particle_filter(*given, request.particles, **inputs.filter_options(request))
    scenarios = dict(_scenario(text, _first(filtered).mean) for text in request.scenario)
    if len(scenarios) < len(request.scenario) or "baseline" in scenarios:
        raise ValueError("Each --scenario needs a label of its own, other than 'baseline'.")
    options |= {"num_paths": request.paths, "covariates": later, "scenarios": scenarios}
    result = pf.forecast(*given[:3], given.data if request.draws else filtered, request.horizon, **options)
    tables = {name: _scenario_of(result, name).to_dataframe() for name in ["baseline", *scenarios]}
    first = _first(result)
    facts = {"log_likelihood": filtered.log_likelihood, "table": tables["baseline"]}
    facts |= {"notes": given.data.notes, "scenarios": {name: tables[name] for name in scenarios}}
    table = pd.concat(tables, names=["scenario"]) if scenarios else tables["baseline"]
    # The observations come first, each with a mean, a standard deviation and its quantiles.
    shown = len(entries((first.observations or first.states).mean, "y")) * (2 + len(first.levels))
    if request.show:
        names = [request.show]
    elif first.observations:
        names = list(entries(first.observations.mean, "y", 1, first._clock.columns))
    else:
        names = list(entries(first.states.mean, "state"))[:1]
    data = None if request.show else given.data
    last = max(_HISTORY_IN_HORIZONS * request.horizon, _MIN_HISTORY)
    panels = (
        lambda ax, name=name: pf.plot.forecast(result, data, name=name, last=last, ax=ax) for name in names
    )
    if hub:
        table = pf.hub_table(result, **hub).set_index("reference_date")
        facts["table"], shown = table, table.shape[1]
    report(request, facts, as_text(table.iloc[:, :shown]), table, *panels)


def nowcast(request: Request) -> None:
    """The ``nowcast`` command."""
    check_destinations(request)
    laws: dict[str, Any] = {}
    for name in ("generation", "delay"):
        if ":" in request[name]:
            laws[name], laws[f"{name}_sd"] = inputs.numbers(request[name], ":", f"--{name}", 2)
        elif len(shares := inputs.numbers(request[name], ",", f"--{name}")) > 1:
            laws[name] = shares
        else:
            raise ValueError(f"--{name} takes MEAN:SD, or shares that are joined by commas.")
    latest = inputs.numbers(request.completeness, ",", "--completeness") if request.completeness else []
    model, data = pf.models.renewal(**laws), inputs.read_data(request)
    result = pf.nowcast(jax.random.key(request.seed), model, data, request.horizon, completeness=latest)
    table = result.to_dataframe()
    cases = table.columns[0].removesuffix("_mean")
    # The states' columns have a prefix if the data's has one of their names.
    states = ["state_" * ("state_R_mean" in table) + name for name in ("R", "infections")]

    def draw(name: str, ax: Any) -> None:
        pf.plot.forecast(result, data if name == cases else None, name=name, ax=ax)

    shown = table[[f"{name}_q{level}" for name in (states[0], cases) for level in (0.025, 0.5, 0.975)]]
    summary = as_text(shown if isinstance(data, pf.Panel) else shown.tail(request.horizon + _SHOWN_DAYS))
    panels = panels_of(request, [*states, cases], draw)
    report(request, {"table": table, "notes": data.notes}, summary, table, *panels)


def _scenario_of(result: PyTree, name: str) -> PyTree:
    if isinstance(result, pf.ByMember):
        return pf.ByMember({unit: _scenario_of(own, name) for unit, own in result.items()})
    return result if name == "baseline" else result.scenarios[name]


def state_panels(request: Request, result: pf.FilterResult | pf.Smoothed, data: pf.Series) -> list[DrawPanel]:
    """A panel for each entry of the state. The data go under it if they are on its scale."""
    is_direct = request.model.lower().replace("_", "-") in ("ar1", "local-level")
    under = data if is_direct else None
    names = entries(_first(result).mean, "state")
    panels = panels_of(request, names, lambda name, ax: pf.plot.states(result, under, name=name, ax=ax))
    if not is_direct and not isinstance(data, pf.Panel):
        panels.insert(0, functools.partial(_draw_data, data))
    return panels


def _draw_data(data: pf.Series, ax: Any) -> None:
    # Not by pandas, whose dates would not line up with the other panels'.
    from jaxpf.plot import series, style

    style.time_axes(ax, clock_of(data))
    names = series.draw_data(ax, data, None)
    style.finish(ax, names[0] if len(names) == 1 else "data")


def _scenario(text: str, state: PyTree) -> tuple[str, pf.Scenario]:
    label, colon, rest = text.partition(":")
    if not colon:
        raise ValueError(f"--scenario takes LABEL:NAME=VALUE or LABEL:NAME*=FACTOR, not {text!r}.")
    changes = {}
    for name, value in inputs.pairs(rest.split(","), "--scenario").items():
        (number,) = inputs.numbers(value, ",", f"--scenario {name}")
        changes[name.rstrip("* ")] = functools.partial(_changed, number, name.endswith("*"))
    # A parameter that drifts lives in the state.
    moved = {name: changes.pop(name) for name in list(changes) if name in named(state)}

    def change_state(x: PyTree, params: PyTree, ctx: pf.Context) -> PyTree:
        return updated(x, {name: change(named(x)[name]) for name, change in moved.items()})

    return label, pf.Scenario(params=changes, state=change_state if moved else None)


def _changed(number: float, is_factor: bool, old: PyTree) -> PyTree:
    return old * number if is_factor else 0 * old + number
