"""Measuring what float32 drops, by running a model's functions again in float64.

At a few states of a run, one transition and one observation are worked out in both precisions. That shows
what rounding does, however the model is written. `jaxpf.checks.precision` judges the result.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, rows, structure
from jaxpf.checks.findings import Case
from jaxpf.checks.sampled import SampledStates
from jaxpf.statespace.model import Model

EPSILON = float(np.finfo(np.float32).eps)
_DRAWS = 64
_MAX_ENTRIES = 8


class _Steps(NamedTuple):
    """One transition's effect on each real entry, with axes (sampled step, entry)."""

    size: Array
    spread: Array
    """Between two particles."""
    drift: Array
    noise: Array
    rounding: Array
    """The root mean square of what float32 would drop."""
    bias: Array
    """Its mean."""

    @property
    def scale(self) -> Array:
        """A step's noise, or its drift where it has none."""
        return (self.noise > 0) * self.noise + (self.noise == 0) * abs(self.drift)


class Probe(NamedTuple):
    """What rounding does to some entries of the state, and how well the observations resolve them."""

    entries: Array
    """The coarsest few, which the other fields are about."""
    steps: _Steps
    curvature: Array
    """Of the observation's log density: one over the square of the width that it resolves."""
    is_seen: Array


def is_single(leaf: Array | np.ndarray) -> bool:
    """Whether an array holds real numbers of no more than float32's precision."""
    return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize <= 4


def doubled(tree: PyTree) -> PyTree:
    """The same numbers in float64."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if is_single(leaf) else leaf, tree)


def rounded_entries(model: Model, states: PyTree) -> PyTree:
    """The entries that float32 rounds. A family may carry what rounding drops from some, and so keep them."""
    kept = getattr(getattr(model.transition, "__self__", None), "compensated", ())
    if kept:
        states = {name: None if name in kept else leaf for name, leaf in named(states).items()}
    return jax.tree.map(lambda leaf: leaf if is_single(leaf) else None, states)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Places:
    """Where those are among a state's leaves."""

    positions: tuple[int, ...]

    def read(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(x)
        return ravel_pytree([leaves[position] for position in self.positions])[0]

    def write(self, x: PyTree, vector: Array) -> PyTree:
        leaves = jax.tree.leaves(x)
        new = ravel_pytree([leaves[position] for position in self.positions])[1](vector)
        changed = dict(zip(self.positions, new, strict=True))
        return structure(x).unflatten(changed.get(position, leaf) for position, leaf in enumerate(leaves))


def probe(case: Case, sampled: SampledStates) -> Probe | None:
    """What rounding does to one transition from each sampled step; None if the state has no real entry."""
    wanted = {id(leaf) for leaf in jax.tree.leaves(rounded_entries(case.model, sampled.states))}
    positions = [place for place, leaf in enumerate(jax.tree.leaves(sampled.states)) if id(leaf) in wanted]
    if not positions:
        return None
    with jax.enable_x64(True):
        return jax.device_get(_probe(doubled(case), doubled(sampled[:2]), _Places(tuple(positions))))


def density_error(case: Case, sampled: SampledStates) -> float:
    """The root mean square error of one observation's log density, for a particle that suits it."""
    single = np.asarray(_densities(case, *sampled[:2]), float)
    with jax.enable_x64(True):
        double = np.asarray(_densities(*doubled((case, *sampled[:2]))))
    usable = (np.isfinite(single) & np.isfinite(double)).all(axis=1)
    single, double = single[usable], double[usable]
    # The error grows with the distance from the observation, whose square the two densities' gap reflects.
    errors = np.maximum(np.abs(single - double) - 4 * EPSILON * np.abs(double), 0)
    return math.sqrt(np.sum(errors**2 / (1 + np.ptp(double, axis=1, keepdims=True))) / max(errors.size, 1))


@unoptimised_jit()
def _densities(case: Case, steps: Array, states: PyTree) -> Array:
    def at(step: Array, states: PyTree) -> Array:
        return jax.vmap(case.silenced().density_at(step, states))(states)

    return jax.vmap(at)(steps, rows(states, np.s_[:, :2]))


@unoptimised_jit()
def _probe(case: Case, sampled: tuple[Array, PyTree], places: _Places) -> Probe:
    case = case.silenced()

    def take_step(own: tuple[Array, PyTree]) -> _Steps:
        step, states = own
        ctx = case.last_step(jnp.minimum(step + 1, len(case.timeline.num_steps) - 1)).ctx
        x = rows(states, 0)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), step), _DRAWS)
        moved = jax.vmap(lambda key: case.model.transition(key, x, case.params, ctx))(keys)
        if any(is_single(jax.tree.leaves(moved)[position]) for position in places.positions):
            raise TypeError("The transition rounds its result.")
        here, there = places.read(x), jax.vmap(places.read)(moved)
        changes = there - here[None]
        dropped = there - lax.reduce_precision(there, 8, 23)
        spread = jnp.abs(here - places.read(rows(states, 1)))
        noise = (changes - changes[:1]).std(axis=0)
        rounding = jnp.sqrt((dropped**2).mean(axis=0))
        return _Steps(jnp.abs(here), spread, changes.mean(axis=0), noise, rounding, dropped.mean(axis=0))

    steps = lax.map(take_step, sampled)
    coarseness = jnp.nan_to_num(jnp.minimum(steps.rounding / steps.scale, 1)).sum(axis=0)
    chosen = jnp.argsort(-coarseness)[:_MAX_ENTRIES]

    def sensitivity(step: Array, states: PyTree, entry: Array) -> tuple[Array, Array]:
        density = case.density_at(step, states)
        x = rows(states, 0)
        here = places.read(x)
        width = EPSILON * jnp.abs(here[entry])
        shifted = jax.vmap(lambda shift: density(places.write(x, here.at[entry].add(shift * width))))
        values = shifted(jnp.arange(-2.0, 3.0))
        near, far = (jnp.abs(values[2 - k] + values[2 + k] - 2 * values[2]) for k in (1, 2))
        # A jump, as at the edge of a support, does not grow with the shift.
        is_smooth = jnp.isfinite(far) & (far > 1.5 * near)
        return jnp.where(is_smooth, near / width**2, 0), values[0] != values[4]

    curvature, is_seen = jax.vmap(jax.vmap(sensitivity, (None, None, 0)), (0, 0, None))(*sampled, chosen)
    return Probe(chosen, rows(steps, np.s_[:, chosen]), curvature, is_seen.any(axis=0))
