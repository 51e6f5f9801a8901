"""Taking the step over a whole series, while an observer saves what is wanted of it."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

from jaxpf.base.compiling import full_precision
from jaxpf.base.records import PyTree
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import SwarmModel
from jaxpf.engine.keys import Seed
from jaxpf.engine.settings import Settings
from jaxpf.engine.shards import WHOLE
from jaxpf.tracing.loops import checkpointed_scan


class Observer(Protocol):
    """Something that follows a run, with a memory of its own."""

    def start(self, state: engine.SwarmState) -> PyTree:
        """The first memory."""

    def observe(
        self, memory: PyTree, before: engine.SwarmState, after: engine.SwarmState, info: engine.Info
    ) -> tuple[PyTree, PyTree]:
        """The next memory, and what to save of this step."""


@dataclasses.dataclass(frozen=True)
class Forgetful:
    """An observer without a memory."""

    save: Callable[..., PyTree] = lambda *_: None

    def start(self, state: engine.SwarmState) -> None:
        return None

    def observe(self, memory: None, *step: PyTree) -> tuple[None, PyTree]:
        return None, self.save(*step)


@full_precision
def follow(
    root: Seed, model: SwarmModel, inputs: PyTree, params: PyTree, settings: Settings, observer: Observer
) -> tuple[engine.SwarmState, PyTree, PyTree]:
    """Take every step. Gives the last state, the observer's last memory, and what it saved."""

    def take_step(carry: tuple[engine.SwarmState, PyTree], step_inputs: PyTree) -> tuple[PyTree, PyTree]:
        before, memory = carry
        after, info = engine.step(root, model, params, settings, before, step_inputs)
        memory, saved = observer.observe(memory, before, after, info)
        return (after, memory), saved

    def take_all() -> tuple[engine.SwarmState, PyTree, PyTree]:
        start = engine.init(root, model, params, settings)
        (state, memory), saved = checkpointed_scan(take_step, (start, observer.start(start)), inputs)
        return state, memory, saved

    return settings.shards.run(take_all, (engine.state_layout(settings.shards), WHOLE, WHOLE))
