"""The devices that share a swarm or a batch. With one device, every method here does nothing."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.engine.keys import Seed, child_seed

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
        return jax.shard_map(function, mesh=self.mesh, in_specs=layouts, out_specs=results, check_vma=False)(
            *arguments
        )

    def own(self, seed: Seed) -> Seed:
        """A seed for this device alone."""
        return seed if self.mesh is None else child_seed(seed, lax.axis_index(self.axis))

    def sum(self, value: PyTree) -> PyTree:
        """Over the devices."""
        return value if self.mesh is None else lax.psum(value, self.axis)

    def max(self, value: Array) -> Array:
        """Over the devices."""
        return value if self.mesh is None else lax.pmax(value, self.axis)

    def gather(self, value: PyTree) -> PyTree:
        """Every device's value, along a new first axis. For small values only."""
        if self.mesh is None:
            return rows(value, None)
        return lax.all_gather(value, self.axis)

    def spread(self, function: Callable[..., PyTree], *members: PyTree) -> PyTree:
        """A function of a whole batch, each device taking a part. All of them get every result."""
        if self.mesh is None:
            return function(*members)
        size = length_of(members)
        repeated = np.minimum(np.arange(-(-size // self.count) * self.count), size - 1)
        padded = jax.tree.map(lambda leaf: jnp.asarray(leaf)[repeated], members)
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
        A mesh with one axis. A filter shares its swarm over it, and an estimator its batch of filters.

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
