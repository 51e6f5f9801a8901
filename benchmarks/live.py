"""An online filter's update beside a step of the batch filter, and over a long life."""

import gc
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from benchmarks import problems
from benchmarks.footprint import peak_gigabytes
from benchmarks.libraries.with_jaxpf import as_model

PARTICLES, UPDATES = 10_000, 100_000


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def report() -> bool:
    """In a new process, whose peak memory is then its own."""
    return subprocess.run([sys.executable, "-m", "benchmarks.live"], check=False).returncode == 0


def _measure() -> None:
    """Each round of 100 updates is timed against a batch filter of the same observations."""
    key, model, ys = jax.random.key(0), as_model("ar1"), problems.observations("ar1")
    live, rounds, held = pf.OnlineFilter(key, model, problems.AR1, PARTICLES), [], []
    for number in range(UPDATES // len(ys)):
        online = _seconds(lambda: [live.update(y) for y in ys][-1])
        rounds.append((online, _seconds(lambda: pf.particle_filter(key, model, problems.AR1, ys, PARTICLES))))
        if number in (99, UPDATES // len(ys) - 1):
            gc.collect()
            held.append((len(jax.live_arrays()), 1e3 * peak_gigabytes()))
    times = np.array(rounds) / len(ys)
    ratios, (online, batch) = times[:, 0] / times[:, 1], 1e6 * np.median(times, axis=0)
    ratio = np.median(ratios)
    print(f"\nonline AR(1), {PARTICLES:,} particles: an update {online:.0f} us, a batch step {batch:.0f} us")
    print(f"  {ratio:.2f} times; target at most 2: {'met' if ratio <= 2 else 'MISSED'}")
    for label, part, (arrays, peak) in zip(
        ("first", "last"), (ratios[:100], ratios[-100:]), held, strict=True
    ):
        print(f"  {label} 10,000 updates: {np.median(part):.2f} times, {arrays} arrays, peak {peak:.0f} MB")


if __name__ == "__main__":
    _measure()
