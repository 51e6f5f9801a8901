"""Setting JAX up for a command. The library itself changes none of this."""

import contextlib

import jax
import platformdirs
from jax.sharding import Mesh

from jaxpf.engine.shards import device_mesh


def mesh_for(size: int, wanted: int | None) -> Mesh | None:
    """Devices for a batch. By default, all the accelerators; a CPU's cores are shared without a mesh."""
    if wanted is None and jax.default_backend() == "cpu":
        return None
    if wanted:
        # JAX may be running already, if the command was called from Python.
        with contextlib.suppress(RuntimeError):
            device_mesh(cpu_devices=wanted)
    return Mesh(jax.devices()[: wanted or size], ("devices",))


def prepare() -> None:
    """Keep compiled programs between runs, unless the user has arranged that."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = platformdirs.user_cache_path("jaxpf", appauthor=False)
    # A home that cannot be written to only means compiling again.
    with contextlib.suppress(OSError):
        # Whoever can write here can make this user run code.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
