"""Saving a long run, and making sure that the call which resumes it is the same one."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.archive import (
    Archive,
    FilePath,
    digest,
    from_arrays,
    read_archive,
    require_folder,
    to_arrays,
    write_archive,
)
from jaxpf.base.errors import CheckpointError
from jaxpf.base.records import PyTree
from jaxpf.engine.keys import as_key
from jaxpf.inference.dependence import one_particle_of
from jaxpf.inference.target import Target

_PROBES = 4


class Run(NamedTuple):
    """A run's last state, and what it kept of each iteration, along the first axis."""

    state: PyTree
    kept: PyTree
    done: int


class Checkpoints:
    """One run's file.

    Args:
        kind: The public function that makes the run.
        identity: By their public names, the other arguments that decide the draws. None is a function.
    """

    def __init__(
        self,
        path: FilePath,
        seconds: float,
        kind: str,
        key: Array,
        target: Target,
        identity: Mapping[str, Any],
        log_prior: Callable[[PyTree], Array] | None = None,
    ) -> None:
        if not seconds >= 0:
            raise ValueError(f"`checkpoint_every` is a number of seconds, not {seconds}.")
        require_folder(path)
        self._path, self._seconds, self._kind, self._saved_at = path, seconds, kind, -np.inf
        self._probe = _probe(target, log_prior)
        self._identity = {"key": digest(to_arrays("", as_key(key))), **_identity_of(target)} | {
            name: value if isinstance(value, int | float | str | None) else digest(to_arrays("", value))
            for name, value in identity.items()
        }

    def is_due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() - self._saved_at >= self._seconds

    def save(self, run: Run) -> None:
        """Write the run so far."""
        arrays = to_arrays("state", run.state) | to_arrays("kept", run.kept) | {"probe": self._probe}
        write_archive(self._path, Archive(self._kind, {"done": run.done, "call": self._identity}, arrays))
        self._saved_at = time.monotonic()

    def load(self, state: PyTree, kept: PyTree, total: int) -> Run | None:
        """The run that the file holds, if there is a file. The first two arguments give its shapes."""
        if not Path(self._path).exists():
            return None
        _, metadata, arrays = read_archive(self._path, self._kind)
        probe = arrays["probe"]
        if probe.dtype != self._probe.dtype:
            raise CheckpointError(
                f"{self._path} is of a run in {probe.dtype}, and this one is in {self._probe.dtype}. Set "
                "jax_enable_x64 as before to resume it, or choose another file."
            )
        changed = [f"`{name}`" for name, value in metadata["call"].items() if self._identity[name] != value]
        same = probe.shape == self._probe.shape and np.allclose(probe, self._probe, 1e-4, 1e-6, True)
        if changed or not same:
            raise CheckpointError(
                f"{self._path} is of a run with another {', '.join(changed) or 'model or prior'}. Call as "
                "before to resume it, or choose another file."
            )
        done = metadata["done"]
        if done > total:
            raise CheckpointError(f"{self._path} holds {done} iterations, and this call asks for {total}.")
        rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((done, *leaf.shape), leaf.dtype), kept)
        return Run(
            from_arrays("state", state, arrays, self._path),
            from_arrays("kept", rows, arrays, self._path),
            done,
        )


def _identity_of(target: Target) -> dict[str, Any]:
    problem, settings = target.problem, target.problem.settings
    times = problem.timeline and (problem.timeline.start.t, problem.timeline.observations.t)
    covariates = problem.timeline and problem.timeline.observations.covariates
    return {
        "data": digest(to_arrays("", (problem.values, times, covariates))),
        "params": digest(to_arrays("", target.params)),
        "free": list(map(str, target.transform.names)),
        "constraints": [repr(block.constraint) for block in target.transform.blocks],
        "num_particles": settings.num_particles,
        "ess_threshold": settings.ess_threshold,
        "resample_every": settings.resample_every,
        "resampling": settings.resampling,
        "on_invalid": "drop" if settings.drop_invalid else "raise",
        "filter": problem.method.chosen + ["priority"] * bool(settings.priority),
    }


def _probe(target: Target, log_prior: Callable[[PyTree], Array] | None) -> np.ndarray:
    """A few numbers that the user's functions give, since functions cannot be stored or compared."""
    functions, start = one_particle_of(target), target.start()

    def numbers(seed: Array) -> Array:
        first, second = jax.random.split(jax.random.key(seed, impl="threefry2x32"))
        params = target.at(start + 0.01 * (seed + 1) * target.units(start).astype(start.dtype))
        x = functions.transition(second, functions.initial(first, params), params)
        results = x, functions.log_potential(x, params), log_prior and log_prior(params)
        leaves = [
            leaf for leaf in jax.tree.leaves(results) if jnp.issubdtype(jnp.result_type(leaf), jnp.number)
        ]
        return jnp.stack([jnp.sum(leaf, dtype=float) for leaf in leaves])

    return np.asarray(jax.jit(jax.vmap(numbers))(np.arange(_PROBES)))
