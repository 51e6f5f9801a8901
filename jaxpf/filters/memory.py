"""A filter's memory, estimated from the shapes of one particle, and how many filters should run at once."""

import math
from typing import TYPE_CHECKING

import jax

from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, row, tree_bytes
from jaxpf.engine.batching import equal_batch_size
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.hardware import hardware
from jaxpf.tracing.jaxprs import largest_intermediate

if TYPE_CHECKING:
    from jaxpf.filters.problem import Problem

# Fitted to the compiler's own analysis, as the tests check: copies of the state, and working words.
_ON_ONE_DEVICE = (3, 6)
_WHEN_SHARDED = (5, 11)
_HISTORY_WORDS = 2
_USED_SHARE = 0.5


def bytes_needed(problem: "Problem", params: PyTree, kept_steps: int = 0) -> int:
    """On each device, for one filter that stores so many of its swarms."""
    problem, params = problem.typical(params)
    x, scratch = _one_particle.eval_shape(problem, params)
    largest = tree_bytes(scratch)
    size = problem.settings.local_size
    at_once = min(size, getattr(problem.model, "chunk_size", None) or size)
    copies, words = _WHEN_SHARDED if problem.settings.shards.count > 1 else _ON_ONE_DEVICE
    # About half of the words are indices, which x64 leaves at four bytes.
    word = (jax.numpy.result_type(float).itemsize + 4) // 2
    stored = kept_steps * (tree_bytes(x) + _HISTORY_WORDS * word)
    return size * (copies * tree_bytes(x) + words * word + stored) + at_once * largest


def filters_in_memory(problem: "Problem", params: PyTree, budget: float = math.inf) -> float:
    """How many single filters fit in a budget of bytes, and in a device's share."""
    return min(budget, _USED_SHARE * hardware(problem.batch_shards).memory) / bytes_needed(problem, params)


def filters_at_once(problem: "Problem", params: PyTree, budget: float = math.inf) -> int:
    """How many of them a device should run together. One always runs."""
    worthwhile = hardware(problem.batch_shards).largest_batch // problem.settings.num_particles
    return max(int(min(worthwhile, filters_in_memory(problem, params, budget))), 1)


def units_at_once(problem: "Problem", params: PyTree, budget: float = math.inf) -> int:
    """How many of those one evaluation takes: more than one only for a panel, on an accelerator."""
    if problem.panel is None or not hardware().is_wide:
        return 1
    return equal_batch_size(len(problem.panel), filters_at_once(problem, params, budget))


@jax.jit
def _one_particle(problem: "Problem", params: PyTree) -> tuple[PyTree, jax.Array]:
    """A state, and as many bytes as the largest array on the way to the next. JAX remembers their shapes."""
    model = problem.model
    key = jax.random.key(0)
    inputs = row(problem.values, 0) if problem.timeline is None else problem.timeline.start
    x = model.initial(key, params) if isinstance(model, FeynmanKac) else model.initial(key, params, inputs)
    # An array made from the parameters alone is shared by the particles, and is not counted.
    largest = largest_intermediate(lambda key, x: model.transition(key, x, params, inputs), key, x)
    return x, jax.numpy.zeros(largest, "uint8")


def require_memory(problem: "Problem", params: PyTree, kept_steps: int = 0, instead: str = "") -> None:
    """Refuse a filter that cannot fit."""
    settings = problem.settings
    require_room(
        bytes_needed(problem, params, kept_steps),
        device_bytes(settings.shards.count),
        f"A filter of {settings.num_particles:,} particles"
        + f" that keeps {kept_steps:,} swarms" * bool(kept_steps),
        f"Lower {option('num_particles')}, or {instead or 'share them between more devices with `mesh`'}.",
    )
