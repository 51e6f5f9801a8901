"""How each parameter reaches the states, read from the model's traced functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree
from jaxpf.filters.problem import Problem, one_particle_of
from jaxpf.inference.target import Target
from jaxpf.tracing.influence import NOISE, Influence, follow, join, settle
from jaxpf.tracing.jaxprs import Program


class Dependence(NamedTuple):
    """The free parameters that act in each way."""

    start: frozenset[str]
    """Read by ``initial``."""
    later: frozenset[str]
    """Read by the transition or the observation's density."""
    discrete: frozenset[str]
    """Setting the law of a category, if only through the state."""
    counted: frozenset[str]
    """Setting that of a count whose sampler is known."""
    thresholded: frozenset[str]
    """Rounded, or compared once noise is in: that may or may not break the gradient."""
    noiseless: frozenset[str]
    """Setting an entry of the state without a draw."""
    observed: frozenset[str]
    """Reaching the observation's density, if only through the state."""


def dependence_of(target: Target) -> Dependence:
    """Follow the free parameters through the model."""
    varied = dataclasses.replace(target.problem, varied=target.transform.names)
    problem, params = varied.typical(target.params)
    return follow_parameters(problem, params, problem.varied)


def follow_parameters(problem: Problem, params: PyTree, names: Sequence[str]) -> Dependence:
    """Follow the named parameters through the model of one series."""
    functions = one_particle_of(problem)
    key = jax.random.key(0)
    free = {name: named(params)[name] for name in names}
    sources = [Influence(frozenset([name])) for name in sorted(free) for _ in jax.tree.leaves(free[name])]

    def trace(function: Callable[..., PyTree], *leading: PyTree) -> Program:
        return Program(lambda *args: function(*args[:-1], updated(params, args[-1])), *leading, free)

    x = jax.eval_shape(lambda: functions.initial(key, params))
    step = trace(functions.transition, key, x)
    first = follow(trace(functions.initial, key), [NOISE, *sources])
    blank = [None] * len(first)
    direct = follow(step, [NOISE, *blank, *sources])
    weigh = trace(functions.log_potential, x)
    weighed = follow(weigh, [*blank, *sources])
    settled = settle(lambda state: follow(step, [NOISE, *state, *sources]), first)
    eventually = join(settled)
    return Dependence(
        start=join(first).names,
        later=join([*direct, *weighed]).names,
        discrete=eventually.discrete,
        thresholded=eventually.thresholded - eventually.discrete - eventually.counted,
        counted=eventually.counted,
        noiseless=join(label for label in (*first, *direct) if label and not label.random).names,
        observed=join(follow(weigh, [*settled, *sources])).names,
    )
