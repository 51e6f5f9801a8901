"""Taking the step over a whole series, while an observer saves what is wanted of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpf.base.compiling import exact_products
from jaxpf.base.records import PyTree
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import ParticleModel
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE
from jaxpf.engine.weights import Unnormalised
from jaxpf.tracing.jaxprs import hoisted
from jaxpf.tracing.keys import Seed
from jaxpf.tracing.loops import checkpointed_scan
from jaxpf.tracing.platforms import branch


class Observer(Protocol):
    """Something that follows a run, with a memory of its own."""

    def start(self, state: engine.FilterState) -> PyTree:
        """The first memory."""

    def observe(
        self, memory: PyTree, before: engine.FilterState, after: engine.FilterState, info: engine.Info
    ) -> tuple[PyTree, PyTree]:
        """The next memory, and what to save of this step."""


@dataclasses.dataclass(frozen=True)
class Forgetful:
    """An observer without a memory."""

    save: Callable[..., PyTree] = lambda *_: None

    def start(self, state: engine.FilterState) -> None:
        return None

    def observe(self, memory: None, *step: PyTree) -> tuple[None, PyTree]:
        return None, self.save(*step)


def follow(
    root: Seed,
    model: ParticleModel,
    inputs: PyTree,
    params: PyTree,
    settings: Settings,
    observer: Observer,
    stop: ArrayLike | None = None,
    is_local: bool = False,
) -> tuple[engine.FilterState, PyTree, PyTree]:
    """Take every step. Gives the last state, the observer's last memory, and what it saved.

    From the step ``stop`` on, the inputs are padding, and the particles stay as they are. Under a mesh, this
    calls itself on each device, with ``is_local``.
    """
    if settings.shards.mesh is not None and not is_local:
        local = functools.partial(follow, root, model, inputs, params, settings, observer, stop, True)
        return settings.shards.run(local, (engine.state_layout(settings.shards), WHOLE, WHOLE))

    def take_step(carry: tuple[engine.FilterState, PyTree], step_inputs: PyTree) -> tuple[PyTree, PyTree]:
        before, memory = _normalised(carry[0]), carry[1]
        move_on = functools.partial(engine.step, root, model, params, settings, before, step_inputs)
        after, info = move_on() if stop is None else _unless_finished(stop, before, move_on)
        memory, saved = observer.observe(memory, before, after, info)
        return (_with_log_weights(after, info.unnormalised), memory), saved

    with exact_products():
        start = engine.init(root, model, params, settings)
        # Normalising is left to the step that follows, which saves a pass over the weights.
        first = _with_log_weights(start, _as_they_are(start)), observer.start(start)
        (state, memory), saved = checkpointed_scan(take_step, first, inputs)
        return _normalised(state), memory, saved


def _with_log_weights(state: engine.FilterState, log_weights: PyTree) -> engine.FilterState:
    return state._replace(weights=state.weights._replace(log=log_weights))


def _normalised(state: PyTree) -> engine.FilterState:
    return _with_log_weights(state, state.weights.log.log)


def _as_they_are(state: engine.FilterState) -> Unnormalised:
    return Unnormalised(state.weights.log, jnp.zeros((), state.weights.log.dtype))


def _unless_finished(stop: ArrayLike, state: engine.FilterState, move_on: Callable[[], PyTree]) -> PyTree:
    step, constants = hoisted(move_on)

    def idle() -> tuple[engine.FilterState, engine.Info]:
        info = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, constants)[1])
        weights = state.weights
        everyone = jnp.arange(len(weights.log), dtype=jnp.int32)
        kept = info.selection._replace(
            ancestors=everyone, log_weights=weights.log, scores=weights, ess=weights.ess
        )
        later = state._replace(steps_taken=state.steps_taken + 1)
        return later, info._replace(ess=weights.ess, selection=kept, unnormalised=_as_they_are(state))

    return branch(state.steps_taken < stop, lambda: step(constants), idle)
