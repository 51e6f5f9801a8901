"""A sampler as a function of the standard normal draws that it makes.

``phi * x + jax.random.normal(key)`` is the function z -> phi x + z. Knowing that, a filter can
steer z towards the observation, and autodiff gives the mean and covariance that Kalman's
recursions need. So a model need not declare that it is Gaussian, and cannot do so wrongly.
"""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, structure
from jaxpf.tracing.degree import polynomial_degree
from jaxpf.tracing.jaxprs import called_jaxpr, propagate, uses_primitive
from jaxpf.tracing.scalar_rules import bind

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
        self._traced, result = jax.make_jaxpr(lambda key: sampler(key), return_shape=True)(key)
        self._layout = structure(result)
        self.size = sum(math.prod(call.outvars[0].aval.shape) for call in _normal_calls(self._traced.jaxpr))
        self.only_normal = _check_keys(self._traced.jaxpr, name)

    def __call__(self, noise: Array) -> PyTree:
        """The sampler's result, had it drawn ``noise``."""
        used = 0

        def draw(wanted: Any) -> Array:
            nonlocal used
            used += math.prod(wanted.shape)
            return noise[used - math.prod(wanted.shape) : used].reshape(wanted.shape).astype(wanted.dtype)

        return self._layout.unflatten(_evaluate(self._traced, [self._key], draw))

    @property
    def gaussian(self) -> bool:
        """Whether the result is certainly Gaussian: affine in the noise, with no other draw."""
        return self.only_normal and polynomial_degree(self, jnp.zeros(self.size)) <= 1


def _is_normal(equation: Any) -> bool:
    named = equation.primitive.name == "jit" and equation.params["name"] == "_normal"
    return (
        named
        and len(equation.invars) == len(equation.outvars) == 1
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
        and uses_primitive(equation.params["jaxpr"], "erf_inv")
    )


def _normal_calls(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if _is_normal(equation):
            yield equation
        elif equation.primitive.name == "jit":
            yield from _normal_calls(equation.params["jaxpr"].jaxpr)


def _holds_normals(equation: Any) -> bool:
    return equation.primitive.name == "jit" and any(_normal_calls(equation.params["jaxpr"].jaxpr))


def _evaluate(closed: Any, arguments: list[Any], draw: Callable[[Any], Array]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if _is_normal(equation):
            results = [draw(equation.outvars[0].aval)]
        elif _holds_normals(equation):
            results = _evaluate(equation.params["jaxpr"], operands, draw)
        else:
            results = bind(equation, *operands)
            results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _check_keys(jaxpr: Any, name: str) -> bool:
    """Whether all draws are normal. Those that a vector could not stand for are refused."""
    uses: dict[Any, list[bool]] = collections.defaultdict(list)

    def label(equation: Any, labels: list[Any]) -> list[Any] | None:
        if _is_normal(equation) or equation.primitive.name == "random_bits":
            uses[labels[0]].append(_is_normal(equation))
            return [None if _is_normal(equation) else _OTHER] * len(equation.outvars)
        if equation.primitive.name == "jit":
            return None
        if _OTHER in labels or called_jaxpr(equation) or not all(map(_holds_keys, equation.outvars)):
            return [_OTHER] * len(equation.outvars)
        # A key is known by how it was made.
        operands = tuple(
            str(atom.val) if isinstance(atom, Literal) else known or atom
            for atom, known in zip(equation.invars, labels, strict=True)
        )
        recipe = equation.primitive.name, str(equation.params), operands
        return [(recipe, position) for position in range(len(equation.outvars))]

    results = propagate(jaxpr, ["key"], label)
    if any(len(draws) > 1 and any(draws) for key, draws in uses.items() if key != _OTHER):
        raise ModelError(
            f"`{name}` makes two draws from one key, which ties them together. Give each its own, "
            "with jax.random.split."
        )
    if sum(map(sum, uses.values())) < len(list(_normal_calls(jaxpr))):
        raise ModelError(f"`{name}` draws from a key other than its own. Make that draw once, outside it.")
    return all(result is None for result in results)


def _holds_keys(variable: Any) -> bool:
    dtype = variable.aval.dtype
    return bool(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32)
