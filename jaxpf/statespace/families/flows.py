"""Flows between compartments, and one step of each kind of dynamics."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxpf import random
from jaxpf.base.checks import call_traced, require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.statespace.model import Context

# A number, the name of a parameter, or a function.
Quantity: TypeAlias = ArrayLike | str | Callable[..., ArrayLike]
Amounts: TypeAlias = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Flow:
    """Movement from one compartment to another, for `compartment_model`.

    On average, rate * x[source] move in one unit of time.

    Attributes:
        source: The compartment left; None for births or arrivals.
        target: The compartment entered; None for deaths.
        rate: The rate for each individual in the source, or in total if there is no source. It is a number,
            a parameter's name, or a function ``(x, params, ctx)``.
        count: The name of an accumulator that counts this flow between observations, or several names.
        noise: The intensity of gamma white noise on the rate, given like a rate.
        stages: With k of them, the stay in the source is Erlang: its mean is still 1 / rate, and its variance
            1 / (k rate^2). The source is their total, and the state gains each, as ``E_1``, ``E_2``.
            Newcomers, and those there at ``t0``, start in the first; a scenario that cuts the total cuts them
            all. Unless the kind is ``"gillespie"`` or ``"ode"``, a step may last 1 / (k rate) at most, and
            a random one loses that share of the variance.

    >>> infection = Flow("S", "I", lambda x, params, ctx: params["beta"] * x["I"] / 1000, count="cases")
    >>> print(infection)
    the flow from 'S' to 'I'
    """

    source: str | None
    target: str | None
    rate: Quantity
    count: str | tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)
    noise: Quantity | None = dataclasses.field(default=None, kw_only=True)
    stages: int = dataclasses.field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stages", require_count(self.stages, "stages"))

    def __str__(self) -> str:
        return f"the flow from {self.source!r} to {self.target!r}"


def evaluate(quantity: Quantity | None, params: PyTree, *arguments: PyTree) -> PyTree:
    """A quantity's value. A function is called with ``arguments``."""
    if callable(quantity):
        return quantity(*arguments)
    return params[quantity] if isinstance(quantity, str) else quantity


def rates(flows: Sequence[Flow], x: Amounts, params: PyTree, ctx: Context) -> list[Array]:
    """Each flow's rate, shaped like its compartments; NaN if it is negative."""
    values = []
    for flow in flows:
        rate = call_traced(f"The rate of {flow}", evaluate, flow.rate, params, x, params, ctx)
        rate = jnp.asarray(rate, float)
        shape = x[ends_of(flow)[0]].shape
        try:
            rate = jnp.broadcast_to(jnp.where(rate >= 0, rate, jnp.nan), shape)
        except ValueError:
            message = f"The rate of {flow} has shape {rate.shape}, but its compartments have {shape}."
            raise ModelError(message) from None
        values.append(rate)
    return values


def noises(key: Array, flows: Sequence[Flow], x: Amounts, params: PyTree, ctx: Context) -> list[Array | int]:
    """What gamma white noise multiplies each flow's rate by, in one step."""
    factors: list[Array | int] = [1] * len(flows)
    for number, flow in enumerate(flows):
        if flow.noise is not None:
            noise = call_traced(f"The noise of {flow}", evaluate, flow.noise, params, x, params, ctx)
            sigma = jnp.broadcast_to(noise, x[ends_of(flow)[0]].shape)
            factors[number] = (
                random.gamma_white_noise(jax.random.fold_in(key, number), sigma, ctx.dt) / ctx.dt
            )
    return factors


def speeds(flows: Sequence[Flow], rate: Sequence[Array], x: Amounts) -> list[Array]:
    """How many take each flow in a unit of time, on average."""
    pairs = zip(flows, rate, strict=True)
    return [own if flow.source is None else own * x[flow.source].astype(float) for flow, own in pairs]


def binomial_moves(
    key: Array, flows: Sequence[Flow], x: Amounts, rate: list[Array], dt: Array
) -> list[Array]:
    """Whole numbers: Poisson arrivals, and Euler-multinomial exits."""
    moves = {}
    for number, flow in enumerate(flows):
        if flow.source is None:
            moves[number] = random.poisson(jax.random.fold_in(key, number), rate[number] * dt)
    for source, exits in _exits(flows).items():
        competing = [rate[number] for number in exits]
        leaving = random.euler_multinomial(jax.random.fold_in(key, exits[0]), x[source], competing, dt)
        moves.update({number: leaving[..., route] for route, number in enumerate(exits)})
    return [moves[number] for number in range(len(flows))]


def diffusion_moves(
    key: Array, flows: Sequence[Flow], x: Amounts, rate: list[Array], dt: Array
) -> list[Array]:
    """Normal amounts, each with the mean and variance that it has in `binomial_moves`."""
    moves = []
    exits = _exits(flows)
    for number, flow in enumerate(flows):
        mean = variance = rate[number] * dt
        if flow.source is not None:
            hazard = sum(rate[other] for other in exits[flow.source]) * dt
            safe = jnp.where(hazard == 0, 1, hazard)
            chance = mean * jnp.where(hazard == 0, 1, -jnp.expm1(-safe) / safe)
            mean = x[flow.source] * chance
            variance = mean * (1 - chance)
        # The root has no derivative at 0.
        sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        moves.append(mean + sd * jax.random.normal(jax.random.fold_in(key, number), mean.shape))
    return moves


def net_changes(
    flows: Sequence[Flow],
    moves: Sequence[Array],
    like: Mapping[str, Array],
    total: Callable[..., Array] = sum,
) -> Amounts:
    """What these moves add to each compartment and accumulator."""
    terms = {name: [jnp.zeros_like(value)] for name, value in like.items()}
    for flow, move in zip(flows, moves, strict=True):
        for name in (*ends_of(flow), *counts_of(flow)):
            terms[name].append(-move if name == flow.source else move)
    return {name: total(own) for name, own in terms.items()}


def _exits(flows: Sequence[Flow]) -> dict[str, list[int]]:
    exits: dict[str, list[int]] = {}
    for number, flow in enumerate(flows):
        if flow.source is not None:
            exits.setdefault(flow.source, []).append(number)
    return exits


def counts_of(flow: Flow) -> tuple[str, ...]:
    """The accumulators that count a flow."""
    return (flow.count,) if isinstance(flow.count, str) else tuple(flow.count or ())


def ends_of(flow: Flow) -> list[str]:
    """The compartments that a flow joins: one, for births or deaths."""
    return [end for end in (flow.source, flow.target) if end is not None]
