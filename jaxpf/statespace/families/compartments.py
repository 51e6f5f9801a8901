"""Models built from a list of compartments and the flows between them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.names import suggestion, updated
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.invalid import invalid_integer
from jaxpf.statespace.constraints import Constraint, positive, unit_interval
from jaxpf.statespace.families import flows as moving
from jaxpf.statespace.families import waiting
from jaxpf.statespace.families.events import Gillespie, run_events
from jaxpf.statespace.families.flows import Amounts, Flow, Quantity, counts_of, ends_of, evaluate
from jaxpf.statespace.families.ode import ODE, solve_step
from jaxpf.statespace.families.systems import Requirement, model_of
from jaxpf.statespace.families.waiting import Delay
from jaxpf.statespace.integrators import runge_kutta_change, runge_kutta_slopes
from jaxpf.statespace.model import Context, DrawFrom, LogDensityOf, Model
from jaxpf.statespace.parameters import warn_if_fractional

Kind: TypeAlias = str | Gillespie | ODE

_KINDS = ("binomial", "gillespie", "diffusion", "skeleton", "ode")
_SCALES = {"log": positive, "logit": unit_interval}
_ROUNDING = "rounding"
# Where (r dt)^2 dt (largest slope - smallest) is this share of a compartment that empties at the rate r, a
# Runge-Kutta step is about 2% off.
_MAX_ROUGHNESS = 1.5


@dataclasses.dataclass(frozen=True)
class RandomWalk:
    """How a parameter of a `compartment_model` drifts: by Brownian motion on the log or the logit scale.

    On that scale, a step of length dt adds sd sqrt(dt) Z, where Z is standard normal.

    Attributes:
        sd: The walk's standard deviation over one unit of time: a number or a parameter's name.
        scale: ``"log"`` for a positive parameter, or ``"logit"`` for a share.

    >>> RandomWalk("rho_sd", "logit")
    RandomWalk(sd='rho_sd', scale='logit')
    """

    sd: Quantity
    scale: str = "log"

    def __post_init__(self) -> None:
        if self.scale not in _SCALES:
            raise ValueError(f"A random walk's `scale` must be one of {list(_SCALES)}, not {self.scale!r}.")


def compartment_model(
    compartments: Mapping[str, Quantity],
    flows: Sequence[Flow],
    observation: Callable[[Amounts, PyTree, Context], PyTree],
    *,
    max_dt: float,
    kind: Kind = "binomial",
    drifts: Mapping[str, RandomWalk] | None = None,
    resets: Mapping[str, Any] | None = None,
    constraints: Mapping[Any, Constraint] | None = None,
    defaults: Mapping[str, float] | None = None,
    places: int | None = None,
    delays: Mapping[str, Delay] | None = None,
) -> Model:
    """Build a model whose state is a dict of compartments, accumulators and drifting parameters.

    By default, in a step of length dt each individual in a compartment leaves with chance 1 - exp(-r dt),
    where r is the sum of its flows' rates, and takes a flow in proportion to its rate. A flow without a
    source brings a Poisson number, of mean rate dt.

    Args:
        compartments: ``{name: initial size}``. A size is a number or an array, a parameter's
            name, or a function ``(params, ctx)``. The kinds that count individuals round it.
        flows: A list of `Flow`. The binomial and diffusion kinds take all rates at a step's start.
        observation: ``(x, params, ctx) -> distribution``, such as `pf.random.NegativeBinomial`.
        max_dt: The longest step.
        kind: ``"binomial"`` for whole numbers, kept as integers; ``"gillespie"`` or a `Gillespie` for
            those with exact event times; ``"diffusion"`` for normal flows of the binomial's mean and
            variance; ``"skeleton"`` for the differential equation, by Runge-Kutta steps; ``"ode"`` or an
            `ODE` for that equation under an adaptive solver, stiff or not.
        drifts: ``{parameter: RandomWalk}``. The value given for it is where it starts.
        resets: ``{count: schedule}``, for counts that do not start again at each observation.
        constraints, defaults: As in `Model`.
        places: For so many coupled places. Every size and drifting parameter that is one number is repeated
            for each, so the model suits `block_filter`. A rate may read them all, as by `pf.places.exchange`.
        delays: ``{name: Delay}``. The state gains each name, for the reports since the last observation.

    Returns:
        A `Model` that can be simulated and filtered. It has no ``log_transition``.

    References:
        Breto, He, Ionides and King (2009). Time series analysis via mechanistic models. Annals of
            Applied Statistics 3.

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
    if not (kind in _KINDS or isinstance(kind, Gillespie | ODE)):
        raise ValueError(f"`kind` must be one of {list(_KINDS)}, a pf.Gillespie or a pf.ODE, not {kind!r}.")
    kind = Gillespie() if kind == "gillespie" else ODE() if kind == "ode" else kind
    count = None if places is None else require_count(places, "places")
    if strays := [flow for flow in flows if not isinstance(flow, Flow)]:
        raise TypeError(f"`flows` must be a list of pf.Flow, but holds {strays[0]!r}.")
    if clashes := [name for flow in flows for name in counts_of(flow) if name in compartments]:
        raise ValueError(f"Compartments and counts need different names, but {clashes[:1]} is taken.")
    sizes, all_flows = waiting.with_queues(compartments, flows, delays or {})
    by_shares = {name: delay for name, delay in (delays or {}).items() if delay.shares is not None}
    queues = tuple(waiting.queue_of(name) for name in delays or {} if name not in by_shares)
    system = _System(sizes, tuple(all_flows), observation, dict(drifts or {}), kind, count, by_shares, queues)
    if unknown := [name for name in resets or {} if name not in system.accumulators]:
        advice = suggestion(unknown[0], system.accumulators)
        raise ValueError(f"`resets` names {unknown[0]!r}, which no flow counts. {advice}")
    for name, size in sizes.items():
        if system.is_whole and not (callable(size) or isinstance(size, str)):
            warn_if_fractional(f"{name!r} starts at", size)
    accumulators = [*system.accumulators, *by_shares, *map(waiting.begun_of, by_shares)]
    return model_of(
        system,
        log_observation=LogDensityOf(system.observe, by_component=True),
        sample_observation=DrawFrom(system.observe),
        constraints=constraints,
        max_dt=max_dt,
        accumulators=dict.fromkeys(accumulators) | dict(resets or {}),
        defaults=defaults or {},
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _System:
    """Compartments and flows. Its methods are the model's functions."""

    compartments: dict[str, Quantity]
    flows: tuple[Flow, ...]
    observation: Callable[..., PyTree]
    drifts: dict[str, RandomWalk]
    kind: Kind
    places: int | None
    delays: dict[str, Delay]
    """The delays that are given by shares. The Erlang delays have become compartments."""
    queues: tuple[str, ...]
    """The compartments in which the events of Erlang delays wait."""

    @functools.cached_property
    def later(self) -> dict[str, tuple[str, ...]]:
        return waiting.later_stages(self.flows)

    @functools.cached_property
    def staged(self) -> tuple[Flow, ...]:
        return waiting.staged(self.flows)

    @property
    def is_whole(self) -> bool:
        """Whether the amounts are integers."""
        return self.kind == "binomial" or isinstance(self.kind, Gillespie)

    @property
    def stocks(self) -> tuple[str, ...]:
        """The compartments, and their later stages."""
        return (*self.compartments, *(stage for stages in self.later.values() for stage in stages))

    @property
    def stages(self) -> tuple[str, ...]:
        """The stages of every Erlang wait, a compartment's name standing for its first."""
        return tuple(dict.fromkeys([*self.queues, *self.later, *itertools.chain(*self.later.values())]))

    @property
    def firsts(self) -> tuple[str, ...]:
        """The names of the first stages, which the state keeps beside the totals."""
        return tuple(f"{name}_1" for name in self.later)

    @property
    def accumulators(self) -> tuple[str, ...]:
        counts = (count for flow in self.flows for count in counts_of(flow))
        return tuple(dict.fromkeys(count for count in counts if count not in self.compartments))

    @property
    def compensated(self) -> tuple[str, ...]:
        """The entries that rounding cannot harm, for the check of precision."""
        return () if self.is_whole else (*self.stocks, *self.firsts, _ROUNDING)

    @property
    def rounded_parameters(self) -> dict[str, str]:
        """The parameters that are rounded to an initial size, by the compartment that starts at each."""
        named = {name: size for name, size in self.compartments.items() if isinstance(size, str)}
        return named if self.is_whole else {}

    @property
    def rounded_functions(self) -> list[str]:
        """The compartments whose initial size is a function's value, rounded."""
        computed = (name for name, size in self.compartments.items() if callable(size))
        return [name for name in computed if name not in self.queues and self.is_whole]

    def unrounded_sizes(self, params: PyTree, ctx: Context) -> Amounts:
        """The initial sizes, as they were given."""
        sizes = self.compartments.items()
        return {name: jnp.asarray(evaluate(size, params, params, ctx), float) for name, size in sizes}

    def __post_init__(self) -> None:
        for flow in self.flows:
            if flow.source == flow.target:
                raise ValueError(f"A flow needs two different ends, unlike {flow}.")
            if unknown := [end for end in ends_of(flow) if end not in self.compartments]:
                advice = suggestion(unknown[0], self.compartments)
                raise ValueError(f"In {flow}, {unknown[0]!r} is not a compartment. {advice}")
        names = [*self.stocks, *self.firsts, *self.accumulators, *self.drifts, *self.delays, _ROUNDING]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(
                f"Compartments, counts and drifting parameters need different names, none of them "
                f"{_ROUNDING!r}, but {sorted(repeated)} is taken."
            )

    def initial(self, key: Array, params: PyTree, ctx: Context) -> PyTree:
        x = {name: self._by_place(name, self._initial_size(name, params, ctx)) for name in self.compartments}
        for flow in self.flows:
            for count in counts_of(flow):
                x.setdefault(count, jnp.zeros_like(x[ends_of(flow)[0]]))
            shapes = {name: x[name].shape for name in (*ends_of(flow), *counts_of(flow))}
            if len(set(shapes.values())) > 1:
                raise ModelError(f"What {flow} joins must have one shape, but has {shapes}.")
        x |= {stage: jnp.zeros_like(x[name]) for name, stages in self.later.items() for stage in stages}
        x = waiting.as_totals(x, self.later)
        for name, delay in self.delays.items():
            x |= waiting.first_reports(name, delay, x, params, ctx)
        x |= {name: self._by_place(name, jnp.asarray(params[name], float)) for name in self.drifts}
        if self.is_whole:
            return x
        return x | {_ROUNDING: {name: jnp.zeros_like(x[name]) for name in self.stocks}}

    def observe(self, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        return self.observation(self._as_seen(x), self._drifted(x, params), ctx)

    def transition(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        params = self._drifted(x, params)
        stepped = self._step(key, waiting.as_stages(x, self.later), params, ctx)
        moved = x | waiting.as_totals(stepped, self.later)
        for name, delay in self.delays.items():
            moved |= waiting.later_reports(name, delay, x, moved, params, ctx)
        return moved

    def _step(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        """Here a compartment's name stands for its first stage, though the user's functions see totals."""
        noise_key, move_key, drift_key = jax.random.split(key, 3)
        seen = self._totals(x)
        if self.kind == "skeleton" or isinstance(self.kind, ODE):
            # Read, though unused, so that the same parameters serve every kind.
            for spread in (*(flow.noise for flow in self.flows), *(walk.sd for walk in self.drifts.values())):
                evaluate(spread, params, seen, params, ctx)
        if isinstance(self.kind, ODE):
            origin, rest, _ = self._solve(self.kind, x, params, ctx)
            return self._add_reals(x | origin, rest)
        if self.kind == "skeleton":
            changes, limits = self._integrate(x, params, ctx)
            changes |= {
                name: jnp.where(each.is_broken, jnp.nan, changes[name]) for name, each in limits.items()
            }
            return self._add_reals(x, changes)
        amounts, noises = self._amounts(x), moving.noises(noise_key, self.staged, seen, params, ctx)
        if isinstance(self.kind, Gillespie):
            rates = functools.partial(self._rates, x, params, ctx=ctx, noises=noises)
            moved = run_events(self.kind, move_key, self.staged, rates, amounts, ctx.dt)[0]
            return moved | self._drift(drift_key, x, params, ctx)
        rate = self._rates(x, params, amounts, ctx, noises)
        rate = waiting.punctual(self.staged, rate, self.stages, ctx.dt)
        if self.kind == "binomial":
            moves = moving.binomial_moves(move_key, self.staged, amounts, rate, ctx.dt)
            moved = self._add_counts(amounts, moves)
        else:
            moves = moving.diffusion_moves(move_key, self.staged, self._as_seen(x), rate, ctx.dt)
            moved = self._add_reals(x, moving.net_changes(self.staged, moves, amounts))
        return moved | self._drift(drift_key, x, params, ctx)

    def requirements(self, role: str, x: PyTree, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """What the coefficients of one part of the model must satisfy: see `HasRequirements`."""
        found = {}

        def require_amount(subject: str, amount: PyTree) -> None:
            value = jnp.asarray(amount, float)
            is_valid = ((value >= 0) & (value < jnp.inf)).all()
            found[f"{subject} must be finite and not negative"] = Requirement(value, ~is_valid)

        if role == "initial":
            for name, size in self.unrounded_sizes(params, ctx).items():
                require_amount(f"The initial size of {name!r}", size)
        if role != "transition":
            return found
        params, x = self._drifted(x, params), waiting.as_stages(x, self.later)
        if isinstance(self.kind, Gillespie):
            # The rates are judged where the events stopped, since one may have turned invalid on the way.
            rates = functools.partial(self._rates, x, params, ctx=ctx)
            _, last, limits = run_events(
                self.kind, jax.random.key(0), self.staged, rates, self._amounts(x), ctx.dt
            )
            x |= last
        seen = self._totals(x)
        for flow in self.flows:
            for what, given in {"rate": flow.rate, "noise": flow.noise}.items():
                if given is not None:
                    require_amount(f"The {what} of {flow}", evaluate(given, params, seen, params, ctx))
        for name, delay in self.delays.items():
            shares = waiting.shares_of(delay, params, ctx)
            require_amount(f"The shares of {name!r}, which may sum to 1 at most,", shares)
        if isinstance(self.kind, Gillespie | ODE):
            return found | (
                limits if isinstance(self.kind, Gillespie) else self._solve(self.kind, x, params, ctx)[2]
            )
        if self.kind == "skeleton":
            limits = self._integrate(x, params, ctx)[1]
        else:
            chances = waiting.chances_to_leave(
                self.staged, self._rates(x, params, {}, ctx), self.stages, ctx.dt
            )
            limits = {
                name: Requirement(each, (each > waiting.MAX_CHANCE).any()) for name, each in chances.items()
            }
        for name, limit in limits.items():
            found[f"Lower `max_dt`: a step divided by the mean stay in {name!r} must be at most 1"] = limit
        return found

    def _by_place(self, name: str, value: Array) -> Array:
        if self.places is None or value.shape[:1] == (self.places,):
            return value
        if value.ndim:
            raise ModelError(
                f"{name!r} starts with the shape {value.shape}, but there are {self.places} places."
            )
        return jnp.full(self.places, value)

    def _initial_size(self, name: str, params: PyTree, ctx: Context) -> Array:
        size = evaluate(self.compartments[name], params, params, ctx)
        if not self.is_whole:
            real = jnp.asarray(float(size) if isinstance(size, int) else size, float)
            return jnp.where(real >= 0, real, jnp.nan)
        invalid = int(invalid_integer(int))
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

    def _totals(self, x: PyTree) -> Amounts:
        return self._as_seen(waiting.as_totals(x, self.later))

    def _drifted(self, x: PyTree, params: PyTree) -> PyTree:
        return updated(params, {name: x[name] for name in self.drifts})

    def _amounts(self, x: PyTree) -> Amounts:
        return {name: x[name] for name in (*self.stocks, *self.accumulators)}

    def _rates(
        self, x: PyTree, params: PyTree, amounts: Amounts, ctx: Context, noises: PyTree = None
    ) -> list[Array]:
        """The rates once a step has moved ``x`` to these amounts."""
        rates = moving.rates(self.staged, self._totals(x | amounts), params, ctx)
        return rates if noises is None else jax.tree.map(jnp.multiply, rates, noises)

    def _solve(self, kind: ODE, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        return solve_step(kind, self.staged, functools.partial(self._rates, x, params), self._amounts(x), ctx)

    def _integrate(self, x: PyTree, params: PyTree, ctx: Context) -> tuple[Amounts, dict[str, Requirement]]:
        """The skeleton's changes in one step, and whether that is too long for each source of a flow.

        It may outlast the mean stay in a plain compartment whose flows in and out nearly balance.
        """
        sources = dict.fromkeys(flow.source for flow in self.staged if flow.source is not None)
        chances = []

        def derivatives(amounts: Amounts, params: PyTree, ctx: Context) -> Amounts:
            rates = self._rates(x, params, amounts, ctx)
            chances.append(waiting.chances_to_leave(self.staged, rates, sources, ctx.dt))
            return moving.net_changes(self.staged, moving.speeds(self.staged, rates, amounts), amounts)

        def limit(name: str) -> Requirement:
            chance = functools.reduce(jnp.maximum, (each[name] for each in chances))
            size = jnp.maximum(x[name], x[name] + changes[name])
            own = [slope[name] for slope in slopes]
            spread = functools.reduce(jnp.maximum, own) - functools.reduce(jnp.minimum, own)
            is_rough = chance**2 * ctx.dt * spread > _MAX_ROUGHNESS * jnp.abs(size)
            is_broken = (chance > waiting.MAX_CHANCE) & (is_rough | (name in self.stages))
            return Requirement(chance, is_broken.any())

        slopes = runge_kutta_slopes(derivatives, self._amounts(x), params, ctx)
        changes = runge_kutta_change(slopes, ctx.dt)
        return changes, {name: limit(name) for name in sources}

    def _add_counts(self, x: Amounts, moves: list[Array]) -> Amounts:
        """A move that is NaN needs no care here: `guard_counts` follows it through the cast."""
        left = dict(x)
        whole = []
        for flow, move in zip(self.staged, moves, strict=True):
            count = move.astype(int)
            if flow.source is not None:
                # Draws above 2^24 are rounded, and together must not exceed their source.
                count = jnp.minimum(count, left[flow.source])
                left[flow.source] -= count
            whole.append(count)
        moved = {name: x[name] + change for name, change in moving.net_changes(self.staged, whole, x).items()}
        # An overflow shows as a negative count.
        return {name: jnp.where(n < 0, invalid_integer(int), n) for name, n in moved.items()}

    def _add_reals(self, x: PyTree, changes: Amounts) -> PyTree:
        """Kahan's summation, so that a large compartment keeps its small flows."""
        owed = {name: change + x[_ROUNDING].get(name, 0) for name, change in changes.items()}
        moved = {name: x[name] + change for name, change in owed.items()}
        lost = {name: owed[name] - (moved[name] - x[name]) for name in self.stocks}
        return x | moved | {_ROUNDING: lost}

    def _drift(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> Amounts:
        drifted = {}
        for number, (name, walk) in enumerate(self.drifts.items()):
            scale = _SCALES[walk.scale]
            noise = jax.random.normal(jax.random.fold_in(key, number), x[name].shape)
            step = evaluate(walk.sd, params, self._totals(x), params, ctx) * jnp.sqrt(ctx.dt) * noise
            drifted[name] = scale.constrain(scale.unconstrain(x[name]) + step)
            if walk.scale == "logit":
                # A share that rounded to 1 could never come back.
                drifted[name] = jnp.minimum(drifted[name], 1 - jnp.finfo(drifted[name].dtype).epsneg)
        return drifted
