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
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.keys import OpenKey, Seed, particle_keys, stock_keys
from jaxpf.engine.quasi_random import NUM_COORDINATES, Ledger, QuasiSeed
from jaxpf.tracing.flat import needs_stock_keys, run_flat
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

    numbers = jnp.arange(size, dtype=jnp.uint32)
    program = _with_particle_keys(function, swarms)
    if program is None:
        program = Program(function, jax.eval_shape(stock_keys, seed[:2], np.uint32(0)), *one_particle(swarms))
        return over_swarm(partial(run_flat, program, OpenKey), stock_keys(seed, numbers), *swarms)

    def run(key_of: Callable[[Array], OpenKey]) -> PyTree:
        return over_swarm(lambda number, *x: run_flat(program, OpenKey, key_of(number), *x), numbers, *swarms)

    return Ledger(seed, size).run(run) if isinstance(seed, QuasiSeed) else run(partial(OpenKey, seed))


def map_without_keys(function: Callable[..., PyTree], *swarms: PyTree) -> PyTree:
    """Call ``function(*particle)`` for every particle."""
    return jax.vmap(partial(run_flat, Program(function, *one_particle(swarms)), OpenKey))(*swarms)


def count_quasi_draws(function: Callable[..., PyTree], *swarms: PyTree) -> tuple[int, bool]:
    """How many of a function's draws could be quasi-random, and whether that is surely all of them."""
    program = _with_particle_keys(function, swarms)
    if program is None:
        return 0, False
    zero = jnp.uint32(0)
    ledger = Ledger(QuasiSeed(zero, zero, NUM_COORDINATES), 1)
    ledger.run(lambda key_of: run_flat(program, OpenKey, key_of(zero), *rows(swarms, 0)))
    return len(ledger.draws), not ledger.escaped


def _with_particle_keys(function: Callable[..., PyTree], swarms: PyTree) -> Program | None:
    """The traced function, unless it needs stock keys."""
    zero = np.uint32(0)
    try:
        program = Program(function, jax.eval_shape(particle_keys, (zero, zero), zero), *one_particle(swarms))
    except Exception:
        # jax.random.poisson and some libraries refuse our keys. A real fault recurs with stock ones.
        return None
    # On accelerators JAX draws gamma variates one at a time from any key but its own. And two of our
    # key's three words are the same for every particle, so they cannot seed anything.
    return None if needs_stock_keys(program) else program
