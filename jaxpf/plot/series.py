"""States and forecasts over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from jaxpf.base.checks import require_share
from jaxpf.forecasting.results import Forecast
from jaxpf.plot.style import GREY, axes, choose, line_style, literal, time_axis
from jaxpf.series.frames import entries, joined
from jaxpf.series.series import as_series, clock_of


def states(
    result: Any, data: Any = None, *, name: str | None = None, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """A filter's or a smoother's mean and band, over the data if they are given.

    The band comes from a smoother's paths, or from saved quantiles that bound ``level``. Otherwise it
    is a normal one, and is labelled so.

    Args:
        name: The state's entry, as in ``to_dataframe()`` without ``_mean``.
    """
    means, tail = entries(result.mean, "state"), (1 - require_share(level, "level")) / 2
    name, ax = choose(means, name), axes(ax)
    times, label = time_axis(ax, result._clock), f"{100 * level:g}% band"
    saved = np.asarray([] if getattr(result, "levels", None) is None else result.levels)
    ends = [np.flatnonzero(np.isclose(saved, end, atol=1e-6)) for end in (tail, 1 - tail)]
    if getattr(result, "paths", None) is not None:
        band = np.quantile(entries(result.paths, "state", 2)[name].astype(float), [tail, 1 - tail], axis=0)
    elif all(map(len, ends)):
        band = entries(result.quantiles, "state", 2)[name].T[[ends[0][0], ends[1][0]]]
    else:
        reach = special.ndtri(1 - tail) * np.sqrt(entries(result.variance, "state")[name])
        band, label = means[name] + np.outer([-1, 1], reach), f"{label} (normal)"
    # A second result on the same axes gets the next colour.
    style = line_style(len(ax.collections))
    kind = "smoothed" if hasattr(result, "paths") else "filtered" if hasattr(result, "ess") else "exact"
    ax.fill_between(times, band[0], band[1], color=style["color"], alpha=0.25, linewidth=0, label=label)
    ax.plot(times, means[name], label=f"{kind} mean", **style)
    shown = _draw_data(ax, data, None)
    return _finish(ax, shown[0] if name == "state" and len(shown) == 1 else name)


def forecast(result: Forecast, data: Any = None, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """A fan of the baseline's quantiles, and each scenario's median and outer band.

    Args:
        name: An entry of the observations, or else of the state; by default, the only observation.
    """
    clock = result._clock

    def paths(each: Forecast) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        seen = entries(each.observations and each.observations.paths, "y", 2, clock.columns)
        return seen, joined(seen, entries(each.states.paths, "state", 2), "state_")

    seen, everything = paths(result)
    name, ax = choose(seen if name is None and seen else everything, name), axes(ax)
    times, tails = (
        time_axis(ax, clock),
        sorted({round(min(q, 1 - q), 6) for q in result.levels.tolist()} - {0.5}),
    )
    for number, (label, each) in enumerate([("forecast", result), *result.scenarios.items()]):
        draws, style = paths(each)[1][name].astype(float), line_style(number)
        for depth, tail in enumerate(tails[: 1 if number else None]):
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
            shade: dict[str, Any] = {
                "color": style["color"],
                "alpha": 0.12 if number else 0.18 + 0.1 * depth,
                "linewidth": 0,
            }
            text = "" if number else f"{100 * (1 - 2 * tail):g}% band"
            if len(times) > 1:
                ax.fill_between(times, lower, upper, label=text, **shade)
                ax.plot(times, np.c_[lower, upper], linewidth=0.5 * bool(number), **style)
            else:
                ax.vlines(times, lower, upper, style["color"], label=text, alpha=shade["alpha"], linewidth=12)
        ax.plot(
            times,
            np.median(draws, axis=0),
            marker="o" * (len(times) == 1),
            label=f"{literal(label)}, median",
            **style,
        )
    _draw_data(ax, data, list(seen).index(name) if name in seen else None)
    return _finish(ax, name)


def _draw_data(ax: Axes, data: Any, only: int | None) -> list[str]:
    """Draw every component, or one, and give the names of those drawn."""
    if data is None:
        return []
    series = as_series(data)
    clock = clock_of(series)
    seeds = list(entries(series.values, "y", 1, clock.columns).items())
    seeds = seeds if only is None or len(seeds) == 1 else seeds[only : only + 1]
    for number, (name, values) in enumerate(seeds):
        label = "data" if len(seeds) == 1 else literal(name)
        size = 3 if len(values) < 500 else 1.5
        ax.plot(clock.index, values, "ox+^sv"[number % 6], color=GREY, markersize=size, label=label)
    return [name for name, _ in seeds]


def _finish(ax: Axes, name: str) -> Axes:
    ax.set_ylabel(literal(name))
    ax.legend(fontsize="small", framealpha=0.8, edgecolor="none")
    return ax
