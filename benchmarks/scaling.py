"""Growth with particles and steps, and what several devices cost or give. Each run has a new process."""

import json
import os
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from benchmarks import problems
from benchmarks.footprint import peak_gigabytes
from benchmarks.libraries.with_jaxpf import as_model


def report() -> bool:
    """False if the largest filter misses the exact likelihood."""
    print(
        "\nscaling on AR(1)\n"
        + "".join(f"{title:>20}" for title in ("particles", "steps", "ns a particle-step", "peak GB"))
    )
    right = True
    for size, steps in (
        (10**6, 20),
        (3 * 10**6, 20),
        (10**7, 20),
        (10**8, 20),
        (10**4, 1_000),
        (10**4, 10_000),
    ):
        seconds, peak, error = _in_new_process("filter", size, steps)
        right &= abs(error) < 5 * (steps / size) ** 0.5 + 1e-5 * steps
        print(f"{size:20,}{steps:20,}{1e9 * seconds / size / steps:20.1f}{peak:20.2f}   off by {error:.1e}")
    cores = os.cpu_count() or 1
    print(
        f"  time with a mesh of {cores} CPU devices, or of all accelerators, over time without; median of 5"
    )
    for job, ratio in _in_new_process("mesh", cores).items():
        print(f"    {job:44}{ratio:6.2f}")
    start = time.perf_counter()
    try:
        pf.particle_filter(
            jax.random.key(0), as_model("ar1"), problems.AR1, np.zeros(1000), 10**9, history=True
        )
    except MemoryError:
        print(f"  a filter too large is refused in {time.perf_counter() - start:.2f} s; target under 1")
    return bool(right)


def _in_new_process(*arguments: Any) -> Any:
    command = [sys.executable, "-m", "benchmarks.scaling", json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _seconds(call: Any, *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start


def _filter(size: int, steps: int) -> list[float]:
    key, ys, values = jax.random.key(0), np.resize(problems.observations("ar1"), steps), []
    program = (
        jax.jit(lambda key: pf.log_likelihood(key, as_model("ar1"), problems.AR1, ys, size))
        .lower(key)
        .compile()
    )
    seconds = np.median(
        [_seconds(lambda: values.append(float(program(key)))) for _ in range(1 if size > 10**7 else 3)]
    )
    peak = peak_gigabytes()
    return [
        seconds,
        peak,
        values[0] - float(pf.exact.kalman_filter(pf.models.ar1(), problems.AR1, ys).log_likelihood),
    ]


def _mesh(cores: int) -> dict[str, float]:
    mesh = pf.device_mesh(cpu_devices=cores)
    problem = jax.random.key(0), as_model("ar1"), problems.AR1, problems.observations("ar1")
    jobs = {
        "one filter of 10,000": lambda mesh: pf.log_likelihood(*problem, 10**4, mesh=mesh),
        "one filter of 1,000,000": lambda mesh: pf.log_likelihood(*problem, 10**6, mesh=mesh),
    }
    return {
        name: float(np.median([_seconds(job, mesh) / _seconds(job, None) for _ in range(6)][1:]))
        for name, job in jobs.items()
    }


if __name__ == "__main__":
    job, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"filter": _filter, "mesh": _mesh}[job](*arguments)))
