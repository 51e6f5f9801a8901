"""A model, its data and the options, as one pytree that compiled programs take."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree, length_of, record, row, static
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import FeynmanKac, OneByOne, SwarmModel
from jaxpf.engine.keys import Seed
from jaxpf.engine.run import Forgetful, follow
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.shards import ONE_DEVICE, Shards
from jaxpf.filters.memory import require_memory
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import Method, make_method
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.checks import check_run
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.parameters import as_arrays, with_defaults
from jaxpf.statespace.timeline import Timeline, make_timeline

_METHOD_OPTIONS = tuple(inspect.signature(make_method).parameters)
_ENGINE_OPTIONS = tuple(inspect.signature(make_settings).parameters)[1:]


@record
class Problem:
    """Everything about a filter's run but its key and parameters."""

    model: Model | FeynmanKac
    values: PyTree
    timeline: Timeline | None
    settings: Settings
    method: Method
    varied: tuple[str, ...] = static(default=())
    """The parameters that the caller will vary."""
    members: Shards = static(default=ONE_DEVICE)
    """The devices that share a batch of these filters."""

    @property
    def length(self) -> int:
        """The number of observations."""
        return length_of(self.values)

    def with_proposal(self, twisting: Twisting) -> "Problem":
        """The same, for the twisted filter."""
        problem = dataclasses.replace(self, method=make_method(twisting))
        assert isinstance(self.model, Model)
        assert self.timeline is not None
        problem.method.require_suitable(self.model, self.timeline)
        return problem

    def sharded(self, mesh: Any) -> "Problem":
        """The same, with the swarm shared between a mesh's devices."""
        return self if mesh is None else dataclasses.replace(self, settings=self.settings.sharded(mesh))

    def complete(self, params: PyTree) -> PyTree:
        """The caller's parameters as the model takes them."""
        return as_arrays(with_defaults(self.model, params) if isinstance(self.model, Model) else params)

    def feynman_kac(self, params: PyTree) -> tuple[SwarmModel, PyTree]:
        """The checked model in the engine's form, and the inputs of its steps."""
        if isinstance(self.model, FeynmanKac):
            require_memory(self, params)
            return OneByOne(self.model), self.values
        assert self.timeline is not None
        first = row(self.values, 0)
        check_run(self.model, params, self.timeline, first, self.varied, self.method.companions())
        require_memory(self, params)
        model = self.method.build(self.model, self.timeline, self.values)
        return model, (self.values, jnp.arange(self.length, dtype=jnp.int32))

    def run(
        self,
        root: Seed,
        params: PyTree,
        save: Callable[[engine.SwarmState, engine.SwarmState, engine.Info], PyTree] = lambda *_: None,
    ) -> tuple[engine.SwarmState, PyTree]:
        """Filter the whole series, stacking ``save(before, after, info)`` over the steps."""
        state, _, saved = follow(root, *self.feynman_kac(params), params, self.settings, Forgetful(save))
        return state, saved


def check_problem(problem: Problem, params: PyTree) -> None:
    """Raise what a run would raise before it starts. JAX remembers a check that has passed."""
    _check.trace(problem, params)


@jax.jit
def _check(problem: Problem, params: PyTree) -> None:
    problem.feynman_kac(params)


def split_options(num_particles: int, options: dict[str, Any]) -> tuple[Settings, Method]:
    """Check the options that every filter takes."""
    known = _METHOD_OPTIONS + _ENGINE_OPTIONS
    if "mesh" in options:
        raise TypeError("There is no option 'mesh' here: this call follows single particles, on one device.")
    for name in set(options) - set(known):
        raise TypeError(f"There is no option {name!r} here. {suggestion(name, known)}")
    settings = make_settings(
        num_particles, **{name: options[name] for name in options if name in _ENGINE_OPTIONS}
    )
    return settings, make_method(**{name: options[name] for name in options if name in _METHOD_OPTIONS})


def make_problem(
    model: Model | FeynmanKac, data: Any, num_particles: int, varied: Collection[str] = (), /, **options: Any
) -> Problem:
    """Check the data and the options that every filter takes, and lay out the times."""
    settings, method = split_options(num_particles, options)
    series = as_series(data)
    if isinstance(model, FeynmanKac):
        for name in method.chosen:
            raise TypeError(
                f"`{name}` needs a pf.Model. A FeynmanKac model holds its own kernel and potential."
            )
        return Problem(model, series.values, None, settings, method)
    timeline = make_timeline(clock_of(series), require_model(model))
    method.require_suitable(model, timeline)
    return Problem(model, series.values, timeline, settings, method, tuple(varied))
