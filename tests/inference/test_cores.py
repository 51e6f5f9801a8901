"""Batches are shared between a CPU's cores, and no number depends on how many there are."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import jaxpf as pf
from jaxpf.filters import batches
from tests.support import AR1, KEY, PHI, ar1_series, slow

PROBLEM = KEY, AR1, PHI, ar1_series(10), 64
CALLS = {
    "surface": lambda: pf.likelihood_surface(*PROBLEM, grid={"phi": np.linspace(0, 0.9, 19)}).log_likelihood,
    "chains": lambda: pf.pmmh(*PROBLEM, log_prior=lambda params: 0.0, num_warmup=70, num_samples=30).samples[
        "phi"
    ],
    "starts": lambda: (
        pf.mle(*PROBLEM, box={"phi": (0, 0.9)}, num_iterations=5, refine=None).searches.log_likelihood
    ),
    "smc2": lambda: pf.smc2(*PROBLEM, log_prior=lambda params: 0.0, num_samples=100).samples["phi"],
    "replicates": lambda: pf.tune_num_particles(*PROBLEM[:-1]),
}


@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
@pytest.mark.parametrize("name", ["surface", "chains", slow("starts"), slow("smc2"), slow("replicates")])
def test_threads_share_the_work_and_change_nothing(name, monkeypatch):
    threads = set()
    quietly = batches.allowing_nan

    def watched(function):
        return lambda *task: threads.add(threading.current_thread()) or quietly(function)(*task)

    monkeypatch.setattr(batches, "allowing_nan", watched)
    monkeypatch.setattr(batches, "usable_cores", lambda: 1)
    alone = CALLS[name]()
    assert threads == {threading.current_thread()}
    monkeypatch.setattr(batches, "usable_cores", lambda: 3)
    np.testing.assert_array_equal(CALLS[name](), alone)
    assert len(threads) > 2


_LARGE_FILTERS = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, jaxpf as pf
for count in (100_000, 131_071):
    result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [0.3, 2.0, -1.0] * 5, count)
    print(result.conditional_log_likelihoods.tolist(), result.mean.tolist(), result.ess.tolist())
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(os, "sched_setaffinity") or batches.usable_cores() < 2, reason="needs two cores"
)
def test_a_large_filter_is_rounded_alike_on_one_core_and_two():
    one, two = (subprocess.check_output([sys.executable, "-c", _LARGE_FILTERS, cores]) for cores in "12")
    assert one == two
