"""Run a function written for one particle on all of them.

This is ``jax.vmap``, after one rewrite of the traced function, by which every loop of the compiled
program runs along the particles (see `jaxpf.tracing.flat.values`).

With ``JAXPF_VMAP=plain`` in the environment there is no rewrite, and particles get JAX's own keys. That is
the reference against which the rewrite is tested, and the way out on a JAX whose programs it cannot read.

A model's derivative is often infinite or NaN at a particle of weight zero, and zero times that is NaN. So
under differentiation, and only then, the model is shown a copy of a live particle in its place.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.columns import one_particle
from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree, choose, is_float, row, rows
from jaxpf.engine.quasi_random import NUM_COORDINATES, Ledger, QuasiSeed
from jaxpf.tracing.flat.run import draws_gamma, reads_key_words, run_flat
from jaxpf.tracing.flat.values import KeyKindError, strongly_typed
from jaxpf.tracing.jaxprs import Program, hoisted
from jaxpf.tracing.keys import OpenKey, Seed, particle_keys, stock_keys


def uses_plain_vmap() -> bool:
    """Whether the environment asks for models to be run as they were written."""
    asked = os.environ.get("JAXPF_VMAP", "")
    if asked not in ("", "plain"):
        raise ValueError(f"JAXPF_VMAP must be 'plain' or empty, not {asked!r}.")
    return bool(asked)


def map_particles(
    function: Callable[..., PyTree], seed: Seed, size: int, *particles: PyTree, chunk_size: int | None = None
) -> PyTree:
    """Call ``function(key, *particle)`` for every particle, each with a key of its own.

    With ``chunk_size``, only that many are worked on at once. The draws are the same.
    """

    def over_particles(one: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if chunk_size is None or chunk_size >= size:
            return jax.vmap(one)(*arguments)
        return lax.map(lambda particle: one(*particle), arguments, batch_size=chunk_size)

    numbers = jnp.arange(size, dtype=jnp.uint32)
    if uses_plain_vmap():
        if isinstance(seed, QuasiSeed):
            raise ValueError("`quasi_random` rewrites a model's draws, which JAXPF_VMAP=plain forbids.")
        return over_particles(partial(_run_plain, function), stock_keys(seed, numbers), *particles)
    program = _traced(function, particles)

    def run(key_of: Callable[[Array], OpenKey]) -> PyTree:
        return over_particles(lambda number, *x: run_flat(program, key_of(number), *x), numbers, *particles)

    # Two of our key's three words are the same for every particle, so they cannot seed anything.
    if not reads_key_words(program):
        with contextlib.suppress(KeyKindError):
            return Ledger(seed, size).run(run) if isinstance(seed, QuasiSeed) else run(partial(OpenKey, seed))
    program = _traced_with(stock_keys, function, particles)
    return over_particles(partial(run_flat, program), stock_keys(seed, numbers), *particles)


def map_without_keys(function: Callable[..., PyTree], *particles: PyTree) -> PyTree:
    """Call ``function(*particle)`` for every particle."""
    if uses_plain_vmap():
        return jax.vmap(partial(_run_plain, function))(*particles)
    return jax.vmap(partial(run_flat, Program(function, *one_particle(particles))))(*particles)


def count_quasi_draws(function: Callable[..., PyTree], *particles: PyTree) -> tuple[int, bool]:
    """How many of a function's draws could be quasi-random, and whether that is surely all of them."""
    if uses_plain_vmap():
        return 0, False
    program = _traced(function, particles)
    zero = jnp.uint32(0)
    ledger = Ledger(QuasiSeed(zero, zero, NUM_COORDINATES), 1)
    if not reads_key_words(program):
        with contextlib.suppress(KeyKindError):
            ledger.run(lambda key_of: run_flat(program, key_of(zero), *rows(particles, 0)))
            return len(ledger.draws), not ledger.escaped
    return 0, False


@full_precision
def _run_plain(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return jax.tree.map(strongly_typed, function(*arguments))


def _traced(function: Callable[..., PyTree], particles: PyTree) -> Program:
    """Trace with our keys, unless the function needs stock ones. Ours can mostly replace those in a run."""
    # jax.random.poisson and some libraries refuse our keys. A real fault recurs with stock ones.
    with contextlib.suppress(Exception):
        program = _traced_with(particle_keys, function, particles)
        # Where the rewrite cannot reach it, JAX draws gamma variates one at a time from any key but its own.
        if not draws_gamma(program):
            return program
    return _traced_with(stock_keys, function, particles)


def _traced_with(keys: Callable[..., Array], function: Callable[..., PyTree], particles: PyTree) -> Program:
    zero = np.uint32(0)
    return Program(function, jax.eval_shape(keys, (zero, zero), zero), *one_particle(particles))


def without_the_dead(particles: PyTree, alive: Array) -> PyTree:
    """The particles. For their derivative, those that are not alive become copies of one that is."""
    return jax.tree.map(lambda leaf: _revived(leaf, alive) if is_float(leaf) else leaf, particles)


def map_log_density(log_density: Callable[[PyTree], Array], particles: PyTree) -> Array:
    """Each particle's log density, with a derivative of zero wherever that is not finite."""
    apply, constants = hoisted(functools.partial(map_without_keys, log_density), particles)

    def carefully(constants: PyTree, particles: PyTree) -> Array:
        values = apply(*lax.stop_gradient((constants, particles)))
        finite = jnp.isfinite(values)
        return jnp.where(finite, apply(constants, _with_copies(particles, finite)), values)

    guarded = jax.custom_jvp(apply)
    guarded.defjvp(lambda primals, tangents: jax.jvp(carefully, primals, tangents))
    return guarded(constants, particles)


def _with_copies(particles: PyTree, alive: Array) -> PyTree:
    return choose(alive, particles, rows(row(lax.stop_gradient(particles), jnp.argmax(alive)), None))


@jax.custom_jvp
def _revived(values: Array, alive: Array) -> Array:
    return values


@_revived.defjvp
def _revive(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_copies(*primals), choose(primals[1], tangents[0], jnp.zeros_like(tangents[0]))
