"""Setting JAX up for a command. The library itself changes none of this."""

import contextlib
import re
from pathlib import Path

import jax
import platformdirs
from jax.sharding import Mesh

from jaxpf.engine.shards import device_mesh

MAX_CACHE_BYTES = 256 * 2**20
CACHE_WARNING = r"Error \w+ persistent compilation cache entry for '([\w.]+)'"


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
    folder = _cache_folder()
    # A home that cannot be written to only means compiling again.
    with contextlib.suppress(OSError):
        # Whoever can write here can make this user run code.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # JAX's own bound takes a lock, and reads the whole folder, for every program that it writes.
        entries = {path: path.stat() for path in folder.iterdir()}
        total = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_atime):
            total += entries[path].st_size
            if total > MAX_CACHE_BYTES:
                path.unlink()


def heal_cache(warning: str) -> bool:
    """If JAX warns of an entry of its cache, remove that and return True. The result does not suffer.

    JAX writes in place, so a kill or a full disk cuts an entry short, and it never writes one again.
    """
    if found := re.match(CACHE_WARNING, warning):
        for path in _cache_folder().glob(f"{found[1]}-*"):
            with contextlib.suppress(OSError):
                path.unlink()
    return bool(found)


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("jaxpf", appauthor=False)
