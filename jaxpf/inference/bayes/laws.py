"""A prior written as a distribution for each free parameter, or as a function that gives one.

A function reads other parameters, which makes the prior hierarchical. Its trace shows which it reads, and so
the order in which to draw them. A distribution holds for each entry of an array, independently, and for each
unit of a `pf.Each`, whose function sees that unit's parameters.
"""

import dataclasses
import functools
import graphlib
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf import random
from jaxpf.base.checks import call_traced
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, require_one_array, suggestion, updated, with_absent
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.statespace import constraints as sets
from jaxpf.statespace.model import is_distribution, sample_of
from jaxpf.statespace.panels.each import Each, of_unit, stacked
from jaxpf.statespace.transform import constraint_groups, with_real_values
from jaxpf.tracing.influence import Influence, follow, join
from jaxpf.tracing.jaxprs import Program

# {name: a distribution, or a function of the parameters that returns one}
PriorLaws: TypeAlias = Mapping[str, Any]

_COUNTS = (random.Binomial, random.DiscretisedNormal, random.NegativeBinomial, random.Poisson)
# NumPyro's supports that have no bounds, by the names of their classes.
_SUPPORTS = {"_Real": sets.real, "_Simplex": sets.simplex, "_PositiveDefinite": sets.positive_definite}


@dataclasses.dataclass(unsafe_hash=True)
class Laws:
    """The joint log density, as a function of the parameters. Each entry reads only earlier ones."""

    entries: PriorLaws = dataclasses.field(compare=False)
    read: frozenset[str] = frozenset()
    """The parameters that some entry reads."""
    identity: tuple = dataclasses.field(init=False)
    """What tells compiled programs apart. A distribution need not be hashable."""

    def __post_init__(self) -> None:
        self.identity = tuple((name, id(entry)) for name, entry in self.entries.items())

    def __call__(self, params: PyTree) -> Array:
        def log_density(name: str, own: PyTree, unit: Array | int) -> Array:
            law, copies = self._copies(name, own)
            return call_traced(f"The prior of {name!r}", jax.vmap(law.log_prob), copies).sum()

        return jnp.asarray(sum(_by_unit(log_density, name, params).sum() for name in self.entries))

    @property
    def pooled(self) -> list[str]:
        """The lowest level of a hierarchy: the parameters whose law is a function, and which none reads."""
        return [name for name, law in self.entries.items() if not (is_distribution(law) or name in self.read)]

    def draw(self, key: Array, names: Collection[str], params: PyTree) -> PyTree:
        """The parameters, with the named ones drawn in turn."""

        def sample(key: Array, name: str, own: PyTree, unit: Array | int) -> PyTree:
            law, copies = self._copies(name, own)
            keys = jax.random.split(jax.random.fold_in(key, unit), len(copies))
            drawn = jax.vmap(functools.partial(sample_of, law))(keys)
            return ravel_pytree(named(own)[name])[1](drawn.ravel().astype(copies.dtype))

        for number, name in enumerate(names):
            value = _by_unit(functools.partial(sample, jax.random.fold_in(key, number)), name, params)
            if isinstance(each := named(params)[name], Each):
                value = Each({unit: rows(value, place) for place, unit in enumerate(each)})
            params = updated(params, {name: value})
        return params

    def law(self, name: str, params: PyTree) -> Any:
        """One parameter's distribution, given the others."""
        law = self.entries[name]
        try:
            if callable(law) and not is_distribution(law):
                law = call_traced(f"The prior of {name!r}", law, params)
        except KeyError as error:
            message = f"The prior of {name!r} reads {error}. Give that a value, or a prior that comes first."
            raise ModelError(message) from error
        if not is_distribution(law):
            raise TypeError(
                f"The prior of {name!r} must have `log_prob` and `sample`, as pf.random.Normal(0, 1) has, or "
                f"be a function of the parameters that returns such a distribution. It is {law!r}."
            )
        return law

    def _copies(self, name: str, params: PyTree) -> tuple[Any, Array]:
        """A parameter's law, and its value cut into the parts that each follow it, along a first axis."""
        law, value = self.law(name, params), named(params)[name]
        shape = jax.eval_shape(lambda: sample_of(law, jax.random.key(0))).shape
        if any(leaf.shape[max(leaf.ndim - len(shape), 0) :] != shape for leaf in jax.tree.leaves(value)):
            raise ModelError(f"The prior of {name!r} draws the shape {shape}, unlike {describe(value, 0)}.")
        return law, ravel_pytree(value)[0].reshape(-1, *shape)


def _by_unit(function: Callable[..., PyTree], name: str, params: PyTree) -> PyTree:
    """``function(name, params, 0)``; or for an `Each`, of every unit's parameters and number."""
    if not isinstance(each := named(params)[name], Each):
        return function(name, params, 0)
    together = jax.tree.map(jnp.asarray, stacked(params))
    return jax.vmap(lambda unit: function(name, of_unit(together, unit), unit))(jnp.arange(len(each)))


def names_read(function: Callable[[PyTree], PyTree], params: PyTree, names: Collection[str]) -> set[str]:
    """Those of the named parameters that reach a function's result."""
    values = {name: named(params)[name] for name in names}
    sources = [Influence(frozenset([name])) for name in sorted(values) for _ in jax.tree.leaves(values[name])]
    return set(join(follow(Program(lambda own: function(updated(params, own)), values), sources)).names)


def checked_laws(
    prior: PriorLaws, params: PyTree, declared: Mapping, is_start: bool
) -> tuple[Laws, PyTree, dict[Any, sets.Constraint]]:
    """The laws in order, the parameters with a value for each, and the free ones' constraints.

    ``declared`` are the model's constraints. A value outside its support is replaced, unless it ``is_start``.
    """
    if not (isinstance(prior, Mapping) and prior):
        raise TypeError(f"`prior` must be a dict such as {{'phi': pf.random.Normal(0, 1)}}, not {prior!r}.")
    laws, key, constraints = Laws(dict(prior)), jax.random.key(0), {}
    for name in sorted(prior, key=lambda name: not is_distribution(prior[name])):
        if is_absent := name not in named(params):
            params = with_absent(params, {name: sample_of(laws.law(name, params), key)})
        if name not in named(params):
            raise ModelError(f"{name!r} in `prior` is no parameter. {suggestion(name, named(params))}")
        params = with_real_values(params, [name])
        constraint = constraints[name] = _constraint(laws, name, params, declared)
        value = named(params)[name]
        if isinstance(constraint, sets.Bounds) and (is_absent or not is_start):
            params = updated(params, {name: jax.tree.map(functools.partial(_inside, constraint), value)})
    parts = named(params).split(named(params), prior)

    def read_by(name: str) -> set[str]:
        return names_read(lambda own: named(laws.draw(key, [name], own))[name], params, parts)

    reads = {name: set() if is_distribution(prior[name]) else read_by(name) for name in prior}
    try:
        order = graphlib.TopologicalSorter({name: sorted(reads[name]) for name in prior}).static_order()
        entries = {name: prior[name] for name in order if name in prior}
    except graphlib.CycleError as error:
        raise ModelError(f"The priors read one another in a circle: {error.args[1]}.") from None
    return Laws(entries, frozenset().union(*reads.values())), params, constraints


def _inside(bounds: sets.Bounds, value: Array) -> Array:
    return value if bounds.contains(np.asarray(value)) else bounds.constrain(jnp.zeros_like(value))


def _constraint(laws: Laws, name: str, params: PyTree, declared: Mapping) -> sets.Constraint:
    """Where both the model and the prior allow a parameter to be."""
    groups = constraint_groups(declared, params, list(laws.entries))
    group = next((names for names in groups if name in names), ())
    own, found = groups.get(group, sets.real), []
    # Traced, so that a bound which depends on other parameters is not taken for a fixed one.
    seen = of_unit(params, 0) if isinstance(named(params)[name], Each) else params
    require_one_array(seen, name, "`prior`")
    jax.eval_shape(lambda seen: found.append(_support(name, laws.law(name, seen))), seen)
    support = found[0] or own
    if isinstance(own, sets.Bounds) and isinstance(support, sets.Bounds):
        if (lower := max(own.lower, support.lower)) < (upper := min(own.upper, support.upper)):
            return sets.interval(lower, upper)
    elif own in (sets.real, support) and len(group) <= 1:
        return support
    hint = " Shares that have a name each need a `log_prior`, or to be one vector." * (own == sets.simplex)
    raise ModelError(f"The prior of {name!r} has the support {support}, and its constraint is {own}.{hint}")


def _support(name: str, law: Any) -> sets.Constraint | None:
    """A law's ``support``: a constraint, two bounds, or one of NumPyro's. None if it states none."""
    support = getattr(law, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    if isinstance(law, _COUNTS) or getattr(support, "is_discrete", False):
        raise ModelError(f"The prior of {name!r} is discrete, and only real parameters can be sampled.")
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        support = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if isinstance(support, tuple):
        lower, upper = (-math.inf if is_traced(support[0]) else np.min(support[0])), support[1]
        return sets.interval(lower, math.inf if is_traced(upper) else np.max(upper))
    if not (isinstance(support, sets.Constraint | None) or type(support).__name__ in _SUPPORTS):
        raise ModelError(f"The prior of {name!r} has the support {support}, which jaxpf cannot map onto.")
    return _SUPPORTS.get(type(support).__name__, support)
