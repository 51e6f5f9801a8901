"""What each process of test_hosts.py runs. Arguments: address, count, number and a folder."""

import itertools
import os
import signal
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import tqdm

import jaxpf as pf
from examples import several_processes
from jaxpf.inference import long_run


def main(number, folder):
    warnings.simplefilter("ignore", pf.ConvergenceWarning)
    mesh, ys = pf.device_mesh(), np.array([0.5, 1.5, -1.0])
    problem = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, ys, 100

    def chain(**options):
        settings = {"num_chains": 4, "num_samples": 60, "num_warmup": 20, "quasi_random": False}
        return pf.pmmh(*problem, log_prior=lambda params: 0.0, **settings | options)

    def signal_second_host(which):
        updates = itertools.count()
        tqdm.tqdm.update = lambda *_: next(updates) == 2 and number and signal.raise_signal(which)

    if number:
        # This host has room for two filters at a time, and a clock by which every call takes a second.
        os.environ["JAXPF_MEMORY"] = str(5 * pf.estimate_memory(*problem[1:]))
        long_run.time = type("Clock", (), {"monotonic": itertools.count().__next__})
    grid = {"grid": {"phi": np.linspace(0, 0.9, 12)}, "quasi_random": False}
    shared, alone = (pf.likelihood_surface(*problem, **grid, mesh=each) for each in (mesh, None))
    np.testing.assert_allclose(shared.log_likelihood, alone.log_likelihood, 1e-5)
    whole = chain(mesh=mesh).samples["phi"]
    np.testing.assert_allclose(whole, chain().samples["phi"], atol=1e-4)

    signal_second_host(signal.SIGINT)
    with pytest.warns(pf.InterruptedWarning):
        assert chain(mesh=mesh, checkpoint=folder / "shared").warmup["phi"].shape == (4, 3)
    with pytest.raises(pf.CheckpointError, match=r"different numbers of iterations.*\[0, 3\]"):
        chain(mesh=mesh, checkpoint=folder / ("absent" if number else "shared"))
    np.testing.assert_array_equal(chain(mesh=mesh, checkpoint=folder / "shared").samples["phi"], whole)

    signal_second_host(signal.SIGTERM)
    chain(mesh=mesh, checkpoint=folder / f"own{number}")


if __name__ == "__main__":
    several_processes.join(sys.argv[1:4])
    main(int(sys.argv[3]), Path(sys.argv[4]))
