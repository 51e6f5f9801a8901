"""The public interface as text. ``python -m tests.interface`` writes docs/api.md and pins what is new."""

import dataclasses
import enum
import inspect
import types
from pathlib import Path

import click

import jaxpf as pf
from jaxpf.backtesting.results import Baseline, Persistence
from jaxpf.cli.main import main
from jaxpf.exact.hidden_markov import StateProbabilities, ViterbiPath
from jaxpf.exact.kalman import KalmanResult
from jaxpf.filters.results import History
from jaxpf.forecasting.results import Difference, Prediction
from jaxpf.inference.bayes.posterior import Sequential
from jaxpf.inference.maximum.fit import Searches, Trace
from jaxpf.samplers.results import Steps

PINNED, REFERENCE = Path(__file__).with_name("interface.txt"), Path(__file__).parent.parent / "docs/api.md"
# Reached only through results, but their fields are as public as any.
PARTS = History, Prediction, Difference, Persistence, Searches, Trace, Sequential, Steps
PARTS += Baseline, KalmanResult, StateProbabilities, ViterbiPath


def namespaces():
    """Each public name's object, by namespace."""
    top = {name: getattr(pf, name) for name in pf.__all__}
    modules = {name: top.pop(name) for name in list(top) if isinstance(top[name], types.ModuleType)}
    found = {"pf": top} | {
        f"pf.{name}": {each: getattr(module, each) for each in module.__all__}
        for name, module in modules.items()
    }
    exported = [value for members in found.values() for value in members.values()]
    return found | {"Parts of results": {kind.__name__: kind for kind in PARTS if kind not in exported}}


def arguments(function):
    """Without their types."""
    listed = inspect.signature(function).parameters.values()
    return [each.replace(annotation=each.empty) for each in listed if each.name not in ("self", "cls")]


def signature(function):
    return inspect.Signature(arguments(function)) if function else ""


def is_result(kind):
    """Users read results, and never build them."""
    return (
        dataclasses.is_dataclass(kind)
        and not kind.__dataclass_params__.eq
        and kind is not pf.Scenario
        and not hasattr(kind, "log_prob")
    )


def members(kind):
    """A class's public attributes, and its methods' functions."""
    if issubclass(kind, enum.Enum):
        return {f"{member.name} = {member.value}": None for member in kind}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = {
        name: getattr(kind, name)
        for name in vars(kind)
        if name not in fields and not name.startswith("tree_")
    }
    everything = dict.fromkeys(fields) | {
        name: value if callable(value) else None for name, value in own.items()
    }
    return {name: value for name, value in everything.items() if not name.startswith("_")}


def calls(name, value):
    """Everything that can be called or read under a name, with its function if it has one."""
    if not inspect.isclass(value):
        return {name: value if callable(value) else None}
    is_built = not (is_result(value) or issubclass(value, BaseException | enum.Enum | dict))
    return {name: value if is_built else None} | {
        f"{name}.{each}": found for each, found in members(value).items()
    }


def shorthand():
    """The keywords that every algorithm takes for a filter's fields, as two signatures."""
    fields = [each for each in arguments(pf.Filter) if each.name in pf.FilterOptions.__annotations__]
    count = inspect.Parameter("num_particles", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    groups = {
        "filter choices": [each for each in fields if each.kind < each.KEYWORD_ONLY],
        "filter options": [count, *(each for each in fields if each.kind == each.KEYWORD_ONLY)],
    }
    return {name: type(name, (), {"__signature__": inspect.Signature(each)}) for name, each in groups.items()}


def facts():
    """One line for each thing that a program may rely on."""
    named = shorthand()
    for space, values in namespaces().items():
        for name, value in values.items():
            named |= calls(f"{space}.{name}", value)
    for name, function in named.items():
        listed = arguments(function) if function else []
        needed = [
            each.name for each in listed if each.default is each.empty and each.kind < each.VAR_POSITIONAL
        ]
        yield f"{name}({', '.join(needed)})" if function else name
        for position, each in enumerate(listed):
            if each.default is not each.empty or each.kind >= each.VAR_POSITIONAL:
                yield f"{name} {f'[{position}] ' * (each.kind < each.VAR_POSITIONAL)}{each}"
    for name, command in {"": main, **main.commands}.items():
        for flag in command.params:
            choices = flag.type.choices if isinstance(flag.type, click.Choice) else [""]
            for spelling in (*flag.opts, *flag.secondary_opts):
                yield from (
                    " ".join(f"jaxpf {name} {spelling} {choice} {'required' * flag.required}".split())
                    for choice in choices
                )


def reference():
    """The text of docs/api.md."""
    lines = [
        "# API reference",
        "",
        "`help(pf.name)` gives each argument and field. `**options` are the "
        "[filter's](filtering.md#options), and",
        "[`mesh`](scaling.md). `python -m tests.interface` writes this page.",
    ]
    for space, values in namespaces().items():
        lines += ["", f"## {space}", "", "| name | what it is |", "|---|---|"]
        for name, value in sorted(
            values.items(), key=lambda item: (inspect.isclass(item[1]), item[0].lower())
        ):
            own, *parts = (
                f"`{each.removeprefix(name + '.')}{signature(function)}`"
                for each, function in calls(name, value).items()
            )
            summary = (
                " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("``", "`")
                if callable(value)
                else "A constant."
            )
            lines.append(
                f"| {own} | {summary}{' It has ' * bool(parts)}{', '.join(parts)}{'.' * bool(parts)} |"
            )
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    REFERENCE.write_text(reference(), encoding="utf-8")
    kept = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join([*sorted({*kept, *facts()}), ""]))
