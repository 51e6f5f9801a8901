"""The time of `pf.mle` with nothing set. Each fit has a new process, so compiling is included."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from validation import fits, references
from validation.default_fits import score
from validation.fits.case import exact_fit

CASES = fits.TEXTBOOK | fits.VARIED | fits.UNSEEN


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _timed_fit(name: str) -> tuple[float, float, int | None]:
    case = CASES[name]()
    start = time.perf_counter()
    fit = pf.mle(jax.random.key(0), case.model, case.starts[0], case.data)
    return time.perf_counter() - start, score(case, exact_fit(case), fit).shortfall, fit.num_particles


def _long_ar1() -> tuple[float, float]:
    key, model = jax.random.key(0), pf.models.ar1()
    ys = np.asarray(pf.simulate(key, model, {"phi": 0.6}, 1_000).observations)
    start = time.perf_counter()
    fit = pf.mle(key, model, {"phi": 0.0}, ys)
    seconds = time.perf_counter() - start
    phi, standard_error = references.ar1_maximum(ys)
    return seconds, abs(float(fit.params["phi"]) - phi) / standard_error


def _under(seconds: float, limit: float) -> str:
    return f"{seconds:.1f} s; target {limit:g}: {'met' if seconds <= limit else 'MISSED'}"


def report() -> bool:
    """Print each fit's time. False if one ends more than 0.25 short."""
    print("\nDefault fits from a careful start")
    times, right = {}, True
    for name in CASES:
        times[name], shortfall, count = in_a_new_process(_timed_fit, name)
        right &= shortfall <= 0.25
        print(f"  {name:24}{times[name]:6.1f} s, {shortfall:.3f} short, {count:,} particles")
    print(f"  median {_under(np.median(list(times.values())), 15)}")
    print(f"  slowest textbook model {_under(max(times[name] for name in fits.TEXTBOOK), 45)}")
    seconds, distance = in_a_new_process(_long_ar1)
    print(f"  AR(1), 1,000 observations, {distance:.3f} standard errors off: {_under(seconds, 7.4)}")
    return right and distance <= 0.25
