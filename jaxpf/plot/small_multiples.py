"""Small multiples: the same figure for each unit of a panel."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator

from jaxpf.plot.style import literal, tick_dates
from jaxpf.series.panel import Panel
from jaxpf.statespace.panels.by_member import ByMember

_Arguments = ParamSpec("_Arguments")
_MAX_UNITS = 64
_MAX_SQUEEZE = 3


def small_multiples(draw: Callable[_Arguments, Axes]) -> Callable[_Arguments, Any]:
    """Let a figure of one result take a `ByMember` too. An array of axes then replaces ``ax``."""

    @functools.wraps(draw)
    def dispatch(*arguments: Any, **options: Any) -> Any:
        given = [*arguments, *options.values()]
        results = next((each for each in given if isinstance(each, ByMember)), None)
        if results is None:
            return draw(*arguments, **options)
        if len(results) > _MAX_UNITS:
            raise ValueError(
                f"{len(results)} units are too many for one figure. Draw one by its name, or up to "
                f"{_MAX_UNITS} as pf.ByMember({{name: result[name] for name in chosen}})."
            )
        grid = _grid(len(results), options.pop("ax", None))
        for name, ax in zip(results, grid, strict=True):
            own: Any = [_of(name, each) for each in arguments]
            own_options: Any = {key: _of(name, each) for key, each in options.items()} | {"ax": ax}
            draw(*own, **own_options).set_title(literal(name), fontsize="medium")
        _share_time(grid)
        _label_once(grid)
        return grid

    return dispatch


def _of(name: object, value: Any) -> Any:
    return value[name] if isinstance(value, ByMember | Panel) else value


def _grid(count: int, ax: Axes | None) -> np.ndarray:
    columns = min(math.ceil(math.sqrt(count)), 6)
    rows = math.ceil(count / columns)
    if ax is None:
        figure: Any = plt.figure(figsize=(max(2.8 * columns, 6), 1.9 * rows + 1.2), layout="constrained")
    else:
        figure = ax.figure.add_subfigure(ax.get_subplotspec())  # type: ignore[arg-type]
        ax.remove()
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])


def _share_time(grid: np.ndarray) -> None:
    """One span for all, unless that would squeeze a unit; and as few dates as a small figure can hold."""
    spans = np.array([ax.get_xlim() for ax in grid])
    for ax in grid:
        if np.ptp(spans) <= _MAX_SQUEEZE * np.ptp(spans, axis=1).min():
            ax.set_xlim(spans.min(), spans.max())
        if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):
            tick_dates(ax, 5)


def _label_once(grid: np.ndarray) -> None:
    """One legend and one label for each axis serve all."""
    first = grid[0]
    first.figure.supxlabel(first.get_xlabel(), fontsize="medium")
    first.figure.supylabel(first.get_ylabel(), fontsize="medium")
    handles, labels = first.get_legend_handles_labels()
    for ax in grid:
        ax.set(xlabel="", ylabel="")
        ax.tick_params(labelsize="small")
        if ax.get_legend():
            ax.get_legend().remove()
    if labels:
        columns = min(len(labels), 5)
        first.figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
