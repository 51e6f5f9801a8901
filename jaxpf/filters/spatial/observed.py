"""An observation as an ensemble Kalman filter sees it: a mean for each member, and an error's covariance.

Both are read from the model, exactly if its observation is Gaussian, and else by simulation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.filters.methods.custom import Step
from jaxpf.statespace.observations import require_like_data
from jaxpf.tracing.degree import polynomial_degree
from jaxpf.tracing.noise import Driven

_DRAWS = 16


def predicted_observations(
    key: Array,
    step: Step,
    members: PyTree,
    flat: Callable[[PyTree], Array],
    unflat: Callable[[Array], PyTree],
) -> tuple[Array, Array]:
    """Each member's mean, and the covariance about it. ``flat`` makes a vector of an observation."""
    centre = jax.tree.map(_typical, members)
    sample = step.model.sample_observation
    if sample is None:
        return _from_density(step, members, centre, flat(step.y), unflat)

    def draw(key: Array, x: PyTree) -> Array:
        require_like_data(drawn := sample(key, x, step.params, step.ctx), step.y)
        return flat(drawn)

    def driven(x: PyTree) -> Driven:
        return Driven(lambda key: draw(key, x), jax.random.key(0), "sample_observation")

    if not (at_centre := driven(centre)).gaussian:
        return _by_simulation(key, draw, members)
    nothing = jnp.zeros(at_centre.size)
    loading = jax.jacfwd(at_centre)(nothing)
    return jax.vmap(lambda x: driven(x)(nothing))(members), loading @ loading.T


def _typical(leaf: Array) -> Array:
    mean = leaf.mean(axis=0, dtype=float)
    return (mean if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.round(mean)).astype(leaf.dtype)


def _by_simulation(
    key: Array, draw: Callable[[Array, PyTree], Array], members: PyTree
) -> tuple[Array, Array]:
    """The components' errors are taken to be uncorrelated."""
    keys = jax.random.split(key, (_DRAWS, length_of(members)))
    draws = jax.vmap(lambda own: jax.vmap(draw)(own, members))(keys)
    # The means hold a part of the error's variance, which this leaves out.
    variances = draws.var(axis=0).mean(axis=0)
    # A count stands for a unit interval, which keeps one that is surely zero from being exact.
    are_whole = (draws == jnp.round(draws)).all(axis=(0, 1))
    return draws.mean(axis=0), jnp.diag(variances + jnp.where(are_whole, 1 / 12, 0))


def _from_density(
    step: Step, members: PyTree, centre: PyTree, y: Array, unflat: Callable[[Array], PyTree]
) -> tuple[Array, Array]:
    """A Gaussian density's curvature is its precision, and one Newton step finds its mean."""

    def log_density(y: Array, x: PyTree) -> Array:
        terms = step.model.log_observation(unflat(y), x, step.params, step.ctx)
        return jnp.asarray(sum(map(jnp.sum, jax.tree.leaves(terms))))

    y = jnp.nan_to_num(y)
    if polynomial_degree(lambda y: log_density(y, rows(members, 0)), y) != 2:
        raise ModelError(
            "The ensemble Kalman filter needs the model's `sample_observation`, which it lacks, unless "
            "`log_observation` is plainly Gaussian. pf.block_filter does not."
        )

    def covariance(x: PyTree) -> Array:
        return jnp.linalg.inv(-jax.hessian(log_density)(y, x))

    return jax.vmap(lambda x: y + covariance(x) @ jax.grad(log_density)(y, x))(members), covariance(centre)
