"""A model, its data and the filter, as one pytree that compiled programs take; and its memory."""

import copy
import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.archive import digest, to_arrays
from jaxpf.base.capacity import device_bytes, require_room
from jaxpf.base.checks import call_traced
from jaxpf.base.compiling import model_jit
from jaxpf.base.errors import ModelError, option
from jaxpf.base.records import PyTree, is_traced, length_of, record, row, rows, static, tree_bytes
from jaxpf.checks.findings import Case
from jaxpf.checks.runs import before_run
from jaxpf.engine import step as engine
from jaxpf.engine.batching import equal_batch_size, in_batches
from jaxpf.engine.feynman_kac import FeynmanKac, OneByOne, ParticleModel
from jaxpf.engine.hardware import hardware
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.settings import DEFAULT_THRESHOLD, Settings
from jaxpf.engine.shards import ONE_DEVICE, Shards, as_shards
from jaxpf.filters.assembly import assemble_filter, companions, require_suitable
from jaxpf.filters.methods.bootstrap import Bootstrap, Score
from jaxpf.filters.methods.look_ahead import Guide, require_units
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import (
    METHODS,
    ChosenFilter,
    Filter,
    is_approximate,
    learnt,
    portable,
    refuse,
    settings_of,
)
from jaxpf.series.long_intervals import check_intervals
from jaxpf.series.panel import Panel
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.model import Model, require_model, silenced
from jaxpf.statespace.observations import fill_values
from jaxpf.statespace.panels.each import advice_on_each, of_unit, stacked, without_unit
from jaxpf.statespace.parameters import as_arrays, complete_for_units, complete_params
from jaxpf.statespace.stack import Stack, stack_of
from jaxpf.statespace.timeline import Timeline, make_timeline
from jaxpf.tracing.jaxprs import largest_intermediate
from jaxpf.tracing.keys import Seed, root_seed, unit_key

# Of a device's memory, for a batch of filters.
_USED_SHARE = 0.5
# Fitted to the compiler's own analysis, as the tests check: copies of the state, and working words.
_ON_ONE_DEVICE = (3, 6)
_WHEN_SHARDED = (5, 11)
_HISTORY_WORDS = 2


@record
class Problem:
    """Everything about a filter's run but its key and parameters.

    For a panel, ``values`` and ``timeline`` are those of its longest unit, on which the model is checked.
    """

    model: Model | FeynmanKac
    values: PyTree
    timeline: Timeline | None
    filter: Filter
    settings: Settings
    varied: tuple[str, ...] = static(default=())
    """The parameters that the caller will vary."""
    batch_shards: Shards = static(default=ONE_DEVICE)
    """The devices that share a batch of these filters."""
    panel: Stack | None = None
    places: tuple[str, ...] = static(default=())
    """The data's columns, by which a parameter that is a pandas object is matched."""
    score: Score | None = None

    @property
    def length(self) -> int:
        """The number of observations."""
        return length_of(self.values)

    @property
    def stop(self) -> Array | np.int32 | None:
        """The step at which a padded series really ends, or None."""
        return None if self.timeline is None else self.timeline.stop

    @property
    def bootstrap(self) -> Bootstrap:
        """The plain filter of a state-space model, which a `FeynmanKac` model is not."""
        assert isinstance(self.model, Model)
        assert self.timeline is not None
        return Bootstrap(self.model, self.timeline, fill_values(self.values), score=self.score)

    @property
    def particle_model(self) -> ParticleModel:
        """The filter in the engine's form."""
        if isinstance(self.model, FeynmanKac):
            return OneByOne(self.model)
        return assemble_filter(self.filter, self.bootstrap, self.values)

    @property
    def inputs(self) -> PyTree:
        """The inputs of the engine's steps, by time."""
        indices = jnp.arange(self.length, dtype=jnp.int32)
        return self.values if self.timeline is None else (self.values, indices)

    @property
    def as_asked(self) -> "Problem":
        """The problem with a quasi-random filter only if the caller insisted on one."""
        if self.filter.quasi_random != "auto":
            return self
        return self.replace(settings=settings_of(self.filter, self.settings.num_particles))

    @property
    def plain(self) -> "Problem":
        """The bootstrap filter of one particle, whose traces every filter of the model can share."""
        return self.replace(filter=Filter(), settings=settings_of(Filter(), 1), batch_shards=ONE_DEVICE)

    @property
    def num_steps(self) -> int:
        """The transitions that one particle takes through the series, or through all of a panel's."""
        timeline = self.panel.timeline if self.panel else self.timeline
        return self.length if timeline is None else max(int(np.sum(timeline.num_steps)), 1)

    @property
    def filter_as_run(self) -> Filter:
        """The options that give this very filter, with nothing left to choose."""
        filter = self.filter.replace(quasi_random=self.settings.quasi_random)
        threshold = float(self.settings.ess_threshold)
        if not (self.settings.quasi_random or threshold == DEFAULT_THRESHOLD or is_approximate(filter)):
            filter = filter.replace(ess_threshold=threshold)
        if not learnt(filter):
            return filter
        return ChosenFilter(**vars(filter), origin=_origin(self.model, self.data))

    @property
    def data(self) -> PyTree:
        """The observations of the series, or of all a panel's units."""
        return self.panel.values if self.panel else self.values

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def with_options(self, **options: Any) -> "Problem":
        """The problem with another proposal or look-ahead."""
        return self.replace(filter=self.filter.replace(**options))

    def resized(self, num_particles: int) -> "Problem":
        """The same filter with another number of particles."""
        return self.replace(settings=dataclasses.replace(self.settings, num_particles=num_particles))

    def unit(self, number: int | Array) -> "Problem":
        """The filter of one of the panel's units."""
        assert self.panel is not None
        values, timeline = self.panel.unit(number)
        own = self.replace(values=values, timeline=timeline, filter=self._filter_of(number))
        return own.replace(varied=(), batch_shards=ONE_DEVICE, panel=None)

    def _filter_of(self, number: int | Array) -> Filter:
        if not isinstance(guide := self.filter.lookahead, Guide):
            return self.filter
        return self.filter.replace(lookahead=dataclasses.replace(rows(guide, number), units=()))

    def typical(self, params: PyTree) -> tuple["Problem", PyTree]:
        """One filter and its parameters: these, or those of a panel's longest unit."""
        if self.panel is None:
            return self, params
        # One unit's value of a parameter is that parameter to the model.
        names = tuple(dict.fromkeys(without_unit(params, name)[0] for name in self.varied))
        longest = self.replace(panel=None, varied=names, filter=self._filter_of(self.panel.longest))
        return longest, of_unit(params, self.panel.longest)

    def silenced(self) -> "Problem":
        """The problem with a model that does not print."""
        return self.replace(model=silenced(self.model)) if isinstance(self.model, Model) else self

    def sharded(self, mesh: Mesh | None) -> "Problem":
        """The problem with its particles shared between a mesh's devices; or for a panel, its units."""
        if self.panel:
            return self.batched(mesh)
        if mesh is not None and is_approximate(self.filter):
            raise ValueError("An approximate filter needs all its particles, so it does not go with `mesh`.")
        return self if mesh is None else self.replace(settings=self.settings.sharded(mesh))

    def batched(self, mesh: Mesh | None) -> "Problem":
        """The problem with a batch of such filters shared between a mesh's devices."""
        return self.replace(batch_shards=as_shards(mesh))

    def complete(self, params: PyTree) -> PyTree:
        """The caller's parameters as the model takes them."""
        if self.panel and isinstance(self.model, Model):
            return complete_for_units(self.model, params, self.panel.names)
        if isinstance(self.model, Model):
            return complete_params(self.model, params, self.places)
        return as_arrays(params)

    def case(self, params: PyTree) -> Case:
        """The model and the series as the checks take them."""
        return Case(cast(Model, self.model), params, cast(Timeline, self.timeline), self.values)

    def checked(self, params: PyTree) -> ParticleModel:
        """`particle_model`, once the model is seen to fit these parameters, and the filter the memory."""
        if self.panel:
            try:
                return Problem.checked(*self.typical(params))
            except ModelError as error:
                raise ModelError(f"{error}{advice_on_each(params, self.panel.names)}") from error.__cause__
        if isinstance(self.model, Model) and self.timeline is not None:
            require_suitable(self.filter, self.model, self.timeline)
            before_run(self.case(params), self.varied, companions(self.filter, self.model, self.values))
        require_memory(self, params)
        return self.particle_model

    def run(
        self, root: Seed, params: PyTree, save: Callable[..., PyTree] = lambda *_: None
    ) -> tuple[engine.FilterState, PyTree]:
        """Filter the whole series, stacking ``save(before, after, info)`` over the steps."""
        assert self.panel is None
        model = self.checked(params)
        state, _, saved = follow(root, model, self.inputs, params, self.settings, Forgetful(save), self.stop)
        return state, saved

    def evaluate(self, root: Seed, params: PyTree, budget: float = math.inf) -> tuple[Array, Array, Array]:
        """The log-likelihood, the status and the failed step of one run.

        For a panel they are each unit's, and those that run together keep to a budget of bytes.
        """
        if self.panel:
            self.checked(params)
            own = stacked(params)

            def one(number: Array) -> tuple[Array, Array, Array]:
                return self.unit(number).evaluate(root_seed(unit_key(root, number)), of_unit(own, number))

            return in_batches(one, units_at_once(self, params, budget), jnp.arange(len(self.panel)))
        state, _ = self.run(root, params)
        return state.log_likelihood.value, state.status, state.failed_step


class OneParticle(NamedTuple):
    """A model's functions at its first step, whether it is a `Model` or a `FeynmanKac` model."""

    initial: Callable[[Array, PyTree], PyTree]
    transition: Callable[[Array, PyTree, PyTree], PyTree]
    log_potential: Callable[[PyTree, PyTree], PyTree]


def one_particle_of(problem: Problem | Case) -> OneParticle:
    """The functions ``(key, params)``, ``(key, x, params)`` and ``(x, params)``."""
    model = problem.model
    values = problem.values
    if isinstance(model, FeynmanKac):
        return OneParticle(
            model.initial,
            lambda key, x, params: model.transition(key, x, params, row(values, 0)),
            lambda x, params: model.log_potential(x, x, params, row(values, 0)),
        )
    timeline = problem.timeline
    assert timeline is not None
    return OneParticle(
        lambda key, params: model.initial(key, params, timeline.start),
        lambda key, x, params: model.transition(key, x, params, timeline.start),
        lambda x, params: model.log_observation(
            fill_values(values), x, params, row(timeline.observations, 0)
        ),
    )


def unit_run(key: Array, problem: Problem, params: PyTree, number: int) -> tuple[Array, Problem, PyTree]:
    """The key, the problem and the parameters that one unit of a panel ran with."""
    return _unit_key(key, number), problem.unit(number), of_unit(params, number)


@jax.jit
def _unit_key(key: Array, number: Array) -> Array:
    return unit_key(root_seed(key), number)


def check_problem(problem: Problem, params: PyTree, moves: bool = False) -> None:
    """Raise what a run would raise before it starts, or in its first move. JAX remembers a pass."""
    _check.trace(problem, params)
    if moves:
        _move_once.trace(*problem.typical(params))


@model_jit()
def _move_once(problem: Problem, params: PyTree) -> None:
    model, seed, inputs = problem.particle_model, root_seed(jax.random.key(0)), row(problem.inputs, 0)
    particles = model.start(seed, params, 2).particles
    if model.stages(inputs) is None:
        model.move(seed, particles, params, inputs)


@model_jit()
def _check(problem: Problem, params: PyTree) -> None:
    problem.checked(params)


def make_problem(
    model: Model | FeynmanKac, data: PyTree, num_particles: int, filter: Filter, varied: Collection[str] = ()
) -> Problem:
    """Check the data, and lay out the times."""
    if isinstance(filter, ChosenFilter):
        problem = make_problem(model, data, num_particles, portable(filter, warns=False), varied)
        found = _origin(model, problem.data)
        is_own = filter.origin[: len(found)] == found
        return problem.with_options(**learnt(filter)) if is_own else problem.replace(filter=portable(filter))
    settings = settings_of(filter, num_particles)
    if filter.quasi_random != "auto" and filter.ess_threshold is not DEFAULT_THRESHOLD:
        # The settings hold it. Here it would make a second program of the same filter.
        # `replace` would check the options again, which a small filter notices.
        filter = copy.copy(filter)
        vars(filter)["ess_threshold"] = DEFAULT_THRESHOLD
    if isinstance(filter.lookahead, Guide):
        require_units(filter.lookahead, tuple(data) if isinstance(data, Panel) else ())
    if isinstance(data, Panel):
        if isinstance(model, FeynmanKac) or isinstance(filter.proposal, Twisting):
            raise TypeError(
                "A FeynmanKac model and a fitted twisting each belong to one series, not a panel."
            )
        stack = stack_of(data, require_model(model))
        return Problem(model, *stack.unit(stack.longest), filter, settings, tuple(varied), panel=stack)
    series = as_series(data)
    if isinstance(model, FeynmanKac):
        refuse(filter, METHODS, "A FeynmanKac model holds its own kernel and potential", TypeError)
        return Problem(model, series.values, None, filter, settings)
    timeline = make_timeline(clock_of(series), require_model(model))
    check_intervals(model.accumulators, clock_of(series), series.values)
    # One column's name says nothing of an order, and would only make another program.
    places = columns if len(columns := clock_of(series).columns or ()) > 1 else ()
    return Problem(model, series.values, timeline, filter, settings, tuple(varied), places=places)


def _origin(model: Model | FeynmanKac, values: PyTree) -> tuple[object, ...]:
    """What tells a model and its data from others. Traced data are known by their shapes alone."""
    shapes = id(model), tuple(leaf.shape for leaf in jax.tree.leaves(values))
    return shapes if is_traced(values) else (*shapes, digest(to_arrays("", values)))


def bytes_needed(problem: Problem, params: PyTree, kept_steps: int = 0) -> int:
    """The memory that one filter takes on each device, if it stores the particles of so many steps."""
    problem, params = problem.typical(params)
    x, scratch = _one_particle.eval_shape(problem.case(params))
    size = problem.settings.local_size
    at_once = min(size, getattr(problem.model, "chunk_size", None) or size)
    copies, words = _WHEN_SHARDED if problem.settings.shards.count > 1 else _ON_ONE_DEVICE
    # About half of the words are indices, which x64 leaves at four bytes.
    word = (jnp.result_type(float).itemsize + 4) // 2
    stored = kept_steps * (tree_bytes(x) + _HISTORY_WORDS * word)
    return size * (copies * tree_bytes(x) + words * word + stored) + at_once * tree_bytes(scratch)


@model_jit()
def _one_particle(case: Case) -> tuple[PyTree, Array]:
    """A state, and as many bytes as the largest array on the way to the next. JAX remembers their shapes."""
    functions, key = one_particle_of(case), jax.random.key(0)
    x = call_traced("initial", functions.initial, key, case.params)
    # An array made from the parameters alone is shared by the particles, and is not counted.
    largest = largest_intermediate(
        lambda key, x: call_traced("transition", functions.transition, key, x, case.params), key, x
    )
    return x, jnp.zeros(largest, "uint8")


def filters_in_memory(problem: Problem, params: PyTree, budget: float = math.inf) -> float:
    """How many single filters fit in a budget of bytes, and in a device's share."""
    return min(budget, _USED_SHARE * hardware(problem.batch_shards).memory) / bytes_needed(problem, params)


def filters_at_once(problem: Problem, params: PyTree, budget: float = math.inf) -> int:
    """How many single filters a device should run together. One always runs."""
    worthwhile = hardware(problem.batch_shards).largest_batch // problem.settings.num_particles
    return max(int(min(worthwhile, filters_in_memory(problem, params, budget))), 1)


def units_at_once(problem: Problem, params: PyTree, budget: float = math.inf) -> int:
    """How many filters one evaluation takes: more than one only for a panel, on an accelerator."""
    if problem.panel is None or not hardware().is_wide:
        return 1
    return equal_batch_size(len(problem.panel), filters_at_once(problem, params, budget))


def require_memory(problem: Problem, params: PyTree, kept_steps: int = 0, instead: str = "") -> None:
    """Refuse a filter that cannot fit."""
    settings = problem.settings
    require_room(
        bytes_needed(problem, params, kept_steps),
        device_bytes(settings.shards.count),
        f"A filter of {settings.num_particles:,} particles"
        + f" that keeps {kept_steps:,} steps" * bool(kept_steps),
        f"Lower {option('num_particles')}, or {instead or 'share them between more devices with `mesh`'}.",
    )
