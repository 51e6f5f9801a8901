"""The ``stream`` command: a filter that answers each row, and survives a restart."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import click
import jax
import numpy as np

import jaxpf as pf
from jaxpf.base import signals
from jaxpf.base.files import remove_partials
from jaxpf.cli import catalogue, inputs, journal
from jaxpf.cli.messages import show, tell, warn
from jaxpf.cli.options import Request
from jaxpf.cli.output import check_destinations, print_json
from jaxpf.io.reader import Row, read_rows
from jaxpf.series import frames
from jaxpf.series.calendar import Calendar, make_calendar, spell
from jaxpf.series.matching import column_order
from jaxpf.series.skips import UNEVEN, skip_remedy

_MAX_FILLED = 100_000
# The notes that hold the table's last row, and whether it may have failed to get there.
_LAST = "last_addition"
_UNCONFIRMED = "is_last_in_doubt"


def stream(request: Request) -> None:
    """Read, save and answer, a row at a time."""
    check_destinations(request)
    entry = catalogue.find_entry(request.model)
    model = catalogue.build(entry, request.model, inputs.model_options(request))
    params = inputs.given_params(request, entry)
    live = _resumed(request, model, params) if request.checkpoint and request.checkpoint.exists() else None
    if request.checkpoint:
        remove_partials(request.checkpoint)
    if live is not None and request.out and live.notes.get(_UNCONFIRMED):
        journal.recover(request.out, live.notes[_LAST])
    with click.open_file(request.data, "rb") as file:
        rows = read_rows(file, **inputs.row_options(request))  # type: ignore[arg-type]
        if live is not None:
            rows = _unseen(rows, live)
        for number, row in enumerate(rows):
            if live is None:
                live = _started(request, model, params, row)
            try:
                answer = _take(request, live, row)
            except ValueError as error:
                raise ValueError(f"Line {row.line}: {error}") from error
            with signals.held() as received:
                _record(request, live, answer, is_first=number == 0)
            try:
                _print(request, answer)
            finally:
                signals.deliver(received)
    # The table is known to be whole, so its owner may now move or change it.
    if live is not None and request.out and live.notes.pop(_UNCONFIRMED, False) and request.checkpoint:
        live.save(request.checkpoint)


def _identity(request: Request) -> dict[str, Any]:
    """What must not change when a stream resumes."""
    names = ("model", "particles", "seed", "unit", "step", "gaps")
    identity = {name: getattr(request, name) for name in names}
    identity |= {name: list(getattr(request, name)) for name in ("column", "covariate", "option", "where")}
    # Absent unless it is given, as in older checkpoints.
    return identity | request.chosen("interpolation") | {"model": request.model.rpartition(":")[2]}


def _resumed(request: Request, model: pf.Model, params: dict[str, Any]) -> pf.OnlineFilter:
    live = pf.OnlineFilter.load(request.checkpoint, model, **inputs.filter_options(request))
    if "command" not in live.notes:
        raise ValueError(f"{request.checkpoint} was saved by a program of your own, not by `jaxpf stream`.")
    context = click.get_current_context()
    for name, value in _identity(request).items():
        # Version 1 had no --where.
        saved = ({"where": []} | live.notes["command"])[name]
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
            raise ValueError("One row cannot show how far apart the dates are: give --unit.")
        calendar = make_calendar(np.array([row.time]), request.unit or "day")
        notes["calendar"] = dataclasses.asdict(calendar)
        t0 = calendar.times_of(t0) if isinstance(t0, str) else t0
    if t0 is None:
        t0 = 0 if as_steps else _position(notes, row) - request.step
    options = inputs.filter_options(request)
    options |= {"t0": t0, "covariates": row.covariates or None} | request.chosen("interpolation")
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
        update = live.update(_in_first_order(notes, row), time, covariates=covariates)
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


def _in_first_order(notes: dict[str, Any], row: Row) -> Any:
    """The observation. A resumed stream may be reading another file."""
    if not row.columns:
        return row.y
    order = column_order(tuple(notes.setdefault("columns", row.columns)), row.columns, "the observations")
    return row.y if order is None else row.y[order]


def _fill_gap(request: Request, live: pf.OnlineFilter, time: float, covariates: dict[str, float]) -> None:
    if request.gaps is None:
        if live._notices_gaps():
            return
        fault = "The gap before it is longer than --step, but the model takes one step for any gap."
        raise ValueError(f"{fault} {skip_remedy()}")
    if (count := round((time - live.time) / request.step)) > _MAX_FILLED:
        raise ValueError(f"The gap before it is {count:,} steps long. Is --step right?")
    columns = {name: [value] for name, value in covariates.items()}
    table = pf.Covariates([time], columns, request.interpolation or "linear") if columns else None
    for skipped in np.linspace(live.time, time, count + 1)[1:-1]:
        live.update(None, skipped, covariates=table)
    tell(f"Filled {count - 1:,} skipped times with missing values.")


def _record(request: Request, live: pf.OnlineFilter, answer: dict[str, Any], is_first: bool) -> None:
    """Save the filter, and add to the table, in the order that `journal` explains."""
    if request.out:
        if live.notes["rows"] == 1:
            journal.clear(request.out)
        figures = {name: [value] for name, value in answer.items() if name != "time"}
        row = frames.table(figures, {"time": [answer["time"]]})
        live.notes[_LAST] = journal.next_addition(request.out, row, live.notes.get(_LAST), is_first)
        live.notes[_UNCONFIRMED] = True
    if request.checkpoint:
        live.save(request.checkpoint)
    if request.out:
        journal.write(request.out, live.notes[_LAST])


def _print(request: Request, answer: dict[str, Any]) -> None:
    time, *figures = answer.items()
    try:
        if request.json:
            print_json(answer)
        else:
            show("  ".join([spell(time[1]), *(f"{name} {float(value):.6g}" for name, value in figures)]))
    except BrokenPipeError:
        if request.out:
            tell(f"Standard output was closed, so {request.out} stops at {spell(time[1])}.")
        raise
