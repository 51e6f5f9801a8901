"""Draws of the parameters as a CSV table, which carries their uncertainty from one command to the next."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxpf.base.files import write_file
from jaxpf.base.records import PyTree, length_of
from jaxpf.cli.messages import tell
from jaxpf.cli.output import as_csv
from jaxpf.series import frames

# Each draw gets a filter of its own.
MAX_DRAWS = 200
_COUNTERS = ["chain", "draw"]


def write_draws(path: Path, draws: dict[str, PyTree]) -> None:
    """Write draws in the form of the table of ``sample``."""
    table = frames.table(frames.entries(draws, "params"), {"draw": np.arange(length_of(draws))})
    write_file(path, as_csv(table).encode())
    tell(f"Wrote {path}.")


def read_draws(path: str, params: dict[str, PyTree]) -> dict[str, PyTree]:
    """Read evenly spaced rows. ``params`` shows the form of any parameter that is not one number."""
    try:
        table = pd.read_csv(path).drop(columns=_COUNTERS, errors="ignore").astype(float)
    except ValueError as error:
        raise ValueError(f"{path} is not a table of numbers: {error}") from None
    if table.empty or not np.isfinite(table.to_numpy()).all():
        raise ValueError(f"{path} must have a column for each parameter, and a finite number in every cell.")
    count = min(len(table), MAX_DRAWS)
    columns = {name: own.to_numpy()[np.arange(count) * len(table) // count] for name, own in table.items()}
    draws = {}
    for name, value in params.items():
        entries = frames.entries({name: value}, "params", 0)
        if entries.keys() & columns.keys():
            # An entry without a column keeps its value.
            filled = [columns.pop(key, np.full(count, own)) for key, own in entries.items()]
            draws[name] = _like(value, filled)
    if parts := [label for label in columns if not label.isidentifier() or label in params]:
        raise ValueError(
            f"The column {parts[0]!r} of {path} matches no parameter's form. Give the fit with --params, or "
            "a value of that form with --param."
        )
    return draws | columns


def _like(value: PyTree, columns: list[np.ndarray]) -> PyTree:
    """The draws of one parameter, from a column for each of its entries."""
    remaining = iter(columns)

    def of_leaf(leaf: PyTree) -> np.ndarray:
        return np.stack([next(remaining) for _ in range(np.size(leaf))], 1).reshape(-1, *np.shape(leaf))

    return jax.tree.map(of_leaf, value)
