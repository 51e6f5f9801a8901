"""How many cores and how much memory there are, and refusing what cannot fit."""

import contextlib
import functools
import importlib
import os
from pathlib import Path
from typing import Any

import jax
import psutil
from threadpoolctl import ThreadpoolController

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host_bytes() -> float:
    """The machine's memory, or its container's limit, which psutil does not see."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_bytes(num_devices: int = 1) -> float:
    """What one device may use when so many work at once. The environment's JAXPF_MEMORY overrides it."""
    if stated := os.environ.get("JAXPF_MEMORY"):
        return float(stated)
    devices = jax.local_devices()
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    # A CPU's devices share its memory.
    return host_bytes() / min(num_devices, len(devices))


def require_room(needed: float, available: float, what: str, remedy: str) -> None:
    """Raise a `MemoryError` before anything is compiled or allocated."""
    if needed > available:
        raise MemoryError(
            f"{what} would take about {needed / 1e9:,.3g} GB, and there are {available / 1e9:,.3g} GB. "
            f"{remedy}"
        )


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread in the whole process, for a block in which our own threads fill the cores.

    JAX's factorisations on a CPU are LAPACK's. Its threads spin while they wait, so a small solve can take
    ten times as long when the cores are busy.
    """
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> ThreadpoolController:
    # It sees only the libraries that are loaded, and JAX loads SciPy's at its first factorisation.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()
