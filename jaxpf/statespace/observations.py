"""The density of an observation of which some or all may be missing."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.checks import call_traced, has_same_shapes, layout
from jaxpf.base.columns import assemble, one_particle
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, length_of, rows
from jaxpf.engine.invalid import guard_counts, nan_as_infinity
from jaxpf.engine.vectorise import map_log_density, map_without_keys
from jaxpf.statespace.model import Context, Model
from jaxpf.tracing.flat.axes import for_a_branch
from jaxpf.tracing.platforms import branch


def any_observed(y: PyTree) -> Array:
    """Whether any component of an observation has a value."""
    return functools.reduce(jnp.logical_or, (~jnp.isnan(leaf).all() for leaf in jax.tree.leaves(y)))


def all_observed(y: PyTree) -> Array:
    """Whether every component of an observation has a value."""
    return functools.reduce(jnp.logical_and, (~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(y)))


def fill_values(values: PyTree) -> PyTree:
    """A value for each component that the model sees in place of NaN, and whose term is dropped.

    The least one observed is in the component's support, so its derivative is finite.
    """

    def least(component: Array) -> Array:
        if not jnp.issubdtype(component.dtype, jnp.floating):
            return component[0]
        found = nan_as_infinity(lax.stop_gradient(component)).min(axis=0)
        return jnp.where(found < jnp.inf, found, 1)

    return jax.tree.map(least, values)


def require_like_data(drawn: PyTree, y: PyTree) -> None:
    """Refuse a simulated observation that is not shaped like the real ones."""
    if not has_same_shapes(drawn, y):
        is_column = any(jnp.shape(leaf) == (1,) for leaf in jax.tree.leaves(y))
        raise ModelError(
            f"`sample_observation` returns {describe(layout(drawn))}, but an observation is "
            f"{describe(layout(y))}." + " For scalars, give a table's column and not the table." * is_column
        )


def draw_observation(model: Model, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
    """Simulate an observation of one state, marking invalid counts; None if the model has no sampler."""
    if (sample := model.sample_observation) is None:
        return None
    return guard_counts(lambda key: call_traced("sample_observation", sample, key, x, params, ctx), key)


def draw_like(y: PyTree, model: Model, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
    """`draw_observation`, which must be shaped like the real one ``y``. An invalid count is marked."""
    require_like_data(drawn := draw_observation(model, key, x, params, ctx), y)
    return drawn


def _fill(model: Model, y: PyTree, fill_value: PyTree, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
    """``y`` with fill values for its NaNs, unless that changes the present components' density at ``x``.

    It does when one term reads another's component, or the model deals with NaN itself.
    """
    if sum(leaf.size for leaf in jax.tree.leaves(y)) == 1:
        return y
    filled = jax.tree.map(lambda value, other: jnp.where(jnp.isnan(value), other, value), y, fill_value)
    x, params, candidates = lax.stop_gradient((x, params, (y, filled)))
    terms = [model.log_observation(candidate, x, params, ctx) for candidate in candidates]
    if not has_same_shapes(terms[0], y):
        return y
    harmless = jnp.isclose(_present_total(terms[0], y), _present_total(terms[1], y), equal_nan=True)
    return choose(harmless, filled, y)


def has_a_term_a_place(terms: PyTree, y: PyTree) -> bool:
    """Whether the terms are a vector along the observation's leading axis, each for several values."""
    if len(getattr(terms, "shape", ())) != 1 or has_same_shapes(terms, y):
        return False
    return all(leaf.shape[:1] == terms.shape for leaf in jax.tree.leaves(y))


def _present_terms(terms: PyTree, y: PyTree) -> list[Array]:
    if has_same_shapes(terms, y):
        terms = jax.tree.map(lambda term, value: jnp.where(jnp.isnan(value), 0, term), terms, y)
    elif has_a_term_a_place(terms, y):
        terms = jnp.where(jax.vmap(any_observed)(y), terms, 0)
    return jax.tree.leaves(terms)


def _present_total(terms: PyTree, y: PyTree) -> Array:
    return functools.reduce(jnp.add, (jnp.sum(leaf, dtype=float) for leaf in _present_terms(terms, y)))


def density_of(
    model: Model, y: PyTree, fill_value: PyTree, particles: PyTree, params: PyTree, ctx: Context
) -> Callable[[PyTree], Array]:
    """The log density of an observation with at least one value, as a function of one state."""
    shown = _fill(model, y, fill_value, assemble(rows(particles, 0)), params, ctx)
    return lambda x: _present_total(model.log_observation(shown, x, params, ctx), y)


def density_or_zero(
    model: Model, y: PyTree, fill_value: PyTree, particles: PyTree, params: PyTree, ctx: Context
) -> Callable[[PyTree], Array]:
    """`density_of` for any observation, where there can be no branch."""
    observed = any_observed(y)
    density = density_of(model, choose(observed, y, fill_value), fill_value, particles, params, ctx)
    return lambda x: jnp.where(observed, density(x), 0)


def log_densities(
    model: Model, y: PyTree, fill_value: PyTree, particles: PyTree, params: PyTree, ctx: Context
) -> Array:
    """The log density for each particle: zeros, without calling the model, if nothing was observed."""
    in_branch = for_a_branch(particles)
    return branch(
        any_observed(y),
        lambda: map_log_density(density_of(model, y, fill_value, in_branch(), params, ctx), in_branch()),
        lambda: jnp.zeros(length_of(particles)),
    )


def count_places(particles: PyTree, y: PyTree, needed_by: str) -> int:
    """The length of the axis of places, which must lead every array of a state and of an observation."""
    x, y = one_particle(particles), layout(y)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves((x, y))}
    if len(lengths) > 1 or lengths == {()}:
        raise ModelError(
            f"{needed_by} needs a leading axis of places on every array of the state and the observation. "
            f"They are {describe(x)} and {describe(y)}. A panel of places becomes one series by "
            "side_by_side()."
        )
    return int(lengths.pop()[0])


def log_densities_by_place(model: Model, y: PyTree, particles: PyTree, params: PyTree, ctx: Context) -> Array:
    """The log density at each place, with axes (particle, place)."""

    def by_place(x: PyTree) -> Array:
        terms = model.log_observation(y, x, params, ctx)
        if not (has_same_shapes(terms, y) or has_a_term_a_place(terms, y)):
            raise ModelError(
                f"`log_observation` must give one term a place, but returns {describe(layout(terms))}. Leave "
                "out the sum."
            )
        totals = (leaf.reshape(len(leaf), -1).sum(axis=1, dtype=float) for leaf in _present_terms(terms, y))
        return functools.reduce(jnp.add, totals)

    return assemble(map_without_keys(by_place, particles))
