"""What-ifs: changes to the parameters, the covariates or the state, from a given time.

Every scenario runs on the baseline's random numbers. With these common random numbers, a
difference between two paths is mostly the change's effect, and little of it is noise.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.base.alignment import axes_of, matched
from jaxpf.base.checks import call_traced, has_same_shapes, layout
from jaxpf.base.display import describe
from jaxpf.base.errors import ModelError
from jaxpf.base.names import FrozenMapping, attributes, named, suggestion, updated
from jaxpf.base.records import PyTree, choose, record, static
from jaxpf.engine.invalid import mark_invalid
from jaxpf.series.calendar import Times, spell
from jaxpf.series.clock import Clock
from jaxpf.series.covariates import Covariates, covariate_headers, in_order_of, read_at, timed_columns
from jaxpf.series.grid import Grid, make_grid
from jaxpf.series.labels import Labels
from jaxpf.series.matching import by_column, has_dates
from jaxpf.series.skips import are_even
from jaxpf.statespace.families.waiting import begun_of, delays_by_shares
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.parameters import as_arrays
from jaxpf.statespace.timeline import Timeline, lay_out

# Flags that travel with the covariates, and that the model never sees.
_ACTIVE = "jaxpf.active"
_BEGINS = "jaxpf.begins"
_NEW_PERIOD = "jaxpf.new_period"
_TOLERANCE = 1e-3
# Months differ by a tenth.
_OFF_PERIOD = 0.15


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A what-if for `forecast`, which holds from the first step that starts at or after ``start``.

    Attributes:
        start: A time or a date; by default, that of the forecast's origin.
        params: ``{name: value}``. A value may be a function of the old one, as for a 30% cut.
        covariates: ``{name: value}`` likewise, or a `Covariates` table of those that change. A pandas value
            is matched by its dates, or by its places.
        state: ``(x, params, ctx) -> x``, applied once. A parameter that drifts is part of the state.

    >>> import jax, jaxpf as pf
    >>> halved = {"halved": pf.Scenario(params={"phi": lambda phi: phi / 2})}
    >>> ahead = pf.forecast(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [2.0], 1, scenarios=halved)
    >>> round(float(ahead.difference("halved").mean[0]), 1)
    -0.3
    """

    start: Times | None = None
    params: Mapping[str, PyTree] = dataclasses.field(default_factory=dict)
    covariates: Mapping[str, PyTree] | Covariates = dataclasses.field(default_factory=dict)
    state: Callable[[PyTree, PyTree, Context], PyTree] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.params, Mapping) and isinstance(self.covariates, Mapping | Covariates)):
            raise TypeError("A scenario's `params` and `covariates` are dicts, such as {'beta': 0.2}.")
        if not (self.state is None or callable(self.state)):
            raise TypeError(f"A scenario's `state` is a function (x, params, ctx) -> x, not {self.state!r}.")


@record
class Branch:
    """A scenario as a compiled program takes it. The baseline is one without changes."""

    timeline: Timeline
    values: dict[str, PyTree]
    functions: Mapping[str, Callable[[PyTree], PyTree]] = static()
    state: Callable[[PyTree, PyTree, Context], PyTree] | None = static()

    @property
    def start(self) -> Context:
        """The context at the origin, as the model knows it."""
        return _without_flags(self.timeline.start)

    def params_at(self, params: PyTree, ctx: Context) -> tuple[PyTree, Context]:
        """The parameters in force, and the context as the model knows it."""
        old = _changeable(params)
        new = self.values | {
            name: call_traced(f"Scenario.params[{name!r}]", function, old[name])
            for name, function in self.functions.items()
        }
        changes = {name: choose(ctx.covariates[_ACTIVE] > 0, new[name], old[name]) for name in new}
        return updated(params, changes), _without_flags(ctx)

    def transition(self, model: Model, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        """The model's transition, after any change to the state that is due."""
        begins = ctx.covariates[_BEGINS] > 0
        for name in map(begun_of, delays_by_shares(model)):
            x = updated(x, {name: named(x)[name] & (ctx.covariates[_NEW_PERIOD] == 0)})
        params, ctx = self.params_at(params, ctx)
        if self.state is not None:
            if not has_same_shapes(changed := call_traced("Scenario.state", self.state, x, params, ctx), x):
                raise ModelError(
                    f"A scenario's `state` must return a whole state like {describe(layout(x))}, not "
                    f"{describe(layout(changed))}."
                )
            x = jax.tree.map(lambda new, old: jnp.where(begins, _in_type_of(old, new), old), changed, x)
        return model.transition(key, x, params, ctx)


def forecast_grid(model: Model, edges: np.ndarray, gap: float) -> tuple[Grid, np.ndarray]:
    """A forecast's steps, and the times at which those start that begin a period which it skips to.

    A delay's shares are one for each ``gap`` of the data, whichever times are asked for.
    """
    names, periods = delays_by_shares(model), np.diff(edges) / gap
    if not names or model.max_dt is None or (are_even(np.append(periods, 1))):
        return make_grid(edges, model.max_dt, model.accumulators), np.zeros(0)
    whole = np.maximum(np.round(periods), 1)
    if (is_off := np.abs(periods - whole) > _OFF_PERIOD).any():
        raise ValueError(
            f"The `shares` of the delay {names[0]!r} are one for each {gap:.6g} units of time, so a "
            f"forecast's times must be whole multiples of that apart, unlike {edges[1:][is_off][0]:.15g}. Or "
            "give the delay a `mean`."
        )
    steps = make_grid(np.array([0, gap]), model.max_dt, ()).counts[0]
    grid = make_grid(edges, model.max_dt, model.accumulators, (whole * steps).astype(np.int32))
    return grid, grid.starts[::steps]


def make_branch(
    scenario: Scenario, grid: Grid, periods: np.ndarray, clock: Clock, first_index: int, params: PyTree
) -> Branch:
    """Check a scenario's names and its start, and lay out its times on the `forecast_grid`."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"`scenarios` must be a dict of pf.Scenario, but holds {scenario!r}.")
    table = scenario.covariates
    changed = dict.fromkeys(table.values, table) if isinstance(table, Covariates) else table
    _require_known(scenario.params, _changeable(params), "parameter")
    _require_known(changed, clock.covariates.values if clock.covariates else {}, "covariate")
    changed = {name: _matched_covariate(name, value, clock) for name, value in changed.items()}
    first = _first_step_time(clock.labels.times_of(scenario.start), grid, clock.labels)

    def covariates_at(times: np.ndarray, ending: bool) -> dict[str, np.ndarray]:
        active = times > first if ending else times >= first
        columns = read_at(clock.covariates, times, ending)
        for name, value in changed.items():
            value = read_at(value, times[active], ending)[name] if isinstance(value, Covariates) else value
            columns[name][active] = value(columns[name][active]) if callable(value) else value
        return columns | {_ACTIVE: active, _BEGINS: times == first, _NEW_PERIOD: np.isin(times, periods)}

    functions = {name: value for name, value in scenario.params.items() if callable(value)}
    values = {name: value for name, value in scenario.params.items() if name not in functions}
    values = as_arrays(by_column(values, clock.columns))
    return Branch(lay_out(grid, covariates_at, first_index), values, FrozenMapping(functions), scenario.state)


def _matched_covariate(name: str, value: PyTree, clock: Clock) -> PyTree:
    """A covariate's new value, with its dates as times and its places in the order of the old one's."""
    assert clock.covariates is not None
    if axes_of(value) and has_dates(value):
        value = Covariates(
            *timed_columns({name: value}, clock.labels, clock.times), clock.covariates.interpolation
        )
    if isinstance(value, Covariates):
        return in_order_of(clock.covariates, value)
    places = covariate_headers(clock.covariates).get(name) or clock.columns
    return matched(value, places, f"The covariate {name!r} and its scenario", max(len(axes_of(value)) - 1, 0))


def _changeable(params: PyTree) -> Mapping[str, PyTree]:
    """The entries, and a dataclass's static numbers: a change is seen by the model's functions alone."""
    entries = named(params)
    if dataclasses.is_dataclass(params):
        fields = attributes(params).items()
        entries.update({name: old for name, old in fields if isinstance(old, int | float)})
    return entries


def _require_known(given: Collection[str], known: Collection[str], kind: str) -> None:
    if unknown := [name for name in given if name not in known]:
        name = unknown[0]
        raise ModelError(f"A scenario changes {name!r}, which is not a {kind}. {suggestion(name, known)}")


def _without_flags(ctx: Context) -> Context:
    own = {
        name: value for name, value in ctx.covariates.items() if name not in (_ACTIVE, _BEGINS, _NEW_PERIOD)
    }
    return dataclasses.replace(ctx, covariates=own)


def _first_step_time(start: float | None, grid: Grid, labels: Labels) -> float:
    if start is None:
        return float(grid.edges[0])
    slack = _TOLERANCE * grid.step_lengths[grid.intervals]
    later = grid.starts[grid.starts >= start - slack]
    if not later.size or start < grid.edges[0] - slack[0]:
        times = np.array([start, grid.edges[0], grid.starts[-1]], float)
        asked, first, last = map(spell, labels.at(times) if labels.calendar else times)
        raise ValueError(
            f"A scenario starts at {asked}, but the forecast's steps start from {first} to {last}."
        )
    return float(later[0])


def _in_type_of(old: Array, new: ArrayLike) -> Array:
    """People stay whole numbers."""
    new = jnp.asarray(new)
    if jnp.issubdtype(old.dtype, jnp.integer) and jnp.issubdtype(new.dtype, jnp.floating):
        return mark_invalid(jnp.isnan(new), jnp.round(new).astype(old.dtype))
    return new.astype(old.dtype)
