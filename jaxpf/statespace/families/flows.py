"""Flows between compartments, and one step of each kind of dynamics."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf import random
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.statespace.model import Context

# A number, the name of a parameter, or a function.
Quantity: TypeAlias = Any
Amounts: TypeAlias = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Flow:
    """Movement from one compartment to another.

    Attributes:
        source: The compartment left; None for births or arrivals.
        target: The compartment entered; None for deaths.
        rate: For each member of the source, or in total if there is none. A number, a
            parameter's name, or a function ``(x, params, ctx)``.
        count: The name of an accumulator that counts this flow between observations, or several names.
        noise: The intensity of gamma white noise on the rate, given like a rate.
    """

    source: str | None
    target: str | None
    rate: Quantity
    count: str | tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)
    noise: Quantity = dataclasses.field(default=None, kw_only=True)

    def __str__(self) -> str:
        return f"the flow from {self.source!r} to {self.target!r}"


def evaluate(quantity: Quantity, params: PyTree, *arguments: Any) -> Any:
    """A quantity's value. A function is called with ``arguments``."""
    if callable(quantity):
        return quantity(*arguments)
    return params[quantity] if isinstance(quantity, str) else quantity


def rates(flows: Sequence[Flow], x: Amounts, params: PyTree, ctx: Context, key: Array | None) -> list[Array]:
    """Each flow's rate, shaped like its compartments: with its noise if given a key, NaN if negative."""
    values = []
    for number, flow in enumerate(flows):
        rate, shape = jnp.asarray(evaluate(flow.rate, params, x, params, ctx), float), shape_of(flow, x)
        if rate.shape not in ((), shape) and not _broadcasts(rate.shape, shape):
            raise ModelError(f"The rate of {flow} has shape {rate.shape}, but its compartments have {shape}.")
        rate = jnp.broadcast_to(jnp.where(rate >= 0, rate, jnp.nan), shape)
        if key is not None and flow.noise is not None:
            sigma = jnp.broadcast_to(evaluate(flow.noise, params, x, params, ctx), shape)
            rate *= random.gamma_white_noise(jax.random.fold_in(key, number), sigma, ctx.dt) / ctx.dt
        values.append(rate)
    return values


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
    moves, exits = [], _exits(flows)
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


def net_changes(flows: Sequence[Flow], moves: Sequence[Array], like: Mapping[str, Array]) -> Amounts:
    """What these moves add to each compartment and accumulator."""
    changes = {name: jnp.zeros_like(value) for name, value in like.items()}
    for flow, move in zip(flows, moves, strict=True):
        for name, sign in ((flow.source, -1), (flow.target, 1), *((count, 1) for count in counts_of(flow))):
            if name is not None:
                changes[name] += sign * move
    return changes


def _exits(flows: Sequence[Flow]) -> dict[str, list[int]]:
    exits: dict[str, list[int]] = {}
    for number, flow in enumerate(flows):
        if flow.source is not None:
            exits.setdefault(flow.source, []).append(number)
    return exits


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    trailing = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in trailing)


def counts_of(flow: Flow) -> tuple[str, ...]:
    """The accumulators that count a flow."""
    return (flow.count,) if isinstance(flow.count, str) else tuple(flow.count or ())


def shape_of(flow: Flow, x: Amounts) -> tuple[int, ...]:
    """The shape of the compartments that a flow joins."""
    return x[flow.source or flow.target or ""].shape
