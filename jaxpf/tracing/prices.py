"""What a function costs for one particle, read from its trace, in nanoseconds on a CPU's core."""

from collections.abc import Callable

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxpf.base.records import PyTree
from jaxpf.tracing import primitives
from jaxpf.tracing.jaxprs import dependent_equations, types_of

_ARITHMETIC, _FUNCTION, _RANDOM_WORD, _SAMPLER = 0.04, 0.5, 1.0, 5.0
# The rounds of a loop whose length is not known, such as a rejection sampler's.
_USUAL_ROUNDS = 8


def price_of_function(function: Callable[..., PyTree], *arguments: PyTree) -> float:
    """The price of what a function does with its arguments. What the particles share costs nothing."""
    return sum(map(_price, dependent_equations(function, *arguments)))


def _price(equation: JaxprEqn) -> float:
    name, size = equation.primitive.name, max((kind.size for kind in types_of(equation.outvars)), default=0)
    if primitives.jitted_name(equation) in primitives.SAMPLERS:
        return size * _SAMPLER
    if bodies := list(jaxprs_in_params(equation.params)):
        rounds = primitives.parameters(equation)[0] if name == primitives.SCAN else 1
        inside = sum(_price(each) for body in bodies for each in body.eqns)
        return inside * (_USUAL_ROUNDS if name == primitives.WHILE else rounds)
    if name == primitives.RANDOM_BITS:
        return size * _RANDOM_WORD
    if name == primitives.DOT:
        return _ARITHMETIC * max(kind.size for kind in types_of(equation.invars))
    is_free = name in primitives.REARRANGEMENTS
    return 0 if is_free else size * (_FUNCTION if name in primitives.TRANSCENDENTAL else _ARITHMETIC)
