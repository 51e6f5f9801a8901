"""What all the figures share: colours, axes and labels, and small multiples for the units of a panel."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator

from jaxpf.base.names import suggestion
from jaxpf.series.clock import Clock
from jaxpf.series.panel import Panel
from jaxpf.statespace.panels.by_member import ByMember

# Okabe and Ito's, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
PALE = "#BBBBBB"
_Arguments = ParamSpec("_Arguments")
_MAX_UNITS = 64
_MAX_SQUEEZE = 3


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones."""
    return plt.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax


def line_style(number: int) -> dict[str, Any]:
    """A colour, and dashes that tell lines apart without it."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


_NO_WIDTH = "\u200b"


def literal(name: object) -> str:
    """A name that matplotlib will not take for a formula."""
    return str(name).replace("$", r"\$")


def in_legend(name: object) -> str:
    """`literal`, for a label. Matplotlib leaves one that starts with an underscore out of every legend."""
    return _NO_WIDTH * str(name).startswith("_") + literal(name)


def time_axes(ax: Axes | None, clock: Clock | None) -> tuple[Axes, np.ndarray]:
    """Axes whose x axis is labelled from a result's `Clock`, and the dates or times to draw at."""
    assert clock is not None
    ax = axes(ax)
    ax.set_xlabel(literal(clock.time_name))
    if clock.index.dtype.kind == "M":
        tick_dates(ax, 9)
    return ax, clock.index


def draw_band(ax: Axes, times: np.ndarray, ends: Any, bar_width: float, **style: Any) -> None:
    """A band between a lower and an upper end, or a bar if there is only one time."""
    if len(times) > 1:
        ax.fill_between(times, *ends, lw=0, **style)
    else:
        ax.vlines(times, *ends, lw=bar_width, **style)


def tick_dates(ax: Axes, limit: int) -> None:
    """Mark the x axis with about so many dates at most."""
    ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(minticks=2, maxticks=limit))
    ax.xaxis.set_major_formatter(_DatesWithFirstYear(locator))


class _DatesWithFirstYear(matplotlib.dates.ConciseDateFormatter):
    """Matplotlib names a year only at its January, so the months before would seem to be of the next."""

    def format_ticks(self, values: Any) -> list[str]:
        labels = super().format_ticks(values)
        if labels:
            year = str(matplotlib.dates.num2date(values[0]).year)
            if year not in labels[0] + self.get_offset():
                labels[0] += f"\n{year}"
        return labels


def entry_to_draw(entries: Mapping[str, np.ndarray], name: str | None) -> str:
    """The entry to draw: the one that is named, or the only one."""
    if name is None and len(entries) > 1:
        raise ValueError(f"Choose what to draw with `name`: one of {list(entries)}.")
    if name is not None and name not in entries:
        raise ValueError(f"There is no {name!r} to draw. {suggestion(name, entries)}")
    return next(iter(entries)) if name is None else name


def finish(ax: Axes, name: str) -> Axes:
    """Label the y axis, and add the legend."""
    ax.set_ylabel(literal(name))
    for text in ax.legend(fontsize="small", framealpha=0.9).get_texts():
        text.set_text(text.get_text().removeprefix(_NO_WIDTH))
    return ax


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
