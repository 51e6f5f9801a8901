"""Which rate or matrix of a ready-made family was invalid. This runs only after a failure."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.records import PyTree, choose, describe, row, rows
from jaxpf.engine.invalid import invalid_particles
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.model import Context, Model, silenced
from jaxpf.statespace.timeline import Timeline, over_interval

# Within an interval a rate may go wrong only by chance, so its steps are tried many times.
_TRIES = 256
_LONGEST_PRINTED = 20


class Requirement(NamedTuple):
    """A quantity, and whether it is as it must be."""

    value: Array
    is_broken: Array


@runtime_checkable
class HasRequirements(Protocol):
    """A family's system that can say what is wrong with its own coefficients."""

    def requirements(self, role: str, x: PyTree, params: PyTree, ctx: Context) -> dict[str, Requirement]:
        """Those of the "initial", "transition" or "observation" part, by the sentence that states each."""


def name_the_fault(model: Model, params: PyTree, timeline: Timeline, index: int, x: PyTree) -> str:
    """Lines for a message about a failure on the way from ``x`` to an observation; empty if none is known."""
    if not isinstance(getattr(model.transition, "__self__", None), HasRequirements):
        return ""
    initial, *later = jax.device_get(_requirements(model, params, timeline, index, x))
    for found in later if index else [initial, *later]:
        if broken := {rule: each.value for rule, each in found.items() if each.is_broken}:
            return "".join(
                f"\n{rule}, but is {describe(value, _LONGEST_PRINTED)}." for rule, value in broken.items()
            )
    return ""


@unoptimised_jit()
def _requirements(
    model: Model, params: PyTree, timeline: Timeline, index: Any, x: PyTree
) -> list[dict[str, Requirement]]:
    system: HasRequirements = model.transition.__self__  # type: ignore[attr-defined]

    def try_interval(key: Array) -> dict[str, Requirement]:
        def take_step(step: Array, ctx: Context, carry: PyTree) -> PyTree:
            x, found = carry
            is_over = invalid_particles(rows(x, None))[0]
            for each in found.values():
                is_over |= each.is_broken
            found = choose(is_over, found, system.requirements("transition", x, params, ctx))
            return silenced(model).transition(jax.random.fold_in(key, step), x, params, ctx), found

        blank = jax.tree.map(jnp.zeros_like, system.requirements("transition", x, params, timeline.start))
        return over_interval(timeline, index, take_step, (reset_accumulators(timeline, index, x), blank))[1]

    tries = jax.vmap(try_interval)(jax.random.split(jax.random.key(0), _TRIES))
    return [
        system.requirements("initial", x, params, timeline.start),
        {rule: row(each, jnp.argmax(each.is_broken)) for rule, each in tries.items()},
        system.requirements("observation", x, params, row(timeline.observations, index)),
    ]
