"""From a command's words to a model, its parameters and its data."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf import datasets, models
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree
from jaxpf.cli import catalogue
from jaxpf.cli.messages import tell
from jaxpf.cli.options import Request
from jaxpf.cli.output import check_destinations
from jaxpf.io.columns import Reading
from jaxpf.io.panels import read_panel
from jaxpf.io.reader import options_of, read_file
from jaxpf.series.by_name import by_unit
from jaxpf.series.calendar import make_calendar, spell
from jaxpf.series.covariates import Covariates
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, clock_of, without_first
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import Each

_BUNDLED = {
    "nile": datasets.nile,
    "london-measles": datasets.london_measles,
    "dacca-cholera": datasets.dacca_cholera,
}
_MAX_NOTES = 10
_SPELLING = ("missing", "decimal", "day_first", "date_format", "weeks", "separator", "header", "encoding")


class LeadingArguments(NamedTuple):
    """The leading arguments of the library's calls."""

    key: jax.Array
    model: Model
    params: dict[str, PyTree]
    data: Any
    """A `Series` or a `Panel`, or None if the command was given none."""


def load(request: Request, guess: bool = False) -> LeadingArguments:
    """With ``guess``, a ready-made model's parameters that were not given get rough values."""
    check_destinations(request)
    entry = catalogue.find_entry(request.model)
    options = model_options(request)
    params = given_params(request, entry)
    data = None if request.data is None else read_data(request)
    if data is not None:
        columns = [jax.tree.leaves(series.values)[0] for series in by_unit(data).values()]
        values = np.concatenate(columns, dtype=float)
        if guess and values.ndim == 1:
            params = entry.start(values[~np.isnan(values)]) | params
        if entry.build is models.growth:
            means = np.nansum(values, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)
            options.setdefault("usual", np.maximum(means, 1))
        needs_start = entry.build is models.local_level and "initial_mean" not in options
        if needs_start and isinstance(data, Series) and values.ndim == 1:
            first = int(np.isnan(values).argmin())
            start = options["initial_mean"] = values[first]
            data = without_first(data, first + 1)
            tell(f"The level starts at the first value, {start:g}, and the likelihood is that of the rest.")
    model = catalogue.build(entry, request.model, options)
    params = _with_each(request, model, params, data)
    return LeadingArguments(jax.random.key(request.seed), model, params, data)


def _with_each(request: Request, model: Model, params: dict[str, PyTree], data: object) -> dict[str, PyTree]:
    """The parameters, with an `Each` for those of --each and of NAME.UNIT=VALUE."""
    if not isinstance(data, Panel):
        if request.each:
            raise ValueError("--each needs a panel: give --by or --wide.")
        return params
    params = dict(params)
    own: dict[str, dict[str, PyTree]] = {name: {} for name in request.each or ()}
    for key in list(params):
        name, _, unit = key.partition(".")
        if unit:
            if unit not in data:
                raise ValueError(f"--param {key} names no unit. {suggestion(unit, data)}")
            own.setdefault(name, {})[unit] = params.pop(key)
    for name, values in own.items():
        usual = params.get(name, model.defaults.get(name))
        if usual is None and len(values) < len(data):
            raise ValueError(f"{name!r} needs a value for every unit: give --param {name}=VALUE.")
        params[name] = Each({**(usual if isinstance(usual, Each) else dict.fromkeys(data, usual)), **values})
    return params


def model_options(request: Request) -> dict[str, Any]:
    """The values of --option: numbers where they look like numbers."""
    return {name: _literal(text) for name, text in pairs(request.option, "--option").items()}


def given_params(request: Request, entry: catalogue.Entry) -> dict[str, PyTree]:
    """--param, over --params, over any published values."""
    params: dict[str, PyTree] = dict(entry.published)
    if request.params:
        try:
            stored = json.loads(Path(request.params).read_bytes())
            params |= {name: _stored_value(value) for name, value in stored.get("params", stored).items()}
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"{request.params} is not a JSON object of numbers: {error}") from None
    for name, text in pairs(request.param, "--param").items():
        values = numbers(text, ",", f"--param {name}")
        if len(values) == 2 and text.replace(",", "").lstrip("-").isdigit():
            tell(f"--param {name} is read as the two numbers {values}. Decimals take a point.")
        params[name] = values[0] if len(values) == 1 else np.array(values)
    return params


def _stored_value(value: Any) -> PyTree:
    if isinstance(value, dict):
        return Each({unit: np.asarray(own, float) for unit, own in value.items()})
    return np.asarray(value, float)


def filter_options(request: Request) -> dict[str, Any]:
    """The options that every filter takes."""
    return request.chosen("ess_threshold", "resampling", "proposal", "on_invalid", "quasi_random")


def row_options(request: Request) -> dict[str, Any]:
    """The reader's options that say what a row means."""
    options = request.chosen(*_SPELLING, "empty_rows", "time", "interpolation")
    options |= request.chosen(columns="column", covariates="covariate")
    if request.where:
        options["where"] = pairs(request.where, "--where", may_be_empty=True)
    return options | ({"time": False} if request.time == ("none",) else {})


def future_covariates(request: Request, data: Series | Panel) -> PyTree:
    """The covariates of --future, as `pf.forecast` takes them."""
    if request.future is None:
        return None
    if not request.covariate:
        raise ValueError("--future holds later values of the covariates: name them with --covariate.")
    options = row_options(request)
    options.update(columns={name: name for name in request.covariate}, covariates=(), interpolation=None)
    # Dates are put on the data's clock later, so any unit will do.
    options["unit"] = "day"
    if not isinstance(data, Panel):
        later, reading = read_file(request.future, options_of(**options))
        return _as_covariates(later, data, bool(reading.time))
    panel = read_panel(request.future, request.by or None, **options)
    return Each({name: _as_covariates(own, data[name], True) for name, own in panel.items() if name in data})


def _as_covariates(later: Series, data: Series, has_times: bool) -> PyTree:
    assert data.covariates is not None
    if later.dates is None and has_times and clock_of(data).labels.rows is None:
        return Covariates(later.times, later.values, data.covariates.interpolation)
    return later.to_dataframe()


def start_time(request: Request) -> float | str | None:
    """--t0, as a number or a date."""
    return None if request.t0 is None else _literal(request.t0)


def pairs(items: Iterable[str], flag: str, may_be_empty: bool = False) -> dict[str, str]:
    """NAME=VALUE items as a dict."""
    found: dict[str, str] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals and (text or may_be_empty)) or name in found:
            raise ValueError(f"{flag} takes NAME=VALUE, once for each name, and cannot use {item!r}.")
        found[name] = text
    return found


def numbers(text: str, separator: str, flag: str, count: int | None = None) -> list[float]:
    """Finite numbers, each of which may be a fraction such as 1/7."""
    values = [_literal(part) for part in text.split(separator)]
    are_finite = all(not isinstance(value, str) and math.isfinite(value) for value in values)
    if count not in (None, len(values)) or not are_finite:
        wanted = "numbers" if count is None else f"{count} numbers joined by {separator!r}"
        raise ValueError(f"{flag} needs {wanted}, not {text!r}.")
    return [float(value) for value in values]


def _literal(text: str) -> float | str:
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / float(bottom) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        return text
    return int(value) if value.is_integer() else value


def read_data(request: Request) -> Series | Panel:
    """The command's DATA."""
    options = row_options(request) | request.chosen("unit", "epoch", "gaps", "repeats", "sheet", "max_bytes")
    if request.data in _BUNDLED and not Path(request.data).exists():
        if options or request.t0 or request.by or request.wide:
            raise ValueError(f"The bundled series {request.data} takes none of the options for files.")
        return _BUNDLED[request.data]()
    data: Series | Panel
    if request.by or request.wide:
        data = read_panel(request.data, request.by or None, t0=start_time(request), **options)
        lines = f"Read a {data!r}.", *data.notes[:_MAX_NOTES]
    else:
        data, reading = read_file(request.data, options_of(t0=start_time(request), **options))
        lines = _summary(data, reading), *data.notes
    tell("\n".join(lines))
    return data


def _summary(series: Series, reading: Reading) -> str:
    """The rows and missing values of a file, and its time's column, span and spacing."""
    clock, table = clock_of(series), reading.table
    missing = sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(series.values))
    names = ", ".join(map(repr, clock.columns or ()))
    read = f"Read {_counted(len(table), 'row')} of {names}, with {_counted(missing, 'missing value')}."
    if not reading.time:
        return f"{read} There is no time column."
    keys = [repr(key) if isinstance(key, str) else f"column {key}" for key in table.keys(reading.time)]
    span = f"from {spell(clock.index[0])} to {spell(clock.index[-1])}"
    return f"{read} The time is {' and '.join(keys)}, {span}{_spacing(clock.index)}."


def _spacing(times: np.ndarray) -> str:
    unit = ""
    if times.dtype.kind == "M":
        calendar = make_calendar(times, None)
        unit = calendar.unit
        times = calendar.times_of(times)
    if not len(gaps := np.diff(times)):
        return ""
    # Rounded decimal years differ in their last digits.
    if np.ptp(gaps) <= 1e-4 * gaps.max():
        return f", {_counted(gaps.mean(), unit)} apart"
    return f", {gaps.min():,.7g} to {_counted(gaps.max(), unit)} apart"


def _counted(count: float, noun: str) -> str:
    number = f"{count:,}" if isinstance(count, int) else f"{count:,.7g}"
    return f"{number} {noun}{'s' * (number != '1')}" if noun else number
