"""Whether float32 is enough, found by running the model's functions again in float64.

At a few states of a run, one transition and one observation are worked out in both precisions. That shows
what rounding does, however the model is written. It matters if it moves the log-likelihood, or swallows
the changes of some entry of the state.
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
from jaxpf.base.records import PyTree, row, rows, structure
from jaxpf.engine.witnesses import Witnesses
from jaxpf.series.frames import entries
from jaxpf.statespace.checking.spacing import EPSILON, REMEDY, TOLERANCE, coarse_data, doubled, is_single
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import Model, silenced
from jaxpf.statespace.observations import density_or_zero, fill_values
from jaxpf.statespace.timeline import Timeline

_DRAWS = 64
_MOST_ENTRIES = 8
# Rounding that is this share of a step's noise adds 1% to its variance.
_COARSE = 0.1
# Of the width that an observation resolves, or of the swarm's spread.
_NOTICED = 0.05
_INVISIBLE = 1e-4
_FEWEST_SPACINGS = 16


class _Steps(NamedTuple):
    """One transition's effect on each real entry, with axes (witness, entry)."""

    size: Array
    spread: Array
    """Between the swarm's particles."""
    drift: Array
    noise: Array
    rounding: Array
    """The root mean square of what float32 would drop."""
    bias: Array
    """Its mean."""


class _Probe(NamedTuple):
    entries: Array
    """The coarsest few, which the other fields are about."""
    steps: _Steps
    curvature: Array
    """Of the observation's log density: one over the square of the width that it resolves."""
    is_seen: Array


def precision_complaint(
    model: Model,
    params: PyTree,
    timeline: Timeline,
    values: PyTree,
    found: Witnesses,
    length: int,
    of_likelihood: bool = True,
) -> str | None:
    """What is wrong with float32 for a run of so many observations, if anything."""
    reals = _reals(model, found.states)
    try:
        error = _density_error(silenced(model), params, timeline, values, found) if of_likelihood else 0
        with jax.enable_x64(True):
            run: tuple[PyTree, Timeline, PyTree, Witnesses] = doubled((params, timeline, values, found))
            probe = jax.device_get(_probe(silenced(model), *run, _places(model, found.states)))
    except Exception:
        # A model that insists on float32 cannot be run twice, so only glaring cases are seen.
        return coarse_data(values) or _by_spacing(reals)
    if probe is not None:
        names = list(entries(reals, "the state", leading=2))
        num_steps = length * max(float(np.mean(timeline.num_steps)), 1)
        if complaint := _lost_changes(probe, names, num_steps):
            return f"{complaint} {REMEDY}"
        error = math.sqrt(error**2 + np.nansum(probe.steps.rounding**2 * probe.curvature) / len(found.steps))
    if not of_likelihood or (total := error * math.sqrt(length)) <= TOLERANCE:
        return None
    largest = max(float(np.nanmax(np.abs(leaf), initial=0)) for leaf in jax.tree.leaves((values, reals)))
    return (
        f"Rounding to float32 may put the log-likelihood off by about {total:.2g}, since the data or the "
        f"state reach {largest:.3g}. {REMEDY} For large counts, use the densities of pf.random."
    )


def _reals(model: Model, states: PyTree) -> PyTree:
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


def _places(model: Model, states: PyTree) -> _Places:
    wanted = {id(leaf) for leaf in jax.tree.leaves(_reals(model, states))}
    return _Places(tuple(place for place, leaf in enumerate(jax.tree.leaves(states)) if id(leaf) in wanted))


def _density_error(
    model: Model, params: PyTree, timeline: Timeline, values: PyTree, found: Witnesses
) -> float:
    """The root mean square error of one observation's log density, for a particle that suits it."""
    single = np.asarray(_densities(model, params, timeline, values, found), float)
    with jax.enable_x64(True):
        double = np.asarray(_densities(model, *doubled((params, timeline, values, found))))
    usable = (np.isfinite(single) & np.isfinite(double)).all(axis=1)
    single, double = single[usable], double[usable]
    # The error grows with the distance from the observation, whose square the two densities' gap reflects.
    errors = np.maximum(np.abs(single - double) - 4 * EPSILON * np.abs(double), 0)
    return math.sqrt(np.sum(errors**2 / (1 + np.ptp(double, axis=1, keepdims=True))) / max(errors.size, 1))


@unoptimised_jit()
def _densities(model: Model, params: PyTree, timeline: Timeline, values: PyTree, found: Witnesses) -> Array:
    def at(step: Array, states: PyTree) -> Array:
        y, ctx = row((values, timeline.observations), step)
        return jax.vmap(density_or_zero(model, y, fill_values(values), states, params, ctx))(states)

    return jax.vmap(at)(found.steps, rows(found.states, np.s_[:, :2]))


@unoptimised_jit()
def _probe(
    model: Model, params: PyTree, timeline: Timeline, values: PyTree, found: Witnesses, places: _Places
) -> _Probe | None:
    if not places.positions:
        return None

    def take_step(witness: tuple[Array, PyTree]) -> _Steps:
        step, states = witness
        last = LastStep(model, params, timeline, jnp.minimum(step + 1, len(timeline.num_steps) - 1))
        x = rows(states, 0)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), step), _DRAWS)
        moved = jax.vmap(lambda key: model.transition(key, x, params, last.ctx))(keys)
        if any(is_single(jax.tree.leaves(moved)[position]) for position in places.positions):
            raise TypeError("The transition rounds its result.")
        here, there = places.read(x), jax.vmap(places.read)(moved)
        changes = there - here[None]
        dropped = there - lax.reduce_precision(there, 8, 23)
        spread = jnp.abs(here - places.read(rows(states, 1)))
        noise = (changes - changes[:1]).std(axis=0)
        rounding = jnp.sqrt((dropped**2).mean(axis=0))
        return _Steps(jnp.abs(here), spread, changes.mean(axis=0), noise, rounding, dropped.mean(axis=0))

    steps = lax.map(take_step, tuple(found))
    coarseness = jnp.nan_to_num(jnp.minimum(steps.rounding / _scale(steps), 1)).sum(axis=0)
    chosen = jnp.argsort(-coarseness)[:_MOST_ENTRIES]

    def sensitivity(step: Array, states: PyTree, entry: Array) -> tuple[Array, Array]:
        y, ctx = row((values, timeline.observations), step)
        density = density_or_zero(model, y, fill_values(values), states, params, ctx)
        x = rows(states, 0)
        here = places.read(x)
        width = EPSILON * jnp.abs(here[entry])
        shifted = jax.vmap(lambda shift: density(places.write(x, here.at[entry].add(shift * width))))
        heights = shifted(jnp.arange(-2.0, 3.0))
        near, far = (jnp.abs(heights[2 - k] + heights[2 + k] - 2 * heights[2]) for k in (1, 2))
        # A jump, as at the edge of a support, does not grow with the shift.
        is_smooth = jnp.isfinite(far) & (far > 1.5 * near)
        return jnp.where(is_smooth, near / width**2, 0), heights[0] != heights[4]

    curvature, is_seen = jax.vmap(jax.vmap(sensitivity, (None, None, 0)), (0, 0, None))(*found, chosen)
    return _Probe(chosen, rows(steps, np.s_[:, chosen]), curvature, is_seen.any(axis=0))


def _scale(steps: _Steps) -> Array:
    """A step's noise, or its drift where it has none."""
    return (steps.noise > 0) * steps.noise + (steps.noise == 0) * abs(steps.drift)


def _lost_changes(probe: _Probe, names: list[str], num_steps: float) -> str | None:
    for number, entry in enumerate(probe.entries):
        steps = rows(probe.steps, np.s_[:, number])
        is_coarse = steps.rounding > _COARSE * _scale(steps)
        if is_coarse.mean() < 0.25:
            continue
        size, spread, drift, noise, rounding, _ = (float(np.median(field[is_coarse])) for field in steps)
        spacing = float(np.spacing(np.float32(size)))
        # A change that is always rounded away adds up, where other errors partly cancel.
        biases = steps.bias[is_coarse]
        bias = max(abs(biases.mean()) - 3 * biases.std() / math.sqrt(len(biases)), 0)
        total = rounding * math.sqrt(num_steps) + bias * num_steps
        seen = total * math.sqrt(probe.curvature[:, number].mean())
        is_invisible = probe.is_seen[number] and seen < _INVISIBLE
        distorts_swarm = noise > 0 and total > max(spacing / 2, _NOTICED * spread)
        if seen > _NOTICED or (distorts_swarm and not is_invisible):
            return (
                f"float32 holds {names[entry]} only to {spacing:.2g} near {size:.3g}, and a step changes "
                f"it by about {noise or abs(drift):.2g}, so its changes are lost to rounding."
            )
    return None


def _by_spacing(reals: PyTree) -> str | None:
    for name, pairs in entries(reals, "the state", leading=2).items():
        spread = np.abs(pairs[:, 0] - pairs[:, 1]).mean()
        is_exact = (spread == 0 or not (pairs % 1).any()) and np.abs(pairs).max() < 2**24
        if not is_exact and spread < _FEWEST_SPACINGS * EPSILON * np.abs(pairs).mean():
            size = np.abs(pairs).max()
            return (
                f"float32 holds {name} only to {np.spacing(size):.2g} near {size:.3g}, which is coarse "
                f"beside its spread of {spread:.2g}. {REMEDY}"
            )
    return None
