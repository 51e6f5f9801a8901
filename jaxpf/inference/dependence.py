"""How each parameter reaches the states, read from the model's traced functions."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core

from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, row
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.inference.target import Target
from jaxpf.statespace.observations import stand_ins
from jaxpf.tracing.jaxprs import propagate
from jaxpf.tracing.primitives import COUNT_SAMPLERS

_COMPARISONS = ("lt", "le", "gt", "ge", "le_to", "lt_to")
_ROUNDINGS = ("round", "floor", "ceil")
# These compare and branch inside, and are differentiable all the same.
_SMOOTH_CALLS = ("_gamma",)


class OneParticle(NamedTuple):
    """A model's functions at its first step, whichever kind it is."""

    initial: Callable[[Array, PyTree], PyTree]
    transition: Callable[[Array, PyTree, PyTree], PyTree]
    log_potential: Callable[[PyTree, PyTree], PyTree]


def one_particle_of(target: Target) -> OneParticle:
    """The functions ``(key, params)``, ``(key, x, params)`` and ``(x, params)``."""
    model, timeline, values = target.problem.model, target.problem.timeline, target.problem.values
    if isinstance(model, FeynmanKac):
        return OneParticle(
            model.initial,
            lambda key, x, params: model.transition(key, x, params, row(values, 0)),
            lambda x, params: model.log_potential(x, x, params, row(values, 0)),
        )
    assert timeline is not None
    return OneParticle(
        lambda key, params: model.initial(key, params, timeline.start),
        lambda key, x, params: model.transition(key, x, params, timeline.start),
        lambda x, params: model.log_observation(stand_ins(values), x, params, row(timeline.observations, 0)),
    )


class Dependence(NamedTuple):
    """The free parameters that act in each way."""

    start: frozenset[str]
    """Read by ``initial``."""
    later: frozenset[str]
    """Read by the transition or the observation's density."""
    discrete: frozenset[str]
    """Setting the law of a count or a category, if only through the state."""
    thresholded: frozenset[str]
    """Rounded, or compared once noise is in: that may or may not break the gradient."""
    noiseless: frozenset[str]
    """Setting an entry of the state without a draw."""


class _Label(NamedTuple):
    names: frozenset[str] = frozenset()
    random: bool = False
    discrete: frozenset[str] = frozenset()
    thresholded: frozenset[str] = frozenset()


def dependence_of(target: Target) -> Dependence:
    """Follow the free parameters through the model."""
    functions, key = one_particle_of(target), jax.random.key(0)
    free = {name: named(target.params)[name] for name in target.transform.names}
    sources = [_Label(frozenset([name])) for name in sorted(free) for _ in jax.tree.leaves(free[name])]
    noise = [_Label(random=True)]

    def trace(function: Callable[..., PyTree], *leading: PyTree) -> Any:
        return jax.make_jaxpr(lambda *args: function(*args[:-1], updated(target.params, args[-1])))(
            *leading, free
        ).jaxpr

    x = jax.eval_shape(lambda: functions.initial(key, target.params))
    step = trace(functions.transition, key, x)
    first = _follow(trace(functions.initial, key), [*noise, *sources])
    blank = [None] * len(first)
    direct = _follow(step, [*noise, *blank, *sources])
    weighed = _follow(trace(functions.log_potential, x), [*blank, *sources])
    eventually = _join(_settle(lambda state: _follow(step, [*noise, *state, *sources]), first))
    return Dependence(
        start=_join(first).names,
        later=_join([*direct, *weighed]).names,
        discrete=eventually.discrete,
        thresholded=eventually.thresholded - eventually.discrete,
        noiseless=_join(label for label in (*first, *direct) if label and not label.random).names,
    )


def _join(labels: Iterable[_Label | None]) -> _Label:
    def both(first: _Label, second: _Label) -> _Label:
        return _Label(*(one | other for one, other in zip(first, second, strict=True)))  # type: ignore

    return functools.reduce(both, filter(None, labels), _Label())


def _settle(body: Callable[[list[Any]], Sequence[Any]], carry: Sequence[Any]) -> list[Any]:
    """The labels of a loop's carry after any number of turns."""
    carry = [_join([label]) for label in carry]
    while (after := [_join(pair) for pair in zip(carry, body(carry), strict=True)]) != carry:
        carry = after
    return carry


def _follow(jaxpr: Any, labels: Sequence[Any]) -> list[Any]:
    return propagate(getattr(jaxpr, "jaxpr", jaxpr), labels, _rule)


def _rule(equation: Any, labels: list[Any]) -> list[Any]:
    name, settings, joined = equation.primitive.name, equation.params, _join(labels)
    inner = list(core.jaxprs_in_params(settings))
    if name == "jit" and settings["name"] in COUNT_SAMPLERS:
        joined = joined._replace(discrete=joined.names)
    elif name == "cond":
        branches = [_follow(branch, labels[1:]) for branch in inner]
        return [_join([labels[0], *results]) for results in zip(*branches, strict=True)]
    elif name in ("scan", "while"):
        return _loop(equation, labels)
    elif len(inner) == 1 and not name.startswith("custom_") and settings.get("name") not in _SMOOTH_CALLS:
        if (len(inner[0].invars), len(inner[0].outvars)) == (len(labels), len(equation.outvars)):
            return _follow(inner[0], labels)
    elif name in ("argmax", "argmin", *_COMPARISONS) and joined.random:
        is_draw = name not in _COMPARISONS or any(label == _Label(random=True) for label in labels)
        joined = (
            joined._replace(discrete=joined.names) if is_draw else joined._replace(thresholded=joined.names)
        )
    elif name in _ROUNDINGS or _is_truncation(equation) or (name == "sign" and joined.random):
        joined = joined._replace(thresholded=joined.names)
    return [joined] * len(equation.outvars)


def _is_truncation(equation: Any) -> bool:
    """Whether it makes integers of reals, as a cast or a search does."""
    kinds = [
        {getattr(atom.aval.dtype, "kind", "") for atom in atoms}
        for atoms in (equation.invars, equation.outvars)
    ]
    return (
        "f" in kinds[0]
        and bool(kinds[1])
        and kinds[1] <= {"i", "u"}
        and equation.primitive.name != "bitcast_convert_type"
    )


def _loop(equation: Any, labels: list[Any]) -> list[Any]:
    settings = equation.params
    if equation.primitive.name == "scan":
        if "ft_in" in settings:  # JAX 0.12
            first, size, _ = map(len, settings["ft_in"].unpack())
        else:
            first, size = settings["num_consts"], settings["num_carry"]

        def turn(carry: list[Any]) -> list[Any]:
            return _follow(settings["jaxpr"], [*labels[:first], *carry, *labels[first + size :]])

        carry = _settle(lambda carry: turn(carry)[:size], labels[first : first + size])
        return [*carry, *turn(carry)[size:]]
    middle, first = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def guarded_turn(carry: list[Any]) -> list[Any]:
        test = _follow(settings["cond_jaxpr"], [*labels[:middle], *carry])
        results = _follow(settings["body_jaxpr"], [*labels[middle:first], *carry])
        return [_join([*test, result]) for result in results]

    return _settle(guarded_turn, labels[first:])
