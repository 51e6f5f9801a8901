"""The devices that share a filter's particles, or a batch of filters. With one device, `Shards` does nothing.

The processes of a mesh each have a clock, a memory and signals of their own. If one sized a call by those,
they would launch different collective programs, and hang or mix up their messages. So whatever a host
measures goes through `from_all` or `least_of`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.engine.batching import batch_rows
from jaxpf.tracing.keys import Seed, child_seed

WHOLE = PartitionSpec()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shards:
    """A mesh of one axis, or none. The collectives work only inside `run`."""

    mesh: Mesh | None = None

    @property
    def count(self) -> int:
        """The number of devices."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def axis(self) -> str | None:
        """The mesh axis's name."""
        return None if self.mesh is None else self.mesh.axis_names[0]

    @property
    def split(self) -> PartitionSpec:
        """The layout of an array whose first axis is shared out."""
        return PartitionSpec(self.axis)

    def run(
        self, function: Callable[..., PyTree], results: PyTree, layouts: PyTree = (), *arguments: PyTree
    ) -> PyTree:
        """Call a function on each device's part of the arguments. What it closes over is seen whole."""
        if self.mesh is None:
            return function(*arguments)
        mapped = jax.shard_map(function, mesh=self.mesh, in_specs=layouts, out_specs=results, check_vma=False)
        return mapped(*arguments)

    def own(self, seed: Seed) -> Seed:
        """A seed for this device alone."""
        return seed if self.mesh is None else child_seed(seed, lax.axis_index(self.axis))

    def sum(self, value: PyTree) -> PyTree:
        """The sum over the devices."""
        return value if self.mesh is None else lax.psum(value, self.axis)

    def max(self, value: Array) -> Array:
        """The maximum over the devices."""
        return value if self.mesh is None else lax.pmax(value, self.axis)

    def gather(self, value: PyTree) -> PyTree:
        """Every device's value, along a new first axis. For small values only."""
        return rows(value, None) if self.mesh is None else lax.all_gather(value, self.axis)

    def spread(self, function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
        """A function of a whole batch, each device taking a part. All of them get every result."""
        if self.mesh is None:
            return function(*batch)
        size = length_of(batch)
        repeated = batch_rows(size, self.count).ravel()
        padded = jax.tree.map(lambda leaf: jnp.asarray(leaf)[repeated], batch)
        results = self.run(
            lambda part: lax.all_gather(function(*part), self.axis, tiled=True), WHOLE, self.split, padded
        )
        return rows(results, slice(size))


ONE_DEVICE = Shards()


def as_shards(mesh: Mesh | None) -> Shards:
    """Check a caller's mesh."""
    if mesh is None:
        return ONE_DEVICE
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, such as pf.device_mesh() gives, not {mesh!r}.")
    if len(mesh.axis_names) != 1:
        raise ValueError(f"`mesh` must have one axis, but has {mesh.axis_names}.")
    # A copy with automatic axes, so that the caller's choice of explicit ones does not reach our types.
    return Shards(Mesh(mesh.devices, mesh.axis_names)) if mesh.size > 1 else ONE_DEVICE


def device_mesh(cpu_devices: int | None = None) -> Mesh:
    """A mesh of all the devices of all the processes, for the option ``mesh``.

    Args:
        cpu_devices: Make JAX treat the CPU as so many devices, such as one a core. This must come
            before JAX's first computation.

    Returns:
        A mesh with one axis. A filter shares its particles over it, and an estimator its batch of filters.

    >>> import jaxpf as pf
    >>> pf.device_mesh().axis_names
    ('devices',)
    """
    if cpu_devices is not None and cpu_devices != jax.config.values["jax_num_cpu_devices"]:
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        except RuntimeError as error:
            raise RuntimeError(
                "Call pf.device_mesh(cpu_devices=...) first, before making any key or array."
            ) from error
    return Mesh(np.array(jax.devices()), ("devices",))


def spans_processes(shards: Shards) -> bool:
    """Whether other processes run this too. Without a mesh, each may be doing something else."""
    return shards.mesh is not None and shards.mesh.is_multi_process


def from_all(shards: Shards, values: Sequence[float]) -> np.ndarray:
    """Each process's numbers, as rows of float64. It returns once all have called it."""
    own = np.array([values], np.float64)
    if not spans_processes(shards):
        return own
    assert shards.mesh is not None
    # As words, which arrive whole without x64.
    words = own.view(np.uint32)
    with jax.ensure_compile_time_eval():
        layout = NamedSharding(shards.mesh, shards.split)
        table = jax.make_array_from_callback((shards.count, words.size), layout, lambda _: words)
        gathered = jax.jit(_unchanged, out_shardings=NamedSharding(shards.mesh, WHOLE))(table)
        return np.asarray(gathered).view(np.float64)


def least_of(shards: Shards, measure: Callable[[Shards], Sequence[float]]) -> Sequence[float]:
    """Some facts about a device, each from the host where it is least."""
    return _agreed(shards, measure) if spans_processes(shards) else measure(shards)


# Asked once, since it is wanted while tracing, which one process may repeat and another not.
@functools.cache
def _agreed(shards: Shards, measure: Callable[[Shards], Sequence[float]]) -> list[float]:
    return from_all(shards, measure(shards)).min(axis=0).tolist()


def _unchanged(table: jax.Array) -> jax.Array:
    return table
