"""The time to a log-likelihood of given precision on AR(1), beside other libraries."""

import contextlib
import sys

import numpy as np

from benchmarks.compare import PEERS, Case, disagreeing, time_libraries
from benchmarks.quasi_random import PARTICLES, verdict
from benchmarks.worker import Worker

STANDARD_DEVIATION = 0.01
RUNS = 150


def _plain_count() -> int:
    """The libraries' plain filters are one algorithm, whose variance falls as 1 / particles."""
    with contextlib.closing(Worker(sys.executable, "jaxpf", "ar1", PARTICLES, 0.5)) as worker:
        variance = np.var([worker.run(seed)[1] for seed in range(2_000)], ddof=1)
    return int(round(PARTICLES * variance / STANDARD_DEVIATION**2, -4))


def report(particles_python: str) -> bool:
    """Print each library's time. False if their answers differ."""
    print(f"\nThe AR(1) log-likelihood to a standard deviation of {STANDARD_DEVIATION}")
    found: dict[str, tuple[int, float]] = {}
    count, right = PARTICLES // 2, True
    while len(found) < 2 or count <= PARTICLES:
        timings = time_libraries(Case("sqmc", count, 0, RUNS, peers=("particles",)), particles_python)
        right &= not disagreeing(timings)
        for library, (seconds, _, values) in timings.items():
            if values.std(ddof=1) <= STANDARD_DEVIATION:
                found.setdefault(f"{library}, quasi-random", (count, seconds))
        if count == PARTICLES:
            ours, theirs = (each.values.var(ddof=1) * each.seconds for each in timings.values())
            gain = theirs / ours
            print(f"  variance x time of particles' SQMC over ours: {gain:.1f}; {verdict(gain, 8)}")
        count *= 2
    count = _plain_count()
    timings = time_libraries(Case("ar1", count, 0, 2, ess_threshold=0.5, peers=PEERS), particles_python)
    found |= {f"{library}, plain": (count, timing.seconds) for library, timing in timings.items()}
    fastest = found["jaxpf, quasi-random"][1]
    for name, (count, seconds) in found.items():
        print(f"  {name:26}{count:10,} particles{1e3 * seconds:10.1f} ms{seconds / fastest:9.0f}x")
    return right and not disagreeing(timings)
