"""Waiting times that are not exponential: Erlang stages in a compartment, and delays in reporting.

A chain of k exponential stages, each left at k times the rate, gives an Erlang wait with the same mean and
1 / k of the variance. So both become plain compartments and flows. A delay that is given by shares is instead
a vector of the reports that are due, which moves up by one in each period between observations.
"""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.statespace.families.flows import Amounts, Flow, Quantity, counts_of, evaluate
from jaxpf.statespace.model import Context, Model

_SUM_SLACK = 2e-3
_ROUNDING_SLACK = 1e-5
_MIN_CHANCE = 1e-6
MAX_CHANCE = 1 + 1e-3


@dataclasses.dataclass(frozen=True)
class Delay:
    """The time from an event to its report, for the ``delays`` of `compartment_model`.

    Give ``mean``, for an Erlang wait that each event takes by itself, or else ``shares``.

    Attributes:
        count: The accumulator that counts the events.
        mean: The mean wait, given like a flow's rate.
        stages: The number of stages of the wait. Its variance is mean^2 / stages. The step is limited as
            for a `Flow` with stages.
        shares: The shares that are reported at the event's own observation, at the next, and so on: numbers,
            a parameter's name, or a function ``(params, ctx)``. They may sum to less than 1. The result is
            the expected number of reports, which need not be whole. The observations must be evenly spaced,
            from ``t0`` on. A forecast may skip whole periods.

    >>> Delay("cases", shares=[0.5, 0.3, 0.2]).count
    'cases'
    """

    count: str
    _: dataclasses.KW_ONLY
    mean: Quantity | None = None
    stages: int = 1
    shares: Quantity | None = None

    def __post_init__(self) -> None:
        if (self.mean is None) == (self.shares is None):
            raise ValueError("A delay takes a `mean` or else `shares`.")
        if require_count(self.stages, "stages") > 1 and self.mean is None:
            raise ValueError("`stages` go with a delay's `mean`, not with `shares`.")


def with_queues(
    compartments: Mapping[str, Quantity], flows: Sequence[Flow], delays: Mapping[str, Delay]
) -> tuple[dict[str, Quantity], list[Flow]]:
    """The compartments and the flows, with a queue for the events in each Erlang delay, and its exit."""
    compartments, flows = dict(compartments), list(flows)
    for name, delay in delays.items():
        if not isinstance(delay, Delay):
            raise TypeError(f"`delays` must be a dict of pf.Delay, but holds {delay!r}.")
        counted = [number for number, flow in enumerate(flows) if delay.count in counts_of(flow)]
        if not counted:
            raise ValueError(f"The delay {name!r} follows {delay.count!r}, which no flow counts.")
        if delay.mean is None:
            continue
        queue = queue_of(name)
        if taken := {name, queue} & {*compartments, *(count for flow in flows for count in counts_of(flow))}:
            raise ValueError(
                f"A delay needs a name of its own, but {sorted(taken)} is a compartment or a count."
            )
        like = flows[counted[0]].source or flows[counted[0]].target
        compartments[queue] = functools.partial(_none_like, compartments.get(str(like), 0))
        for number in counted:
            flows[number] = dataclasses.replace(flows[number], count=(*counts_of(flows[number]), queue))
        rate = functools.partial(_reciprocal, delay.mean)
        flows.append(Flow(queue, None, rate, count=name, stages=delay.stages))
    return compartments, flows


def queue_of(delay: str) -> str:
    """The compartment of the events that wait in an Erlang delay."""
    return f"{delay}_waiting"


def begun_of(delay: str) -> str:
    """The accumulator that tells whether the reports of a delay by shares have moved up in this period."""
    return f"{delay}_begun"


def delays_by_shares(model: Model) -> list[str]:
    """The names of a model's delays by shares, read from its accumulators, which survive any wrapping."""
    return [name for name in model.accumulators if begun_of(name) in model.accumulators]


def _none_like(size: Quantity, params: PyTree, ctx: Context) -> Array:
    return jnp.zeros(np.shape(evaluate(size, params, params, ctx)))


def _reciprocal(mean: Quantity, x: Amounts, params: PyTree, ctx: Context) -> Array:
    return 1 / jnp.asarray(evaluate(mean, params, x, params, ctx), float)


def later_stages(flows: Sequence[Flow]) -> dict[str, tuple[str, ...]]:
    """For each compartment with stages, the names of those after its first."""
    found: dict[str, tuple[str, ...]] = {}
    for flow in (flow for flow in flows if flow.stages > 1):
        names = tuple(f"{flow.source}_{stage}" for stage in range(2, flow.stages + 1))
        if flow.source is None or found.setdefault(flow.source, names) != names:
            raise ValueError(
                f"Stages belong to a flow's source, and its flows must agree on them, unlike {flow}."
            )
    if noisy := [flow for flow in flows if flow.source in found and flow.noise is not None]:
        raise ValueError(f"A compartment with stages cannot have noise on its exits, as {noisy[0]} has.")
    return found


def staged(flows: Sequence[Flow]) -> tuple[Flow, ...]:
    """The flows between stages, a compartment's own name standing for its first.

    Flows with k stages share one passage, at k times the sum of their rates, and part at its end. Any other
    exit, such as death, leaves from every stage.
    """
    later = later_stages(flows)
    expanded = []
    for flow in flows:
        if flow.source not in later:
            expanded.append(flow)
            continue
        chain = (flow.source, *later[flow.source])
        if flow.stages == 1:
            expanded += [dataclasses.replace(flow, source=stage) for stage in chain]
            continue
        rate = functools.partial(_multiple, flow.stages, flow.rate)
        expanded += [Flow(source, target, rate) for source, target in itertools.pairwise(chain)]
        expanded.append(Flow(chain[-1], flow.target, rate, count=flow.count))
    return tuple(expanded)


def _multiple(factor: int, rate: Quantity, x: Amounts, params: PyTree, ctx: Context) -> Array:
    return factor * jnp.asarray(evaluate(rate, params, x, params, ctx), float)


def chances_to_leave(
    flows: Sequence[Flow], rates: Sequence[Array], stages: Collection[str], dt: Array
) -> Amounts:
    """For each of these stages, the chance in one step with which the mean stay in it is 1 / rate."""
    pairs = list(zip(flows, rates, strict=True))
    return {stage: dt * sum(rate for flow, rate in pairs if flow.source == stage) for stage in stages}


def punctual(
    flows: Sequence[Flow], rates: Sequence[Array], stages: Collection[str], dt: Array
) -> list[Array]:
    """The rates whose Euler-multinomial exits from these stages have those chances; NaN if one is above 1.

    With the rates as given, a stay in every stage would be half a step too long.
    """
    factors = {}
    for stage, chance in chances_to_leave(flows, rates, stages, dt).items():
        safe = jnp.clip(chance, _MIN_CHANCE, 1 - _MIN_CHANCE)
        factors[stage] = jnp.where(chance > MAX_CHANCE, jnp.nan, -jnp.log1p(-safe) / safe)
    return [rate * factors.get(str(flow.source), 1) for flow, rate in zip(flows, rates, strict=True)]


def as_totals(x: PyTree, later: Mapping[str, Sequence[str]]) -> PyTree:
    """A state in which a compartment's name stands for all its stages, from one where it is the first."""
    firsts = {f"{name}_1": x[name] for name in later}
    return x | firsts | {name: x[name] + sum(x[stage] for stage in stages) for name, stages in later.items()}


def as_stages(x: PyTree, later: Mapping[str, Sequence[str]]) -> PyTree:
    """The inverse of `as_totals`. A total's gain joins the first stage, and all the stages share a loss."""
    for name, stages in later.items():
        parts = jnp.stack([x[stage] for stage in (f"{name}_1", *stages)]).astype(float)
        total, before = x[name].astype(float), parts.sum(axis=0)
        is_cut = (total >= 0) & (before - total > _ROUNDING_SLACK * jnp.abs(parts).sum(axis=0))
        share = total / jnp.where(is_cut, before, 1)
        cut = {stage: (share * x[stage].astype(float)).astype(x[stage].dtype) for stage in stages}
        kept = {stage: jnp.where(is_cut, cut[stage], x[stage]) for stage in stages}
        x = x | kept | {name: x[name] - sum(kept.values())}
    return x


def shares_of(delay: Delay, params: PyTree, ctx: Context) -> Array:
    """A delay's shares, or NaN if they are negative or sum to more than 1."""
    shares = jnp.asarray(evaluate(delay.shares, params, params, ctx), float)
    if shares.ndim != 1 or not shares.size:
        raise ModelError(f"The `shares` of a delay must be a vector, not of shape {shares.shape}.")
    return jnp.where((shares >= 0).all() & (shares.sum() < 1 + _SUM_SLACK), shares, jnp.nan)


def first_reports(name: str, delay: Delay, x: PyTree, params: PyTree, ctx: Context) -> Amounts:
    """What a delay by shares adds to the state. All but the reports that are due are accumulators."""
    shape = x[delay.count].shape
    due = jnp.zeros((*shape, len(shares_of(delay, params, ctx))))
    return {name: jnp.zeros(shape), f"{name}_due": due, begun_of(name): jnp.zeros(shape, bool)}


def later_reports(name: str, delay: Delay, x: PyTree, moved: PyTree, params: PyTree, ctx: Context) -> Amounts:
    """A delay's entries after a step. A period's first step brings each report one period nearer."""
    due, begun = x[f"{name}_due"], x[begun_of(name)]
    nearer = jnp.concatenate([due[..., 1:], jnp.zeros_like(due[..., :1])], axis=-1)
    events = (moved[delay.count] - x[delay.count]).astype(float)
    shares = jnp.expand_dims(shares_of(delay, params, ctx), range(events.ndim))
    # A forecast's interval may hold several periods, whose reports add up.
    reports = x[name] + jnp.where(begun, 0, nearer[..., 0]) + events * shares[..., 0]
    due = jnp.where(begun[..., None], due, nearer) + events[..., None] * shares
    return {name: reports, f"{name}_due": due, begun_of(name): jnp.ones_like(begun)}
