"""The log probability of the counts that a function draws, as far as it depends on their chances and rates.

A count has no derivative, but its probability has, and that is what a likelihood-ratio gradient needs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from jaxpf.base.errors import ModelWarning, warn
from jaxpf.base.records import PyTree
from jaxpf.tracing import primitives
from jaxpf.tracing.jaxprs import Program, bind, equations, evaluate, rebuilt_scan
from jaxpf.tracing.primitives import COUNT_SAMPLERS, body_of, jitted_name


def draws_counts(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether a function calls a sampler of counts that `with_log_mass` knows."""
    return any(jitted_name(each) in COUNT_SAMPLERS for each in equations(Program(function, *arguments).jaxpr))


def with_log_mass(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, Array]:
    """The function's result, and the log probability of its counts, less the constant terms."""
    program = Program(function, *arguments)
    results, total = _run(program.jaxpr, jax.tree.leaves(arguments))
    return program.layout.unflatten(results), total


def _run(jaxpr: ClosedJaxpr, arguments: Sequence[Any]) -> tuple[list[Any], Array]:
    terms = [jnp.zeros(())]

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        results, term = _equation(equation, operands)
        terms.extend([] if term is None else [term])
        return results

    return evaluate(jaxpr, arguments, rule), sum(terms[1:], terms[0])


def _equation(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], Array | None]:
    name, sampler = equation.primitive.name, jitted_name(equation)
    if sampler == primitives.BINOMIAL_SAMPLER:
        count, trials, p, q = jnp.broadcast_arrays(*bind(equation, operands), *operands[-3:])
        return [count], _log_power(p, count) + _log_power(q, lax.stop_gradient(trials) - count)
    if sampler in primitives.POISSON_SAMPLERS:
        count, rate = jnp.broadcast_arrays(*bind(equation, operands), operands[-1])
        return [count], _log_power(rate, count.astype(rate.dtype)) - rate.sum()
    inside = (each for body in jaxprs_in_params(equation.params) for each in equations(body))
    if not any(jitted_name(each) in COUNT_SAMPLERS for each in inside):
        return bind(equation, operands), None
    if name in primitives.PLAIN_CALLS:
        return _run(body_of(equation), operands)
    if name == primitives.SCAN:
        *results, terms = rebuilt_scan(equation, operands, lambda *given: jax.tree.leaves(_run(*given)))
        return results, terms.sum()
    if name == primitives.COND and not primitives.depends_on_platform(equation):
        (bodies,) = primitives.parameters(equation)
        return lax.switch(operands[0], [lambda body=body: _run(body, operands[1:]) for body in bodies])
    warn(
        "The gradient leaves out the counts that the model draws in a `while_loop`. Use a `scan`.",
        ModelWarning,
    )
    return bind(equation, operands), None


def _log_power(base: Array, power: Array) -> Array:
    return jnp.sum(power * jnp.log(jnp.where((power > 0) & (base > 0), base, 1)), dtype=float)
