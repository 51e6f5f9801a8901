"""Saving a long run, and making sure that the call which resumes it is the same one.

Arguments are compared by digest. Functions cannot be, so each is *probed*: the file holds a few of
the numbers that it gives.
"""

import dataclasses
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base import archive
from jaxpf.base.errors import CheckpointError, warn
from jaxpf.base.records import PyTree
from jaxpf.base.stored_names import STORED_NAMES
from jaxpf.filters.assembly import companions
from jaxpf.filters.costs import settled
from jaxpf.filters.methods.custom import FilterKind
from jaxpf.filters.methods.guided import Proposal
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.options import METHODS, Filter, chosen, learnt
from jaxpf.filters.problem import Problem, one_particle_of
from jaxpf.inference.filter_choice import may_choose
from jaxpf.inference.target import Target
from jaxpf.tracing.keys import as_key

_PROBES = 4


class Run(NamedTuple):
    """A run's last state, and what it kept of each iteration, along the first axis."""

    state: PyTree
    kept: PyTree
    done: int


class Invocation(NamedTuple):
    """What decides a run's draws."""

    key: Array
    target: Target
    arguments: Mapping[str, PyTree]
    """The call's other arguments, by their public names. None of them is a function."""
    log_prior: Callable[[PyTree], Array] | None = None


class Checkpoints:
    """One run's file. ``kind`` is the public function that makes the run."""

    def __init__(self, path: archive.FilePath, seconds: float, kind: str, call: Invocation) -> None:
        if not seconds >= 0:
            raise ValueError(f"`checkpoint_every` is a number of seconds, not {seconds}.")
        archive.require_folder(path)
        self._path = path
        self._seconds = seconds
        self._kind = kind
        self._saved_at = -np.inf
        self._probes = _probes(call.target, call.log_prior)
        self._learnt = archive.to_arrays("learnt", learnt(call.target.problem.filter))
        self._identity = {"key": _plain(as_key(call.key)), **_identity_of(call.target)}
        self._identity |= {name: _plain(value) for name, value in call.arguments.items()}

    def is_due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() - self._saved_at >= self._seconds

    def save(self, run: Run) -> None:
        """Write the run so far. Once the file is known to work, a failure must not cost the run itself."""
        arrays = archive.to_arrays("state", run.state) | archive.to_arrays("kept", run.kept) | self._probes
        arrays |= self._learnt
        metadata = {"done": run.done, "call": self._identity}
        try:
            archive.write_archive(self._path, archive.Archive(self._kind, metadata, arrays))
        except OSError as error:
            if self._saved_at == -np.inf:
                raise
            message = f"The checkpoint could not be saved, and holds an earlier state of the run: {error}"
            warn(message, RuntimeWarning)
        self._saved_at = time.monotonic()

    def load(self, state: PyTree, kept: PyTree, total: int) -> Run | None:
        """The run that the file holds, if there is a file. The first two arguments give its shapes."""
        if not Path(self._path).exists():
            return None
        _, metadata, arrays = archive.read_archive(self._path, self._kind)
        if (saved := arrays["probe"].dtype) != (present := self._probes["probe"].dtype):
            raise CheckpointError(
                f"{self._path} is of a run in {saved}, and this one is in {present}. Set jax_enable_x64 as "
                "before to resume it, or choose another file."
            )
        changed = [
            f"`{name}`" for name, value in _call_of(metadata).items() if self._identity.get(name) != value
        ]
        # Version 1 has the model's probe alone, and of the filter only which options were set.
        unlike = [name for name, probe in self._probes.items() if not _agree(arrays.get(name, probe), probe)]
        if changed or unlike:
            what = ", ".join(changed) or ("model or prior" if "probe" in unlike else f"`{unlike[0]}`")
            raise CheckpointError(
                f"{self._path} is of a run with another {what}. Call as before to resume it, or choose "
                "another file."
            )
        done = metadata["done"]
        if done > total:
            raise CheckpointError(f"{self._path} holds {done} iterations, and this call asks for {total}.")
        rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((done, *leaf.shape), leaf.dtype), kept)
        state = archive.from_arrays("state", state, arrays, self._path)
        return Run(state, archive.from_arrays("kept", rows, arrays, self._path), done)


def settled_for(target: Target, path: archive.FilePath | None, kind: str) -> Target:
    """The target with ``quasi_random="auto"`` decided: as in the run it resumes, or else at its start."""
    saved = saved_call(path, kind).get("quasi_random")
    return target.with_problem(settled(target.problem, target.params, saved))


def with_saved_filter(problem: Problem, path: archive.FilePath | None, kind: str, is_free: bool) -> Problem:
    """The problem with the proposal or the look-ahead that was chosen for the run that it resumes."""
    if not (may_choose(problem, is_free) and (call := saved_call(path, kind)) and path):
        return problem
    arrays, options = archive.read_archive(path, kind).arrays, {}
    for option, learner in {"proposal": Twisting, "lookahead": Guide}.items():
        prefix = f"learnt[{option!r}]."
        stored = {
            name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)
        }
        if stored:
            fields = STORED_NAMES[learner.__name__].items()
            options[option] = learner(**{field: stored[name] for field, name in fields})
    if call.get("proposal") in ("optimal", "linearised"):
        options["proposal"] = call["proposal"]
    if problem.panel and "lookahead" in options:
        options["lookahead"] = dataclasses.replace(options["lookahead"], units=problem.panel.names)
    return problem.with_options(**options)


def saved_call(path: archive.FilePath | None, kind: str) -> dict[str, PyTree]:
    """What a checkpoint holds of the call that made it; nothing if there is none yet."""
    return _call_of(held.metadata) if (held := held_in(path, kind)) else {}


def held_in(path: archive.FilePath | None, kind: str) -> archive.Archive | None:
    """What a checkpoint holds, if there is one yet."""
    return archive.read_archive(path, kind) if path and Path(path).exists() else None


def _call_of(metadata: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """A file's record of the call. Version 1 lacks ``quasi_random``, since all its runs were plain."""
    return {"quasi_random": False} | metadata["call"]


def _plain(value: PyTree) -> int | float | str | None:
    """A value as JSON can hold it: itself, or the digest of its arrays."""
    is_plain = isinstance(value, int | float | str | None)
    return value if is_plain else archive.digest(archive.to_arrays("", value))


def _agree(saved: np.ndarray, probe: np.ndarray) -> bool:
    return saved.shape == probe.shape and np.allclose(saved, probe, 1e-4, 1e-6, equal_nan=True)


def _identity_of(target: Target) -> dict[str, PyTree]:
    """The data, the parameters and the filter's options, by the names that a file has for them."""
    problem = target.problem
    data = problem.panel or problem
    timeline = data.timeline
    times = timeline and (timeline.start.t, timeline.observations.t)
    covariates = timeline and timeline.observations.covariates
    options = {each.name: _spelt(getattr(problem.filter, each.name)) for each in dataclasses.fields(Filter)}
    return options | {
        "data": _plain((data.values, times, covariates)),
        "covariates": _plain(timeline and timeline.steps.covariates),
        "params": archive.digest(archive.to_arrays("", target.params)),
        "free": list(map(str, target.transform.names)),
        "constraints": [repr(block.constraint) for block in target.transform.blocks],
        "num_particles": target.num_particles,
        "ess_threshold": problem.settings.ess_threshold,
        "quasi_random": problem.settings.quasi_random,
        "resample_every": problem.settings.resample_every,
        "filter": list(chosen(problem.filter, [*METHODS, "priority"])),
    }


def _spelt(option: PyTree) -> int | float | str | None:
    """An option as far as JSON can hold it. A function is known by its probe."""
    if isinstance(option, FilterKind | Proposal):
        settings = {name: "function" if callable(value) else value for name, value in vars(option).items()}
        return re.sub(" at 0x[0-9a-fA-F]+", "", f"{type(option).__name__}{settings}")
    return "function" if callable(option) else _plain(option)


def _probes(target: Target, log_prior: Callable[[PyTree], Array] | None) -> dict[str, np.ndarray]:
    """A few numbers that the user's functions give, since functions cannot be stored or compared."""
    functions = one_particle_of(target.problem)
    start = target.start()
    problem = target.problem

    def numbers(number: Array) -> dict[str, Array]:
        first, second = jax.random.split(jax.random.key(number, impl="threefry2x32"))
        params = target.at(start + 0.01 * (number + 1) * target.units(start).astype(start.dtype))
        prior = log_prior and log_prior(params)
        params = problem.typical(params)[1]
        x = functions.transition(second, functions.initial(first, params), params)
        results: PyTree = {"probe": (x, functions.log_potential(x, params), prior)}
        for name, companion in companions(problem.filter, problem.model, problem.values).items():
            plain = problem.bootstrap
            results[name] = companion(params, plain.timeline.start, x, plain.fill_values)
        if callable(priority := problem.filter.priority):
            results["priority"] = priority(-1.0 - number, x)
        return {name: _sums(result) for name, result in results.items()}

    return jax.device_get(jax.jit(jax.vmap(numbers))(np.arange(_PROBES)))


def _sums(tree: PyTree) -> Array:
    numeric = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.number)]
    return jnp.array([jnp.sum(leaf, dtype=float) for leaf in numeric], float)
