"""The one judge of whether float32 is enough.

A run only notes cheap signs that its numbers may be too far apart. On such a sign, some of its work is
repeated in float64: a few steps of a particle filter or a simulation, or the whole of a Kalman filter.
Rounding matters if it moves the log-likelihood or the means, or swallows the changes of some entry of the
state. If nothing can be repeated, as under ``jit``, only glaring cases are seen.

At a few states of a run, one transition and one observation are worked out in both precisions. That shows
what rounding does, however the model is written.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, is_float, is_traced, length_of, rows, structure
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.sampled_states import SampledStates, SimulatedStates
from jaxpf.series.frames import entries
from jaxpf.statespace.model import Model
from jaxpf.tracing.jaxprs import constants_of

EPSILON = float(np.finfo(np.float32).eps)
_REMEDY = (
    "Centre the data and the state by subtracting a reference value, keep counts as integers, or turn on "
    "jax_enable_x64."
)
# The error that is worth a warning: in an estimate of the log-likelihood; and in an exact one, or in
# standard deviations of an exact mean.
_TOLERANCE = 0.1
_EXACT_TOLERANCE = 0.02
# A spread of more spacings than the first is safe, and of fewer than the second surely is not.
_SAFE_SPACINGS = 4096
_MIN_SPACINGS = 16
_SAFE_COARSENESS = 0.002
# From here on, float32's numbers are about 0.01 apart.
_LARGE = 2**16
# From here on, float32 holds nothing but whole numbers.
_ONLY_WHOLE = 2**23
# The usual formulas for a count's probability lose about 1e-6 of the count.
_LARGE_COUNT = 1e4
# Rounding that is this share of a step's noise adds 1% to its variance.
_COARSE = 0.1
# Of the width that an observation resolves, or of the particles' spread.
_NOTICED = 0.05
_INVISIBLE = 1e-4
# The transitions that are repeated from each sampled state, and the coarsest entries that are followed up.
_DRAWS = 64
_MAX_ENTRIES = 8


class GaussianRun(NamedTuple):
    """A Kalman filter's result, and a way to get it again."""

    result: PyTree
    coarseness: Array
    """A generous guess at its rounding error, in standard deviations."""
    repeat: Callable[[], PyTree]
    """The same run, in whatever precision is turned on."""


class _Steps(NamedTuple):
    """One transition's effect on each real entry, with axes (sampled step, entry)."""

    size: Array
    spread: Array
    """The distance between two particles."""
    drift: Array
    noise: Array
    rounding: Array
    """The root mean square of what float32 would drop."""
    bias: Array
    """The mean of what float32 would drop."""

    @property
    def scale(self) -> Array:
        """A step's noise, or its drift where it has none."""
        return self.noise + (self.noise == 0).astype(self.noise.dtype) * abs(self.drift)


class _Probe(NamedTuple):
    """What rounding does to some entries of the state, and how well the observations resolve them."""

    entries: Array
    """The coarsest few, which the other fields are about."""
    steps: _Steps
    curvature: Array
    """The curvature of the observation's log density: one over the squared width that it resolves."""
    is_seen: Array


def precision_findings(case: Case, kept: SampledStates | GaussianRun, length: int = 0) -> Iterator[Finding]:
    """What is wrong with float32 for a run, if anything. The arguments are as in `after_run`."""
    if is_traced((kept, case.params)):
        message = None if is_traced(case.values) else coarse_data(case.values)
    elif isinstance(kept, GaussianRun):
        message = _of_gaussian_run(case, kept)
    else:
        message = _of_states(case, kept, length) if kept.is_suspect else None
    if message:
        yield Finding("precision", "problem", message)


def has_large_numbers(case: Case) -> bool:
    """Whether the data seem large, or the initial state is made from a large number."""
    params = jax.device_put(case.params)
    ctx = case.timeline.start
    numbers = constants_of(lambda key: case.model.initial(key, params, ctx), jax.random.key(0))
    is_large = any((np.isfinite(array) & (np.abs(array) > _LARGE)).any() for array in numbers)
    return is_large or bool(seem_large(case.values, np))


def seems_coarse(states: PyTree) -> Array:
    """Whether some entry often differs by only a few spacings between two particles.

    The axes are (step, particle). Exact counts are let off, as are small values without noise.
    """
    suspect = jnp.array(False)
    for leaf in filter(_is_single, jax.tree.leaves(states)):
        size = jnp.abs(leaf[:, 0])
        is_narrow = jnp.abs(leaf[:, 0] - leaf[:, 1]) < _SAFE_SPACINGS * EPSILON * size
        is_narrow &= (leaf[:, 0] != leaf[:, 1]) | (size >= _LARGE)
        is_exact = ((leaf == jnp.round(leaf)) & (jnp.abs(leaf) < _ONLY_WHOLE)).all(axis=(0, 1))
        counts = is_exact & (leaf != leaf[:1, :1]).any(axis=(0, 1))
        suspect |= ((is_narrow.sum(axis=0) >= min(len(leaf), 2)) & ~counts).any()
    return suspect


def seem_large(values: PyTree, numpy: ModuleType = jnp) -> Array | bool:
    """Whether the data are large counts, or often change by only a few spacings."""
    suspect = False
    if jnp.result_type(float) != jnp.float32:
        return suspect
    for leaf in jax.tree.leaves(values):
        leaf = numpy.asarray(leaf, float)
        changes = numpy.abs(numpy.diff(leaf, axis=0))
        is_narrow = (changes > 0) & (changes < _SAFE_SPACINGS * EPSILON * numpy.abs(leaf[1:]))
        suspect |= (4 * is_narrow.sum(axis=0) > (changes > 0).sum(axis=0)).any()
        suspect |= ((numpy.abs(leaf) > _LARGE_COUNT) & (leaf == numpy.round(leaf))).any()
    return suspect


def coarse_data(values: PyTree) -> str | None:
    """A message if rounding the data must matter, even were all their changes noise."""
    if jnp.result_type(float) != jnp.float32:
        return None
    for leaf in jax.tree.leaves(values):
        columns = np.asarray(leaf, float).reshape(len(leaf), -1)
        changes = np.diff(columns, axis=0)
        number = np.isfinite(changes).sum(axis=0)
        change = np.sqrt(np.nansum(changes**2, axis=0) / np.maximum(number, 1))
        size = np.nansum(np.abs(columns), axis=0) / np.maximum(np.isfinite(columns).sum(axis=0), 1)
        spacing = np.spacing(size.astype(np.float32))
        is_exact = ~(columns % 1 > 0).any(axis=0) & (size < 2 * _ONLY_WHOLE)
        coarse = ~is_exact & (change > 0) & (spacing * np.sqrt(number) > _TOLERANCE * math.sqrt(6) * change)
        if coarse.any():
            worst = coarse.argmax()
            return (
                f"float32 holds data near {size[worst]:.3g} only to {spacing[worst]:.2g}, and they change by "
                f"about {change[worst]:.2g} between observations. {_REMEDY}"
            )
    return None


def _of_gaussian_run(case: Case, run: GaussianRun) -> str | None:
    if run.coarseness <= _SAFE_COARSENESS or run.result.log_likelihood.dtype != jnp.float32:
        return None
    try:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            precise = jax.device_get(run.repeat())
    except Exception:
        # The model insists on float32.
        return coarse_data(case.values)
    ours, mean, variance = (
        np.concatenate(jax.tree.leaves(tree), axis=None, dtype=float)
        for tree in (run.result.mean, precise.mean, precise.variance)
    )
    error = abs(float(run.result.log_likelihood) - float(precise.log_likelihood))
    # An entry that is known can do no better than the nearest float32.
    is_known = variance <= (EPSILON * mean / 1000) ** 2
    shift = (np.abs(ours - mean)[~is_known] / np.sqrt(variance[~is_known])).max(initial=0)
    unavoidable = 8 * EPSILON * abs(float(precise.log_likelihood))
    if error > _EXACT_TOLERANCE + unavoidable or shift > _EXACT_TOLERANCE:
        return (
            f"Rounding to float32 put the log-likelihood off by {error:.2g}, and the means by up to "
            f"{shift:.2g} standard deviations. {_REMEDY}"
        )
    return None


def _of_states(case: Case, sampled: SampledStates, length: int) -> str | None:
    has_likelihood = not isinstance(sampled, SimulatedStates)
    length = length or length_of(case.values)
    reals = _rounded_entries(case.model, sampled.states)
    try:
        error = _density_error(case, sampled) if has_likelihood else 0
        probe = _probe(case, sampled)
    except Exception:
        # The model insists on float32.
        return coarse_data(case.values) or _by_spacing(reals)
    if probe is not None:
        names = list(entries(reals, "the state", leading=2))
        if message := _lost_changes(
            probe, names, length * max(np.asarray(case.timeline.num_steps).mean(), 1)
        ):
            return f"{message} {_REMEDY}"
        from_states = np.nansum(probe.steps.rounding**2 * probe.curvature) / len(sampled.steps)
        error = math.sqrt(error**2 + from_states)
    if not has_likelihood or (total := error * math.sqrt(length)) <= _TOLERANCE:
        return None
    largest = max(float(np.nanmax(np.abs(leaf), initial=0)) for leaf in jax.tree.leaves((case.values, reals)))
    return (
        f"Rounding to float32 may put the log-likelihood off by about {total:.2g}, since the data or the "
        f"state reach {largest:.3g}. {_REMEDY} For large counts, use the densities of pf.random."
    )


def _lost_changes(probe: _Probe, names: list[str], num_steps: float) -> str | None:
    for number, entry in enumerate(probe.entries):
        steps = rows(probe.steps, np.s_[:, number])
        is_coarse = steps.rounding > _COARSE * steps.scale
        if is_coarse.mean() < 0.25:
            continue
        size, spread, drift, noise, dropped, _ = (float(np.median(field[is_coarse])) for field in steps)
        spacing = float(np.spacing(np.float32(size)))
        # A change that is always rounded away adds up, where other errors partly cancel.
        biases = steps.bias[is_coarse]
        bias = max(abs(biases.mean()) - 3 * biases.std() / math.sqrt(len(biases)), 0)
        total = dropped * math.sqrt(num_steps) + bias * num_steps
        seen = total * math.sqrt(probe.curvature[:, number].mean())
        is_invisible = probe.is_seen[number] and seen < _INVISIBLE
        distorts_spread = noise > 0 and total > max(spacing / 2, _NOTICED * spread)
        if seen > _NOTICED or (distorts_spread and not is_invisible):
            return (
                f"float32 holds {names[entry]} only to {spacing:.2g} near {size:.3g}, and a step changes "
                f"it by about {noise or abs(drift):.2g}, so its changes are lost to rounding."
            )
    return None


def _by_spacing(reals: PyTree) -> str | None:
    for name, pairs in entries(reals, "the state", leading=2).items():
        spread = np.abs(pairs[:, 0] - pairs[:, 1]).mean()
        is_exact = (spread == 0 or not (pairs % 1).any()) and np.abs(pairs).max() < 2**24
        if not is_exact and spread < _MIN_SPACINGS * EPSILON * np.abs(pairs).mean():
            size = np.abs(pairs).max()
            return (
                f"float32 holds {name} only to {np.spacing(size):.2g} near {size:.3g}, which is coarse "
                f"beside its spread of {spread:.2g}. {_REMEDY}"
            )
    return None


def _is_single(leaf: Array | np.ndarray) -> bool:
    """Whether an array holds real numbers of no more than float32's precision."""
    return is_float(leaf) and leaf.dtype.itemsize <= 4


def doubled(tree: PyTree) -> PyTree:
    """The same numbers in float64."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if _is_single(leaf) else leaf, tree)


def _rounded_entries(model: Model, states: PyTree) -> PyTree:
    """The entries that float32 rounds. A family may carry what rounding drops from some, and so keep them."""
    kept = getattr(getattr(model.transition, "__self__", None), "compensated", ())
    if kept:
        states = {name: None if name in kept else leaf for name, leaf in named(states).items()}
    return jax.tree.map(lambda leaf: leaf if _is_single(leaf) else None, states)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Places:
    """Where the `_rounded_entries` are among a state's leaves."""

    positions: tuple[int, ...]

    def read(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(x)
        return ravel_pytree([leaves[position] for position in self.positions])[0]

    def write(self, x: PyTree, vector: Array) -> PyTree:
        leaves = jax.tree.leaves(x)
        new = ravel_pytree([leaves[position] for position in self.positions])[1](vector)
        changed = dict(zip(self.positions, new, strict=True))
        return structure(x).unflatten(changed.get(position, leaf) for position, leaf in enumerate(leaves))


def _probe(case: Case, sampled: SampledStates) -> _Probe | None:
    """What rounding does to one transition from each sampled step; None if the state has no real entry."""
    wanted = {id(leaf) for leaf in jax.tree.leaves(_rounded_entries(case.model, sampled.states))}
    positions = [place for place, leaf in enumerate(jax.tree.leaves(sampled.states)) if id(leaf) in wanted]
    if not positions:
        return None
    with jax.enable_x64(True):
        return jax.device_get(_run_probe(doubled(case), doubled(sampled[:2]), _Places(tuple(positions))))


def _density_error(case: Case, sampled: SampledStates) -> float:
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
def _run_probe(case: Case, sampled: tuple[Array, PyTree], places: _Places) -> _Probe:
    case = case.silenced()

    def take_step(own: tuple[Array, PyTree]) -> _Steps:
        step, states = own
        ctx = case.last_step(jnp.minimum(step + 1, len(case.timeline.num_steps) - 1)).ctx
        x = rows(states, 0)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), step), _DRAWS)
        moved = jax.vmap(lambda key: case.model.transition(key, x, case.params, ctx))(keys)
        if any(_is_single(jax.tree.leaves(moved)[position]) for position in places.positions):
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
    return _Probe(chosen, rows(steps, np.s_[:, chosen]), curvature, is_seen.any(axis=0))
