"""Long runs: they show progress, survive Ctrl-C and SIGTERM, and resume as if never stopped."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxpf.base import signals
from jaxpf.base.capacity import device_bytes, host_bytes, require_room
from jaxpf.base.errors import CheckpointError, InterruptedWarning
from jaxpf.base.files import FilePath
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree, tree_bytes
from jaxpf.engine.hosts import from_all, spans_processes
from jaxpf.engine.shards import Shards
from jaxpf.inference.checkpoints import Checkpoints, Invocation, Run
from jaxpf.inference.jobs import Job, Members, Stretch, advancing

_SECONDS_A_CALL = 0.25
_MOST_ITERATIONS_A_CALL = 256
_BUFFER_BYTES = 2**24


class Monitor(NamedTuple):
    """How a run is shown and saved."""

    name: str
    """The public function that makes the run."""
    progress: bool | None
    checkpoint: FilePath | None
    checkpoint_every: float


def run_long(
    job: Job,
    total: int,
    monitor: Monitor,
    call: Invocation,
    inspect: Callable[[PyTree, int], None] = lambda state, done: None,
) -> Run:
    """Take ``total`` iterations, or as many as come before Ctrl-C.

    ``inspect(state, done)`` is called now and then, and may raise to end a hopeless run.
    """
    start = jax.jit(type(job).start)
    shapes = start.eval_shape(job)
    kept = jax.jit(type(job).step).eval_shape(job, shapes, np.int32(0))[1]
    room = int(np.clip(_BUFFER_BYTES // tree_bytes(kept), 1, _MOST_ITERATIONS_A_CALL))
    what = f"This run of {monitor.name}"
    remedy = "Ask for fewer iterations, chains or particles."
    require_room(2 * tree_bytes(shapes), device_bytes(), what, remedy)
    require_room(2 * total * tree_bytes(kept), host_bytes(), f"{what}, with what it keeps,", remedy)
    checkpoints = None
    if monitor.checkpoint is not None:
        checkpoints = Checkpoints(monitor.checkpoint, monitor.checkpoint_every, monitor.name, call)
    resumed = checkpoints.load(shapes, kept, total) if checkpoints else None
    state, done, chunks = (resumed.state, resumed.done, [resumed.kept]) if resumed else (None, 0, [])
    members = call.target.problem.batch_shards
    if checkpoints:
        _require_same_start(members, done, monitor)

    def so_far() -> Run:
        return Run(state, jax.tree.map(lambda *parts: np.concatenate(parts)[:done], *chunks), done)

    with _stop_requests(members, is_saved=checkpoints is not None) as stops:
        try:
            state = state if resumed else start(job)
            advance = advancing(job, call.target, shapes)
            count = 1
            inspect(state, done)
            with progress_bar(total, monitor.name, "iteration", monitor.progress) as bar:
                bar.update(done)
                while done < total:
                    meeting = job.until_meeting(done) if isinstance(job, Members) else None
                    count = min(meeting or count, room, total - done)
                    began = time.monotonic()
                    moved, chunk = advance(state, Stretch(np.int32(done), np.int32(count), room))
                    chunks.append(chunk)
                    # One assignment, so that Ctrl-C cannot come between the two.
                    state, done = moved, done + count
                    seconds = time.monotonic() - began
                    is_due = checkpoints is not None and checkpoints.is_due()
                    # The slowest process sets the pace, and any one can call for a save or a stop.
                    seconds, is_due, stop = from_all(members, [seconds, is_due, max(stops, default=0)]).max(0)
                    if stop:
                        stops[:] = [int(stop)]
                        break
                    inspect(state, done)
                    if checkpoints and is_due:
                        checkpoints.save(so_far())
                    bar.update(count)
                    count = max(1, int(count * min(_SECONDS_A_CALL / max(seconds, 1e-6), 4)))
        except KeyboardInterrupt:
            # Among several processes this is a second Ctrl-C, which the others know nothing of.
            if not done or spans_processes(members):
                raise
        run = so_far()
        if checkpoints:
            _save_last(checkpoints, run, members)
    return run


@contextlib.contextmanager
def _stop_requests(members: Shards, is_saved: bool) -> Iterator[list[int]]:
    """The signals that have come. Several processes must stop at one iteration, so they hold theirs."""
    with contextlib.ExitStack() as stack:
        received = stack.enter_context(signals.termination_as_interrupt()) if is_saved else []
        if not spans_processes(members):
            yield received
            return
        with signals.held(signals.STOPS if is_saved else [signal.SIGINT]) as received:
            yield received
        # Ctrl-C has had its effect. SIGTERM has yet to end the process.
        signals.deliver({signal.SIGTERM} & set(received))


def _require_same_start(members: Shards, done: int, monitor: Monitor) -> None:
    found = np.unique(from_all(members, [done])).astype(int).tolist()
    if len(found) > 1:
        raise CheckpointError(
            f"The processes find different numbers of iterations in {monitor.checkpoint}: {found}. Keep it "
            "in a folder that they share, or copy the latest to every host."
        )


def _save_last(checkpoints: Checkpoints, run: Run, members: Shards) -> None:
    with signals.held() as received:
        checkpoints.save(run)
        # No process may end, and so bring the others down, before all have saved.
        from_all(members, [0])
    signals.deliver(received)


def warn_interrupted(what_is_kept: str, depth: int) -> None:
    """Tell the caller, so many calls up, that a result is unfinished."""
    warnings.warn(f"Interrupted. {what_is_kept}", InterruptedWarning, stacklevel=2 + depth)
