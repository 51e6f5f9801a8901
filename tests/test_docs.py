import importlib
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

from jaxpf.cli import startup
from jaxpf.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page):
    matplotlib.use("agg")
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_the_command_lines_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "prepare", lambda: None)
    commands = re.findall(
        r"^jaxpf (.*)", (ROOT / "docs/command-line.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert commands
    for words in commands:
        result = CliRunner().invoke(main, shlex.split(words), catch_exceptions=False)
        assert result.exit_code == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sorted(
        {path.stem for path in (ROOT / "examples").glob("*.py")}
        - {"main_job", "several_processes", "influenza_season"}
    ),
)
def test_examples_run(name, tmp_path, capsys):
    matplotlib.use("agg")
    importlib.import_module(f"examples.{name}").main(num_particles=200, output=tmp_path / "figure.png")
    assert re.match(r"log-likelihood -?\d", capsys.readouterr().out)
    assert (tmp_path / "figure.png").stat().st_size > 0
