"""Setting JAX up for a command. The library itself changes none of this."""

import os
from pathlib import Path

import jax


def prepare() -> None:
    """Keep compiled programs between runs, unless the user has arranged that, or there is nowhere to."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpf"
        # Whoever can write here can make this user run code.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
