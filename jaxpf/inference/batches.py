"""Running many filters as one program.

Small filters run far faster together than in turn, until the batch outgrows the cache or the
memory. So a large batch is cut into equal parts, which one compiled program serves.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.base.nans import allowing_nan
from jaxpf.base.records import PyTree, length_of
from jaxpf.engine.keys import Seed, child_seed
from jaxpf.filters.memory import bytes_needed
from jaxpf.filters.problem import Problem
from jaxpf.inference.hosts import least_device_bytes

# Beyond this many particles in all, a batch leaves a CPU's cache and slows down.
_CPU_BATCH_PARTICLES = 2**18
_ACCELERATOR_BATCH_PARTICLES = 2**24
_USED_SHARE = 0.5


def equal_batch_size(count: int, most: int) -> int:
    """The size of the fewest equal batches: one compilation, and the least padding."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def batch_rows(count: int, size: int) -> np.ndarray:
    """The members of each batch, a row for each. The last member fills the last row."""
    return np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)


def most_at_once(problem: Problem, params: PyTree, budget: float = math.inf) -> int:
    """How many filters a device should run together."""
    room = _CPU_BATCH_PARTICLES if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_PARTICLES
    budget = min(budget, _USED_SHARE * least_device_bytes(problem.members))
    # The budget is infinite where the system does not tell its memory.
    return int(min(room // problem.settings.num_particles, budget / bytes_needed(problem, params)))


def map_members(
    function: Callable[..., PyTree], problem: Problem, params: PyTree, *members: PyTree
) -> PyTree:
    """``jax.vmap`` of a function that runs such a filter, over the devices and a batch at a time."""
    most = most_at_once(problem, params)
    return problem.members.spread(functools.partial(_in_batches, function, most), *members)


def _in_batches(function: Callable[..., PyTree], most: int, *members: PyTree) -> PyTree:
    count = length_of(members)
    size = equal_batch_size(count, most)
    if size == 1:
        return lax.map(lambda member: function(*member), members)
    if size == count:
        return jax.vmap(function)(*members)
    rows = batch_rows(count, size)
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], members)
    results = lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], results)


def in_threads(function: Callable[[PyTree], PyTree], tasks: list[PyTree], workers: int) -> list[PyTree]:
    """A compiled function of each task. XLA leaves cores idle on small filters, which threads put to use."""
    # Its callers report the members that fail, and a search expects some to.
    function = allowing_nan(function)
    if min(workers, len(tasks)) <= 1:
        return list(map(function, tasks))
    is_double = jnp.result_type(float) == np.float64

    def run(task: PyTree) -> PyTree:
        # A caller's `with jax.enable_x64` holds in that thread alone.
        with jax.enable_x64(is_double):
            return function(task)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, tasks))


def member_seeds(seed: Seed, count: int) -> Seed:
    """A seed for each member."""
    return child_seed(seed, jnp.arange(count))
