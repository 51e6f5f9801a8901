"""A sampler as a function of the standard normal draws that it makes.

``phi * x + jax.random.normal(key)`` is the function z -> phi x + z. Knowing that, a filter can
steer z towards the observation, and autodiff gives the mean and covariance that Kalman's
recursions need. So a model need not declare that it is Gaussian, and cannot do so wrongly.

Whether the function is affine, or a log density quadratic, is read from its trace, not guessed from values.
"""

import collections
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, is_float, is_key
from jaxpf.tracing import primitives
from jaxpf.tracing.jaxprs import (
    Program,
    bind,
    evaluate,
    is_normal_draw,
    propagate,
    result_of,
    types_of,
    uses_primitive,
)
from jaxpf.tracing.primitives import body_of, jitted_name

_OTHER = "another draw"


class Driven:
    """``sampler(key)``, with its calls of ``jax.random.normal`` replaced by entries of a vector.

    Other draws, and those inside a loop or a branch, are still made from the key.

    Attributes:
        size: The length of that vector.
        only_normal: Whether there are no other draws.
    """

    def __init__(self, sampler: Callable[[Array], PyTree], key: Array, name: str) -> None:
        self._key = key
        self._program = Program(sampler, key)
        self._sizes = [result_of(call).size for call in _normal_calls(self._program.jaxpr.eqns)]
        self.size = sum(self._sizes)
        self.only_normal = _check_keys(self._program.jaxpr, name)

    def __call__(self, noise: Array) -> PyTree:
        """The sampler's result, had it drawn ``noise``."""
        bounds = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))

        def substitute(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            if is_normal_draw(equation):
                wanted = result_of(equation)
                return [noise[slice(*next(bounds))].reshape(wanted.shape).astype(wanted.dtype)]
            if any(_normal_calls([equation])):
                return evaluate(body_of(equation), operands, substitute)
            return bind(equation, operands)

        return self._program.layout.unflatten(evaluate(self._program.jaxpr, [self._key], substitute))

    @property
    def gaussian(self) -> bool:
        """Whether the result is certainly Gaussian: affine in the noise, with no other draw."""
        return self.only_normal and polynomial_degree(self, jnp.zeros(self.size)) <= 1


def _normal_calls(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        if is_normal_draw(equation):
            yield equation
        elif equation.primitive.name in primitives.PLAIN_CALLS:
            yield from _normal_calls(body_of(equation).eqns)


def check_keys(sampler: Callable[[Array], PyTree], name: str) -> None:
    """Refuse a sampler that draws twice from one key, or from a key that is not its own."""
    _check_keys(Program(sampler, jax.random.key(0)).jaxpr, name, of_any_draw=True)


def _check_keys(jaxpr: ClosedJaxpr, name: str, of_any_draw: bool = False) -> bool:
    """Whether all draws are normal. Draws that a vector could not replace are refused."""
    uses: dict[Hashable, list[bool]] = collections.defaultdict(list)

    def label(equation: JaxprEqn, labels: list[Hashable]) -> list[Hashable] | None:
        primitive = equation.primitive.name
        is_draw = is_normal_draw(equation) or primitive == primitives.RANDOM_BITS
        if is_draw or (of_any_draw and _calls_a_sampler(equation)):
            uses[labels[0]].append(is_normal_draw(equation))
            return [None if is_normal_draw(equation) else _OTHER] * len(equation.outvars)
        if primitive in primitives.PLAIN_CALLS:
            return None
        if _OTHER in labels or primitive in primitives.CALLS or not _gives_keys(equation):
            return [_OTHER] * len(equation.outvars)
        # A key is known by how it was made.
        operands = tuple(
            str(atom.val) if isinstance(atom, Literal) else known or atom
            for atom, known in zip(equation.invars, labels, strict=True)
        )
        recipe = primitive, str(equation.params), operands
        return [(recipe, position) for position in range(len(equation.outvars))]

    results = propagate(jaxpr, ["key"], label)
    reused = [draws for key, draws in uses.items() if key not in (_OTHER, None) and len(draws) > 1]
    if any(of_any_draw or any(draws) for draws in reused):
        raise ModelError(
            f"`{name}` makes two draws from one key, which ties them together. Give each its own, "
            "with jax.random.split."
        )
    ignores_key = (
        of_any_draw and uses_primitive(jaxpr, primitives.RANDOM_BITS) and not any(results) and not uses
    )
    if ignores_key or sum(map(sum, uses.values())) < len(list(_normal_calls(jaxpr.eqns))):
        raise ModelError(f"`{name}` draws from a key other than its own. Make that draw once, outside it.")
    return all(result is None for result in results)


def _calls_a_sampler(equation: JaxprEqn) -> bool:
    return jitted_name(equation) in primitives.SAMPLERS and is_key(types_of(equation.invars)[0])


def _gives_keys(equation: JaxprEqn) -> bool:
    return all(is_key(result) or result.dtype == jnp.uint32 for result in types_of(equation.outvars))


def polynomial_degree(function: Callable[[Array], PyTree], argument: Array) -> float:
    """A bound on the function's degree as a polynomial in its argument; infinite if it may be none."""
    degrees = propagate(Program(function, argument).jaxpr, [1], _label_with_degree)
    return max((degree or 0 for degree in degrees), default=0)


def _label_with_degree(equation: JaxprEqn, labels: list[float | None]) -> list[float] | None:
    if equation.primitive.name in primitives.CALLS:
        return [0] if _picks_an_infinity(equation) else None
    degree = _degree(equation, [label or 0 for label in labels])
    return [degree if is_float(result) else math.inf for result in types_of(equation.outvars)]


def _picks_an_infinity(equation: JaxprEqn) -> bool:
    """A density's guard for a degenerate law says nothing about where it is finite."""
    is_where = jitted_name(equation) == primitives.WHERE
    return is_where and all(isinstance(x, Literal) and math.isinf(x.val) for x in equation.invars[1:])


def _degree(equation: JaxprEqn, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in primitives.PRODUCTS:
        return sum(degrees)
    # An index or a predicate that depends on the argument has an infinite degree already.
    if name in primitives.LINEAR or (
        name in primitives.QUOTIENTS and not degrees[primitives.QUOTIENTS[name]]
    ):
        return max(degrees)
    power = primitives.fixed_power(equation)
    return degrees[0] * power if power in (1, 2) else math.inf
