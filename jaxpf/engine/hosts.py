"""What the processes that share a mesh must decide together.

Each has a clock, a memory and signals of its own. If one sized a call by those, the processes would
launch different collective programs, and hang or mix up their messages.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import NamedSharding

from jaxpf.engine.shards import WHOLE, Shards


def spans_processes(shards: Shards) -> bool:
    """Whether other processes run this too. Without a mesh, each may be doing something else."""
    return shards.mesh is not None and shards.mesh.is_multi_process


def from_all(shards: Shards, values: Sequence[float]) -> np.ndarray:
    """Each process's numbers, as rows of float64. It returns once all have called it."""
    own = np.array([values], np.float64)
    if not spans_processes(shards):
        return own
    assert shards.mesh is not None
    # As words, which arrive whole without x64.
    words = own.view(np.uint32)
    with jax.ensure_compile_time_eval():
        layout = NamedSharding(shards.mesh, shards.split)
        table = jax.make_array_from_callback((shards.count, words.size), layout, lambda _: words)
        gathered = jax.jit(_unchanged, out_shardings=NamedSharding(shards.mesh, WHOLE))(table)
        return np.asarray(gathered).view(np.float64)


def least_of(shards: Shards, measure: Callable[[Shards], Sequence[float]]) -> Sequence[float]:
    """Some facts about a device, each from the host where it is least."""
    return _agreed(shards, measure) if spans_processes(shards) else measure(shards)


# Asked once, since it is wanted while tracing, which one process may repeat and another not.
@functools.cache
def _agreed(shards: Shards, measure: Callable[[Shards], Sequence[float]]) -> list[float]:
    return from_all(shards, measure(shards)).min(axis=0).tolist()


def _unchanged(table: jax.Array) -> jax.Array:
    return table
