import importlib
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner

import jaxpf
from jaxpf.cli import startup
from jaxpf.cli.main import main
from manual import citations, worked_pages

ROOT = Path(__file__).parent.parent
VERDICTS = re.compile("Converged|Not converged|Found no problem|PROBLEM|same key|\\w+Warning")
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/index.md"})]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_a_pages_code_prints_and_draws_what_the_page_shows(page):
    for block, printed, figures in worked_pages.run(page):
        if block["image"]:
            assert len(figures) == 1
        if block["printed"] is not None:
            assert VERDICTS.findall(printed) == VERDICTS.findall(block["printed"])
            assert worked_pages.disagreements(printed, block["printed"], block["errors"]) == []


@pytest.mark.parametrize(
    ("printed", "errors", "count"),
    [
        ("q0.5 mean -1.25, n 1,000", None, 0),
        ("q0.5 mean -1.26, n 1,000", None, 1),
        ("q0.5 mean -1.31, n 1,000", "mean: 0.01 0", 0),
        ("q0.5 mean -1.33, n 1,001", "mean: 0.01 0", 2),
        ("q0.5 mean 1.25, n 1,900", "mean: 0.01 | n: 200", 1),
        ("q0.5 mean nan", "mean: 0.01 | n: 200", 2),
    ],
)
def test_a_printed_number_may_move_only_by_its_monte_carlo_error(printed, errors, count):
    assert len(worked_pages.disagreements(printed, "q0.5 mean -1.25, n 1,000", errors)) == count


def test_links_from_outside_the_site_resolve():
    for page in [*ROOT.glob("*.md"), ROOT / "docs/api.md"]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), target


def test_every_citation_is_in_the_bibliography():
    works = citations.works()
    cited = {
        anchor: f"{match[0]} in {path.name}"
        for path in [*PAGES, *(ROOT / "jaxpf").rglob("*.py")]
        for match, anchor in citations.cited(path.read_text(encoding="utf-8").split("## Bibliography")[0])
    }
    assert len(cited) > 50
    assert [where for anchor, where in cited.items() if anchor not in works] == []


def test_the_citation_file_has_the_version():
    assert f"\nversion: {jaxpf.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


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
