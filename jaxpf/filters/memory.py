"""A filter's memory, estimated from the shapes of one particle."""

from typing import Any

import jax

from jaxpf.base.records import PyTree, row, tree_bytes
from jaxpf.checks.findings import Case
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.settings import Settings
from jaxpf.tracing.jaxprs import largest_intermediate

# Fitted to the compiler's own analysis, as the tests check: copies of the state, and working words.
_ON_ONE_DEVICE = (3, 6)
_WHEN_SHARDED = (5, 11)
_HISTORY_WORDS = 2


def filter_bytes(case: Case, settings: Settings, kept_steps: int) -> int:
    """The bytes on each device, for one filter that stores the particles of so many steps."""
    x, scratch = _one_particle.eval_shape(case)
    largest = tree_bytes(scratch)
    size = settings.local_size
    at_once = min(size, getattr(case.model, "chunk_size", None) or size)
    copies, words = _WHEN_SHARDED if settings.shards.count > 1 else _ON_ONE_DEVICE
    # About half of the words are indices, which x64 leaves at four bytes.
    word = (jax.numpy.result_type(float).itemsize + 4) // 2
    stored = kept_steps * (tree_bytes(x) + _HISTORY_WORDS * word)
    return size * (copies * tree_bytes(x) + words * word + stored) + at_once * largest


@jax.jit
def _one_particle(case: Case) -> tuple[PyTree, jax.Array]:
    """A state, and as many bytes as the largest array on the way to the next. JAX remembers their shapes."""
    model: Any = case.model
    _, params, timeline, values = case
    key = jax.random.key(0)
    inputs = row(values, 0) if timeline is None else timeline.start
    x = model.initial(key, params) if isinstance(model, FeynmanKac) else model.initial(key, params, inputs)
    # An array made from the parameters alone is shared by the particles, and is not counted.
    largest = largest_intermediate(lambda key, x: model.transition(key, x, params, inputs), key, x)
    return x, jax.numpy.zeros(largest, "uint8")
