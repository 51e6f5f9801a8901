"""Run a function written for one particle on a whole swarm.

This is ``jax.vmap``, after one rewrite of the traced function: operations on small arrays
become operations on their entries, so that everything is mapped over flat arrays (see
`jaxpf.engine.columns`). An operation without a rule is run as it was written.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxpf.base.columns import MOST_COLUMNS, Columns, fits_columns, is_columns, one_particle
from jaxpf.base.records import PyTree, structure
from jaxpf.engine.keys import OpenKey, Seed, is_particle_key, particle_keys, stock_keys
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import equations, uses_primitive
from jaxpf.tracing.scalar_rules import KEY_RULES, RULES, Cells, as_array, bind, build_cells

# The compiler takes these draws for cheap, and would repeat them for every value they feed.
_STORED = ("random_bits", "erf_inv")


class _Split(NamedTuple):
    """A small array that differs between particles."""

    cells: Cells


def map_particles(
    function: Callable[..., PyTree], seed: Seed, size: int, *swarms: PyTree, chunk_size: int | None = None
) -> PyTree:
    """Call ``function(key, *particle)`` for every particle, each with a key of its own.

    With ``chunk_size``, only that many are worked on at once. The draws are the same.
    """

    def over_swarm(one: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if chunk_size is None or chunk_size >= size:
            return jax.vmap(one)(*arguments)
        return lax.map(lambda particle: one(*particle), arguments, batch_size=chunk_size)

    def trace(make_keys: Callable[[Seed, Any], Array]) -> tuple[Any, PyTree]:
        key = jax.eval_shape(make_keys, seed, np.uint32(0))
        # A new lambda each time: JAX would cache a trace that closes over stale tracers.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(key, *one_particle(swarms))

    try:
        traced = trace(particle_keys)
    except Exception:
        # jax.random.poisson and some libraries refuse our keys. A real fault recurs below.
        traced = None
    numbers = jnp.arange(size, dtype=jnp.uint32)
    # On accelerators JAX draws gamma variates one at a time from any key but its own.
    if traced is None or uses_primitive(traced[0], "random_gamma"):
        return over_swarm(functools.partial(_run, *trace(stock_keys)), stock_keys(seed, numbers), *swarms)
    return over_swarm(
        lambda number, *particle: _run(*traced, OpenKey(seed, number), *particle), numbers, *swarms
    )


def map_without_keys(function: Callable[..., PyTree], *swarms: PyTree) -> PyTree:
    """Call ``function(*particle)`` for every particle."""
    traced = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*one_particle(swarms))
    return jax.vmap(functools.partial(_run, *traced))(*swarms)


def _run(jaxpr: Any, result: PyTree, *particle: PyTree) -> PyTree:
    arguments = [_from_node(node) for node in jax.tree.leaves(particle, is_leaf=is_columns)]
    return structure(result).unflatten(map(_to_node, _evaluate(jaxpr, arguments)))


def _evaluate(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    varies = any(isinstance(operand, _Split) for operand in operands)
    if varies and name == "jit" and _needs_rewriting(equation):
        return _evaluate(equation.params["jaxpr"], operands)
    rule = _rule_for(equation) if varies else None
    results = rule(equation, *map(_cells, operands)) if rule else bind(equation, *map(_whole, operands))
    if not isinstance(results, list | tuple):
        results = [results]
    if rule:
        return [_Split(_stored(cells) if name in _STORED else cells) for cells in results]
    return [_from_node(result) if varies else result for result in results]


def _needs_rewriting(call: Any) -> bool:
    """Plain scalar arithmetic is left in its jit, whose batched form JAX caches."""
    inner = list(equations(call.params["jaxpr"]))
    atoms = [atom for equation in (call, *inner) for atom in (*equation.invars, *equation.outvars)]
    return any(getattr(atom.aval, "shape", ()) for atom in atoms) or any(
        equation.primitive.name in (*_STORED, *KEY_RULES) for equation in inner
    )


def _stored(cells: Cells) -> Cells:
    return build_cells(cells.shape, lambda index: materialise(cells[index]))


def _rule_for(equation: Any) -> Callable[..., Any] | None:
    name = equation.primitive.name
    operands, results = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))
    if name in KEY_RULES:
        # Models split keys many ways and take them apart at once, so there is a looser limit.
        limit = MOST_COLUMNS**2 if name == "random_split" else MOST_COLUMNS
        small = 0 < math.prod(results[0].shape) <= limit
        plain = len(results) == 1 and is_particle_key(operands[0].dtype)
        return KEY_RULES[name] if small and plain else None
    if name not in RULES or not all(fits_columns(result.shape) for result in results):
        return None
    if name == "bitcast_convert_type" and operands[0].shape != results[0].shape:
        return None
    # Taking a few entries of a long array is no gain, but a small matrix may multiply a vector.
    small = all(0 < math.prod(operand.shape) <= MOST_COLUMNS**2 for operand in operands)
    return RULES[name] if small else None


def _cells(value: Any) -> Cells:
    if isinstance(value, _Split):
        return value.cells
    if jnp.ndim(value) == 0:
        return build_cells((), lambda _: value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return build_cells(array.shape, lambda index: array[index])


def _whole(value: Any) -> Any:
    if not isinstance(value, _Split):
        return value
    if value.cells.ndim == 0:
        return as_array(value.cells[()])
    return jnp.stack([as_array(cell) for cell in value.cells.flat]).reshape(value.cells.shape)


def _from_node(node: Any) -> Any:
    if isinstance(node, OpenKey):
        return _Split(build_cells((), lambda _: node))
    if is_columns(node):
        return _Split(
            build_cells((len(node.entries),), lambda index: node.entries[index[0]]).reshape(node.shape)
        )
    return _Split(_cells(node)) if fits_columns(jnp.shape(node)) else node


def _to_node(value: Any) -> Any:
    shape = value.cells.shape if isinstance(value, _Split) else jnp.shape(value)
    if shape == () or not fits_columns(shape):
        return _firm(_whole(value))
    return Columns(tuple(_firm(entry) for entry in _cells(value).flat), shape)


def _firm(value: Any) -> Array:
    """Without a weak type, which would make a loop's carry change type."""
    array = jnp.asarray(as_array(value))
    return lax.convert_element_type(array, array.dtype) if jax.typeof(array).weak_type else array
