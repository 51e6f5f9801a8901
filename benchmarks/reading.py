"""Reading long files."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpf as pf

DIALECTS: dict[str, dict[str, Any]] = {
    "commas, ISO dates": {},
    "semicolons, decimal commas, 31.01.2020": {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
}


def report() -> bool:
    """False if a series does not read back."""
    print("\nreading a date and a value a row, seconds (median of 3) for 250,000, 500,000 and 1,000,000 rows")
    values, right = np.random.default_rng(0).normal(size=10**6), True
    table = pd.DataFrame({"date": pd.date_range("2000-01-01", periods=len(values), freq="h"), "y": values})
    with tempfile.TemporaryDirectory() as folder:
        for name, options in DIALECTS.items():
            path, seconds = Path(folder) / "series.csv", []
            for rows in (250_000, 500_000, 1_000_000):
                table[:rows].to_csv(path, index=False, **options)
                clock = [time.perf_counter()]
                for _ in range(3):
                    right &= np.array_equal(pf.read_series(path).values, values[:rows])
                    clock.append(time.perf_counter())
                seconds.append(np.median(np.diff(clock)))
            figures = "".join(f"{each:6.2f}" for each in seconds)
            print(f"  {name:40}{figures}  target under 5: {'met' if seconds[-1] < 5 else 'MISSED'}")
    return right
