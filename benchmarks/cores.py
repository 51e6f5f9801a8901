"""Batches of filters on all the cores and on one, in two processes that take turns."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from benchmarks import problems
from benchmarks.libraries.with_jaxpf import as_model
from jaxpf.base.capacity import usable_cores

_ROUNDS = 5


def _jobs() -> dict[str, tuple[float | None, Callable[[], Any]]]:
    """Each job's target, and a call that gives its numbers."""
    model = as_model("ar1").replace(constraints={"phi": pf.interval(-1, 1)})
    problem = jax.random.key(0), model, problems.AR1, problems.observations("ar1")
    plain: dict[str, Any] = {"quasi_random": False, "progress": False}
    grid = {"phi": problems.SURFACE_PHI}
    chains: dict[str, Any] = {"log_prior": lambda params: 0.0, "num_samples": 300, "num_warmup": 150}
    starts: dict[str, Any] = {"box": {"phi": (0, 0.9)}, "num_iterations": 20, "refine": None}
    return {
        "a surface of 100 points, 2,000 particles": (
            1.6,
            lambda: pf.likelihood_surface(*problem, 2000, grid=grid, **plain).log_likelihood,
        ),
        "the same, 10,000 particles": (
            1.6,
            lambda: pf.likelihood_surface(*problem, 10_000, grid=grid, **plain).log_likelihood,
        ),
        "4 PMMH chains, 150 particles": (
            1.6,
            lambda: pf.pmmh(*problem, 150, **chains, **plain).samples["phi"],
        ),
        "the same, 1,000 particles": (1.6, lambda: pf.pmmh(*problem, 1000, **chains, **plain).samples["phi"]),
        "IF2 from 10 starts, 2,000 particles": (
            None,
            lambda: pf.mle(*problem, 2000, **starts, **plain).searches.log_likelihood,
        ),
        "a default fit, once compiled": (None, lambda: pf.mle(*problem, progress=False).params["phi"]),
        "one filter of 1,000,000": (None, lambda: pf.log_likelihood(*problem, 10**6)),
    }


def report() -> bool:
    """False if a result depends on the number of cores."""
    if not hasattr(os, "sched_setaffinity") or usable_cores() == 1:
        print("\ncores: skipped, since this process cannot be given more and fewer")
        return True
    print(f"\nAR(1): seconds on one core and on {usable_cores()}, median of {_ROUNDS}")
    command = [sys.executable, "-m", "benchmarks.cores"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    first_core = {min(os.sched_getaffinity(0))}
    is_right = True
    with (
        subprocess.Popen(command, preexec_fn=lambda: os.sched_setaffinity(0, first_core), **pipes) as one,
        subprocess.Popen(command, **pipes) as every,
    ):
        for name, (target, _) in _jobs().items():
            rounds = [[_ask(process, name) for process in (one, every)] for _ in range(_ROUNDS + 1)]
            slow, fast = np.median([[seconds for seconds, _ in pair] for pair in rounds[1:]], axis=0)
            is_same = rounds[0][0][1] == rounds[0][1][1]
            is_right &= is_same
            outcome = f"  target {target}: {'met' if slow >= target * fast else 'MISSED'}" if target else ""
            print(f"  {name:42}{slow:7.2f}{fast:7.2f}{slow / fast:6.2f} times{outcome}")
            if not is_same:
                print("  WRONG: its numbers depend on the cores")
    return is_right


def _ask(process: Any, name: str) -> tuple[float, list[float]]:
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    jobs = _jobs()
    for line in sys.stdin:
        start = time.perf_counter()
        values = np.ravel(jobs[line.strip()][1]()).tolist()
        print(json.dumps([time.perf_counter() - start, values]), flush=True)
