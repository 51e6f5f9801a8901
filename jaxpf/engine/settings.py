"""The options of the engine, checked."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

from jax import Array
from jax.sharding import Mesh

from jaxpf.base.checks import require_choice, require_count
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, is_traced, record, static
from jaxpf.engine.resampling.schemes import SCHEMES
from jaxpf.engine.shards import ONE_DEVICE, Shards, as_shards

# Resampling holds up to twice the count in an int32.
MAX_PARTICLES = 2**30 - 1


class _DefaultShare(float):
    """A number that can be told from an equal one which the caller chose."""


DEFAULT_THRESHOLD = _DefaultShare(0.5)


# From a particle's log weight and state to its log score.
Priority: TypeAlias = Callable[[Array, PyTree], Array]


@record
class Settings:
    """How the engine runs. Only the threshold can change without recompiling."""

    ess_threshold: float
    num_particles: int = static()
    schedule: str = static()
    """One of "never", "always", "every" and "ess"."""
    resample_every: int | None = static()
    resampling: str = static()
    priority: Priority | None = static()
    drop_invalid: bool = static()
    pinned: bool = static(default=False)
    """Whether the first particle always survives, as in a conditional filter."""
    quasi_random: bool = static(default=False)
    pools_derivatives: bool = static(default=False)
    """Whether the score is the only derivative that is wanted: see `pool_derivatives`."""
    shards: Shards = static(default=ONE_DEVICE)

    @property
    def local_size(self) -> int:
        """The particles on each device."""
        return self.num_particles // self.shards.count

    def sharded(self, mesh: Mesh | None) -> "Settings":
        """The same settings, with the particles shared between a mesh's devices."""
        shards = as_shards(mesh)
        if spare := self.num_particles % shards.count:
            raise ValueError(
                f"{option('num_particles')} must be a multiple of the mesh's {shards.count} devices, such as "
                f"{self.num_particles + shards.count - spare:,}, not {self.num_particles:,}."
            )
        if shards.count > 1 and self.resampling != "systematic":
            raise ValueError(
                f"A sharded filter takes systematic resampling, not {self.resampling!r}: the others would "
                "need draws over all the devices' weights."
            )
        if shards.count > 1 and self.quasi_random:
            raise ValueError(
                "`quasi_random` orders all the particles, so they cannot be shared over a `mesh`."
            )
        return dataclasses.replace(self, shards=shards)


def make_settings(
    num_particles: int,
    *,
    ess_threshold: float = DEFAULT_THRESHOLD,
    resample_every: int | None = None,
    resampling: str = "systematic",
    priority: str | Priority | None = None,
    on_invalid: str = "raise",
    quasi_random: bool = False,
) -> Settings:
    """Check the options that all algorithms share."""
    num_particles = require_count(num_particles, "num_particles")
    if num_particles > MAX_PARTICLES:
        raise ValueError(
            f"{option('num_particles')} can be at most {MAX_PARTICLES:,}, the range of an index, not "
            f"{num_particles:,}. Average the likelihoods of several smaller filters."
        )
    require_choice(resampling, "resampling", SCHEMES)
    if on_invalid not in ("raise", "drop"):
        raise ValueError(f"`on_invalid` must be 'raise' or 'drop', not {on_invalid!r}.")
    if not (priority is None or callable(priority) or priority == "sqrt"):
        raise ValueError(f"`priority` must be 'sqrt' or a function (log_weight, x), not {priority!r}.")
    schedule = "ess"
    if not is_traced(ess_threshold):
        ess_threshold = float(ess_threshold)
        if not 0 <= ess_threshold <= 1:
            raise ValueError(
                f"`ess_threshold` is a fraction of the particles, from 0 to 1, not {ess_threshold}."
            )
        schedule = {0.0: "never", 1.0: "always"}.get(ess_threshold, "ess")
    if resample_every is not None:
        if is_traced(ess_threshold) or ess_threshold != DEFAULT_THRESHOLD:
            raise ValueError("`resample_every` and `ess_threshold` are two schedules: give one of them.")
        schedule = "every"
        resample_every = require_count(resample_every, "resample_every")
    if quasi_random:
        schedule = "always"
        ess_threshold = 1.0
    score = _square_root if isinstance(priority, str) else priority
    fields = ess_threshold, num_particles, schedule, resample_every, resampling, score
    return Settings(*fields, drop_invalid=on_invalid == "drop", quasi_random=quasi_random)


def _square_root(log_weight: Array, x: PyTree) -> Array:
    return log_weight / 2
