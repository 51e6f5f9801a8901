import re
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import (
    AR1,
    KEY,
    PHI,
    ar1_log_likelihood,
    ar1_score,
    ar1_series,
    assert_mean,
    assert_unbiased,
    keys,
    slow,
)

YS = ar1_series(6)
EXACT = pf.exact.kalman_filter(pf.models.ar1(), PHI, YS)
# Each particle has a tag of its own, and the data say which are to have weight.
NUMBERED = pf.FeynmanKac(
    initial=lambda key, params: {"tag": jax.random.uniform(key), "pair": jnp.zeros(2)},
    transition=lambda key, x, params, chosen: x,
    log_potential=lambda x, _, params, chosen: jnp.log(
        jnp.where(chosen.any(), (x["tag"] == chosen).sum(), 1) * 1.0
    ),
)


def mesh_of(count):
    return jax.make_mesh((count,), ("any name",), devices=jax.devices()[:count])


def each_key(function, count):
    return jax.jit(jax.vmap(function))(keys(count))


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2, 4])
def test_agrees_with_kalman(devices):
    result = each_key(lambda key: pf.particle_filter(key, AR1, PHI, YS, 4000, mesh=mesh_of(devices)), 30)
    assert_mean(result.mean, EXACT.mean)
    assert_mean(result.variance, EXACT.variance)
    assert_unbiased(result.log_likelihood, EXACT.log_likelihood)
    # Each device has draws of its own, and the weights sum to 1 over all of them.
    assert len(np.unique(result.particles[0])) > 3990
    np.testing.assert_allclose(np.exp(result.log_weights).sum(axis=1), 1, 1e-5)
    np.testing.assert_allclose(
        result.ess[:, -1], 1 / np.exp(2 * np.asarray(result.log_weights)).sum(axis=1), 1e-4
    )


@pytest.mark.parametrize(
    ("devices", "options"),
    [
        (2, {"ess_threshold": 1}),
        slow(4, {}),
        slow(4, {"priority": "sqrt", "lookahead": lambda y, x, *_: norm.logpdf(y, x, 2)}),
    ],
)
def test_unbiased_with_two_particles_a_device(devices, options):
    ys = np.array([0.5, np.nan, 1.5, -0.5])
    values = each_key(
        lambda key: pf.log_likelihood(key, AR1, PHI, ys, 2 * devices, mesh=mesh_of(devices), **options),
        30_000,
    )
    assert_unbiased(values, ar1_log_likelihood(ys, 0.6))


@pytest.mark.slow
@pytest.mark.parametrize("devices", [2, 4])
@pytest.mark.parametrize("chosen", [[0, 0, 0, 0], [39, 39, 39, 38], [12, 12, 12, 12], [0, 39, 39, 39]])
def test_weight_on_one_device_reaches_them_all(devices, chosen):
    def run(first):
        return pf.particle_filter(
            KEY, NUMBERED, {}, np.array([first, np.zeros(4)]), 40, mesh=mesh_of(devices)
        )

    tags = np.asarray(run(np.zeros(4)).particles["tag"])
    np.testing.assert_array_equal(run(tags[chosen]).particles["tag"], np.repeat(tags[np.sort(chosen)], 10))


@pytest.mark.slow
def test_the_gradient_is_the_score():
    def score(key):
        return jax.grad(
            lambda phi: pf.log_likelihood(key, AR1, {"phi": phi}, YS, 4000, ess_threshold=1, mesh=mesh_of(4))
        )(0.6)

    scores = each_key(score, 50)
    assert scores.std() < 0.5
    assert_mean(scores, ar1_score(YS, 0.6))


@pytest.mark.slow
def test_online_and_its_checkpoint(tmp_path):
    live = pf.OnlineFilter(KEY, AR1, PHI, 400, mesh=mesh_of(4))
    live.update(YS[:3])
    live.save(tmp_path / "live")
    live = pf.OnlineFilter.load(tmp_path / "live", AR1, mesh=mesh_of(4))
    live.update(YS[3:])
    batch = pf.particle_filter(KEY, AR1, PHI, YS, 400, mesh=mesh_of(4))
    np.testing.assert_allclose([live.log_likelihood, live.mean], [batch.log_likelihood, batch.mean[-1]], 1e-5)
    chex.assert_shape(live.particles.addressable_shards[0].data, (100,))
    assert live.forecast(2, num_paths=10).states.paths.shape == (10, 2)


@pytest.mark.slow
def test_a_nan_on_one_device_fails_the_run():
    model = AR1.replace(log_observation=lambda y, x, params, ctx: jnp.log(3.2 - x))
    with pytest.raises(
        pf.ModelError, match=r"`log_observation` returned NaN for \d of 400(.|\n)*state: [34]\."
    ):
        pf.log_likelihood(KEY, model, PHI, YS, 400, mesh=mesh_of(4))


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (10, {}, "such as 12"),
        (8, {"history": True}, "`history`"),
        (8, {"resampling": "residual"}, "systematic"),
    ],
)
def test_refusals(count, options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.particle_filter(KEY, AR1, PHI, YS, count, mesh=mesh_of(4), **options)


@pytest.mark.slow
def test_memory_falls_with_the_devices_and_nothing_large_is_gathered():
    needed = {}
    for devices in (2, 4):
        program = jax.jit(
            lambda key, mesh: pf.particle_filter(key, AR1, PHI, YS, 2**20, mesh=mesh), static_argnums=1
        )
        compiled = program.lower(KEY, mesh_of(devices)).compile()
        needed[devices] = (
            compiled.memory_analysis().temp_size_in_bytes + compiled.memory_analysis().output_size_in_bytes
        )
        results = re.findall(r"= (.*) all-(?:gather|reduce|to-all)\S*\(", compiled.as_text())
        assert results
        assert max(int(size) for result in results for size in re.findall(r"[\[,](\d+)", result)) <= devices
    assert needed[4] == pytest.approx(needed[2] / 2, 0.02)


def test_lowers_for_accelerators():
    program = jax.jit(
        jax.value_and_grad(lambda params: pf.log_likelihood(KEY, AR1, params, YS, 4000, mesh=mesh_of(4)))
    )
    module = jax.export.export(program, platforms=["cuda", "tpu"])(PHI).mlir_module()
    assert "collective_permute" in module


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
@pytest.mark.parametrize(
    "batch",
    [
        lambda *problem, **mesh: (
            pf.likelihood_surface(
                *problem, grid={"phi": np.linspace(0, 1, 7)}, replicates=3, **mesh
            ).log_likelihood
        ),
        lambda *problem, **mesh: (
            pf.mle(*problem, num_starts=3, num_iterations=3, refine=None, **mesh).searches.log_likelihood
        ),
        lambda *problem, **mesh: pf.pmmh(
            *problem, log_prior=lambda params: 0.0, num_chains=5, num_samples=5, num_warmup=5, **mesh
        ).samples["phi"],
    ],
    ids=["surface", "starts", "chains"],
)
def test_a_batch_does_not_depend_on_the_devices(batch):
    np.testing.assert_allclose(
        batch(KEY, AR1, PHI, YS, 30, mesh=mesh_of(4)), batch(KEY, AR1, PHI, YS, 30), atol=1e-4
    )


@pytest.mark.slow
def test_two_processes_agree_and_one_notices_the_death_of_the_other(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pipes = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "cwd": Path(__file__).parents[2],
    }
    commands = (
        [sys.executable, "-m", "tests.one_of_two_processes", address, "2", number, tmp_path / "live"]
        for number in "01"
    )
    with (
        subprocess.Popen(next(commands), **pipes) as first,
        subprocess.Popen(next(commands), **pipes) as second,
    ):
        try:
            for process in (first, second):
                lines = []
                for line in process.stdout:
                    lines.append(line)
                    if line == "checked\n":
                        break
                assert lines[-1] == "checked\n", "".join(lines)
                estimate, exact = re.search(r"(\S+) on 2 devices; exactly (\S+)", "".join(lines)).groups()
                # The variance is about 0.7 for each observation, over the particles.
                assert abs(float(estimate) - float(exact)) < 4.5 * (0.7 * 50 / 200_000) ** 0.5
            second.kill()
            report = first.communicate(timeout=120)[0]
            assert first.returncode != 0
            assert re.search("error|fail", report, re.IGNORECASE)
        finally:
            first.kill()
            second.kill()
