"""What a long run repeats, and taking a stretch of its iterations in compiled calls."""

import abc
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.compiling import full_precision, tuned_jit
from jaxpf.base.records import PyTree, length_of, record, rows, static
from jaxpf.engine.batching import batch_rows
from jaxpf.filters.batches import lanes, on_cores
from jaxpf.inference.target import Target


class Job(Protocol):
    """A pytree that defines a run. An iteration's randomness depends on its number alone."""

    def start(self) -> PyTree:
        """The first state."""

    def step(self, state: PyTree, iteration: Array) -> tuple[PyTree, PyTree]:
        """The next state, and what to keep of this iteration."""


class Members(abc.ABC):
    """A job whose members, such as chains, go their own ways between meetings. Each can then have a core."""

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The first state."""

    @abc.abstractmethod
    def parted(self, state: PyTree) -> PyTree:
        """What each member takes with it, along the first axis."""

    @abc.abstractmethod
    def move(self, member: PyTree, iteration: Array) -> tuple[PyTree, PyTree]:
        """One member after an iteration, and what to keep of it."""

    @abc.abstractmethod
    def joined(self, members: PyTree) -> PyTree:
        """The state when they meet."""

    def until_meeting(self, done: int) -> int | None:
        """The iterations to the next meeting that changes anything; None if no more do."""
        return None

    def step(self, state: PyTree, iteration: Array) -> tuple[PyTree, PyTree]:
        """One iteration of them all, and a meeting."""
        members, kept = jax.vmap(self.move, (0, None))(self.parted(state), iteration)
        return self.joined(members), kept


@record
class Stretch:
    """Some iterations. Their number is traced, so however a run is cut up, one program makes all of it."""

    first: np.int32
    count: np.int32
    room: int = static()
    """The most that there may be."""


def advancing(job: Job, target: Target, state: PyTree) -> Callable[[PyTree, Stretch], tuple[PyTree, PyTree]]:
    """A function that gives such a state after a stretch, and on the host what was kept of each iteration."""

    def filled(buffer: PyTree, stretch: Stretch) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: stretch.count].copy(), buffer)

    def together(state: PyTree, stretch: Stretch) -> tuple[PyTree, PyTree]:
        state, buffer = _advance_whole(job, state, stretch)
        return state, filled(buffer, stretch)

    if not isinstance(job, Members):
        return together
    count = length_of(_parted.eval_shape(job, state))
    size, workers = lanes(target.problem, target.params, count)
    fixed = jax.device_put((job, target)) if size < count else (job, target)

    def apart(state: PyTree, stretch: Stretch) -> tuple[PyTree, PyTree]:
        tasks = [(*fixed, state, stretch, numbers) for numbers in batch_rows(count, size)]
        members, buffers = zip(*on_cores(_advance_members, tasks, workers), strict=True)
        kept = [filled(buffer, stretch) for buffer in buffers]
        side_by_side = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :count], *kept)
        return _joined(fixed[0], members, count), side_by_side

    return apart


@full_precision
def _iterate(step: Callable[..., PyTree], state: PyTree, stretch: Stretch) -> tuple[PyTree, PyTree]:
    step = jax.jit(step)

    def iterate(offset: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, kept = step(carry[0], stretch.first + offset)
        return state, jax.tree.map(lambda rows, value: rows.at[offset].set(value), carry[1], kept)

    kept = step.eval_shape(state, stretch.first)[1]
    buffer = jax.tree.map(lambda leaf: jnp.zeros((stretch.room, *leaf.shape), leaf.dtype), kept)
    return lax.fori_loop(jnp.int32(0), stretch.count, iterate, (state, buffer))


@tuned_jit()
def _advance_whole(job: Job, state: PyTree, stretch: Stretch) -> tuple[PyTree, PyTree]:
    return _iterate(lambda *arguments: job.step(*arguments), state, stretch)


@tuned_jit()
def _advance_members(job: Members, target: Target, state: PyTree, stretch: Stretch, numbers: Array) -> PyTree:
    def alone(member: PyTree) -> PyTree:
        return _iterate(lambda *arguments: job.move(*arguments), member, stretch)

    members, buffers = target.map(alone, rows(job.parted(state), numbers))
    return members, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), buffers)


@jax.jit
def _parted(job: Members, state: PyTree) -> PyTree:
    return job.parted(state)


@functools.partial(jax.jit, static_argnames="count")
def _joined(job: Members, batches: tuple[PyTree, ...], count: int) -> PyTree:
    return job.joined(jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *batches))
