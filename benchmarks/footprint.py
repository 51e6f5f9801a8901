"""Peak memory and first-call time, each in a new process."""

import json
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxpf as pf
from benchmarks import problems
from benchmarks.libraries.with_jaxpf import as_model


def report() -> bool:
    """Print each figure beside its target."""
    print("\nfootprint on AR(1)")
    compiling = float(np.median([_in_new_process("compile") for _ in range(5)]))
    for label, figure, limit in (
        ("first call's compilation, median of 5, s", compiling, 3),
        ("10,000,000 particles x 100 steps, peak GB", _in_new_process("filter"), 1.5),
        ("gradient, 100,000 particles x 1,000 steps, peak GB", _in_new_process("gradient"), 2),
        ("1,000 models dropped: growth after the 100th, GB", _in_new_process("models"), 0.05),
    ):
        print(f"  {label:52}{figure:6.2f}  target under {limit}: {'met' if figure < limit else 'MISSED'}")
    return True


def _in_new_process(job: str) -> float:
    command = [sys.executable, "-m", "benchmarks.footprint", job]
    return float(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def _measure(job: str) -> float:
    key, model, ys = jax.random.key(0), as_model("ar1"), problems.observations("ar1")
    if job == "compile":
        clock = [time.perf_counter()]
        for _ in range(2):
            jax.block_until_ready(pf.particle_filter(key, model, problems.AR1, ys, 10_000))
            clock.append(time.perf_counter())
        return -float(np.diff(clock, 2)[0])
    if job == "models":
        peaks = []
        for _ in range(1000):
            new = model.replace(transition=lambda *arguments: model.transition(*arguments))
            jax.block_until_ready(pf.log_likelihood(key, new, problems.AR1, ys, 100))
            peaks.append(peak_gigabytes())
        return peaks[-1] - peaks[99]
    if job == "filter":
        jax.block_until_ready(pf.particle_filter(key, model, problems.AR1, ys, 10_000_000))
    else:
        score = jax.grad(pf.log_likelihood, argnums=2)(key, model, problems.AR1, np.tile(ys, 10), 100_000)
        jax.block_until_ready(score)
    return peak_gigabytes()


def peak_gigabytes() -> float:
    """The most memory that this process has used on its device."""
    if on_device := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return on_device / 1e9
    # On Linux, getrusage would count the peak of the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


if __name__ == "__main__":
    print(_measure(sys.argv[1]))
