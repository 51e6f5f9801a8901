"""One observation at a time. With the same key, the draws are those of `particle_filter`."""

from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.columns import assemble
from jaxpf.base.records import PyTree, record, row
from jaxpf.engine import step as engine
from jaxpf.engine.keys import Seed, as_key, root_seed
from jaxpf.engine.selection import states_of
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE
from jaxpf.filters.methods.rao_blackwellised import state_moments
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import Filter, FilterOptions, as_filter, refuse, settings_of
from jaxpf.filters.problem import Problem
from jaxpf.online.intervals import Interval, timeline_of
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.parameters import as_arrays, with_defaults


class Setup(NamedTuple):
    """What stays the same from one step to the next."""

    root: Seed
    settings: Settings
    filter: Filter


@record
class State:
    """A filter between two observations. Its properties are as on `FilterResult`, for the latest."""

    _setup: Setup
    _swarm: engine.SwarmState

    @property
    def log_likelihood(self) -> Array:
        """That of all the observations so far."""
        return self._swarm.log_likelihood.value

    @property
    def particles(self) -> PyTree:
        """The swarm."""
        return assemble(states_of(self._swarm.particles))

    @property
    def log_weights(self) -> Array:
        """Its normalised log weights."""
        return self._swarm.weights.log_normalised

    @property
    def mean(self) -> PyTree:
        """The state's mean."""
        return _moments(self._swarm, self._setup.filter)[0]

    @property
    def variance(self) -> PyTree:
        """The variance of each of its entries."""
        return _moments(self._swarm, self._setup.filter)[1]

    @property
    def ess(self) -> Array:
        """The effective sample size."""
        return self._swarm.weights.ess

    @property
    def status(self) -> Array:
        """The worst `Status` so far, as an integer array."""
        return self._swarm.status

    def __repr__(self) -> str:
        return f"State({self._setup.settings.num_particles} particles)"


@record
class Update:
    """What one observation did.

    Attributes:
        conditional_log_likelihood: That of the observation, given the earlier ones.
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
    """The filter at ``t0``. It is shown the first observation and interval, which `step` then takes.

    The options are those of `log_likelihood`, less ``move`` and a twisting.

    >>> import jax, jaxpf as pf
    >>> model, params = pf.models.ar1(), {"phi": 0.6}
    >>> first = pf.online.interval(model, 0, 1)
    >>> state = pf.online.init(jax.random.key(0), model, params, 1.0, first, 100_000)
    >>> state, update = pf.online.step(state, model, params, 1.0, first)
    >>> round(float(state.mean), 1)
    0.5
    """
    setup = make_setup(key, num_particles, as_filter(init, options), mesh)
    params = complete(require_model(model), params)
    return State(setup, start_swarm(setup, model, params, as_arrays(y), interval))


def step(state: State, model: Model, params: PyTree, y: PyTree, interval: Interval) -> tuple[State, Update]:
    """Take in one observation. A failure shows in the state's ``status``, and raises nothing."""
    arguments = state._setup, model, complete(require_model(model), params), as_arrays(y), interval
    swarm, update = move_swarm(*arguments, state._swarm)
    return State(state._setup, swarm), update


def complete(model: Model, params: PyTree) -> PyTree:
    """The caller's parameters as the model takes them."""
    return as_arrays(with_defaults(model, params))


def make_setup(key: Array, num_particles: int, filter: Filter, mesh: Mesh | None) -> Setup:
    """Refuse the filters that cannot run online."""
    twisting = ["proposal"] if isinstance(filter.proposal, Twisting) else []
    reason = (
        "An online filter holds one observation at a time, but a twisting needs the later ones and `move` "
        "the one before. Use pf.particle_filter, or here"
    )
    refuse(filter, ["move", *twisting], reason)
    return Setup(root_seed(as_key(key)), settings_of(filter, num_particles).sharded(mesh), filter)


def problem_of(setup: Setup, model: Model, y: PyTree, interval: Interval, index: Array) -> Problem:
    """One observation as a series."""
    values = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], y)
    return Problem(model, values, timeline_of(interval, index), setup.filter, setup.settings)


@jax.jit
def start_swarm(
    setup: Setup, model: Model, params: PyTree, y: PyTree, interval: Interval
) -> engine.SwarmState:
    """`init`, for checked arguments."""
    built = problem_of(setup, model, y, interval, jnp.int32(0)).checked(params)
    shards = setup.settings.shards
    return shards.run(
        lambda: engine.init(setup.root, built, params, setup.settings), engine.state_layout(shards)
    )


@jax.jit
def move_swarm(
    setup: Setup, model: Model, params: PyTree, y: PyTree, interval: Interval, swarm: engine.SwarmState
) -> tuple[engine.SwarmState, Update]:
    """`step`, for checked arguments."""
    problem = problem_of(setup, model, y, interval, swarm.steps_taken)
    built = problem.checked(params)

    def take_step(swarm: engine.SwarmState) -> tuple[engine.SwarmState, Update]:
        swarm, info = engine.step(setup.root, built, params, setup.settings, swarm, row(problem.inputs, 0))
        return swarm, Update(info.log_increment, info.ess)

    layout = engine.state_layout(setup.settings.shards)
    return setup.settings.shards.run(take_step, (layout, WHOLE), (layout,), swarm)


@jax.jit
def _moments(swarm: engine.SwarmState, filter: Filter) -> tuple[PyTree, PyTree]:
    return state_moments(swarm.particles, swarm.weights.scaled, filter.rao_blackwellised)
