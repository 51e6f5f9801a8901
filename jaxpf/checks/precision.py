"""The one judge of whether float32 is enough.

A run only notes cheap signs that its numbers may be too far apart. On such a sign, some of its work is
repeated in float64: a few steps of a particle filter or a simulation, or the whole of a Kalman filter.
Rounding matters if it moves the log-likelihood or the means, or swallows the changes of some entry of the
state. If nothing can be repeated, as under ``jit``, only glaring cases are seen.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.records import PyTree, is_traced, length_of, rows
from jaxpf.checks import rounding
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.rounding import EPSILON, is_single
from jaxpf.checks.sampled import SampledStates, SimulatedStates
from jaxpf.series.frames import entries
from jaxpf.tracing.jaxprs import constants_of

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


class GaussianRun(NamedTuple):
    """A Kalman filter's result, and a way to get it again."""

    result: PyTree
    coarseness: Array
    """A generous guess at its rounding error, in standard deviations."""
    repeat: Callable[[], PyTree]
    """The same run, in whatever precision is turned on."""


def precision_findings(case: Case, kept: SampledStates | GaussianRun, length: int = 0) -> Iterator[Finding]:
    """What is wrong with float32 for a run, if anything. The arguments are as in `after_run`."""
    if is_traced((kept, case.params)):
        message = None if is_traced(case.values) else _coarse_data(case.values)
    elif isinstance(kept, GaussianRun):
        message = _of_gaussian_run(case, kept)
    else:
        message = _of_states(case, kept, length) if kept.is_suspect else None
    if message:
        yield Finding("precision", "problem", message)


def has_large_numbers(case: Case) -> bool:
    """Whether the data seem large, or the initial state is made from a large number."""
    params = jax.device_put(case.params)
    numbers = constants_of(
        lambda key: case.model.initial(key, params, case.timeline.start), jax.random.key(0)
    )
    is_large = any((np.isfinite(array) & (np.abs(array) > _LARGE)).any() for array in numbers)
    return is_large or bool(seem_large(case.values, np))


def seems_coarse(states: PyTree) -> Array:
    """Whether some entry often differs by only a few spacings between two particles.

    The axes are (step, particle). Exact counts are let off, as are small values without noise.
    """
    suspect = jnp.array(False)
    for leaf in filter(is_single, jax.tree.leaves(states)):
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


def _coarse_data(values: PyTree) -> str | None:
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
        return _coarse_data(case.values)
    ours, mean, variance = (
        np.concatenate(jax.tree.leaves(tree), axis=None, dtype=float)
        for tree in (run.result.mean, precise.mean, precise.variance)
    )
    error = abs(float(run.result.log_likelihood) - float(precise.log_likelihood))
    # An entry that is known can do no better than the nearest float32.
    is_known = variance <= (EPSILON * mean / 1000) ** 2
    shift = (np.abs(ours - mean)[~is_known] / np.sqrt(variance[~is_known])).max(initial=0)
    if (
        error > _EXACT_TOLERANCE + 8 * EPSILON * abs(float(precise.log_likelihood))
        or shift > _EXACT_TOLERANCE
    ):
        return (
            f"Rounding to float32 put the log-likelihood off by {error:.2g}, and the means by up to "
            f"{shift:.2g} standard deviations. {_REMEDY}"
        )
    return None


def _of_states(case: Case, sampled: SampledStates, length: int) -> str | None:
    has_likelihood = not isinstance(sampled, SimulatedStates)
    length = length or length_of(case.values)
    reals = rounding.rounded_entries(case.model, sampled.states)
    try:
        error = rounding.density_error(case, sampled) if has_likelihood else 0
        probe = rounding.probe(case, sampled)
    except Exception:
        # The model insists on float32.
        return _coarse_data(case.values) or _by_spacing(reals)
    if probe is not None:
        names = list(entries(reals, "the state", leading=2))
        if message := _lost_changes(probe, names, length * max(float(np.mean(case.timeline.num_steps)), 1)):
            return f"{message} {_REMEDY}"
        error = math.sqrt(
            error**2 + np.nansum(probe.steps.rounding**2 * probe.curvature) / len(sampled.steps)
        )
    if not has_likelihood or (total := error * math.sqrt(length)) <= _TOLERANCE:
        return None
    largest = max(float(np.nanmax(np.abs(leaf), initial=0)) for leaf in jax.tree.leaves((case.values, reals)))
    return (
        f"Rounding to float32 may put the log-likelihood off by about {total:.2g}, since the data or the "
        f"state reach {largest:.3g}. {_REMEDY} For large counts, use the densities of pf.random."
    )


def _lost_changes(probe: rounding.Probe, names: list[str], num_steps: float) -> str | None:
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
