"""One observation at a time. With the same key, the draws are those of `particle_filter`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.columns import assemble
from jaxpf.base.compiling import model_jit, tuned_jit
from jaxpf.base.records import PyTree, record, row, rows
from jaxpf.checks.precision import seem_large, seems_coarse
from jaxpf.checks.sampled_states import MAX_STEPS, SampledStates, some_of
from jaxpf.engine import step as engine
from jaxpf.engine.selection import states_of
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE
from jaxpf.engine.step import FilterState
from jaxpf.filters.checking import RunOutcome, after_filter
from jaxpf.filters.costs import settled
from jaxpf.filters.methods.rao_blackwellised import state_moments
from jaxpf.filters.options import (
    Filter,
    FilterOptions,
    as_filter,
    learnt,
    portable,
    refuse,
    settings_of,
    uses_densities,
)
from jaxpf.filters.problem import Problem
from jaxpf.online.bundle import Bundle, bundled
from jaxpf.online.intervals import Interval, timeline_of
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.parameters import as_arrays, complete_params
from jaxpf.tracing.keys import Seed, as_key, root_seed


class Setup(NamedTuple):
    """What stays the same from one step to the next."""

    root: Seed
    settings: Settings
    filter: Filter


class Running(NamedTuple):
    """A filter's setup, with the model and the parameters that it now runs."""

    setup: Setup
    model: Model
    params: PyTree

    def problem(self, y: PyTree, interval: Interval, index: Array) -> Problem:
        """One observation as a series. With no data to try, ``quasi_random="auto"`` goes by the model."""
        _, settings, filter = self.setup
        problem = Problem(self.model, rows(y, None), timeline_of(interval, index), filter, settings)
        return settled(problem, self.params)


@record
class State:
    """A filter between two observations, as `init` and `step` return it.

    It is a pytree that holds the weighted particles, the key and the filter's options, so it can be the carry
    of ``jax.lax.scan``. Its properties summarise the filtering law.
    """

    _setup: Setup
    _state: FilterState

    @property
    def log_likelihood(self) -> Array:
        """The estimate of log p(y_1, ..., y_t), for all the observations so far."""
        return self._state.log_likelihood.value

    @property
    def particles(self) -> PyTree:
        """The particles' states, with the particle as the first axis."""
        return assemble(states_of(self._state.particles))

    @property
    def log_weights(self) -> Array:
        """The particles' normalised log weights."""
        return self._state.weights.log_normalised

    @property
    def mean(self) -> PyTree:
        """The state's mean, given the observations so far."""
        return _moments(self._state, self._setup.filter)[0]

    @property
    def variance(self) -> PyTree:
        """The variance of each of the state's entries."""
        return _moments(self._state, self._setup.filter)[1]

    @property
    def ess(self) -> Array:
        """The effective sample size."""
        return self._state.weights.ess

    @property
    def status(self) -> Array:
        """The worst `Status` so far, as an integer array."""
        return self._state.status

    def __repr__(self) -> str:
        return f"State({self._setup.settings.num_particles} particles)"


@record
class Update:
    """What an online filter made of one observation, or of each in a batch.

    Attributes:
        conditional_log_likelihood: The log-likelihood of the observation, given the earlier ones.
        ess: The effective sample size after weighting.
    """

    conditional_log_likelihood: Array
    ess: Array


def init(
    key: Array,
    model: Model,
    params: PyTree,
    y: PyTree,
    interval: Interval,
    num_particles: int,
    *,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> State:
    """Draw the particles at ``t0``, for `step` to go on from.

    Args:
        key, model, params, num_particles, mesh: As in `particle_filter`.
        y: The first observation. It is only shown here, and `step` must then take it.
        interval: From ``t0`` to that observation, made by `interval`.
        **options: A `Filter` as ``filter``, or any of its fields, except ``move`` and a twisting
            as ``proposal``.

    Returns:
        A `State`, which is a pytree.

    >>> import jax, jaxpf as pf
    >>> model, params = pf.models.ar1(), {"phi": 0.6}
    >>> first = pf.online.interval(model, 0, 1)
    >>> state = pf.online.init(jax.random.key(0), model, params, 1.0, first, 100_000)
    >>> state, update = pf.online.step(state, model, params, 1.0, first)
    >>> round(float(state.mean), 1)
    0.5
    """
    setup = make_setup(key, num_particles, as_filter(init, options), mesh)
    running = Running(setup, model, complete_params(require_model(model), params))
    return State(setup, first_state(running, as_arrays(y), interval))


def step(state: State, model: Model, params: PyTree, y: PyTree, interval: Interval) -> tuple[State, Update]:
    """Take in one observation: resample if that is due, propagate, and weight.

    It is pure, for ``jit``, ``scan`` and ``vmap``. So a failure shows in the state's ``status``, and
    raises nothing. `init` has an example.

    Args:
        state: From `init`, or the previous step. It holds the key and the filter's options.
        model, params: As in `particle_filter`. The parameters may change between steps.
        y: The observation. NaN is missing.
        interval: From the previous observation to this one, made by `interval`.

    Returns:
        The new `State`, and an `Update` with the estimate of log p(y_t | y_1, ..., y_t-1).
    """
    running = Running(state._setup, model, complete_params(require_model(model), params))
    moved, update = _next_state(running, as_arrays(y), interval, state._state)
    return State(state._setup, moved), update


def make_setup(key: Array, num_particles: int, filter: Filter, mesh: Mesh | None) -> Setup:
    """Refuse the filters that cannot run online."""
    filter = portable(filter)
    reason = (
        "An online filter holds one observation at a time, but a twisting or a learnt look-ahead needs the "
        "later ones, and `move` the one before. Use pf.particle_filter, or here"
    )
    refuse(filter, ["move", *learnt(filter)], reason)
    return Setup(root_seed(as_key(key)), settings_of(filter, num_particles).sharded(mesh), filter)


def audit(
    running: Running, y: PyTree, interval: Interval, state: FilterState, taken: int, is_first: bool
) -> Callable[[], None]:
    """Start the checks of the particles after so many observations.

    The function that is returned waits for them, and warns of what they find. The first audit makes
    them all.
    """
    if running.setup.settings.shards.count > 1 and jax.process_count() > 1:
        return lambda: None
    sampled = _sampled(state.particles, y)
    # The test of float32 takes most of a second to compile, which a later update could not spare.
    if is_first and jnp.result_type(float) == jnp.float32:
        sampled = sampled._replace(is_suspect=True)

    def warn() -> None:
        if sampled.is_suspect or uses_densities(running.setup.filter):
            problem = running.problem(y, interval, jnp.int32(taken - 1))
            after_filter(problem, running.params, RunOutcome(sampled, length=taken))

    return warn


@jax.jit
def _sampled(particles: PyTree, y: PyTree) -> SampledStates:
    some = assemble(some_of(particles, 2 * MAX_STEPS))
    pairs = jax.tree.map(lambda leaf: jnp.stack(jnp.split(leaf, 2), axis=1), some)
    is_suspect = seems_coarse(pairs) | seem_large(rows(y, None))
    return SampledStates(jnp.zeros(MAX_STEPS, jnp.int32), pairs, is_suspect)


@model_jit()
def first_state(running: Running, y: PyTree, interval: Interval) -> FilterState:
    """`init`, for checked arguments."""
    problem = running.problem(y, interval, jnp.int32(0))
    model, shards = problem.checked(running.params), problem.settings.shards
    start = functools.partial(engine.init, running.setup.root, model, running.params, problem.settings)
    return shards.run(start, engine.state_layout(shards))


@model_jit()
def _next_state(running: Running, y: PyTree, interval: Interval, state: FilterState) -> PyTree:
    """`step`, for checked arguments."""
    root, params = running.setup.root, running.params
    problem = running.problem(y, interval, state.steps_taken)
    model = problem.checked(params)

    def take_step(state: FilterState) -> tuple[FilterState, Update]:
        state, info = engine.step(root, model, params, problem.settings, state, row(problem.inputs, 0))
        return state, Update(info.log_increment, info.ess)

    layout = engine.state_layout(problem.settings.shards)
    return problem.settings.shards.run(take_step, (layout, WHOLE), (layout,), state)


@tuned_jit()
def step_bundled(running: Bundle, y: PyTree, interval: Interval, state: Bundle) -> tuple[Bundle, Update]:
    """`step`, with the `Running` filter and its state as bundles."""
    moved, update = _next_state(running.opened(), y, interval, state.opened())
    return bundled(moved), update


@model_jit()
def _moments(state: FilterState, filter: Filter) -> tuple[PyTree, PyTree]:
    return state_moments(state.particles, state.weights.scaled, filter.rao_blackwellised)
