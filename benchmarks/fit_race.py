"""The time to come within 0.1 of an exact maximum likelihood: `pf.mle` beside pypomp 1.1.

Each library fits each model once, from the case's first start, in a new process. The clock includes
compilation, and starts after ``import jaxpf`` or ``import pypomp``. Both are told when to stop, by the exact
likelihood and off the clock. After each chunk of pypomp's search, that scores its latest iterate and the mean
of the later half of that stage's iterates. jaxpf first makes its whole default call, which stops by itself
and gives standard errors. It then runs again, as far as the first iteration that was near enough.

pypomp runs IF2 (``mif``) and then gradient steps (``train``), the IFAD of Tan, Hooker and Ionides (2024).
"The tutorial" is dhaka/dhaka_tutorial.qmd in github.com/pypomp/tutorials.

- The transition takes all the particles, as the docstring of ``pypomp.vectorized`` advises on CPU. The
  initial law and the observation density are the case's own, and the transforms are jaxpf's.
- Both stages have 1,000 particles, as in the example of ``Pomp.mif``. The tutorial has 100 or 5,000.
- ``mif`` takes 100 passes, with a random walk of 0.02 that halves in 50 passes: the tutorial's third run
  level. It runs in chunks of 10, which hand on the particles and the cooling.
- ``train`` has Adam and alpha = 0.97, the defaults and the tutorial's. The learning rate is 0.05, the lower
  of the tutorial's two. As at its fourth run level, a cosine takes that to 5% in 175 steps; here it then
  stays there. A call cannot resume Adam, so each chunk of 40 steps has the tutorial's warm-up of 10.
- A regression coefficient's walk and learning rate are divided by its covariate's size, 1,000 or 0.15,
  much as the tutorial rescales its trend. jaxpf gets no such hint.
"""

import json
import subprocess
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpf as pf
from benchmarks.quasi_random import verdict
from validation.fits import TEXTBOOK
from validation.fits.case import Case, exact_fit, flat, unflat

PROBLEMS = ("gompertz", "ricker", "poisson_regression")
TOLERANCE = 0.1
TARGET = 10
PATIENCE = 12


def report() -> bool:
    """False if jaxpf ends more than 0.1 short of a maximum."""
    print(f"\nseconds to come within {TOLERANCE} of the exact maximum, with compilation")
    right = True
    for problem in PROBLEMS:
        maximum = exact_fit(TEXTBOOK[problem]()).maximum
        whole, shortfall, enough = _in_new_process("jaxpf", problem, maximum)
        print(f"  {problem}\n    jaxpf  {whole:7.1f}   {shortfall:.3f} short, the whole call")
        if not shortfall <= TOLERANCE:
            print("    WRONG: jaxpf did not reach the maximum, so there is no ratio")
            right = False
            continue
        seconds, shortfall, _ = _in_new_process("jaxpf", problem, maximum, {"max_iterations": enough})
        print(f"    jaxpf  {seconds:7.1f}   {shortfall:.3f} short, after {enough} iterations")
        # A lower limit also means fewer runs of CMA-ES, so that run may have ended elsewhere.
        seconds = seconds if shortfall <= TOLERANCE else whole
        their_seconds, their_shortfall = _in_new_process("pypomp", problem, maximum, PATIENCE * seconds)
        ratio = their_seconds / seconds
        times = f"{ratio:.1f}x" if their_shortfall <= TOLERANCE else f"more than {PATIENCE}x"
        print(f"    pypomp {their_seconds:7.1f}   {their_shortfall:.3f} short")
        print(f"    {times}; {verdict(ratio, TARGET)}")
    return right


def _in_new_process(*arguments: Any) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.fit_race", json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def _shortfall(case: Case, maximum: float, params: Any) -> float:
    value = case.log_likelihood(unflat(flat(params, case.truth), case.truth))
    return maximum - value if np.isfinite(value) else np.inf


def _time_jaxpf(problem: str, maximum: float, options: dict | None = None) -> tuple[float, float, int]:
    """The seconds, the shortfall, and how many iterations first came near enough."""
    case, key = TEXTBOOK[problem](), jax.random.key(0)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pf.ConvergenceWarning):
        fit = jax.block_until_ready(pf.mle(key, case.model, case.starts[0], case.data, **options or {}))
    seconds = time.perf_counter() - start
    path = pd.DataFrame(jax.device_get(fit.trace.params))
    near = (number + 1 for number, at in path.iterrows() if _shortfall(case, maximum, at) <= TOLERANCE)
    return seconds, _shortfall(case, maximum, fit.params), next(near, len(path))


def _time_pypomp(problem: str, maximum: float, most_seconds: float) -> tuple[float, float]:
    # Here, so that jaxpf's process does not load pypomp.
    from benchmarks.libraries.pypomp_search import search

    case = TEXTBOOK[problem]()
    chunks = search(jax.random.key(0), problem, case)
    seconds, shortfall = 0.0, np.inf
    while shortfall > TOLERANCE and seconds < most_seconds:
        start = time.perf_counter()
        iterates = next(chunks)
        seconds += time.perf_counter() - start
        estimates = iterates.iloc[-1], iterates.iloc[len(iterates) // 2 :].mean()
        shortfall = min(_shortfall(case, maximum, estimate) for estimate in estimates)
    return seconds, shortfall


if __name__ == "__main__":
    library, *rest = json.loads(sys.argv[1])
    print(json.dumps({"jaxpf": _time_jaxpf, "pypomp": _time_pypomp}[library](*rest)))
