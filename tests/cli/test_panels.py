import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxpf as pf
from jaxpf.cli import startup
from jaxpf.cli.main import main
from tests.support import ar1_log_likelihood, ar1_mle, ar1_series

pytestmark = pytest.mark.usefixtures("quick_compiling")

DATA = {"01": ar1_series(30, 1, 0.8).round(3), "b": ar1_series(20, 2, -0.5).round(3)}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "prepare", lambda: None)
    weeks = pd.date_range(end="2024-01-06", periods=30, freq="7D")
    tables = (pd.DataFrame({"site": name, "date": weeks[-len(ys) :], "y": ys}) for name, ys in DATA.items())
    pd.concat(tables).to_csv("long.csv", index=False)


def run(words, status=0):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def test_a_long_file_is_filtered_by_unit():
    assert "use --by site" in run("filter ar1 long.csv --param phi=0.5", 1).stderr
    facts = json.loads(run("filter ar1 long.csv --by site --param phi=0.8 --param phi.b=-0.5 --json").stdout)
    exact = [ar1_log_likelihood(ys, phi) for ys, phi in zip(DATA.values(), (0.8, -0.5), strict=True)]
    np.testing.assert_allclose([facts["members"][name] for name in DATA], exact, atol=0.3)
    assert facts["num_observations"] == 50


@pytest.mark.slow
def test_a_fit_of_each_units_own_value_goes_on_to_a_hubs_table():
    fit = run("fit ar1 long.csv --by site --each phi --json --plot fit.png --save-draws draws.csv").stdout
    for name, ys in DATA.items():
        best, error = ar1_mle(ys)
        assert abs(json.loads(fit)["params"]["phi"][name] - best) < 0.2 * error
        draws = pd.read_csv("draws.csv")[f"phi.{name}"]
        assert abs(draws.mean() - best) < 0.5 * error
        assert draws.std() == pytest.approx(error, rel=0.3)
    Path("fit.json").write_text(fit)
    run(
        "forecast ar1 long.csv --by site --params fit.json --draws draws.csv --particles 500 --horizon 4 "
        "--hub cases --out hub.csv --plot hub.png"
    )
    table = pd.read_csv("hub.csv", dtype={"location": str})
    assert table.shape == (2 * 4 * 23, 8)
    assert table.iloc[0, :7].tolist() == ["2024-01-13", "cases", 0, "2024-01-13", "01", "quantile", 0.01]


def test_a_forecast_carries_the_draws_of_each_units_parameter():
    Path("draws.csv").write_text("chain,draw,phi.b,sigma_x\n0,0,0.9,1\n0,1,-0.9,1\n")
    words = "forecast ar1 long.csv --by site --param phi=0.5 --horizon 1 --json --draws draws.csv"
    assert "'phi.b' of draws.csv matches no parameter" in run(words, 1).stderr
    table = json.loads(run(f"{words} --param phi.b=0").stdout)["table"]
    for row, (ys, values) in enumerate(zip(DATA.values(), ([0.5], [0.9, -0.9]), strict=True)):
        laws = [
            pf.exact.kalman_filter(pf.models.ar1(), {"phi": phi}, np.append(ys, np.nan)) for phi in values
        ]
        means, variances = np.array([(law.mean[-1], law.variance[-1]) for law in laws]).T
        assert table["state_mean"][row] == pytest.approx(means.mean(), abs=0.12)
        assert table["state_sd"][row] ** 2 == pytest.approx(variances.mean() + means.var(), rel=0.12)
