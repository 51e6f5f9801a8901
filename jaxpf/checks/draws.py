"""Mistakes in a model's samplers alone: their keys, and their time step."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, row, rows
from jaxpf.checks.densities import next_steps
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.sampled_states import SampledStates
from jaxpf.series.frames import entries
from jaxpf.tracing.jaxprs import constants_of
from jaxpf.tracing.noise import check_keys

_DRAWS = 256
# Noise that grows as dt, or not at all, makes the ratio of spreads 0.71 or 1.41.
_MAX_SPREAD_RATIO = 1.25
# A drift that ignores dt doubles.
_MAX_DRIFT_RATIO = 1.7


def draw_findings(case: Case, sampled: SampledStates) -> Iterator[Finding]:
    """The findings on the samplers."""
    model, params, timeline, _ = case
    ctx = jax.device_put(timeline.start)
    x = rows(sampled.states, (0, 0))
    samplers: dict[str, Callable[[Array], PyTree]] = {
        "initial": lambda key: model.initial(key, params, ctx),
        "transition": lambda key: model.transition(key, x, params, ctx),
    }
    if sample := model.sample_observation:
        samplers["sample_observation"] = lambda key: sample(key, x, params, ctx)
    faults = [fault for name, sampler in samplers.items() if (fault := _key_fault(sampler, name))]
    yield from (Finding("draws", "problem", fault) for fault in faults)
    if not faults:
        yield Finding("draws", "ok", "No key is seen to be used twice, or to be ignored.")
    if model.max_dt is not None:
        yield _time_step(case, sampled)


def _key_fault(sampler: Callable[[Array], PyTree], name: str) -> str | None:
    first, second = (constants_of(sampler, jax.random.key(0)) for _ in range(2))
    are_equal = (np.array_equal(*pair, equal_nan=True) for pair in zip(first, second, strict=True))
    if len(first) != len(second) or not all(are_equal):
        return (
            f"`{name}` gives other numbers each time it is compiled, as it would if it drew from NumPy or "
            "`random`. Such a draw is made once and shared by every particle: draw from `key`."
        )
    try:
        check_keys(sampler, name)
    except ModelError as error:
        return str(error)
    return None


def _time_step(case: Case, sampled: SampledStates) -> Finding:
    whole, halved = (entries(each, "the state", leading=2) for each in _changes(case, sampled))
    for name in whole:
        if ratio := _ratio(whole[name], halved[name]):
            what, factor = ratio
            message = (
                f"With steps half as long, the {what} of {name} is {factor:.2g} times as large, so the "
                "results depend on `max_dt`. A drift must be multiplied by ctx.dt, and normal noise by its "
                "square root. If they are, `max_dt` is too long."
            )
            return Finding("time step", "problem", message)
    return Finding("time step", "ok", "Steps half as long give much the same process.")


def _ratio(whole: np.ndarray, halved: np.ndarray) -> tuple[str, float] | None:
    """What differs between two sets of changes with axes (trial, draw), and by what factor."""
    usable = np.isfinite(whole).all(axis=1) & np.isfinite(halved).all(axis=1)
    changes = np.stack([whole[usable], halved[usable]]).astype(float)
    if not usable.any():
        return None
    lower, middle, upper = np.quantile(changes, [0.16, 0.5, 0.84], axis=2)
    spreads = upper - lower
    # The quantiles of a count that seldom moves are too coarse.
    is_noisy = np.array([len(np.unique(trial)) > _DRAWS // 8 for trial in changes[0]]) & (spreads[0] > 0)
    is_drifting = np.abs(middle[0]) > spreads[0] / 2
    for what, sizes, chosen, limit in (
        ("drift", middle, is_drifting, _MAX_DRIFT_RATIO),
        ("noise", spreads, is_noisy, _MAX_SPREAD_RATIO),
    ):
        if chosen.sum() >= len(whole) // 4:
            factor = float(np.median(sizes[1, chosen] / sizes[0, chosen]))
            if not 1 / limit < factor < limit:
                return what, factor
    return None


@unoptimised_jit()
def _changes(case: Case, sampled: SampledStates) -> tuple[PyTree, PyTree]:
    """What one step does to each entry, and what two of half the length do.

    More steps would pass noise on to other entries, in amounts that rightly depend on their number.
    """

    def trial(key: Array, step: Array, states: PyTree, parts: Array) -> PyTree:
        ctx = case.last_step(step).ctx
        ctx = dataclasses.replace(ctx, dt=ctx.dt / parts)
        x = rows(states, 0)

        def path(key: Array) -> PyTree:
            def take_step(number: Array, x: PyTree) -> PyTree:
                return case.model.transition(jax.random.fold_in(key, number), x, case.params, ctx)

            return jax.tree.map(_change, x, lax.fori_loop(0, parts, take_step, x))

        return jax.vmap(path)(jax.random.split(jax.random.fold_in(key, parts), _DRAWS))

    trials = next_steps(sampled, case.timeline)
    both = lax.map(lambda parts: jax.vmap(trial, (0, 0, 0, None))(*trials, parts), jnp.array([1, 2]))
    return row(both, 0), row(both, 1)


def _change(before: Array, after: Array) -> Array | None:
    return after - before if jnp.issubdtype(before.dtype, jnp.number) else None
