"""Models built from a list of compartments and the flows between them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.errors import ModelError
from jaxpf.base.names import suggestion, updated
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.invalid import invalid_integer
from jaxpf.statespace.constraints import Constraint, positive, unit_interval
from jaxpf.statespace.distributions import Density, Sampler
from jaxpf.statespace.families.flows import (
    Amounts,
    Flow,
    Quantity,
    binomial_moves,
    counts_of,
    diffusion_moves,
    evaluate,
    net_changes,
    rates,
)
from jaxpf.statespace.integrators import runge_kutta_change
from jaxpf.statespace.model import Context, Model

_KINDS = ("binomial", "diffusion", "skeleton")
_SCALES = {"log": positive, "logit": unit_interval}
_ROUNDING = "rounding"


@dataclasses.dataclass(frozen=True)
class RandomWalk:
    """How a parameter drifts.

    Attributes:
        sd: Its standard deviation over one unit of time: a number or a parameter's name.
        scale: ``"log"`` or ``"logit"``.
    """

    sd: Quantity
    scale: str = "log"

    def __post_init__(self) -> None:
        if self.scale not in _SCALES:
            raise ValueError(f"A random walk's `scale` must be one of {list(_SCALES)}, not {self.scale!r}.")


def compartment_model(
    compartments: Mapping[str, Quantity],
    flows: Sequence[Flow],
    observation: Callable[[Amounts, PyTree, Context], Any],
    *,
    max_dt: float,
    kind: str = "binomial",
    drifts: Mapping[str, RandomWalk] | None = None,
    resets: Mapping[str, Any] | None = None,
    constraints: Mapping[Any, Constraint] | None = None,
    defaults: Mapping[str, float] | None = None,
) -> Model:
    """Build a model whose state is a dict of compartments, accumulators and drifting parameters.

    Args:
        compartments: ``{name: initial size}``. A size is a number or an array, a parameter's
            name, or a function ``(params, ctx)``.
        flows: The `Flow` between them. All rates are taken at the start of a step.
        observation: ``(x, params, ctx) -> distribution``, such as `pf.random.NegativeBinomial`.
        max_dt: The longest step.
        kind: ``"binomial"`` for whole numbers, kept as integers; ``"diffusion"`` for normal
            flows of the same mean and variance; ``"skeleton"`` for the differential equation.
        drifts: ``{parameter: RandomWalk}``. The value given for it is where it starts.
        resets: ``{count: schedule}``, for counts that do not start again at each observation.
        constraints: As in `Model`.
        defaults: As in `Model`.

    >>> import jax, jaxpf as pf
    >>> decay = pf.compartment_model(
    ...     {"alive": 1000},
    ...     [pf.Flow("alive", None, "mu", count="deaths")],
    ...     lambda x, params, ctx: pf.random.Poisson(x["deaths"]),
    ...     max_dt=0.1,
    ... )
    >>> states = pf.simulate(jax.random.key(0), decay, {"mu": 0.2}, 5).states
    >>> int(states["alive"][-1] + states["deaths"].sum())
    1000
    """
    if kind not in _KINDS:
        raise ValueError(f"`kind` must be one of {list(_KINDS)}, not {kind!r}.")
    system = _System(dict(compartments), tuple(flows), observation, dict(drifts or {}), kind)
    system.check_names()
    for name in set(resets or {}) - set(system.accumulators):
        raise ValueError(
            f"`resets` names {name!r}, which no flow counts. {suggestion(name, system.accumulators)}"
        )
    return Model(
        initial=system.initial,
        transition=system.transition,
        log_observation=Density(system.observe, by_component=True),
        sample_observation=Sampler(system.observe),
        constraints=constraints or {},
        max_dt=max_dt,
        accumulators=dict.fromkeys(system.accumulators) | dict(resets or {}),
        defaults=defaults or {},
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _System:
    compartments: dict[str, Quantity]
    flows: tuple[Flow, ...]
    observation: Callable[..., Any]
    drifts: dict[str, RandomWalk]
    kind: str

    @property
    def accumulators(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(count for flow in self.flows for count in counts_of(flow)))

    def check_names(self) -> None:
        for flow in self.flows:
            if not isinstance(flow, Flow):
                raise TypeError(f"`flows` must be a list of pf.Flow, but holds {flow!r}.")
            if flow.source == flow.target:
                raise ValueError(f"A flow needs two different ends, unlike {flow}.")
            for end in {flow.source, flow.target} - {None, *self.compartments}:
                raise ValueError(
                    f"In {flow}, {end!r} is not a compartment. {suggestion(end, self.compartments)}"
                )
        names = [*self.compartments, *self.accumulators, *self.drifts, _ROUNDING]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(
                f"Compartments, counts and drifting parameters need different names, none of them "
                f"{_ROUNDING!r}, but {sorted(repeated)} is taken."
            )

    def initial(self, key: Array, params: PyTree, ctx: Context) -> PyTree:
        x = {
            name: self._initial_size(name, evaluate(size, params, params, ctx))
            for name, size in self.compartments.items()
        }
        for flow in self.flows:
            for count in counts_of(flow):
                x.setdefault(count, jnp.zeros_like(x[flow.source or flow.target or ""]))
            shapes = {
                name: x[name].shape
                for name in (flow.source, flow.target, *counts_of(flow))
                if name is not None
            }
            if len(set(shapes.values())) > 1:
                raise ModelError(f"What {flow} joins must have one shape, but has {shapes}.")
        state: PyTree = x | {name: jnp.asarray(params[name], float) for name in self.drifts}
        if self.kind != "binomial":
            state[_ROUNDING] = {name: jnp.zeros_like(x[name]) for name in self.compartments}
        return state

    def observe(self, x: PyTree, params: PyTree, ctx: Context) -> Any:
        return self.observation(self._as_seen(x), self._drifted(x, params), ctx)

    def transition(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        noise_key, move_key, drift_key = jax.random.split(key, 3)
        amounts = {name: x[name] for name in (*self.compartments, *self.accumulators)}
        params = self._drifted(x, params)
        if self.kind == "skeleton":
            # Read, though unused, so that the same parameters serve every kind.
            for spread in (*(flow.noise for flow in self.flows), *(walk.sd for walk in self.drifts.values())):
                evaluate(spread, params, self._as_seen(x), params, ctx)
            changes = runge_kutta_change(lambda y, *rest: self._slopes(x | y, *rest), amounts, params, ctx)
            return self._add_reals(x, {name: changes[name] for name in amounts})
        seen = self._as_seen(x)
        rate = rates(self.flows, seen, params, ctx, noise_key)
        if self.kind == "binomial":
            moved = self._add_counts(amounts, binomial_moves(move_key, self.flows, amounts, rate, ctx.dt))
        else:
            moves = diffusion_moves(move_key, self.flows, seen, rate, ctx.dt)
            moved = self._add_reals(x, net_changes(self.flows, moves, amounts))
        return moved | self._drift(drift_key, x, params, ctx)

    def _initial_size(self, name: str, size: Any) -> Array:
        if self.kind != "binomial":
            real = jnp.asarray(float(size) if isinstance(size, int) else size, float)
            return jnp.where(real >= 0, real, jnp.nan)
        invalid = invalid_integer(int)
        if not isinstance(size, jax.Array) and not is_traced(size) and np.max(size) >= -invalid:
            raise ModelError(
                f"{name!r} starts at {np.max(size):,}, more than an integer holds: turn on jax_enable_x64."
            )
        size = jnp.asarray(round(size) if isinstance(size, float) else size)
        valid = (size >= 0) & (size.astype(float) < -float(invalid))
        return jnp.where(valid, jnp.round(size).astype(int), invalid)

    def _as_seen(self, x: PyTree) -> Amounts:
        """The state as the user's functions get it: floats, whose products cannot wrap."""
        # A diffusion may dip below zero. Leaving that in the state keeps totals and means right.
        return {name: jnp.maximum(value, 0).astype(float) for name, value in x.items() if name != _ROUNDING}

    def _drifted(self, x: PyTree, params: PyTree) -> PyTree:
        return updated(params, {name: x[name] for name in self.drifts})

    def _slopes(self, x: PyTree, params: PyTree, ctx: Context) -> Amounts:
        seen = self._as_seen(x)
        speeds = zip(self.flows, rates(self.flows, seen, params, ctx, None), strict=True)
        moves = [rate if flow.source is None else rate * x[flow.source] for flow, rate in speeds]
        return net_changes(
            self.flows, moves, {name: x[name] for name in (*self.compartments, *self.accumulators)}
        )

    def _add_counts(self, x: Amounts, moves: list[Array]) -> Amounts:
        left, whole = dict(x), []
        for flow, move in zip(self.flows, moves, strict=True):
            count = move.astype(int)
            if flow.source is not None:
                # Draws above 2^24 are rounded, and together must not exceed their source.
                count = jnp.minimum(count, left[flow.source])
                left[flow.source] -= count
            whole.append(count)
        changes = net_changes(self.flows, whole, x)
        moved = {}
        for name, value in x.items():
            own = [
                move
                for flow, move in zip(self.flows, moves, strict=True)
                if name in (flow.source, flow.target, *counts_of(flow))
            ]
            # An overflow shows as a negative count.
            broken = functools.reduce(
                jnp.logical_or, map(jnp.isnan, own), (value < 0) | (value + changes[name] < 0)
            )
            moved[name] = jnp.where(broken, invalid_integer(int), value + changes[name])
        return moved

    def _add_reals(self, x: PyTree, changes: Amounts) -> PyTree:
        """Kahan's summation, so that a large compartment keeps its small flows."""
        owed = {name: change + x[_ROUNDING].get(name, 0) for name, change in changes.items()}
        moved = {name: x[name] + change for name, change in owed.items()}
        return (
            x
            | moved
            | {_ROUNDING: {name: owed[name] - (moved[name] - x[name]) for name in self.compartments}}
        )

    def _drift(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> Amounts:
        drifted = {}
        for number, (name, walk) in enumerate(self.drifts.items()):
            scale, noise = (
                _SCALES[walk.scale],
                jax.random.normal(jax.random.fold_in(key, number), x[name].shape),
            )
            step = evaluate(walk.sd, params, self._as_seen(x), params, ctx) * jnp.sqrt(ctx.dt) * noise
            value = scale.constrain(scale.unconstrain(x[name]) + step)
            # A share that rounded to 1 could never come back.
            drifted[name] = (
                jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg) if walk.scale == "logit" else value
            )
        return drifted
