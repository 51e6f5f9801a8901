"""The models that a command can name: ready-made ones, and those in a user's file."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from jaxpf import models
from jaxpf.base.names import suggestion
from jaxpf.cli.options import Request
from jaxpf.cli.output import print_json
from jaxpf.statespace.model import Model, constrained_names


class Entry(NamedTuple):
    """A ready-made model."""

    build: Callable[..., Model]
    start: Callable[[np.ndarray], dict[str, float]] = lambda ys: {}
    """Where a fit may start, from the values that are present."""
    published: Mapping[str, float] = {}
    """Values that serve unless others are given."""
    example: Mapping[str, float] = {}
    """Options with which to build it for a listing, where 1 for each that is required would not do."""


def _variances(ys: np.ndarray) -> dict[str, float]:
    # A change has the level's variance plus twice the observation's.
    return dict.fromkeys(["level_variance", "observation_variance"], float(np.var(np.diff(ys)) / 3))


def _volatility(ys: np.ndarray) -> dict[str, float]:
    return {"phi": 0.9, "sigma": 0.3, "beta": float(ys.std())}


CATALOGUE = {
    "ar1": Entry(models.ar1, lambda ys: {"phi": 0.5}),
    "local-level": Entry(models.local_level, _variances),
    "stochastic-volatility": Entry(models.stochastic_volatility, _volatility),
    "growth": Entry(models.growth, lambda ys: dict(models.growth(1).defaults)),
    "sir": Entry(models.sir),
    "seir": Entry(models.seir),
    "outbreak": Entry(models.outbreak),
    "renewal": Entry(models.renewal, example={"generation_sd": 1, "delay_sd": 1}),
    "measles": Entry(models.measles, published=models.LONDON_MEASLES_PARAMS),
    "cholera": Entry(models.cholera, published=models.DACCA_CHOLERA_PARAMS),
}


def find_entry(name: str) -> Entry:
    """A ready-made model, or ``file.py:name``: a model, or a function that returns one."""
    if (known := name.lower().replace("_", "-")) in CATALOGUE:
        return CATALOGUE[known]
    path, colon, attribute = name.rpartition(":")
    # The colon may be that of a drive, as in C:\models\mine.py.
    if name.endswith(".py") and Path(name).is_file():
        raise ValueError(f"Name the model in that file, as {name}:NAME.")
    if not colon or attribute.endswith(".py"):
        advice = f"{suggestion(name, CATALOGUE)} For your own, write file.py:name."
        raise ValueError(f"There is no model {name!r}. {advice}")
    namespace = _run_file(Path(path))
    if attribute not in namespace:
        own = [key for key, value in namespace.items() if isinstance(value, Model)]
        raise ValueError(f"{path} defines no {attribute!r}. {suggestion(attribute, own)}")
    found = namespace[attribute]
    return Entry(found if callable(found) else lambda: found)


def build(entry: Entry, name: str, options: dict[str, Any]) -> Model:
    """The model, given the values of --option."""
    try:
        inspect.signature(entry.build).bind(**options)
    except TypeError as error:
        raise ValueError(f"{name} takes {_usage(entry) or 'no --option'}: {error}.") from None
    try:
        model = entry.build(**options)
    except Exception as error:
        raise ValueError(f"Building {name} failed with {type(error).__name__}: {error}") from error
    if not isinstance(model, Model):
        raise ValueError(f"{name} is a {type(model).__name__}, not a pf.Model.")
    return model


def list_models(request: Request) -> None:
    """The ``models`` command."""
    listing = {name: _facts(entry) for name, entry in CATALOGUE.items()}
    if request.json:
        print_json(listing)
        return
    for name, facts in listing.items():
        values = facts["defaults"]
        shown = (f"{each}={values[each]:g}" if each in values else each for each in facts["parameters"])
        lines = [facts["description"], f"--param {', '.join(shown)}", _usage(CATALOGUE[name])]
        click.echo("\n".join([name, *(click.wrap_text(line, 100, "  ", "      ") for line in lines if line)]))


def _facts(entry: Entry) -> dict[str, Any]:
    options = inspect.signature(entry.build).parameters
    required = {name: 1 for name, option in options.items() if option.default is option.empty}
    model = entry.build(**required, **entry.example)
    constrained = [each for key in model.constraints for each in constrained_names(key)]
    return {
        "description": (inspect.getdoc(entry.build) or "").partition("\n")[0],
        "parameters": list(dict.fromkeys([*entry.published, *constrained, *model.defaults])),
        "defaults": {**model.defaults, **entry.published},
        "options": list(options),
    }


def _usage(entry: Entry) -> str:
    options = inspect.signature(entry.build).parameters.values()
    shown = [each.name if each.default is each.empty else f"{each.name}={each.default}" for each in options]
    return f"--option {', '.join(shown)}" if shown else ""


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    # As for a script, so that it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f" on line {lines[-1]}" if lines else ""
        raise ValueError(f"{path} failed{place} with {type(error).__name__}: {error}") from error
