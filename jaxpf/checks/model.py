"""Trying a model's functions on shapes alone, so that faults are reported before a run.

A function that cannot be traced, or returns the wrong shapes, leaves nothing more to check. That raises a
`ModelError` at once, which keeps the traceback into the user's code.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import jax

from jaxpf.base.checks import has_same_shapes, layout, require_same_state
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError, option
from jaxpf.base.names import named, suggestion
from jaxpf.base.records import PyTree
from jaxpf.checks.findings import Finding
from jaxpf.statespace.model import Context, Model, constrained_names
from jaxpf.statespace.observations import has_a_term_a_place


class _WatchedDict(dict[str, Any]):
    """A dict that notes the names asked of it, and explains a missing one."""

    def __init__(self, values: Mapping[str, Any], kind: str) -> None:
        super().__init__(values)
        self.kind = kind
        self.names = tuple(values)
        self.asked: set[object] = set()
        self.replaced: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            is_param = self.kind == "parameter"
            given_as, value = ("params", {name: "VALUE"}) if is_param else ("covariates", name)
            raise ModelError(
                f"The model reads the {self.kind} {name!r}, which was not given with "
                f"{option(given_as, value, python=f'`{given_as}`')}. "
                f"The {self.kind}s given are {list(self.names)}."
            )
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        if name not in self.replaced:
            self.asked.add(name)
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return super().__getitem__(name) if name in self else default

    def __or__(self, changes: Any) -> Any:
        copy = _WatchedDict(dict(super().items()) | changes, self.kind)
        copy.asked = self.asked
        copy.replaced = self.replaced | set(changes)
        return copy

    def __iter__(self) -> Iterator[str]:
        self.asked.update(self.names)
        return super().__iter__()

    def items(self) -> Any:
        return {name: self[name] for name in self}.items()

    def values(self) -> Any:
        return dict(self.items()).values()


jax.tree_util.register_pytree_node(
    _WatchedDict,
    lambda watched: ([watched[name] for name in watched], watched.names),
    lambda names, values: dict(zip(names, values, strict=True)),  # type: ignore[arg-type, return-value]
)


# Functions that an algorithm adds to a model's, by name, each as (params, ctx, x, y).
Companions: TypeAlias = Mapping[str, Callable[[PyTree, Context, PyTree, PyTree], PyTree]]


def model_findings(
    model: Model,
    params: PyTree,
    ctx: Context,
    y: PyTree | None,
    varied: Collection[str] = (),
    companions: Companions | None = None,
) -> list[Finding]:
    """Whether the model fits these parameters and this observation.

    Without ``y``, the observation's sampler is tried in place of its density. ``varied`` names
    the parameters that the caller will vary, which the model must therefore read.
    """
    findings: list[Finding] = []
    watched = _WatchedDict(params, "parameter") if type(params) is dict else params
    try:
        x = _try_functions(model, watched, ctx, y, companions or {})
    except ModelError:
        # Code that needs a true dict fails only here. A missing name is the model's fault.
        if watched is params or not watched.asked <= set(params):
            raise
        _try_functions(model, params, ctx, y, companions or {})
    else:
        if watched is not params:
            findings += _unread(model, watched, x, ctx, _outer_names(params, varied))
    if unknown := [name for name in _constrained(model) if name not in named(params)]:
        advice = suggestion(unknown[0], named(params))
        message = f"The model constrains {unknown[0]!r}, which is not a parameter. {advice}"
        findings.append(Finding("running", "problem", message))
    return findings


def future_findings(
    model: Model, params: PyTree, ctx: Context, x: PyTree, changed: Collection[str]
) -> Iterator[Finding]:
    """Whether the model can go on from a state like ``x``, and reads the ``changed`` parameters."""
    key = jax.random.key(0)
    require_same_state(x, _try("initial", lambda: model.initial(key, params, ctx)), "initial")
    if not changed or type(params) is not dict:
        return
    watched = _WatchedDict(params, "parameter")
    _try("transition", lambda x: model.transition(key, x, watched, ctx), x)
    if sample := model.sample_observation:
        _try("sample_observation", lambda x: sample(key, x, watched, ctx), x)
    if unread := [name for name in _outer_names(params, changed) if name not in watched.asked]:
        advice = " It is part of the state: change it with `state`." if unread[0] in named(x) else ""
        message = f"A scenario changes the parameter {unread[0]!r}, which the future does not read.{advice}"
        yield Finding("running", "problem", message)


def _try_functions(
    model: Model, params: PyTree, ctx: Context, y: PyTree | None, companions: Companions
) -> PyTree:
    ctx = replace(ctx, covariates=_WatchedDict(ctx.covariates, "covariate"))
    key = jax.random.key(0)
    x = _try("initial", lambda: model.initial(key, params, ctx))
    if not jax.tree.leaves(x):
        raise ModelError("`initial` returned no state. Does it lack a `return`?")
    for name in model.accumulators:
        if name not in named(x):
            raise ModelError(f"The accumulator {name!r} is not an entry of the state, {describe(x)}.")
    moved = _try("transition", lambda x: model.transition(key, x, params, ctx), x)
    require_same_state(x, moved, "transition")
    if y is None:
        if sample := model.sample_observation:
            _try("sample_observation", lambda x: sample(key, x, params, ctx), x)
        return x
    terms = _try("log_observation", lambda x, y: model.log_observation(y, x, params, ctx), x, y)
    leading_axes = {leaf.shape[:1] for leaf in jax.tree.leaves(x)}
    is_by_place = has_a_term_a_place(terms, y) and leading_axes == {terms.shape}
    if not (has_same_shapes(terms, y) or getattr(terms, "shape", None) == () or is_by_place):
        raise ModelError(
            f"`log_observation` returned {describe(terms)} for an observation {describe(layout(y))} and "
            f"a state {describe(x)}. It must return a scalar, or one term a component, shaped like y."
        )
    for name, companion in companions.items():
        _try(name, partial(companion, params, ctx), x, y)
    return x


def _try(name: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    try:
        return jax.eval_shape(lambda *values: function(*values), *arguments)
    except ModelError as error:
        raise ModelError(f"In `{name}`: {error}") from None
    except Exception as error:
        given = zip(("the state", "the observation"), layout(arguments), strict=False)
        inputs = " and ".join(f"{role} {describe(value)}" for role, value in given)
        cause = str(error).partition("\n")[0]
        raise ModelError(
            f"`{name}` failed{' on ' if inputs else ''}{inputs}, with {type(error).__name__}: {cause}"
        ) from error


def _unread(
    model: Model, params: _WatchedDict, x: PyTree, ctx: Context, varied: Collection[str]
) -> Iterator[Finding]:
    """A parameter that nothing reads is probably a misspelling of one that has a default."""
    if idle := [name for name in varied if name not in params.asked]:
        advice = suggestion(idle[0], params.asked)
        yield Finding("running", "problem", f"The likelihood does not depend on {idle[0]!r}. {advice}")
    if not set(params.names) <= params.asked:
        _read_by_other_functions(model, params, x, ctx)
    absent = params.asked - set(params.names)
    # A constrained name is spelt right, unless the model looked in vain for another.
    declared = set(model.defaults) | (set() if absent else set(_constrained(model)))
    unread = sorted(set(params.names) - params.asked - declared, key=str)
    if unread and (absent or model.defaults):
        advice = suggestion(unread[0], params.asked)
        yield Finding("running", "problem", f"The model has no parameter {unread[0]!r}. {advice}")
    elif unread and params.asked:
        message = f"The model never reads the parameters {unread}. Are they misspelt?"
        yield Finding("parameters", "note", message)


def _read_by_other_functions(model: Model, params: _WatchedDict, x: PyTree, ctx: Context) -> None:
    def observe(sample: Callable[..., PyTree], x: PyTree) -> PyTree:
        return model.log_observation(sample(jax.random.key(0), x, params, ctx), x, params, ctx)

    calls: dict[str, Callable[..., PyTree]] = {
        "sample_observation": observe,
        "log_transition": lambda function, x: function(x, x, params, ctx),
        "log_initial": lambda function, x: function(x, params, ctx),
    }
    for name, call in calls.items():
        # These may be absent or unusable here; only what they read matters.
        with contextlib.suppress(ModelError):
            _try(name, partial(call, getattr(model, name)), x)


def _outer_names(params: PyTree, names: Collection[str]) -> list[str]:
    """Only reads of a dict's own keys are watched."""
    return [named(params).route(name)[0] for name in names]


def _constrained(model: Model) -> list[str]:
    return [name for key in model.constraints for name in constrained_names(key)]
