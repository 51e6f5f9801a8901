"""Systematic resampling of particles that are shared between devices.

The devices first share out the offspring by their total weights, and each then shares its own
among its particles. Both roundings are unbiased. Offspring are numbered in their parents' order, and
each device keeps an equal run of the numbers. So parents travel along a ring, as far as the furthest
has to: usually one device each way, and all the way if one device holds all the weight.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.records import PyTree, choose
from jaxpf.engine.resampling import schemes
from jaxpf.engine.resampling.schemes import ancestors_for_device, one_uniform, systematic_offspring
from jaxpf.engine.shards import Shards
from jaxpf.tracing.keys import Seed, child_seed
from jaxpf.tracing.loops import repeat_up_to


def resample_across(seed: Seed, shards: Shards, weights: Array, particles: PyTree) -> PyTree:
    """This device's part of the resampled particles."""
    size = len(weights)
    count = shards.count
    here = lax.axis_index(shards.axis)
    masses = shards.gather(weights.sum())
    ends = systematic_offspring(one_uniform(child_seed(seed, 0)), masses / masses.max(), size * count)
    starts = jnp.pad(ends[:-1], (1, 0))

    own = ends[here] - starts[here]
    largest = weights.max()
    scaled = jnp.where(largest > 0, weights / largest, 1)
    within = systematic_offspring(one_uniform(shards.own(child_seed(seed, 1))), scaled, jnp.maximum(own, 1))
    cumulative = starts[here] + jnp.minimum(within, own)
    numbers = here * size + jnp.arange(size, dtype=jnp.int32)

    def parents_among(cumulative: Array) -> Array:
        return jnp.minimum(ancestors_for_device(jnp.clip(cumulative - here * size, 0, size), size), size - 1)

    def pass_along(direction: int, hops: Array, offspring: PyTree) -> PyTree:
        ring = [(device, (device + direction) % count) for device in range(count)]

        def hop(number: Array, carry: PyTree) -> PyTree:
            visitors = lax.ppermute(carry[0], shards.axis, ring)
            home = (here - direction * (number + 1)) % count
            parents = parents_among(visitors[0])
            theirs = (starts[home] <= numbers) & (numbers < ends[home])
            taken = jax.tree.map(lambda leaf: schemes.take(leaf, parents), visitors[1])
            return visitors, choose(theirs, taken, carry[1])

        return repeat_up_to(hop, ((cumulative, particles), offspring), hops, count - 1)[1]

    offspring = schemes.take_particles(particles, parents_among(cumulative))
    devices = jnp.arange(count, dtype=jnp.int32)
    has_offspring = ends > starts
    for direction, distances in ((1, (ends - 1) // size - devices), (-1, devices - starts // size)):
        offspring = pass_along(direction, jnp.where(has_offspring, distances, 0).max(initial=0), offspring)
    return offspring
