"""What the command line says about a file."""

import json
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxpf.base.errors import option
from jaxpf.cli import startup
from jaxpf.cli.main import main

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "prepare", lambda: None)


def run(text, flags=""):
    Path("data.csv").write_text(text.replace(" / ", "\n"))
    words = f"filter ar1 data.csv --param phi=0.6 --particles 10 --json {flags}"
    return CliRunner().invoke(main, shlex.split(words))


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        (
            "week_ending,y / 20200118,3 / 20200111,NA / 20200104,1",
            "",
            "with 1 missing value. The time is 'week_ending', from 2020-01-04 to 2020-01-18, 1 week apart.",
        ),
        (
            "year,month,y / 2019,11,1 / 2019,12,2 / 2020,3,3",
            "--gaps steps",
            "The time is 'year' and 'month', from 2019-11-01 to 2020-03-01, 1 to 3 months apart.",
        ),
        ("t,y / 0,1 / 0.5,2 / 1,3", "", "The time is 't', from 0 to 1, 0.5 apart."),
        ("y / 1 / 2 / 3", "", "with 0 missing values. There is no time column."),
    ],
)
def test_what_was_read_is_said_first_and_apart_from_the_result(text, flags, said):
    result = run(text, flags)
    first = result.stderr.splitlines()[0]
    assert first.startswith("Read 3 rows of 'y'")
    assert first.endswith(said)
    assert "log_likelihood" in json.loads(result.stdout)


@pytest.mark.parametrize(
    "text",
    [
        "t,home town,y / "
        + " / ".join(f"{t},{town},{t}" for t in (1, 2, 3) for town in ("King's Lynn", "Ely")),
        ",2018,2019,2020 / a,1,2,3 / b,4,5,6",
        "part,land,2018,2019,2020 / ,a,1,2,3 / ,b,1,2,3 / north,a,4,5,6",
    ],
)
def test_the_flags_that_a_message_gives_pick_a_series(text):
    refusal = run(text)
    assert refusal.exit_code == 1
    result = run(text, refusal.stderr.partition(" as in ")[2].partition(". To read")[0])
    assert (result.exit_code, result.stderr[:11]) == (0, "Read 3 rows")


def test_a_question_about_the_time_is_put_in_flags():
    text = "id,T,y / 1,15.2,1 / 2,14.1,2 / 3,17.3,3"
    assert "with --time if it is, or give --time none" in run(text, "--column y").stderr
    assert run(text, "--column y --time none").exit_code == 0


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        ("date,y / 1/2/2020,1 / 2/1/2020,2", "", "Give --day-first or --month-first."),
        ("date,y / 2020-01-01,1 / 2020-01-02,2 / 2020-01-05,3", "", "with --gaps fill, to"),
        ("k,t,y / a,1,5 / a,2,4 / b,1,6 / b,4,2", "--by k", "Give --t0 to start them together."),
        # What the file holds is quoted as it is.
        ("t,y / 1,1 / 2,`time` / 3,3", "", "'`time`' in the column 'y'"),
    ],
)
def test_errors_and_notes_name_flags_during_a_command_and_arguments_after_it(text, flags, said):
    assert said in run(text, flags).stderr
    assert option("gaps", "fill") == "gaps='fill'"


@pytest.mark.filterwarnings("default::jaxpf.DataWarning")
def test_a_line_that_was_left_out_counts_under_strict():
    result = run("t,y / 1,1 / 2,2 / 3,3 / 4 (est.),4", "--strict")
    assert (result.exit_code, "Warning: Line 5" in result.stderr) == (3, True)


@pytest.mark.parametrize(
    "times", [("2024-01-06", "2024-01-13", "2024-01-20", "2024-01-27"), (2001, 2002, 2003, 2004)]
)
def test_a_forecast_reads_future_covariates_from_a_file(times):
    Path("echo.py").write_text("from tests.series.test_covariate_rows import ECHO")
    Path("past.csv").write_text(f"time,y,rain\n{times[0]},0,1\n{times[1]},0,2\n")
    Path("later.csv").write_text(f"time,rain\n{times[2]},4\n{times[3]},8\n")
    words = [
        "forecast",
        "echo.py:ECHO",
        "past.csv",
        "--column",
        "y",
        "--horizon",
        "2",
        "--particles",
        "2",
        "--paths",
        "2",
        "--json",
    ]
    assert "with --covariate rain" in CliRunner().invoke(main, words).stderr
    words += ["--covariate", "rain", "--interpolation", "backward"]
    assert "with --future" in CliRunner().invoke(main, words).stderr
    result = CliRunner().invoke(main, [*words, "--future", "later.csv"])
    assert json.loads(result.stdout)["table"]["state_mean"] == [4, 8]
