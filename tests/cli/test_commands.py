"""Each command runs as installed, away from the checkout."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.cli import startup, trials
from jaxpf.cli.main import main
from tests.support import PHI, ar1_series

COMMAND = str(Path(sys.executable).with_name("jaxpf"))
KEY, MODEL, YS = jax.random.key(1), pf.models.ar1(), ar1_series(20).round(3)
DATES = pd.date_range("2024-01-01", periods=20, freq="7D")
ROWS = [f"{date:%Y-%m-%d},{y}\n" for date, y in zip(DATES, YS, strict=True)]
AR1 = "ar1 data.csv --param phi=0.6 --particles 500 --seed 1"
OWN = """
import jax, jax.numpy as jnp, jaxpf as pf
bounded = pf.models.ar1().replace(log_observation=lambda y, x, params, ctx: jnp.log(1.0 * (y < -5)))
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    Path("data.csv").write_text("week,=cmd()\n" + "".join(ROWS))
    Path("own.py").write_text(OWN)


def run(words, text=None):
    done = subprocess.run([COMMAND, *words.split()], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [json.loads(line, parse_constant=pytest.fail) for line in done.stdout.splitlines()]


def test_help_does_not_load_jax():
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    for words, answer in (("--help", "forecast"), ("fit --help", "--free"), ("--version", pf.__version__)):
        done = subprocess.run([COMMAND, *words.split()], capture_output=True, text=True, env=environment)
        assert answer in done.stdout
        assert not {"jax", "numpy", "pandas"} & set(done.stderr.split())


@pytest.mark.slow
def test_models_and_simulate():
    assert run("models --json")[0]["ar1"]["parameters"] == ["phi", "sigma_x", "sigma_y"]
    (table,) = run("simulate ar1 --param phi=0.6 --length 5 --seed 1 --json --plot s.png")
    assert table["y"] == pf.simulate(KEY, MODEL, PHI, 5).observations.tolist()


@pytest.mark.slow
def test_filter_and_its_cache():
    (answer,) = run(f"filter {AR1} --json --out states.csv")
    expected = pf.particle_filter(KEY, MODEL, PHI, YS, 500)
    assert answer["log_likelihood"] == pytest.approx(float(expected.log_likelihood), 1e-6)
    table = pd.read_csv("states.csv", index_col="week", parse_dates=True)
    assert (table.index == DATES).all()
    np.testing.assert_allclose(table["state_mean"], expected.mean, atol=1e-5)
    cached = set(Path("cache/jaxpf").glob("jit__filter*cache"))
    assert len(cached) == 1
    assert run(
        f"filter {AR1.replace('data.csv', '-')} --json --out again.csv", Path("data.csv").read_text()
    ) == [answer]
    assert set(Path("cache/jaxpf").glob("jit__filter*cache")) == cached


@pytest.mark.slow
def test_an_infinite_value_is_valid_json():
    assert run("filter own.py:bounded data.csv --param phi=0.6 --json")[0]["log_likelihood"] == "-Infinity"


@pytest.mark.slow
def test_surface():
    (answer,) = run(f"surface {AR1} --grid phi=0:0.9:4 --json --plot surface.svg")
    expected = pf.likelihood_surface(KEY, MODEL, PHI, YS, 500, grid={"phi": np.linspace(0, 0.9, 4)})
    np.testing.assert_allclose(answer["table"]["log_likelihood"], expected.log_likelihood, 1e-6)


@pytest.mark.slow
def test_fit():
    (answer,) = run(f"fit {AR1} --json --plot fit.png")
    assert answer["params"]["phi"] == pytest.approx(
        float(pf.mle(KEY, MODEL, PHI, YS, 500).params["phi"]), 1e-5
    )
    assert Path("fit.png").stat().st_size


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_sample():
    run(
        f"sample {AR1} --prior phi=normal(0,0.5) --samples 30 --warmup 20 --json --out draws.csv --plot "
        "trace.png"
    )
    prior = {"log_prior": lambda params: norm.logpdf(params["phi"], 0, 0.5)}
    expected = pf.pmmh(KEY, MODEL, PHI, YS, 500, num_samples=30, num_warmup=20, **prior)
    np.testing.assert_allclose(pd.read_csv("draws.csv")["phi"], expected.samples["phi"].ravel(), atol=1e-5)


@pytest.mark.slow
def test_sample_by_posterior_with_a_hyperparameter():
    priors = "--prior phi=Normal(mu,0.3) --prior mu=studentt(4,0,1) --param mu=0 --free phi --free mu"
    (answer,) = run(f"sample {AR1} {priors} --method posterior --min-ess 300 --json --plot both.png")
    prior = {"phi": lambda params: pf.random.Normal(params["mu"], 0.3), "mu": pf.random.StudentT(4, 0, 1)}
    expected = pf.posterior(KEY, MODEL, PHI, YS, 500, prior=prior, min_ess=300)
    assert (answer["converged"], answer["sampler"]) == (True, "importance sampling")
    assert answer["log_evidence"] == pytest.approx(float(expected.log_evidence), 1e-4)
    assert Path("both.png").stat().st_size


@pytest.mark.slow
def test_forecast_and_no_formula_in_its_table():
    (answer,) = run(
        f"forecast {AR1} --horizon 2 --scenario =calm:phi*=0 --json --out ahead.csv --plot fan.png"
    )
    expected = pf.forecast(KEY, MODEL, PHI, pf.particle_filter(KEY, MODEL, PHI, YS, 500), 2)
    np.testing.assert_allclose(answer["table"]["=cmd()_mean"], expected.observations.mean, atol=1e-6)
    assert answer["table"]["week"] == ["2024-05-20", "2024-05-27"]
    table = pd.read_csv("ahead.csv")
    assert (table.columns[2], table["scenario"][2]) == ("'=cmd()_mean", "'=calm")


@pytest.mark.slow
def test_stream_answers_at_once_and_resumes():
    words = f"stream {AR1.replace('data.csv', '-')} --unit week --gaps fill --checkpoint live.zip --json"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([COMMAND, *words.split()], **pipes) as process:
        process.stdin.write("week,y\n")
        for row in ROWS[:3]:
            print(row, end="", file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["time"] == row[:10]
        process.kill()
    answers = run(words, "week,y\n" + "".join(ROWS[1:8] + ROWS[9:]))
    assert len(answers) == 16
    expected = pf.log_likelihood(KEY, MODEL, PHI, np.where(np.arange(20) == 8, np.nan, YS), 500)
    assert answers[-1]["log_likelihood"] == pytest.approx(float(expected), 1e-6)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("filter ar2 data.csv", "Did you mean 'ar1'"),
        ("filter ar1 absent.csv", "absent.csv: No such file"),
        ("filter ar1 data.csv", "parameter 'phi'"),
        ("filter ar1 data.csv --param phi=high", "needs numbers"),
        ("filter ar1 data.csv --column cases", "no column 'cases'"),
        ("filter ar1 data.csv --out data.csv", "overwritten"),
        ("filter own.py:other data.csv", "defines no 'other'"),
        ("filter sir data.csv", "--option population"),
        ("sample local-level data.csv", "needs a prior"),
        ("sample ar1 data.csv --prior phi=halfnormal(1,2)", "must be halfnormal(sd)"),
        ("sample ar1 data.csv --prior phi=beta(0,2)", "not a distribution"),
        ("sample ar1 data.csv --min-ess 9", "belongs to --method posterior"),
        ("stream ar1 data.csv --param phi=0.6", "give --unit"),
        ("stream ar1 data.csv --param phi=0.6 --unit day", "Line 3: The gap"),
    ],
)
def test_bad_input_gets_a_short_message(words, cause, monkeypatch):
    monkeypatch.setattr(startup, "prepare", lambda: None)
    result = CliRunner().invoke(main, words.split())
    assert (result.exit_code, type(result.exception)) == (1, SystemExit)
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([1.0, 1.01], "right"),
        ([1.2, 1.21], "WRONG"),
        ([np.nan, 1.0], "WRONG"),
        ([0.0, 2.0], "too noisy to tell"),
    ],
)
def test_the_benchmark_judges_an_answer_by_its_own_noise(values, verdict):
    answers = itertools.cycle(values)
    trial = trials.Trial("name", 1, lambda key: next(answers), expected=1.0, slack=0.01, widest=0.5)
    assert trials.measure(trial)["verdict"] == verdict


def test_nowcast_gives_the_librarys_result(monkeypatch):
    monkeypatch.setattr(startup, "prepare", lambda: None)
    counts = np.random.default_rng(0).poisson(50, 25)
    cases = pd.Series(counts, pd.date_range("2024-01-01", periods=25, name="date"), name="cases")
    cases.to_csv("cases.csv")
    words = "nowcast cases.csv --generation 4:2 --delay 0.5,0.5 --completeness 0.9,0.5 --horizon 3 --seed 1"
    done = CliRunner().invoke(main, f"{words} --out R.csv --plot R.png".split(), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    assert "2024-01-28" in done.stdout
    assert Path("R.png").stat().st_size
    own = pf.nowcast(KEY, pf.models.renewal(4, [0.5, 0.5], 2), cases, 3, completeness=[0.9, 0.5])
    np.testing.assert_allclose(pd.read_csv("R.csv").iloc[:, 1:], own.to_dataframe())
    assert "takes MEAN:SD" in CliRunner().invoke(main, words.replace("4:2", "4").split()).stderr
