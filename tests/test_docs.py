import importlib
import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "name",
    sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"main_job", "several_processes"}),
)
def test_examples_run(name, tmp_path, capsys):
    matplotlib.use("agg")
    importlib.import_module(f"examples.{name}").main(num_particles=200, output=tmp_path / "figure.png")
    assert re.match(r"log-likelihood -?\d", capsys.readouterr().out)
    assert (tmp_path / "figure.png").stat().st_size > 0
