"""Run a function written for one particle on a whole swarm.

This is ``jax.vmap``, after one rewrite of the traced function: operations on small arrays
become operations on their entries, so that everything is mapped over flat arrays (see
`jaxpf.tracing.flat`).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.records import PyTree
from jaxpf.engine.keys import OpenKey, Seed, particle_keys, stock_keys
from jaxpf.tracing.flat import draws_gamma, run_flat
from jaxpf.tracing.jaxprs import Program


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

    def trace(make_keys: Callable[[Seed, Array], Array]) -> Program:
        return Program(function, jax.eval_shape(make_keys, seed, np.uint32(0)), *one_particle(swarms))

    try:
        program = trace(particle_keys)
    except Exception:
        # jax.random.poisson and some libraries refuse our keys. A real fault recurs below.
        program = None
    numbers = jnp.arange(size, dtype=jnp.uint32)
    # On accelerators JAX draws gamma variates one at a time from any key but its own.
    if program is None or draws_gamma(program):
        return over_swarm(partial(run_flat, trace(stock_keys), OpenKey), stock_keys(seed, numbers), *swarms)
    run = partial(run_flat, program, OpenKey)
    return over_swarm(lambda number, *particle: run(OpenKey(seed, number), *particle), numbers, *swarms)


def map_without_keys(function: Callable[..., PyTree], *swarms: PyTree) -> PyTree:
    """Call ``function(*particle)`` for every particle."""
    return jax.vmap(partial(run_flat, Program(function, *one_particle(swarms)), OpenKey))(*swarms)
