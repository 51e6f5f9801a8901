"""A panel's units in arrays of one shape, so that one compiled program serves them all.

A short unit is padded at its end. Its timeline's ``stop`` says where, and the padding takes no steps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import model_jit
from jaxpf.base.programs import handle_of
from jaxpf.base.records import PyTree, is_traced, length_of, record, rows, static
from jaxpf.series.clock import Clock
from jaxpf.series.grid import power_of_two
from jaxpf.series.long_intervals import check_intervals
from jaxpf.series.panel import Panel
from jaxpf.series.series import clock_of
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import of_unit
from jaxpf.statespace.timeline import Timeline, make_timeline, padded


@record
class Stack:
    """The units' observations and timelines, the unit being the first axis."""

    values: PyTree
    timeline: Timeline
    names: tuple[Any, ...] = static()
    longest: int = static()
    """The number of a unit without padding."""

    def __len__(self) -> int:
        return len(self.names)

    def unit(self, number: int | Array) -> tuple[PyTree, Timeline]:
        """One unit's observations and timeline, with their padding."""
        return rows((self.values, self.timeline), number)


def stack_of(panel: Panel, model: Model) -> Stack:
    """Check the units, and lay out their times."""
    clocks = tuple(map(clock_of, panel.values()))
    for clock, series in zip(clocks, panel.values(), strict=True):
        check_intervals(model.accumulators, clock, series.values)
    length = max(map(len, panel.values()))
    library: Any = jnp if is_traced(panel) else np

    def lengthened(part: Array) -> Array:
        if jnp.issubdtype(part.dtype, jnp.floating):
            return padded(part, length, "constant", library, constant_values=np.nan)
        return padded(part, length, "edge", library)

    def stacked(*own: Array) -> Array:
        return library.stack([part if len(part) == length else lengthened(part) for part in own])

    values = jax.tree.map(stacked, *(series.values for series in panel.values()))
    timeline = _timelines(tuple(panel), clocks, handle_of(model).model, jnp.result_type(float))
    return Stack(values, timeline, tuple(panel), [len(clock.times) for clock in clocks].index(length))


@functools.lru_cache(maxsize=4)
def _timelines(names: tuple[Any, ...], clocks: tuple[Clock, ...], model: Model, dtype: np.dtype) -> Timeline:
    timelines = [make_timeline(clock, model) for clock in clocks]
    lengths = [len(clock.times) for clock in clocks]
    regular = all(own.regular and own.max_steps == timelines[0].max_steps for own in timelines)
    max_steps = max(own.max_steps for own in timelines)
    num_steps = max(length_of(own.steps) for own in timelines)
    # Decimal years agree, whatever their epochs.
    dated = (clock.labels for clock in clocks if clock.index.dtype.kind == "M")
    epochs = {labels.at(np.ones(1))[0] for labels in dated if getattr(labels.calendar, "unit", "") != "year"}
    skips = [
        own.skip._replace(where=f"of the unit {name!r} {own.skip.where}")
        for name, own in zip(names, timelines, strict=True)
        if own.skip
    ]

    def lengthened(own: Timeline, length: int) -> Timeline:
        observations = padded(own.observations, max(lengths), "edge")
        first_step, counts, resets = padded((own.first_step, own.num_steps, own.resets), max(lengths))
        return Timeline(
            observations=dataclasses.replace(observations, index=np.arange(max(lengths), dtype=np.int32)),
            steps=padded(own.steps, num_steps, "edge"),
            first_step=first_step,
            num_steps=counts,
            start=own.start,
            resets=resets,
            max_steps=max_steps if regular else power_of_two(max_steps),
            regular=regular,
            skip=max(skips, key=lambda skip: skip.is_error, default=None),
            stop=np.int32(length) if min(lengths) < max(lengths) else None,
            may_lag=any(each.may_lag for each in timelines),
            has_unlike_epochs=len(epochs) > 1,
            has_idle_dates=any(each.has_idle_dates for each in timelines),
        )

    return jax.tree.map(lambda *own: np.stack(own), *map(lengthened, timelines, lengths))


def idling(timeline: Timeline) -> Timeline:
    """A timeline whose padding is empty intervals, for a recursion that does not look at ``stop``."""
    if timeline.stop is None:
        return timeline
    return dataclasses.replace(timeline, regular=False, max_steps=power_of_two(timeline.max_steps))


@model_jit("recursion")
def over_stack(
    recursion: Callable[..., PyTree], model: Model, params: PyTree, stack: Stack, *own: PyTree
) -> PyTree:
    """``recursion(model, params, timeline, values, *own)`` for all the units, from `stacked` parameters."""

    def one(number: Array, *own: PyTree) -> PyTree:
        values, timeline = stack.unit(number)
        return recursion(model, of_unit(params, number), idling(timeline), values, *own)

    return jax.vmap(one)(jnp.arange(len(stack)), *own)
