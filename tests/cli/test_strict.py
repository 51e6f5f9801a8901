"""--strict changes the exit status, and nothing that is written."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxpf.cli import startup
from jaxpf.cli.main import main

pytestmark = pytest.mark.usefixtures("quick_compiling")

OWN = """
import warnings
import jax.numpy as jnp, jaxpf as pf

def build(density):
    return pf.Model(lambda key, p, c: 0.0, lambda key, x, p, c: x, lambda y, x, p, c: density(y, p["a"]))

below = build(lambda y, a: jnp.log(1.0 * (y < a)))

def endless():
    warnings.simplefilter("ignore")
    return build(lambda y, a: a)
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "prepare", lambda: None)
    Path("data.csv").write_text("y\n1.5\n3.5\n2.5\n")
    Path("own.py").write_text(OWN)


def run(words):
    return CliRunner().invoke(main, f"{words} --particles 2 --json --out out.csv".split())


def test_every_command_that_runs_a_model_has_it():
    flags = {name: [option.name for option in command.params] for name, command in main.commands.items()}
    # The benchmark is always strict.
    assert [name for name in flags if "strict" not in flags[name]] == ["models", "benchmark"]


@pytest.mark.filterwarnings("default::jaxpf.ZeroLikelihoodWarning")
@pytest.mark.parametrize(
    "command", ["filter", pytest.param("stream --skip-impossible", marks=pytest.mark.slow)]
)
def test_a_warning_gives_3_and_the_same_output(command):
    words = f"{command} own.py:below data.csv"
    lenient = run(f"{words} --param a=3")
    table = Path("out.csv").read_text()
    Path("out.csv").unlink()
    strict = run(f"{words} --param a=3 --strict")
    assert (lenient.exit_code, strict.exit_code) == (0, 3)
    assert (strict.stdout, Path("out.csv").read_text()) == (lenient.stdout, table)
    assert "Warning" in strict.stderr
    assert run(f"{words} --param a=4 --strict").exit_code == 0


@pytest.mark.slow
def test_a_fit_that_has_not_converged_gives_3_even_if_warnings_are_silenced():
    result = run("fit own.py:endless data.csv --param a=1 --no-quasi-random --strict")
    assert (result.exit_code, json.loads(result.stdout)["converged"]) == (3, False)


def test_bad_input_still_gives_1():
    assert run("filter ar1 absent.csv --strict").exit_code == 1
