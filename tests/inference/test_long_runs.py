import itertools
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from examples.own_filter import BestOfSeveral
from jaxpf.base import archive
from tests.checkpoints.calls import CHAINS, PLANE, YS, ctrl_c_after
from tests.support import AR1, KEY, PHI, ar1_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")

STORED = Path(__file__).parents[1] / "checkpoints"
RUNS = {
    "pmmh": CHAINS | {"num_warmup": 10, "paths": True},
    "particle_gibbs": CHAINS | {"num_warmup": 10},
    "smc2": CHAINS,
    "mle": {"num_iterations": 12, "num_starts": 2, "refine": None},
}


def run(method, key=KEY, model=PLANE, params=PHI, data=YS, num_particles=8, **options):
    return getattr(pf, method)(key, model, params, data, num_particles, **RUNS[method] | options)


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNS)
def test_an_interrupted_run_keeps_its_work_and_resumes_exactly(method, tmp_path):
    whole = run(method)
    with ctrl_c_after(4), pytest.warns(pf.InterruptedWarning):
        part = run(method, checkpoint=tmp_path / "run")
    assert part.interrupted
    assert not whole.interrupted
    if method == "mle":
        assert not part.converged
        chex.assert_shape(part.trace.params["phi"], (4,))
    elif method == "smc2":
        np.testing.assert_array_equal(part.samples["phi"], whole.history.samples["phi"][3])
    else:
        np.testing.assert_array_equal(part.warmup["phi"], whole.warmup["phi"][:, :4])
        assert "0 draws" in part.summary()
    chex.assert_trees_all_equal(run(method, checkpoint=tmp_path / "run"), whole)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_finished_chain_can_be_lengthened(tmp_path):
    run("pmmh", num_samples=5, checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(run("pmmh", checkpoint=tmp_path / "run"), run("pmmh"))
    with pytest.raises(pf.CheckpointError, match="holds 30 iterations"):
        run("pmmh", num_samples=5, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "another `key`"),
        ({"data": YS + 1}, "another `data`"),
        ({"params": {"phi": 0.1}}, "another `params`"),
        ({"num_warmup": 11}, "another `num_warmup`"),
        ({"log_prior": lambda params: params["phi"]}, "another model or prior"),
        ({"model": PLANE.replace(log_observation=lambda y, x, params, ctx: -(x[0] ** 2))}, "another model"),
        ({"method": "smc2"}, "of pf.pmmh, not of pf.smc2"),
    ],
)
def test_another_run_is_refused_and_the_file_is_kept(change, message, tmp_path):
    path = Path(shutil.copy(STORED / "pmmh_v1.zip", tmp_path))
    with pytest.raises(pf.CheckpointError, match=message):
        run(**{"method": "pmmh"} | change, checkpoint=path)
    assert path.read_bytes() == (STORED / "pmmh_v1.zip").read_bytes()


@pytest.mark.filterwarnings("ignore::jaxpf.ProfileWarning")
def test_a_version_1_profile_with_a_proposal_still_resumes(tmp_path):
    path = shutil.copy(STORED / "profile_v1.zip", tmp_path)
    with np.load(path) as arrays:
        stored = np.tanh(arrays["1"][-1, :, 0] / 2)
    arguments = KEY, pf.models.ar1(), {"phi": 0.6, "sigma_y": 1.0}, YS, 8
    options = {
        "name": "sigma_y",
        "values": [0.5, 0.8, 1.1, 1.4, 1.7],
        "num_iterations": 4,
        "checkpoint": path,
    }
    with pytest.raises(pf.CheckpointError, match="another `filter`"):
        pf.profile(*arguments, **options)
    np.testing.assert_allclose(
        pf.profile(*arguments, **options, proposal="optimal").params["phi"], stored, atol=1e-6
    )


@pytest.mark.slow
def test_a_resumed_run_keeps_its_choice_of_draws(tmp_path):
    def chain(path, draws, **options):
        return pf.pmmh(
            KEY, pf.models.ar1(), PHI, YS, 200, **CHAINS | {"num_samples": draws}, checkpoint=path, **options
        )

    old = shutil.copy(STORED / "pmmh_ar1_v1.zip", tmp_path)
    with pytest.raises(pf.CheckpointError, match="another `quasi_random`"):
        chain(old, 10, quasi_random=True)
    assert not chain(old, 10).quasi_random
    assert not chain(old, 20).quasi_random
    new = shutil.copy(STORED / "pmmh_ar1_v2.zip", tmp_path)
    with np.load(new) as arrays:
        stored = np.tanh(arrays["6"][500:, :, 0].T / 2)
    resumed = chain(new, 10)
    assert resumed.quasi_random
    np.testing.assert_allclose(resumed.samples["phi"][:, :5], stored, atol=1e-6)


@pytest.mark.slow
def test_a_resumed_search_keeps_the_perturbations_that_were_measured(tmp_path):
    path = shutil.copy(STORED / "mle_v2.zip", tmp_path)
    with np.load(path) as arrays:
        stored = arrays["1"][:, 0, 0]
    fit = run("mle", model=AR1.replace(constraints={}), num_starts=1, num_particles=None, checkpoint=path)
    np.testing.assert_array_equal(fit.trace.params["phi"][:4], stored)
    assert (fit.num_particles, len(fit.trace.log_likelihood)) == (8, 12)


def test_a_stored_run_still_knows_a_model_that_draws_counts(tmp_path):
    flows = [
        pf.Flow("S", "I", lambda x, params, ctx: params["beta"] * x["I"] / 5300),
        pf.Flow("S", None, 0.05),
        pf.Flow("I", None, 0.5),
    ]
    model = pf.compartment_model(
        {"S": 5000, "I": 300},
        flows,
        lambda x, params, ctx: pf.random.NegativeBinomial(x["I"], 5),
        max_dt=0.5,
        constraints={"beta": pf.positive},
    )
    path = shutil.copy(STORED / "pmmh_compartments_v2.zip", tmp_path)
    options = CHAINS | {"num_warmup": 4, "num_samples": 6, "quasi_random": False, "checkpoint": path}
    resumed = pf.pmmh(KEY, model, {"beta": 1.0}, np.array([400.0, 520, 640]), 8, **options)
    stored = [[0.998029, 0.998029, 0.998029, 1.1861795], [1.0657212, 1.0443325, 1.0133091, 0.9680655]]
    np.testing.assert_allclose(resumed.samples["beta"][:, :4], stored, rtol=1e-5)


def guess(width):
    return lambda y, x, params, ctx: -(((y - x.sum()) / width) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "saved", "other"),
    [
        ("proposal", "optimal", "linearised"),
        ("lookahead", guess(3), guess(4)),
        ("priority", lambda log_weight, x: log_weight / 2, lambda log_weight, x: log_weight / 3),
        ("kind", BestOfSeveral(2), BestOfSeveral(3)),
    ],
)
def test_a_run_resumes_under_its_own_filter_alone(option, saved, other, tmp_path):
    first = run("pmmh", num_samples=5, checkpoint=tmp_path / "run", **{option: saved})
    with pytest.raises(pf.CheckpointError, match=f"another `{option}`"):
        run("pmmh", checkpoint=tmp_path / "run", **{option: other})
    longer = run("pmmh", checkpoint=tmp_path / "run", filter=pf.Filter(**{option: saved}))
    np.testing.assert_array_equal(longer.samples["phi"][:, :5], first.samples["phi"])


def test_another_precision_is_named_as_the_cause(x64, tmp_path):
    with pytest.raises(pf.CheckpointError, match=r"in float32.*jax_enable_x64"):
        run("pmmh", checkpoint=shutil.copy(STORED / "pmmh_v1.zip", tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "derivative_free"])
def test_an_interrupted_local_search_keeps_its_point(method):
    with ctrl_c_after(8 if method == "gradient" else 1), pytest.warns(pf.InterruptedWarning):
        fit = pf.mle(KEY, AR1, {"phi": -0.5}, ar1_series(40), 2000, method=method)
    assert (fit.interrupted, fit.converged) == (True, False)
    assert fit.params["phi"] > -0.4


@pytest.mark.slow
def test_progress_goes_to_standard_error(capsys):
    run("pmmh", progress=True)
    assert capsys.readouterr().err.count("pmmh") > 0


@pytest.mark.slow
def test_a_save_that_fails_does_not_cost_the_run(tmp_path, monkeypatch):
    write, calls = archive.write_archive, itertools.count()

    def filling_up(*arguments):
        if next(calls):
            raise OSError("No space left on device")
        write(*arguments)

    monkeypatch.setattr(archive, "write_archive", filling_up)
    with pytest.warns(RuntimeWarning, match="could not be saved.*No space"):
        result = run("pmmh", checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(result, run("pmmh"))
    with pytest.raises(OSError, match="No space"):
        run("pmmh", checkpoint=tmp_path / "other")


@pytest.mark.slow
def test_swapped_columns_and_covariates_between_observations_are_another_run(tmp_path):
    model = AR1.replace(sample_observation=None, max_dt=0.5)
    frame = pd.DataFrame({"a": YS[:2], "b": YS[2:4]})

    def chain(columns, between):
        covariates = pf.Covariates([0, 1, 1.5, 2], {"u": [0, 0, between, 0]})
        run(
            "pmmh",
            model=model,
            data=pf.Series(frame[columns], covariates=covariates),
            checkpoint=tmp_path / "run",
        )

    chain(["a", "b"], 0)
    with pytest.raises(pf.CheckpointError, match="another `data`"):
        chain(["b", "a"], 0)
    with pytest.raises(pf.CheckpointError, match="another `covariates`"):
        chain(["a", "b"], 1)


TERMINATED = """
import signal, sys, tqdm
from jaxpf.inference import long_run
from tests.inference.test_long_runs import *
updates, long_run._SECONDS_A_CALL = itertools.count(), 0
tqdm.tqdm.update = lambda bar, amount: next(updates) == 4 and signal.raise_signal(signal.SIGTERM)
run("pmmh", checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    done = subprocess.run([sys.executable, "-c", TERMINATED, tmp_path / "run"], cwd=STORED.parents[1])
    assert done.returncode == -signal.SIGTERM
    assert archive.read_archive(tmp_path / "run", "pmmh").metadata["done"] == 4
    chex.assert_trees_all_equal(run("pmmh", checkpoint=tmp_path / "run"), run("pmmh"))
