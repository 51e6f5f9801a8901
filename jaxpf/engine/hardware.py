"""The one description of the device, by which batches, searches and pilots are sized.

Work is counted in particle-steps and never timed, so that a key always gives the same result.
"""

import math
from typing import NamedTuple

import jax

from jaxpf.base.capacity import device_bytes
from jaxpf.engine.shards import ONE_DEVICE, Shards, least_of
from jaxpf.tracing.platforms import is_cpu

_H100_MULTIPROCESSORS = 132
# A multiprocessor holds 2,048 threads, and XLA gives each four particles.
_PARTICLES_A_MULTIPROCESSOR = 2048 * 4
# The filters of a search's call: about a round of a response surface in eight parameters.
_SEARCH_WIDTH = 128
# A step that fills the device launches some 30 kernels, in about a tenth of a millisecond.
_STEPS_A_COMPILATION = 1e4


class Hardware(NamedTuple):
    """A device's capacity: measured for a CPU, estimated from the compiler's counts for an accelerator."""

    is_wide: bool
    """Whether filters run side by side in one call. A CPU's threads each take a call instead."""
    fill: int
    """The particles in a call beyond which a step's fixed cost no longer matters."""
    largest_batch: int
    """The particles beyond which a batch gains nothing, or leaves the cache."""
    small_filter: int
    """The particles with which a search starts."""
    compilation: float
    """The particle-steps that could be taken while a filter compiles."""
    memory: float
    """In bytes; infinite where the system does not tell."""

    def shares_steps(self, num_particles: float) -> bool:
        """Whether independent filters of this size are faster under ``vmap`` than in turn.

        A batch shares each step's fixed cost, but resamples at every step, whether or not that is due.
        """
        return self.is_wide or num_particles <= self.small_filter / 4

    def narrowed(self, fill: float) -> "Hardware":
        """An accelerator that a search may fill with only so many particles."""
        if not self.is_wide:
            return self
        least = max(int(min(fill, self.fill)), 1)
        return self._replace(fill=least, small_filter=_small_filter(least))


CPU = Hardware(False, fill=2**11, largest_batch=2**16, small_filter=512, compilation=1e8, memory=math.inf)


def hardware(shards: Shards = ONE_DEVICE) -> Hardware:
    """The description of each device of a mesh. Where processes differ, it is the least of them."""
    memory, fill = least_of(shards, _measure)
    if is_cpu():
        return CPU._replace(memory=memory)
    full = int(fill)
    return Hardware(
        is_wide=True,
        fill=full,
        largest_batch=16 * full,
        small_filter=_small_filter(full),
        compilation=_STEPS_A_COMPILATION * full,
        memory=memory,
    )


def _small_filter(fill: int) -> int:
    return max(fill // _SEARCH_WIDTH, CPU.small_filter)


def _measure(shards: Shards) -> tuple[float, float]:
    # A TPU, or a CPU that imitates an accelerator, is taken for an H100.
    multiprocessors = getattr(jax.local_devices()[0], "core_count", _H100_MULTIPROCESSORS)
    return device_bytes(shards.count), 2 ** ((multiprocessors * _PARTICLES_A_MULTIPROCESSOR).bit_length() - 1)
