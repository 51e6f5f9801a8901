"""Every public name, with its arguments and members."""

import dataclasses
import enum
import inspect
import types
from typing import Any

import jaxpf as pf
from jaxpf.backtesting.results import Baseline, Persistence
from jaxpf.exact.hidden_markov import StateProbabilities, ViterbiPath
from jaxpf.exact.kalman import KalmanResult
from jaxpf.filters.results import History
from jaxpf.forecasting.results import Difference, Prediction
from jaxpf.inference.bayes.posterior import Sequential
from jaxpf.inference.bayes.predictive import Predictive
from jaxpf.inference.maximum.fit import Searches, Trace
from jaxpf.samplers.results import Steps

# Reached only through results, but their fields are as public as any.
PARTS: tuple[type, ...] = History, Prediction, Difference, Persistence, Searches, Trace, Sequential, Steps
PARTS += Baseline, KalmanResult, StateProbabilities, ViterbiPath, Predictive


def namespaces() -> dict[str, dict[str, Any]]:
    """Each public name's object, by namespace."""
    top = {name: getattr(pf, name) for name in pf.__all__}
    modules = {name: top.pop(name) for name in list(top) if isinstance(top[name], types.ModuleType)}
    found = {"pf": top} | {
        f"pf.{name}": {each: getattr(module, each) for each in module.__all__}
        for name, module in modules.items()
    }
    exported = [value for members in found.values() for value in members.values()]
    return found | {"Parts of results": {kind.__name__: kind for kind in PARTS if kind not in exported}}


def arguments(function: Any) -> list[inspect.Parameter]:
    """Without their types."""
    listed = inspect.signature(function).parameters.values()
    return [each.replace(annotation=each.empty) for each in listed if each.name not in ("self", "cls")]


def is_result(kind: Any) -> bool:
    """Users read results, and never build them."""
    return (
        dataclasses.is_dataclass(kind)
        and not kind.__dataclass_params__.eq
        and kind is not pf.Scenario
        and not hasattr(kind, "log_prob")
    )


def members(kind: type) -> dict[str, Any]:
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


def calls(name: str, value: Any) -> dict[str, Any]:
    """Everything that can be called or read under a name, with its function if it has one."""
    if not inspect.isclass(value):
        return {name: value if callable(value) else None}
    is_built = not (is_result(value) or issubclass(value, BaseException | enum.Enum | dict))
    return {name: value if is_built else None} | {
        f"{name}.{each}": found for each, found in members(value).items()
    }
