"""A filter's memory, estimated from the shapes of one particle, without compiling anything."""

from typing import Any

import jax
from jax.extend import core

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.records import PyTree, row, tree_bytes
from jaxpf.engine.feynman_kac import FeynmanKac

# Fitted to the compiler's own analysis, as tests/test_memory.py checks.
_STATE_COPIES, _SHARDED_STATE_COPIES = 3, 5
_WORKING_WORDS, _SHARDED_WORKING_WORDS = 6, 11
_HISTORY_WORDS = 2


def bytes_needed(problem: Any, params: PyTree, kept_swarms: int = 0) -> int:
    """On each device, for one filter that stores so many of its swarms."""
    model, settings, key = problem.model, problem.settings, jax.random.key(0)
    # About half of the words are indices, which x64 leaves at four bytes.
    size, word = settings.local_size, (jax.numpy.result_type(float).itemsize + 4) // 2
    if isinstance(model, FeynmanKac):
        x, inputs = jax.eval_shape(lambda: model.initial(key, params)), row(problem.values, 0)
    else:
        x, inputs = (
            jax.eval_shape(lambda: model.initial(key, params, problem.timeline.start)),
            problem.timeline.start,
        )
    step = jax.make_jaxpr(lambda key, x: model.transition(key, x, params, inputs))(key, x).jaxpr
    at_once = min(size, getattr(model, "chunk_size", None) or size)
    is_sharded = settings.shards.count > 1
    copies, words = (
        (_SHARDED_STATE_COPIES, _SHARDED_WORKING_WORDS) if is_sharded else (_STATE_COPIES, _WORKING_WORDS)
    )
    stored = kept_swarms * (tree_bytes(x) + _HISTORY_WORDS * word)
    return size * (copies * tree_bytes(x) + words * word + stored) + at_once * _largest_own_array(step)


def require_memory(problem: Any, params: PyTree, kept_swarms: int = 0, instead: str = "") -> None:
    """Refuse a filter that cannot fit."""
    settings = problem.settings
    require_room(
        bytes_needed(problem, params, kept_swarms),
        device_bytes(settings.shards.count),
        f"A filter of {settings.num_particles:,} particles"
        + f" that keeps {kept_swarms:,} swarms" * bool(kept_swarms),
        f"Lower `num_particles`, or {instead or 'share the swarm between more devices with `mesh`'}.",
    )


def _largest_own_array(jaxpr: Any) -> int:
    """The largest that differs between particles. One made from the parameters alone is shared."""
    varying, largest = set(jaxpr.invars), 0
    for equation in jaxpr.eqns:
        if any(atom in varying for atom in equation.invars if not isinstance(atom, core.Literal)):
            varying.update(equation.outvars)
            largest = max(largest, tree_bytes([variable.aval for variable in equation.outvars]))
    return largest
