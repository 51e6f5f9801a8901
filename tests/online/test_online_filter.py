import json
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.base.archive import FORMAT_VERSION
from jaxpf.tracing.keys import threefry
from tests.support import AR1, KEY, PHI, ar1_series, slow

ROOT = Path(__file__).parents[2]
YS = ar1_series(12)
# Sub-steps, a covariate, a vector, an accumulator on a schedule and two components.
TANK = pf.Model(
    initial=lambda key, params, ctx: {"level": jax.random.normal(key, (2,)), "used": 0.0},
    transition=lambda key, x, params, ctx: {
        "level": x["level"] + ctx.covariates["rain"] * ctx.dt + ctx.dt**0.5 * jax.random.normal(key, (2,)),
        "used": x["used"] + x["level"].sum() * ctx.dt + 0.01 * ctx.index,
    },
    log_observation=lambda y, x, params, ctx: {
        name: norm.logpdf(y[name], x[name], params["sd"]) for name in x
    },
    max_dt=0.3,
    accumulators={"used": pf.every(2)},
)
TIMES = np.array([0.5, 2.0, 2.0, 2.1, 4.0, 5.7])
RAIN = np.array([0.3, -1.0, -1.0, 2.0, 0.5, 0.0])
READINGS = {"level": np.arange(12.0).reshape(6, 2) / 6, "used": np.array([0.1, 1, np.nan, 0.2, 3, np.nan])}


def feed_tank(live, rows):
    for row in rows:
        y = {name: values[row] for name, values in READINGS.items() if not np.isnan(values[row]).any()}
        live.update(y, TIMES[row], covariates={"rain": RAIN[row]})
    return live


def new_tank():
    return pf.OnlineFilter(KEY, TANK, {"sd": 2.0}, 50, covariates={"rain": 1.0})


def assert_identical(first, second):
    assert (first.time, first.num_observations) == (second.time, second.num_observations)
    fields = [(live.log_likelihood, live.particles, live.log_weights) for live in (first, second)]
    chex.assert_trees_all_equal(*fields)


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"ess_threshold": 1, "resampling": "stratified"}),
        slow({"proposal": "optimal", "priority": "sqrt"}),
    ],
)
def test_agrees_with_the_batch_filter(options):
    ys = np.where(np.arange(12) == 4, np.nan, YS)
    batch, live = (
        pf.particle_filter(KEY, AR1, PHI, ys, 200, **options),
        pf.OnlineFilter(KEY, AR1, PHI, 200, **options),
    )
    terms = [live.update(y).conditional_log_likelihood for y in ys[:6]]
    terms += list(live.update(ys[6:]).conditional_log_likelihood)
    np.testing.assert_allclose(terms, batch.conditional_log_likelihoods, atol=1e-5)
    np.testing.assert_allclose(live.log_likelihood, batch.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose([live.mean, live.variance], [batch.mean[-1], batch.variance[-1]], atol=1e-5)


@pytest.mark.slow
def test_irregular_times_missing_components_and_growing_covariates(compilations):
    live = feed_tank(new_tank(), [0])
    compilations.clear()
    feed_tank(live, range(1, 6))
    assert not compilations
    assert len(live._now.covariates.times) <= 3
    rain = pf.Covariates(np.r_[0, np.delete(TIMES, 2)], {"rain": np.r_[1, np.delete(RAIN, 2)]})
    series = pf.Series(READINGS, TIMES, 0, rain)
    batch = pf.particle_filter(KEY, TANK, {"sd": 2.0}, series, 50)
    np.testing.assert_allclose(live.log_likelihood, batch.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(live.particles["used"], batch.particles["used"], atol=1e-4)
    at_once = pf.OnlineFilter(KEY, TANK, {"sd": 2.0}, 50)
    at_once.update(series)
    assert_identical(at_once, live)


@pytest.mark.slow
def test_the_pure_functions_scan_and_map():
    unit = pf.online.interval(AR1, 0, 1)

    def log_likelihood(phi):
        state = pf.online.init(KEY, AR1, {"phi": phi}, YS[0], unit, 100)
        return jax.lax.scan(lambda s, y: pf.online.step(s, AR1, {"phi": phi}, y, unit), state, YS)[
            0
        ].log_likelihood

    expected = [pf.log_likelihood(KEY, AR1, {"phi": phi}, YS, 100) for phi in (0.2, 0.6)]
    np.testing.assert_allclose(jax.vmap(log_likelihood)(jnp.array([0.2, 0.6])), expected, rtol=1e-5)


BOUNDED = AR1.replace(
    log_observation=lambda y, x, params, ctx: jnp.where(y > 50, -jnp.inf, jnp.log(y + 20) - x**2)
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((1.0, 0.5), ValueError, "backwards"),
        ((1.0, np.nan), ValueError, "finite"),
        (([1.0, 2.0], 3), ValueError, r"float32\[2\] is not one of"),
        (([1.0, 2.0], [3]), ValueError, "2 observations but 1 times"),
        ((np.ones((2, 2)),), ValueError, "not one or a batch"),
        (("many",), TypeError, "numbers"),
        ((99.0,), pf.ImpossibleObservationError, "99 at time 2"),
        (([0.0, 1.0, 99.0],), pf.ImpossibleObservationError, "99 at time 4"),
        ((-30.0,), pf.ModelError, r"`log_observation` returned NaN .* step 1 \(time 2"),
    ],
)
def test_a_rejected_update_changes_nothing(arguments, error, cause):
    live, untouched = (pf.OnlineFilter(KEY, BOUNDED, PHI, 50) for _ in range(2))
    live.update(1)
    with pytest.raises(error, match=cause):
        live.update(*arguments)
    live.update(None)
    untouched.update([1.0, np.nan])
    assert_identical(live, untouched)


@pytest.mark.slow
def test_what_could_be_misread_is_refused():
    with pytest.raises(ValueError, match="`t0`"):
        pf.OnlineFilter(KEY, AR1, PHI, 10).update(1.0, 1871)
    with pytest.raises(ValueError, match="one observation or a batch"):
        pf.OnlineFilter(KEY, AR1.replace(sample_observation=None), PHI, 10).update(YS)
    with pytest.raises(ValueError, match="one observation at a time"):
        pf.OnlineFilter(KEY, AR1, PHI, 10, move=lambda key, x, log_target, params: x)
    live = feed_tank(new_tank(), [0])
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        live.update({"levle": [1, 2]}, 1.0, covariates={"rain": 0})
    with pytest.raises(ValueError, match="covariates cover"):
        live.update({"used": 1.0}, 1.0)
    with pytest.raises(ValueError, match="reset at time 2"):
        live.update({"used": 1.0}, 3.0, covariates={"rain": 0})


@pytest.mark.slow
def test_a_restart_in_a_new_process_changes_no_bit(tmp_path):
    path = tmp_path / "tank.zip"
    feed_tank(new_tank(), range(3)).save(path)
    script = (
        "from tests.online.test_online_filter import *\n"
        "feed_tank(pf.OnlineFilter.load(p, TANK), range(3, 6)).save(p)"
    )
    subprocess.run([sys.executable, "-c", f"p = {str(path)!r}; {script}"], check=True, cwd=ROOT)
    assert_identical(pf.OnlineFilter.load(path, TANK), feed_tank(new_tank(), range(6)))


@pytest.fixture
def cipher_of_version_1():
    """With its 20 rounds, a filter that never stopped makes the draws that the stored one made."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threefry.__wrapped__, "__defaults__", (20,))
        jax.clear_caches()
        yield
    jax.clear_caches()


def test_a_version_1_file_still_opens(cipher_of_version_1):
    live = pf.OnlineFilter.load(ROOT / "tests/checkpoints/online_v1.zip", TANK)
    assert (live.time, live.num_observations, live.params) == (2.0, 3, {"sd": 2.0})
    never_stopped = feed_tank(new_tank(), range(6))
    np.testing.assert_allclose(
        feed_tank(live, range(3, 6)).log_likelihood, never_stopped.log_likelihood, 1e-5
    )


class Slope(NamedTuple):
    phi: float


@pytest.mark.slow
def test_what_a_file_cannot_hold_is_asked_for(tmp_path):
    model, path = (
        AR1.replace(transition=lambda key, x, p, ctx: p.phi * x + jax.random.normal(key)),
        tmp_path / "f",
    )
    options = {"lookahead": lambda y, x, params, ctx: norm.logpdf(y, x, 3)}
    live = pf.OnlineFilter(KEY, model, Slope(0.6), 20, **options)
    live.save(path)
    with pytest.raises(pf.CheckpointError, match="`lookahead`"):
        pf.OnlineFilter.load(path, model)
    with pytest.raises(pf.CheckpointError, match="Slope: pass `params`"):
        pf.OnlineFilter.load(path, model, **options)
    loaded = pf.OnlineFilter.load(path, model, params=Slope(0.6), **options)
    for each in (live, loaded):
        each.update(YS)
    assert_identical(live, loaded)


def test_damaged_files_are_refused(tmp_path):
    path, bad = tmp_path / "good.zip", tmp_path / "bad.zip"
    live = pf.OnlineFilter(KEY, AR1, PHI, 200)
    live.update(YS)
    live.save(path)
    content = path.read_bytes()
    flipped = content.replace(np.asarray(live.particles)[:2].tobytes(), b"12345678")
    for damaged in (b"", b"phi,0.6", content[:100], content[:-30], flipped):
        bad.write_bytes(damaged)
        with pytest.raises(pf.CheckpointError, match="damaged"):
            pf.OnlineFilter.load(bad, AR1)
    for edit, cause in (({"version": FORMAT_VERSION + 1}, "Upgrade"), ({"kind": "pmmh"}, "altered")):
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(bad, "w") as copy:
            for name in source.namelist():
                entry = source.read(name)
                copy.writestr(name, json.dumps(json.loads(entry) | edit) if name.endswith("json") else entry)
        with pytest.raises(pf.CheckpointError, match=cause):
            pf.OnlineFilter.load(bad, AR1)
    pair = AR1.replace(initial=lambda *_: jnp.zeros(2), log_observation=lambda y, x, *_: -x.sum())
    with pytest.raises(pf.CheckpointError, match="another state structure"):
        pf.OnlineFilter.load(path, pair)


@pytest.mark.slow
def test_a_kill_while_saving_leaves_the_previous_checkpoint(tmp_path):
    path = tmp_path / "live.zip"
    script = (
        "from tests.support import *\nlive = pf.OnlineFilter(KEY, AR1, PHI, 2_000_000)\nlive.update(1.0)\n"
        f"while True: live.save({str(path)!r})"
    )

    def is_saving_again():
        return path.exists() and any(tmp_path.glob(".*partial"))

    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
        try:
            while not is_saving_again():
                assert process.poll() is None
                time.sleep(0.001)
        finally:
            process.kill()
    assert pf.OnlineFilter.load(path, AR1).num_observations == 1


DRIVEN = pf.Model.from_distributions(
    lambda params, ctx: pf.random.Normal(15.0, 0.5),
    lambda x, params, ctx: pf.random.Normal(x + ctx.covariates["speed"], 0.03),
    lambda x, params, ctx: pf.random.Normal(x, 0.05),
)


def test_the_first_covariates_may_come_with_the_first_update_and_later_ones_compile_nothing(compilations):
    told_early = pf.OnlineFilter(KEY, DRIVEN, {}, 500, t0=0, covariates={"speed": 0.1})
    live = pf.OnlineFilter(KEY, DRIVEN, {}, 500)
    for each in (told_early, live):
        each.update(15.1, covariates={"speed": 0.1})
    assert live.log_likelihood == told_early.log_likelihood
    compilations.clear()
    # On the way, the state grows so large beside its spread that float32 is tested.
    for step in range(2, 600):
        live.update(15 + 0.1 * step, covariates={"speed": 0.1})
    assert not compilations
