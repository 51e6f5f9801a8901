"""The options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable], Callable]
POSITIVE = click.FloatRange(0, min_open=True)


class Request(dict[str, Any]):
    """A command's options as attributes. One that the command lacks is None."""

    def __getattr__(self, name: str) -> Any:
        return self.get(name)

    def chosen(self, *names: str, **renamed: str) -> dict[str, Any]:
        """The options that have a value, by the library's names."""
        found = {new: self.get(old) for new, old in ({name: name for name in names} | renamed).items()}
        return {name: value for name, value in found.items() if value is not None and value != ()}


def _all(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def choice(name: str, words: str, help: str | None = None, **settings: Any) -> Decorator:
    """An option that takes one of these words."""
    return click.option(name, type=click.Choice(words.split()), help=help, **settings)


def text(name: str, metavar: str | None, help: str | None = None, **settings: Any) -> Decorator:
    """An option that takes text, which the help calls ``metavar``."""
    return click.option(name, metavar=metavar, help=help, **settings)


repeated = functools.partial(text, multiple=True)


def _count(given: str | int) -> int:
    if not (number := float(given)).is_integer() or number < 1:
        raise ValueError(f"{given} is not a positive whole number.")
    return int(number)


def _in_a_folder(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    """Refuse a missing folder now, and not after a long run."""
    if path is not None and not path.resolve().parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}.")
    return path


def _destination(name: str, help: str) -> Decorator:
    kind = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.option(name, type=kind, callback=_in_a_folder, help=help)


as_json = click.option("--json", is_flag=True, help="Print JSON in place of a summary.")
out = _destination("--out", "Write a CSV table.")
devices = click.option(
    "--devices",
    type=click.IntRange(1),
    help="How many share the batch; by default, all the accelerators or all a CPU's cores.",
)
save_draws = _destination("--save-draws", "Write draws from the estimate's normal law, for forecast --draws.")
checkpoint = _destination("--checkpoint", "Save the run here, and resume from it.")
results = _all(
    as_json,
    out,
    _destination("--plot", "Save a figure: PNG, PDF or SVG."),
    text("--show", "NAME", "The entry to draw in it, if there are several."),
)
free = _all(
    repeated("--free", "NAME", "A parameter to estimate; by default, all with a start."),
    repeated("--each", "NAME", "A parameter of which each unit of a panel has its own."),
)
run = _all(
    click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0),
    click.option(
        "--strict", is_flag=True, help="Exit with 3 after a warning, or a fit that has not converged."
    ),
)
model = _all(
    click.argument("model"),
    repeated("--param", "NAME=VALUE", "A parameter, or NAME.UNIT for one unit's. Commas make a vector."),
    text("--params", "FILE", "Parameters from JSON, such as `fit --json` prints."),
    repeated("--option", "NAME=VALUE", "An argument that builds the model."),
    run,
)
rows = _all(
    repeated("--column", "NAME", "The observations; several make a vector."),
    repeated("--time", "NAME", "The time, or its parts; none for no time."),
    repeated("--where", "NAME=VALUE", "Only the rows with this value, to pick one of several series."),
    repeated("--covariate", "NAME", "A column of known inputs, which the model reads in ctx.covariates."),
    choice(
        "--interpolation",
        "linear constant backward",
        "Of covariates. Backward lets a row's value act on the step to that row.",
    ),
    click.option(
        "--unit", help="The unit of time for dates: second, minute, hour, day, week, month, quarter or year."
    ),
    text("--t0", "TIME", "The time or date of the initial state."),
    choice("--gaps", "fill steps", "Skipped times are missing, or rows are steps."),
    repeated("--missing", "MARK", "A further mark of a missing value."),
    choice("--decimal", ". ,"),
    click.option("--day-first/--month-first", default=None, help="How to read 1/2/2020."),
    text("--date-format", "FORMAT", "As for strptime."),
    choice("--weeks", "iso mmwr"),
    text("--separator", "CHARACTER", "Or tab, or space."),
    click.option("--header", type=click.IntRange(1), metavar="LINE", help="The line of the columns' names."),
    click.option("--encoding"),
    choice("--empty-rows", "skip missing", "In a file without times."),
)
file = _all(
    rows,
    repeated("--by", "NAME", "The column that names the units of a panel."),
    click.option("--wide", is_flag=True, help="A panel with a column, or a row, for each unit."),
    text("--epoch", "DATE", "The date of time 0."),
    choice("--repeats", "keep sum mean first last", "For rows of one time."),
    click.option("--sheet", metavar="NAME"),
    click.option("--max-bytes", type=_count, metavar="COUNT", help="The largest input; 256 MiB by default."),
)


def filtering(particles: int | None) -> Decorator:
    """The options of a filter. Without a default count, the command finds one."""
    return _all(
        click.option("--particles", type=_count, metavar="COUNT", default=particles),
        click.option(
            "--ess-threshold", type=click.FloatRange(0, 1), help="Resample below this share; 0.5 by default."
        ),
        choice("--resampling", "systematic stratified residual multinomial"),
        choice("--proposal", "optimal linearised"),
        choice("--on-invalid", "raise drop", "For particles that give NaN."),
        click.option(
            "--quasi-random/--no-quasi-random",
            default=None,
            help="Low-discrepancy draws. By default, surface, fit and sample use them where they pay.",
        ),
    )


def problem_with(particles: int | None) -> Decorator:
    """A model, its data, a filter and the results."""
    return _all(model, click.argument("data"), filtering(particles), results, file)


problem = problem_with(10_000)
