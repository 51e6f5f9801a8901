"""Reading long files."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpf as pf

SIZES = (250_000, 500_000, 1_000_000)
# Four times the rows may take this many times as long, which leaves room for noise but not for a square.
MAX_GROWTH = 6


def _in_parts(table: pd.DataFrame, path: Path) -> None:
    parts = {part: getattr(table["date"].dt, part) for part in ("year", "month", "day", "hour")}
    pd.DataFrame(parts | {"y": table["y"]}).to_csv(path, index=False)


def _dialect(**options: Any) -> Callable[[pd.DataFrame, Path], None]:
    return functools.partial(pd.DataFrame.to_csv, index=False, **options)


WRITERS = {
    "commas, ISO dates": _dialect(),
    "semicolons, decimal commas, 31.01.2020": _dialect(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "year, month, day and hour": _in_parts,
}


def report() -> bool:
    """False if a series does not read back."""
    print("\nreading a time and a value, CPU seconds (median of 3) for 250,000, 500,000 and 1,000,000 rows")
    values = np.random.default_rng(0).normal(size=SIZES[-1])
    table = pd.DataFrame({"date": pd.date_range("2000-01-01", periods=len(values), freq="h"), "y": values})
    right = True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.csv"
        for name, write in WRITERS.items():
            seconds = []
            for rows in SIZES:
                write(table[:rows], path)
                clock = [time.process_time()]
                for _ in range(3):
                    right &= np.array_equal(pf.read_series(path).values, values[:rows])
                    clock.append(time.process_time())
                seconds.append(np.median(np.diff(clock)))
            figures = "".join(f"{each:6.2f}" for each in seconds)
            is_met = seconds[-1] < min(5, MAX_GROWTH * seconds[0])
            print(f"  {name:40}{figures}  target linear and under 5: {'met' if is_met else 'MISSED'}")
    return right
