"""Summaries of weighted particles, shaped like one particle."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.columns import assemble
from jaxpf.base.compiling import allowing_nan, unoptimised_jit
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.invalid import as_real
from jaxpf.engine.shards import ONE_DEVICE, Shards
from jaxpf.tracing.flat.axes import entry_by_entry
from jaxpf.tracing.fusion import materialise, particle_sum


def moments(particles: PyTree, weights: Array, shards: Shards = ONE_DEVICE) -> tuple[PyTree, PyTree]:
    """The mean and variance of every entry of the state. The weights need not sum to 1."""
    total = shards.sum(particle_sum(weights))

    def of_leaf(leaf: Array) -> Array:
        entries = entry_by_entry(leaf)
        axis = 0 if entries is None else 1
        values = leaf if entries is None else entries
        shares = jnp.expand_dims(weights, [other for other in range(values.ndim) if other != axis])

        def average(terms: Array) -> Array:
            # A dead particle may hold anything, NaN included.
            weighted = materialise(shares * jnp.where(shares > 0, terms, 0))
            return shards.sum(particle_sum(weighted, axis)) / total

        mean = average(values)
        variance = average((values - jnp.expand_dims(mean, axis)) ** 2)
        return jnp.stack([mean, variance]).reshape(2, *leaf.shape[1:])

    both = jax.tree.map(lambda leaf: of_leaf(as_real(leaf)), particles)
    mean, variance = rows(both, 0), rows(both, 1)
    return assemble(mean), assemble(variance)


def quantiles(particles: PyTree, weights: Array, levels: Array) -> PyTree:
    """For each level, the least value of each entry with that share of the weight at or below it."""

    def of_entry(values: Array) -> Array:
        values, ordered = jax.lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
        cumulative = jnp.cumsum(ordered)
        position = jnp.searchsorted(cumulative, levels * cumulative[-1])
        last_alive = jnp.sum(weights > 0) - 1
        return values[jnp.where(levels >= 1, last_alive, jnp.minimum(position, last_alive))]

    def of_leaf(leaf: Array) -> Array:
        entries = as_real(leaf).reshape(leaf.shape[0], -1)
        return jax.vmap(of_entry, 1, 1)(entries).reshape(-1, *leaf.shape[1:])

    return assemble(jax.tree.map(of_leaf, particles))


def log_mean_exp(values: Array) -> tuple[Array, Array]:
    """The log of the mean of ``exp(values)`` over the last axis, and its standard error.

    Likelihood estimates are unbiased and their logs are not, so replicates are combined
    this way. The error is the jackknife's, and NaN for a single value.
    """
    count = values.shape[-1]
    estimate = jax.nn.logsumexp(values, axis=-1) - jnp.log(float(count))
    if count == 1:
        return estimate, jnp.full_like(estimate, jnp.nan)
    relative = values - estimate[..., None]
    edge = jnp.full_like(relative[..., :1], -jnp.inf)
    last = values.ndim - 1
    before = jnp.concatenate([edge, jax.lax.cumlogsumexp(relative, last)[..., :-1]], axis=-1)
    after = jnp.concatenate([jax.lax.cumlogsumexp(relative, last, reverse=True)[..., 1:], edge], axis=-1)
    without_each = jnp.logaddexp(before, after)
    error = jnp.sqrt((count - 1) * jnp.var(without_each, axis=-1))
    return estimate, jnp.where(jnp.isneginf(without_each).any(axis=-1), jnp.inf, error)


@allowing_nan
@unoptimised_jit("are_unbiased")
def pool_replicates(values: ArrayLike, are_unbiased: bool) -> tuple[Array, Array]:
    """A log-likelihood and its standard error, from values with axes (..., replicate, unit).

    Each unit's likelihoods are averaged before the units are added up, which is far less noisy than
    the other way round. Biased likelihoods gain nothing by that, and their logs are averaged.
    """
    values = jnp.swapaxes(values, -1, -2)
    if are_unbiased:
        estimates, errors = log_mean_exp(values)
    else:
        estimates, errors = values.mean(axis=-1), values.std(axis=-1, ddof=1) / values.shape[-1] ** 0.5
    return estimates.sum(axis=-1), jnp.sqrt(jnp.sum(errors**2, axis=-1))
