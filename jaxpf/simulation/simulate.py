"""Simulating states and observations from a model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.columns import assemble
from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.records import PyTree, is_traced, length_of, record, row, rows, static
from jaxpf.checks.failures import simulation_findings
from jaxpf.checks.findings import Case
from jaxpf.checks.precision import seems_coarse
from jaxpf.checks.runs import after_run, before_run
from jaxpf.checks.sampled_states import SimulatedStates, spread_steps
from jaxpf.engine.invalid import invalid_particles, marked
from jaxpf.engine.vectorise import map_particles
from jaxpf.series import frames
from jaxpf.series.clock import Clock
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of
from jaxpf.statespace.dynamics import advance, draw_initial
from jaxpf.statespace.model import Model, require_field, require_model
from jaxpf.statespace.observations import draw_observation
from jaxpf.statespace.panels.by_member import ByMember, gather, on_host, unpadded
from jaxpf.statespace.panels.each import by_parameter, each_in, of_unit, stacked
from jaxpf.statespace.parameters import complete_for_units, complete_params
from jaxpf.statespace.stack import over_stack, stack_of
from jaxpf.statespace.timeline import Timeline, make_timeline
from jaxpf.tracing.keys import Purpose, Seed, as_key, root_seed, seed_for, unit_key
from jaxpf.tracing.loops import checkpointed_scan


@record
class Simulation:
    """One simulated series, as `simulate` returns it.

    Under ``jit`` a failure raises nothing, and gives NaN. In an array of integers, the most negative value
    of the type stands for NaN; tables and the ``repr`` show it as such.

    Attributes:
        states: The state at each observation time.
        observations: The observations.
        initial_state: The state at ``t0``.
    """

    states: PyTree
    observations: PyTree
    initial_state: PyTree
    _clock: Clock | None = static(default=None)

    def to_dataframe(self) -> frames.DataFrame:
        """Make a pandas table of the simulation.

        Returns:
            A row for each time, and a column for each entry of the observations and of the states.
        """
        seen = frames.entries(self.observations, "y", names=self._clock.columns if self._clock else None)
        states = frames.entries(self.states, "state")
        return frames.by_time(self._clock, frames.joined(seen, states, "state_"))


class PanelSimulation(ByMember):
    """The `Simulation` of each unit."""

    @property
    def observations(self) -> Panel:
        """The units' observations at their times, ready to be filtered or fitted."""
        series = {name: Series.tree_unflatten(own._clock, (own.observations,)) for name, own in self.items()}
        return Panel(series)


def simulate(key: Array, model: Model, params: PyTree, length_or_series: int | Series | PyTree) -> Any:
    """Simulate a model's states and observations, at times 1, 2, ... or at those of a series.

    The state starts from ``initial``, and each observation is drawn after the transitions that lead up to
    it. A filter given the same key draws different numbers. For many paths, ``vmap`` over keys.

    Args:
        key: A JAX random key.
        model: A `Model` with a ``sample_observation``.
        params: The model's parameters.
        length_or_series: The number of observations, or a `Series` or `Panel` whose times and covariates
            to use.

    Returns:
        A `Simulation`, with time as the first axis. For a panel, or parameters with an `Each`, a `ByMember`
        of them, whose ``observations`` are a `Panel`.

    >>> import jax, jaxpf as pf
    >>> pf.simulate(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, 100).observations.shape
    (100,)
    """
    key = as_key(key)
    require_model(model)
    require_field(model, "sample_observation", "pf.simulate", "Filtering and fitting work without it.")
    if isinstance(length_or_series, Panel):
        return _simulate_units(key, model, params, length_or_series)
    if isinstance(length_or_series, Series | dict) or np.ndim(length_or_series) > 0:
        series = as_series(length_or_series)
    else:
        series = Series(np.zeros(require_count(length_or_series, "length_or_series")))
    if own := each_in(by_parameter(params)):
        return _simulate_units(key, model, params, Panel(dict.fromkeys(next(iter(own.values())), series)))
    params = complete_params(model, params, clock_of(series).columns)
    timeline = make_timeline(clock_of(series), model)
    result, sampled = _simulate(model, params, timeline, None, key)
    _check(Case(model, params, timeline, result.observations), result, sampled, series)
    return dataclasses.replace(result, _clock=clock_of(series))


def _simulate_units(key: Array, model: Model, params: PyTree, panel: Panel) -> PanelSimulation:
    stack = stack_of(panel, model)
    params = complete_for_units(model, params, stack.names)
    keys = unit_key(root_seed(key), np.arange(len(panel)))
    results, sampled = on_host(over_stack(_simulate, model, stacked(params), stack, keys))

    def check(number: int, series: Series, result: Simulation) -> None:
        case = Case(model, of_unit(params, number), stack.unit(number)[1], result.observations)
        _check(case, result, rows(sampled, number), series)

    found = gather(panel, lambda number, series: unpadded(results, number, series, ["initial_state"]), check)
    return PanelSimulation(found, found.failures)


def _check(case: Case, result: Simulation, sampled: SimulatedStates, series: Series) -> None:
    if not is_traced(result):
        after_run(case, simulation_findings(case, result.initial_state, result.states, series.t0), sampled)


@model_jit()
@full_precision
def _simulate(
    model: Model, params: PyTree, timeline: Timeline, _: PyTree, key: Array
) -> tuple[Simulation, SimulatedStates]:
    before_run(Case(model, params, timeline))
    initial, *series = simulate_many(seed_for(root_seed(key), Purpose.SIMULATE), model, params, timeline, 1)
    states, observations = rows(series, (slice(None), 0))
    # With one path, each state is compared with the one before it.
    steps = spread_steps(length_of(states))
    pairs = rows(states, np.stack([steps, np.abs(steps - 1) % length_of(states)], axis=1))
    simulation = Simulation(states, observations, row(initial, 0))
    return simulation, SimulatedStates(jnp.asarray(steps), pairs, seems_coarse(pairs))


def simulate_many(
    root: Seed, model: Model, params: PyTree, timeline: Timeline, count: int
) -> tuple[PyTree, PyTree, PyTree]:
    """The initial states of so many series; and their states and observations, with axes (time, series)."""

    def observe_next(x: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        x = advance(seed_for(root, Purpose.MOVE, index), model, params, timeline, index, x)
        ctx = row(timeline.observations, index)
        seed = seed_for(root, Purpose.OBSERVE, index)
        y = map_particles(lambda key, x: draw_observation(model, key, x, params, ctx), seed, count, x)
        # Under jit nothing is raised, so a state that has failed must not pass for one that is seen.
        return x, assemble((x, marked(invalid_particles(x), y)))

    initial = draw_initial(seed_for(root, Purpose.START), model, params, timeline, count)
    indices = jnp.asarray(timeline.observations.index)
    return assemble(initial), *checkpointed_scan(observe_next, initial, indices)[1]
