"""`jaxpf stream`, killed again and again, against a run that was never stopped."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from validation.common import Outcome, at_least, at_most, reported

KILLS = 50
ROWS = 1500
# Kills come within so many rows' time of a run's first answer, and so anywhere in a row's work.
SPAN = 10
COMMAND = (sys.executable, "-c", "from jaxpf.cli.main import main; main()")
WORDS = "stream ar1 data.csv --time t --column y --param phi=0.6 --gaps fill --particles 1000"


def _start(folder: Path, name: str) -> subprocess.Popen[bytes]:
    words = [*COMMAND, *WORDS.split(), "--checkpoint", f"{name}.zip", "--out", f"{name}.csv"]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    with (folder / f"{name}.log").open("ab") as log:
        return subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=log)


def _finish(folder: Path, name: str) -> float:
    """Run to the end. Gives the usual seconds between two answers."""
    with _start(folder, name) as process:
        moments = [time.monotonic() for _ in process.stdout]
    if process.returncode:
        raise RuntimeError((folder / f"{name}.log").read_text())
    return float(np.median(np.diff(moments)))


def killed_stream() -> Iterator[Outcome]:
    """The series has skipped times and missing values."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 2], ROWS, p=[0.95, 0.05]))
    values = np.where(rng.random(ROWS) < 0.05, np.nan, rng.normal(size=ROWS))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lines = [f"{t},{y:.3f}\n" for t, y in zip(times, values, strict=True)]
        (folder / "data.csv").write_text("t,y\n" + "".join(lines))
        pace = _finish(folder, "unbroken")
        killed = mid_save = 0
        for delay in rng.uniform(0, SPAN * pace, KILLS):
            with _start(folder, "broken") as process:
                process.stdout.readline()
                time.sleep(delay)
                killed += process.poll() is None
                process.kill()
            mid_save += any(folder.glob(".*.partial"))
        _finish(folder, "broken")
        tables = [(folder / f"{run}.csv").read_bytes() for run in ("unbroken", "broken")]
        yield at_least("kills of a running stream", KILLS, killed)
        yield reported("of those, while the checkpoint was being written", mid_save)
        yield reported(
            "between the checkpoint and the table", (folder / "broken.log").read_text().count("Completed")
        )
        yield at_least("rows in the table", ROWS, tables[1].count(b"\n") - 1)
        yield at_most("tables that differ from the unbroken run's by a byte", 0, tables[0] != tables[1])
        yield at_most("partial files left", 0, len(list(folder.glob(".*.partial"))))
