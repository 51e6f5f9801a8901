"""Timing libraries in turn, so that a machine's drift reaches them all alike."""

import contextlib
import sys
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.worker import Worker

PEERS = ("particles", "cuthbert", "smcx", "pypomp")


class Case(NamedTuple):
    problem: str
    num_particles: int
    target: float
    rounds: int
    ess_threshold: float = 1.0
    peers: tuple[str, ...] = PEERS
    answer: str = "log-likelihood"
    also: tuple[str, ...] = ()
    """Other ways of running jaxpf."""


class Timing(NamedTuple):
    seconds: float
    """The median over the rounds."""
    first_call: float
    values: np.ndarray


def time_libraries(case: Case, particles_python: str) -> dict[str, Timing]:
    arguments = case.problem, case.num_particles, case.ess_threshold
    with contextlib.ExitStack() as stack:
        workers, first_calls = {}, {}
        for library in ("jaxpf", *case.also, *case.peers):
            python = particles_python if library == "particles" else sys.executable
            workers[library] = stack.enter_context(contextlib.closing(Worker(python, library, *arguments)))
            first_calls[library] = workers[library].run(0)
        rounds = [
            {library: worker.run(seed) for library, worker in workers.items()}
            for seed in range(1, case.rounds + 1)
        ]
    return {
        library: Timing(
            float(np.median([results[library][0] for results in rounds])),
            first_calls[library][0],
            np.array([first_calls[library][1]] + [results[library][1] for results in rounds]),
        )
        for library in workers
    }


def disagreeing(timings: dict[str, Timing]) -> list[str]:
    """The peers whose answers differ from ours by more than chance: a t test at 1e-4."""
    runs, points = timings["jaxpf"].values.shape
    variance = np.mean([timing.values.var(axis=0, ddof=1) for timing in timings.values()], axis=0)
    limit = stats.t.isf(5e-5 / points, len(timings) * (runs - 1)) * np.sqrt(2 * variance / runs)
    ours = timings["jaxpf"].values.mean(axis=0)
    return [
        name
        for name, timing in timings.items()
        if not (np.abs(timing.values.mean(axis=0) - ours) <= limit).all()
    ]


def report(case: Case, particles_python: str) -> bool:
    """Print one case. False if the libraries disagree."""
    timings = time_libraries(case, particles_python)
    ours = timings["jaxpf"].seconds
    schedule = "always" if case.ess_threshold == 1 else f"at ESS {case.ess_threshold}"
    print(
        f"\n{case.problem}, {case.num_particles:,} particles, resampling {schedule}, median of {case.rounds}"
    )
    print(f"  {'':10}{'ms a call':>11}{'over jaxpf':>12}{'compile s':>11}{case.answer:>16}")
    for library, timing in timings.items():
        compiling = max(timing.first_call - timing.seconds, 0)
        print(
            f"  {library:10}{1e3 * timing.seconds:11.1f}{timing.seconds / ours:12.1f}{compiling:11.1f}"
            f"{timing.values.mean():16.3f}"
        )
    ratio = min(timings[peer].seconds for peer in case.peers) / ours
    outcome = "met" if ratio >= case.target else "MISSED"
    print(f"  {ratio:.1f} times the fastest peer; target {case.target:g}: {outcome}")
    for other in case.also:
        print(f"  {ratio * ours / timings[other].seconds:.1f} times for the {other} alone")
    if strays := disagreeing(timings):
        print(f"  WRONG: the answers of {', '.join(strays)} differ from ours")
    return not strays
