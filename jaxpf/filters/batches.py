"""Running many filters: in batches that one compiled program serves, and on every core.

Small filters run faster together than in turn, until the batch outgrows the cache or the memory.
XLA leaves a CPU's other cores mostly idle, so threads call the program at once. The batches never
depend on the number of cores, and so neither do the results.
"""

import functools
import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.capacity import one_blas_thread, usable_cores
from jaxpf.base.compiling import Jitted, allowing_nan, tuned_jit
from jaxpf.base.records import PyTree, is_key, is_traced, length_of, rows
from jaxpf.engine.batching import batch_rows, equal_batch_size, in_batches
from jaxpf.engine.hardware import hardware
from jaxpf.filters.problem import Problem, check_problem, filters_at_once, filters_in_memory, units_at_once
from jaxpf.statespace.panels.each import of_unit, stacked
from jaxpf.tracing.keys import Seed, child_seed, root_seed, unit_key

# Work is cut into at least so many tasks if it can be, for the cores to share.
MIN_TASKS = 8


def max_at_once(problem: Problem, params: PyTree, budget: float = math.inf) -> int:
    """How many evaluations a device should run together. Each of a panel runs several of its units."""
    return filters_at_once(problem, params, budget) // units_at_once(problem, params, budget)


def uses_threads(problem: Problem) -> bool:
    """Whether batches are shared between cores, and not between devices."""
    return not hardware().is_wide and problem.batch_shards.count == 1


def count_workers(problem: Problem, params: PyTree, size: int = 1, budget: float = math.inf) -> int:
    """How many batches of this size should run at once."""
    room = filters_in_memory(problem, params, budget) / size
    return int(max(min(usable_cores(), room), 1)) if uses_threads(problem) else 1


def lanes(problem: Problem, params: PyTree, count: int) -> tuple[int, int]:
    """For so many filters that share no draws: the size of a batch, and how many run at once."""
    if not uses_threads(problem):
        return count, 1
    size = equal_batch_size(count, min(count // MIN_TASKS, hardware().fill // problem.settings.num_particles))
    return size, count_workers(problem, params, size)


def over_batch(program: Jitted, fixed: tuple, batch: PyTree, problem: Problem, params: PyTree) -> PyTree:
    """`run_batches` for filters of this problem, in batches of the size that suits them."""
    return run_batches(program, fixed, batch, *lanes(problem, params, length_of(batch)))


def run_batches(program: Jitted, fixed: tuple, batch: PyTree, size: int, workers: int) -> PyTree:
    """``program(*fixed, batch)``, so many rows at a time. The batch and the results are on the host."""
    count = length_of(batch)
    results = on_cores(program, [(*fixed, rows(batch, part)) for part in batch_rows(count, size)], workers)
    return jax.tree.map(lambda *parts: (jnp if is_key(parts[0]) else np).concatenate(parts)[:count], *results)


def map_batch(function: Callable[..., PyTree], problem: Problem, params: PyTree, *batch: PyTree) -> PyTree:
    """``jax.vmap`` of a function that runs such a filter, over the devices and a batch at a time."""
    is_shared = hardware(problem.batch_shards).shares_steps(problem.settings.num_particles)
    most = max_at_once(problem, params) if is_shared else 1
    return problem.batch_shards.spread(functools.partial(in_batches, function, most), *batch)


def on_cores(
    program: Jitted, tasks: list, workers: int, finished: Callable[[], object] = lambda: None
) -> list:
    """A jitted function of each task's arguments, which are all of one shape.

    If there are several tasks, ``finished`` is called as each ends.
    """
    if len(tasks) == 1:
        return [allowing_nan(program)(*tasks[0])]
    # It is compiled here, since the caller's settings of JAX may hold in this thread alone.
    compiled = program.lower(*tasks[0]).compile()

    def run(task: tuple) -> PyTree:
        result = jax.block_until_ready(compiled(*task))
        finished()
        return result

    return in_threads(run, tasks, workers)


def in_threads(function: Callable[[PyTree], PyTree], tasks: list[PyTree], workers: int) -> list[PyTree]:
    """A function of each task, which must wait for its result if the threads are to overlap."""
    # Its callers report the filters that fail, and a search expects some to.
    function = allowing_nan(function)
    if min(workers, len(tasks)) <= 1:
        return list(map(function, tasks))
    is_double = jnp.result_type(float) == np.float64

    def run(task: PyTree) -> PyTree:
        # A caller's `with jax.enable_x64` holds in that thread alone.
        with jax.enable_x64(is_double):
            return function(task)

    with one_blas_thread():
        return list(_pool(workers, os.getpid()).map(run, tasks))


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Kept, since a new thread spends its first milliseconds on its parent's core. A fork needs its own."""
    return ThreadPoolExecutor(workers, "jaxpf")


def child_seeds(seed: Seed, count: int) -> Seed:
    """The first ``count`` children of a seed."""
    return child_seed(seed, jnp.arange(count))


def over_panel(
    program: Callable[..., PyTree],
    key: Array,
    problem: Problem,
    params: PyTree,
    *others: PyTree,
    sizes: tuple[Hashable, ...] = (),
) -> PyTree:
    """``program(key, problem, params, *others, *sizes)`` of each unit of a panel, along a first axis.

    ``others`` may hold an `Each` too. The results are on the host, unless they are traced.
    """
    assert problem.panel is not None
    check_problem(problem, params)
    numbers = np.arange(len(problem.panel))
    fixed = key, problem, stacked((params, *others))
    if is_traced(fixed):
        return _for_units(program, sizes)(*fixed, numbers)
    return over_batch(_for_units(program, sizes), jax.device_put(fixed), numbers, *problem.typical(params))


@functools.lru_cache(maxsize=32)
def _for_units(program: Callable[..., PyTree], sizes: tuple[Hashable, ...]) -> Jitted:
    def run(key: Array, problem: Problem, arguments: PyTree, numbers: Array) -> PyTree:
        def one(number: Array) -> PyTree:
            own = unit_key(root_seed(key), number)
            return program(own, problem.unit(number), *of_unit(arguments, number), *sizes)

        return map_batch(one, *problem.typical(arguments[0]), numbers)

    return tuned_jit()(run)
