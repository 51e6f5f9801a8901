"""Noticing counts that have gone wrong without a trace.

Above 2^24, adding 1 to a float32 does nothing, so a large compartment would quietly lose its
small flows. A float32 entry of the state that adds up count draws is made NaN beyond that,
which every algorithm reports. Likewise a NaN draw becomes 0 when cast to an integer, so the
integer entries are then given the value that stands for NaN.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxpf.base.records import PyTree, structure
from jaxpf.engine.invalid import invalid_integer
from jaxpf.tracing.primitives import COUNT_SAMPLERS

_LIMIT = 2**24
_ADDING = frozenset(
    """
    add broadcast_in_dim concatenate convert_element_type cumsum dynamic_slice dynamic_update_slice floor
    gather max min neg pad reduce_sum reshape rev round scatter scatter-add select_n slice split squeeze
    stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)
# Draws may be scaled before they are added, as by a matrix of reactions.
_SCALING = _ADDING | {"mul", "dot_general"}


def guard_counts(transition: Callable[[Array, PyTree], PyTree], key: Array, x: PyTree) -> PyTree:
    """``transition(key, x)``, with the entries that have silently gone wrong marked as invalid."""
    traced, shapes = jax.make_jaxpr(lambda *values: transition(*values), return_shape=True)(key, x)
    jaxpr, size = traced.jaxpr, len(traced.jaxpr.outvars)
    draws = _derived(jaxpr, [False] * len(jaxpr.invars), _SCALING, COUNT_SAMPLERS)
    carried = _derived(jaxpr, [True] * len(jaxpr.invars), _ADDING, ())
    cast = [
        equation.invars[0]
        for equation in jaxpr.eqns
        if equation.primitive.name == "convert_element_type"
        and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
        and _among(equation.invars[0], draws)
    ]
    extended = jaxpr.replace(
        outvars=[*jaxpr.outvars, *cast], debug_info=jaxpr.debug_info._replace(result_paths=None)
    )
    results = jax.core.eval_jaxpr(extended, traced.consts, key, *jax.tree.leaves(x))
    hidden_nan = functools.reduce(
        jnp.logical_or, (jnp.isnan(draw).any() for draw in results[size:]), jnp.array(False)
    )

    def guarded(atom: Any, value: Array) -> Array:
        if _among(atom, draws) and _among(atom, carried) and value.dtype == jnp.float32:
            return jnp.where(jnp.abs(value) >= _LIMIT, jnp.nan, value)
        if _among(atom, draws) and value.dtype in (jnp.int32, jnp.int64):
            return jnp.where(hidden_nan, invalid_integer(value.dtype), value)
        return value

    return structure(shapes).unflatten(map(guarded, jaxpr.outvars, results[:size]))


def limit_advice(*states: PyTree) -> str:
    """A line for an error message, if a limit on counts may be why these states failed."""
    leaves = [leaf for leaf in jax.tree.leaves(states) if leaf.dtype in (np.float32, np.int32, np.int64)]
    if any(leaf.dtype == np.float32 and (np.abs(leaf) > _LIMIT / 2).any() for leaf in leaves):
        return (
            "\nfloat32 holds counts exactly only below 16,777,216, and larger ones are made NaN. Keep them "
            "as integers, as pf.compartment_model does, or turn on jax_enable_x64."
        )
    if any(leaf.dtype != np.float32 and (leaf == invalid_integer(leaf.dtype)).any() for leaf in leaves):
        return "\nThe most negative integer stands for NaN: a rate or size was invalid, or a count too big."
    return ""


def _derived(jaxpr: Any, inputs: Sequence[bool], through: frozenset[str], sources: Sequence[str]) -> set[Any]:
    """The variables that the given operations make from the flagged inputs, or from calls of ``sources``."""
    found = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [_among(atom, found) for atom in equation.invars]
        if name == "jit" and equation.params["name"] not in COUNT_SAMPLERS:
            inner = equation.params["jaxpr"].jaxpr
            inside = _derived(inner, operands, through, sources)
            results = [_among(atom, inside) for atom in inner.outvars]
        else:
            flag = equation.params["name"] in sources if name == "jit" else name in through and any(operands)
            results = [flag] * len(equation.outvars)
        found.update(variable for variable, flag in zip(equation.outvars, results, strict=True) if flag)
    return found


def _among(atom: Any, variables: set[Any]) -> bool:
    return not isinstance(atom, Literal) and atom in variables
