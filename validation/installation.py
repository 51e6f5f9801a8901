"""Installing as a new user would, in an empty environment outside the checkout. It needs a package index."""

import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from validation.common import Outcome, at_least, at_most, within

ROOT = Path(__file__).parent.parent
NILE = "fit local-level nile --json --plot fit.png"


def _run(folder: Path, *words: Any) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["XDG_CACHE_HOME"] = str(folder)
    return subprocess.run(
        words, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def installation() -> Iterator[Outcome]:
    """Of the last commit, for this Python and any others that JAXPF_PYTHONS lists."""
    with tempfile.TemporaryDirectory() as name:
        folder, url = Path(name), f"git+{ROOT.as_uri()}"
        _run(folder, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", url)
        (wheel,) = folder.glob("*.whl")
        yield at_most("the wheel's size, MB", 1, wheel.stat().st_size / 1e6)
        wanted = {
            "py.typed",
            "__init__.pyi",
            *(path.name for path in (ROOT / "jaxpf/datasets/data").iterdir()),
        }
        held = {Path(entry).name for entry in zipfile.ZipFile(wheel).namelist()}
        yield at_least("its type marks, data and credits", len(wanted), len(wanted & held))
        for python in (sys.executable, *os.environ.get("JAXPF_PYTHONS", "").split()):
            for kind, sources in (("wheel", [f"{wheel}[plot]"]), ("git", [url, "matplotlib"])):
                _run(folder, python, "-m", "venv", "--clear", "venv")
                programs = folder / "venv/bin"
                _run(folder, programs / "pip", "install", "--quiet", *sources)
                _run(folder, programs / "python", "-I", ROOT / "examples/main_job.py")
                fit = json.loads(_run(folder, programs / "jaxpf", *NILE.split()))
                label = (
                    f"{_run(folder, python, '--version').strip()}, from {kind}: the main job, then the Nile"
                )
                yield within(label, -632.5456, fit["log_likelihood"], 0.25, fit["log_likelihood_error"])
