"""The ``stream`` command: a filter that answers each row, and survives a restart."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import click
import jax
import numpy as np

import jaxpf as pf
from jaxpf.cli import catalogue, inputs
from jaxpf.cli.messages import tell, warn
from jaxpf.cli.options import Request
from jaxpf.cli.output import as_csv, check_destinations, print_json
from jaxpf.io.rows import Row, read_rows
from jaxpf.series import frames
from jaxpf.series.calendar import Calendar, make_calendar, spell
from jaxpf.series.skips import REMEDY, UNEVEN

_MOST_FILLED = 100_000


def stream(request: Request) -> None:
    """Read, answer and save, a row at a time."""
    check_destinations(request)
    entry = catalogue.find_entry(request.model)
    model = catalogue.build(entry, request.model, inputs.model_options(request))
    params = inputs.given_params(request, entry)
    live = _resumed(request, model, params) if request.checkpoint and request.checkpoint.exists() else None
    with click.open_file(request.data, "rb") as file:
        rows = read_rows(file, **inputs.row_options(request))  # type: ignore[arg-type]
        if live is not None:
            rows = _unseen(rows, live)
        for row in rows:
            if live is None:
                live = _started(request, model, params, row)
                if request.out:
                    request.out.write_text("")
            try:
                answer = _take(request, live, row)
            except ValueError as error:
                raise ValueError(f"Line {row.line}: {error}") from error
            # Saved first, so that a row which was answered is never taken twice.
            if request.checkpoint:
                live.save(request.checkpoint)
            _answer(request, answer)


def _identity(request: Request) -> dict[str, Any]:
    """What must not change when a stream resumes."""
    names = ("model", "particles", "seed", "unit", "step", "gaps")
    identity = {name: getattr(request, name) for name in names}
    identity |= {name: list(getattr(request, name)) for name in ("column", "covariate", "option")}
    return identity | {"model": request.model.rpartition(":")[2]}


def _resumed(request: Request, model: pf.Model, params: dict[str, Any]) -> pf.OnlineFilter:
    live = pf.OnlineFilter.load(request.checkpoint, model, **inputs.filter_options(request))
    if "command" not in live.notes:
        raise ValueError(f"{request.checkpoint} was saved by a program of your own, not by `jaxpf stream`.")
    context = click.get_current_context()
    for name, value in _identity(request).items():
        saved = live.notes["command"][name]
        is_default = context.get_parameter_source(name) == click.core.ParameterSource.DEFAULT
        if saved != value and not (is_default and name in ("particles", "seed")):
            raise ValueError(f"{request.checkpoint} was saved with {name} {saved}, and this run has {value}.")
    if not all(np.allclose(live.params.get(name, np.nan), value, 1e-6, 0) for name, value in params.items()):
        live.params = live.params | params
        tell("The parameters differ from the checkpoint's, and apply from the next row.")
    return live


def _unseen(rows: Iterator[Row], live: pf.OnlineFilter) -> Iterator[Row]:
    """The rows after those that the checkpoint has taken. Without times, they are counted."""
    notes = live.notes
    seen = 0
    for row in rows:
        is_new = seen >= notes["rows"] if row.time is None else _position(notes, row) > notes["latest"]
        if is_new:
            tell(f"Passed over {seen:,} rows that the checkpoint has seen.")
            return itertools.chain([row], rows)
        if (seen := seen + 1) > notes["rows"]:
            raise ValueError(
                f"The checkpoint has taken {notes['rows']:,} rows, but line {row.line} makes more than that "
                "up to its last time. A filter cannot go back: start a new checkpoint."
            )
    tell(f"Passed over {seen:,} rows that the checkpoint has seen. There are no new ones.")
    return rows


def _started(request: Request, model: pf.Model, params: dict[str, Any], row: Row) -> pf.OnlineFilter:
    notes: dict[str, Any] = {"command": _identity(request), "rows": 0, "latest": None, "calendar": None}
    t0: Any = inputs.start_time(request)
    as_steps = row.time is None or request.gaps == "steps"
    if isinstance(row.time, np.datetime64):
        if request.unit is None and not as_steps:
            raise ValueError("One row cannot show how far apart the dates are: give `unit`.")
        calendar = make_calendar(np.array([row.time]), request.unit or "day")
        notes["calendar"] = dataclasses.asdict(calendar)
        t0 = calendar.times_of(t0) if isinstance(t0, str) else t0
    if t0 is None:
        t0 = 0 if as_steps else _position(notes, row) - request.step
    options = inputs.filter_options(request)
    options |= {"t0": t0, "covariates": row.covariates or None}
    live = pf.OnlineFilter(jax.random.key(request.seed), model, params, request.particles, **options)
    live.notes = notes
    return live


def _position(notes: dict[str, Any], row: Row) -> float:
    if isinstance(row.time, np.datetime64) != bool(notes["calendar"]):
        raise ValueError(f"The time {spell(row.time)} is not of the same kind as the earlier ones.")
    return float(Calendar(**notes["calendar"]).times_of(row.time) if notes["calendar"] else row.time)


def _take(request: Request, live: pf.OnlineFilter, row: Row) -> dict[str, Any]:
    notes = live.notes
    position = notes["rows"] + 1.0 if row.time is None else _position(notes, row)
    if notes["rows"] and position <= notes["latest"]:
        raise ValueError(f"{spell(row.time)} is not after the last row's time. Rows must come oldest first.")
    time = live.time + 1 if row.time is None or request.gaps == "steps" else position
    covariates = row.covariates or None
    is_timed = time == position and row.time is not None
    if is_timed and notes["rows"] and time - live.time > UNEVEN * request.step:
        _fill_gap(request, live, time, row.covariates)
    try:
        update = live.update(row.y, time, covariates=covariates)
    except pf.ImpossibleObservationError:
        if not request.skip_impossible:
            raise
        warn(f"no particle explains line {row.line}, which is taken for missing.")
        update = live.update(None, time, covariates=covariates)
    notes["rows"] += 1
    notes["latest"] = position
    mean, variance = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (live.mean, live.variance))
    columns = frames.summary_columns(mean, variance, None, None, "state")
    states = {name: column[0] for name, column in columns.items()}
    shown = position if row.time is None else row.time
    return {"time": shown, "log_likelihood": live.log_likelihood, **vars(update), **states}


def _fill_gap(request: Request, live: pf.OnlineFilter, time: float, covariates: dict[str, float]) -> None:
    if request.gaps is None:
        if live._notices_gaps():
            return
        raise ValueError(
            f"The gap before it is longer than --step, but the model takes one step for any gap. {REMEDY}"
        )
    if (count := round((time - live.time) / request.step)) > _MOST_FILLED:
        raise ValueError(f"The gap before it is {count:,} steps long. Is --step right?")
    columns = {name: [value] for name, value in covariates.items()}
    table = pf.Covariates([time], columns) if columns else None
    for skipped in np.linspace(live.time, time, count + 1)[1:-1]:
        live.update(None, skipped, covariates=table)
    tell(f"Filled {count - 1:,} skipped times with missing values.")


def _answer(request: Request, answer: dict[str, Any]) -> None:
    time, *figures = answer.items()
    if request.json:
        print_json(answer)
    else:
        click.echo("  ".join([spell(time[1]), *(f"{name} {float(value):.6g}" for name, value in figures)]))
    if request.out:
        table = frames.table({name: [value] for name, value in figures}, {"time": [time[1]]})
        # A resumed stream adds to its table.
        is_new = not (request.out.exists() and request.out.stat().st_size)
        with request.out.open("a", encoding="utf-8") as file:
            file.write(as_csv(table, header=is_new))
