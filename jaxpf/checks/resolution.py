"""Parts of a model that its times or its whole numbers are too coarse for.

These depend on values, which a compiled program does not show. So they are judged on the host, after a run.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxpf.base.compiling import handle_of, unoptimised_jit
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, is_traced, row
from jaxpf.checks.data import first_step
from jaxpf.checks.findings import Case, Finding
from jaxpf.series.skips import are_even
from jaxpf.statespace.curves import PERIOD
from jaxpf.statespace.families.waiting import delays_by_shares
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.parameters import rounding_message
from jaxpf.tracing.jaxprs import tags_in

# A share of a population is seldom whole, so only a size of a person or two can change by this much.
_HARMFUL_ROUNDING = 0.25
_SAME_PHASE = 1e-3


def resolution_findings(case: Case) -> Iterator[Finding]:
    """Initial sizes that are rounded away, seasons that never change, and shares at uneven times.

    An online filter has no whole series, and asks for each as its observations come.
    """
    model, params, timeline, values = case
    if not timeline.is_whole or is_traced((timeline.observations, timeline.stop)):
        return
    yield from size_findings(model, params, timeline.start)
    if not (delays_by_shares(model) or any(_periods(model, params, timeline.start, values))):
        return
    gaps = np.asarray(timeline.observations.dt)[: timeline.stop]
    remedy = f"Build the series with {option('gaps', 'fill')}, and with missing values back to `t0`."
    yield from share_findings(model, gaps, remedy)
    yield from season_findings(model, params, timeline.start, values, gaps)


def share_findings(model: Model, gaps: np.ndarray, remedy: str) -> Iterator[Finding]:
    """A delay by shares moves on at each observation, and so follows the time only if the gaps are even."""
    if (names := delays_by_shares(model)) and not are_even(gaps):
        message = (
            f"The `shares` of the delay {names[0]!r} are one for each observation, but the times are from "
            f"{gaps[gaps > 0].min():.6g} to {gaps.max():.6g} apart, so reports come at the wrong times. "
            f"{remedy} Or give the delay a `mean`."
        )
        yield Finding("data", "problem", message)


def season_findings(
    model: Model, params: PyTree, ctx: Context, values: PyTree, gaps: np.ndarray
) -> Iterator[Finding]:
    """A seasonal curve that every step, or every observation, reads at the same phase."""
    steps = gaps / np.maximum(np.ceil(gaps / (model.max_dt or np.inf) - _SAME_PHASE), 1)
    # The first gap, from t0, lies between no two readings of an observation.
    for periods, lengths in zip(_periods(model, params, ctx, values), (steps, gaps[1:]), strict=True):
        for period in periods:
            cycles = lengths[lengths > 0] / period
            if len(cycles) > 1 and np.abs(cycles - np.maximum(np.round(cycles), 1)).max() < _SAME_PHASE:
                message = (
                    f"pf.seasonal is a constant here: its period is {period:g}, and it is read at times "
                    f"{cycles.min() * period:.6g} apart. Give `period` in the series' unit of time, as 12 "
                    "for months; or, in a transition, shorten the steps with `max_dt`."
                )
                yield Finding("data", "problem", message)


def _periods(model: Model, params: PyTree, ctx: Context, values: PyTree) -> list[list[float]]:
    """Those of the seasonal curves in the transition, and of those in the observation's density."""
    if "periods" not in (notes := handle_of(model).notes):
        found = transition_tags(model, params, ctx), _observation_tags(model, params, ctx, values)
        notes["periods"] = [
            sorted(float(tag.removeprefix(PERIOD)) for tag in own if tag.startswith(PERIOD)) for own in found
        ]
    return notes["periods"]


def transition_tags(model: Model, params: PyTree, ctx: Context) -> set[str]:
    """The tags that curves and integrators leave in the trace of a model's transition."""
    return tags_in(lambda params, ctx: first_step(model, params, ctx, ctx), params, ctx)


def _observation_tags(model: Model, params: PyTree, ctx: Context, values: PyTree) -> set[str]:
    def density(params: PyTree, ctx: Context, values: PyTree) -> PyTree:
        return model.log_observation(
            row(values, 0), model.initial(jax.random.key(0), params, ctx), params, ctx
        )

    # A simulation never calls the density, which may need more than was simulated.
    with contextlib.suppress(Exception):
        return tags_in(density, params, ctx, values)
    return set()


def size_findings(model: Model, params: PyTree, ctx: Context) -> Iterator[Finding]:
    """A compartment whose initial size, as a function gives it, is much changed by rounding."""
    names = getattr(getattr(model.initial, "__self__", None), "rounded_functions", ())
    if not names or is_traced((params, ctx)) or is_traced(sizes := _sizes(model, params, ctx)):
        return
    sizes = jax.device_get(sizes)
    grain = np.spacing(max(np.max(size, initial=0) for size in sizes.values()))
    for name in names:
        # What is left of a population after subtracting its parts may be a few of its last bits.
        with np.errstate(invalid="ignore"):
            is_residue = (sizes[name] <= 2 * grain) & (sizes[name] % (grain / 8) == 0)
        if message := rounding_message(f"{name!r} starts at", sizes[name][~is_residue], _HARMFUL_ROUNDING):
            yield Finding("data", "problem", message)


@unoptimised_jit()
def _sizes(model: Model, params: PyTree, ctx: Context) -> dict[str, Array]:
    return model.initial.__self__.unrounded_sizes(params, ctx)  # type: ignore[attr-defined]
