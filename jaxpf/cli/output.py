"""What a command prints and writes."""

import functools
import io
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpf.base.files import write_file
from jaxpf.cli.messages import mark_warned, show, tell
from jaxpf.cli.options import Request
from jaxpf.series.calendar import spell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DrawPanel: TypeAlias = Callable[["Axes"], object]

_FORMULA_STARTS = ("=", "+", "-", "@")
_PRINTED_ROWS = 30
_MAX_PANELS = 6


def report(request: Request, facts: Any, summary: str, table: pd.DataFrame, *panels: DrawPanel) -> None:
    """Print the result, then write the files. A failure of either does not lose the other."""
    # A model's file may have silenced the warning.
    if facts.get("converged") is False:
        mark_warned()
    try:
        if request.json:
            print_json(facts)
        else:
            show(summary)
    finally:
        _write_files(request, table, panels)


def _write_files(request: Request, table: pd.DataFrame, panels: Sequence[DrawPanel]) -> None:
    if request.out:
        write_file(request.out, as_csv(table).encode())
        tell(f"Wrote {request.out}.")
    if request.plot:
        height = 7 if request.by or request.wide else 2.8
        figure = _pyplot().figure(figsize=(9, 1 + height * len(panels)), layout="constrained")
        for draw, ax in zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True):
            draw(ax)
        image = io.BytesIO()
        figure.savefig(image, format=request.plot.suffix[1:].lower(), dpi=130)
        write_file(request.plot, image.getvalue())
        tell(f"Wrote {request.plot}.")


def panels_of(request: Request, names: Iterable[str], draw: Callable[..., object]) -> list[DrawPanel]:
    """``draw(name, ax)`` for the entry that --show names, or else for the first few."""
    shown = [request.show] if request.show else list(names)[:_MAX_PANELS]
    return [functools.partial(draw, name) for name in shown]


def check_destinations(request: Request) -> None:
    """Refuse, before a long run, a file that could not or must not be written."""
    inputs = [request.data, request.future, request.params, request.draws, request.model.rpartition(":")[0]]
    written = [path for path in (request.out, request.plot, request.checkpoint, request.save_draws) if path]
    for number, path in enumerate(written):
        if any(_is_same_file(path, Path(other)) for other in (*inputs, *written[:number]) if other):
            raise ValueError(f"{path} is named twice, and would be overwritten. Choose another file.")
    if request.plot and request.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {request.plot}.")
    if request.plot:
        _pyplot()


def _is_same_file(first: Path, second: Path) -> bool:
    """Some disks take DATA.csv for data.csv."""
    are_files = first.is_file() and second.is_file()
    return first.samefile(second) if are_files else first.resolve() == second.resolve()


def print_json(facts: Mapping[str, Any] | pd.DataFrame) -> None:
    """Print JSON on one line: a table by columns, infinities as strings and NaN as null."""
    show(json.dumps(_plain(facts), allow_nan=False))


def as_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    flat = _flat(table).rename(columns=_defused)
    for name in flat.select_dtypes(exclude=["number", "bool", "datetime"]):
        flat[name] = flat[name].map(_defused)
    return flat.to_csv(index=False, header=header, lineterminator="\n")


def as_text(table: pd.DataFrame) -> str:
    """A table for people."""
    return _flat(table).to_string(index=False, max_rows=_PRINTED_ROWS, float_format="{:.6g}".format)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={name: f"{name}_value" for name in table.index.names}).reset_index()


def _defused(text: object) -> object:
    is_formula = isinstance(text, str) and text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula else text


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = {name: column.to_numpy() for name, column in _flat(value).items()}
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, np.datetime64):
        return spell(value)
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return [_plain(item) for item in (value if isinstance(value, list | tuple) else np.asarray(value))]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _pyplot() -> ModuleType:
    # Imported here because it is optional. jaxpf.plot says how to install it.
    import jaxpf.plot  # noqa: F401, I001
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    return plt
