"""How past forecasts fared."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpf.backtesting.results import Backtest
from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree
from jaxpf.plot import style
from jaxpf.plot.style import COLOURS, GREY, PALE, axes, entry_to_draw, finish, line_style, small_multiples
from jaxpf.series.by_name import by_unit
from jaxpf.series.frames import entries
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.panels.by_member import ByMember

_MAX_HORIZONS = 4
_BANDS = ((0.025, 0.975), (0.25, 0.75))


def calibration(result: Backtest | ByMember, *, ax: Axes | None = None) -> Axes:
    """The share of values below each quantile, against its level: one line for each of a few horizons.

    A calibrated forecast follows the diagonal. A flatter line is too sure of itself, and one below it
    forecast too low. All the components, and all a panel's units, are pooled.

    Args:
        result: From `backtest`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.calibration(pf.backtest(key, model, params, data, 1000))  # doctest: +SKIP
    """
    runs = list(by_unit(result).values())
    levels, shares = np.asarray(runs[0].levels), _pooled(runs, [own.calibration for own in runs])
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color=PALE, lw=1, label="calibrated")
    horizons = np.unique(np.linspace(0, len(shares) - 1, _MAX_HORIZONS).round().astype(int))
    for number, horizon in enumerate(horizons):
        ax.plot(levels, shares[horizon], marker=".", label=f"{horizon + 1} ahead", **line_style(number))
    ax.set(xlabel="level of the quantile", xlim=(0, 1), ylim=(0, 1))
    return finish(ax, "share of values below it")


def scores(result: Backtest | ByMember, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """The weighted interval score by horizon, beside the baseline's. Lower is better.

    All the components, and all a panel's units, are pooled.

    Args:
        result: From `backtest`.
        log: Whether to take the log scale, which keeps large places from outweighing small ones.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.scores(pf.backtest(key, model, params, data, 1000, horizon=4))  # doctest: +SKIP
    """
    ax = axes(ax)
    runs = list(by_unit(result).values())
    for label, sources in {"model": runs, "baseline": [own.baseline for own in runs]}.items():
        values = _pooled(runs, [own.log_wis if log else own.wis for own in sources])
        line: PyTree = line_style(0) if label == "model" else {"color": GREY, "linestyle": "--"}
        ax.plot(1 + np.arange(len(values)), values, marker="o", label=label, **line)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="observations ahead", ylim=(0, 1.1 * ax.get_ylim()[1]))
    return finish(ax, "weighted interval score" + ", log scale" * log)


@small_multiples
def fans(
    result: Backtest,
    data: PyTree,
    *,
    name: str | None = None,
    every: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Forecasts from several origins, as medians with 50% and 95% bands, over what happened.

    Args:
        result: From `backtest`. Other ``quantiles`` than the usual give the nearest bands.
        data: The final data.
        name: The observations' entry, if there are several.
        every: Draw one origin in so many; by default, fans that do not overlap.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.fans(pf.backtest(key, model, params, data, 1000, horizon=4), data)  # doctest: +SKIP
    """
    series = as_series(data)
    clock = clock_of(series)
    seen = entries(series.values, "y", 1, clock.columns)
    name = entry_to_draw(seen, name)
    by_level = jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 2), jax.device_get(result.quantiles))
    quantiles = entries(by_level, "y", 3, clock.columns)[name]
    levels = np.asarray(result.levels)
    ax, times = style.time_axes(ax, clock)
    origins = np.searchsorted(series.times, result.times)
    horizon = quantiles.shape[1]
    step = horizon if every is None else require_count(every, "every")
    for number, (origin, own) in enumerate(zip(origins[::step], quantiles[::step], strict=True)):
        ahead = times[origin + 1 : origin + 1 + horizon]
        own = own[: len(ahead)]
        for alpha, band in zip((0.18, 0.35), _BANDS, strict=True):
            lower, upper = (np.abs(levels - end).argmin() for end in band)
            label = "" if number else f"{100 * (levels[upper] - levels[lower]):.3g}% band"
            style.draw_band(ax, ahead, own.T[[lower, upper]], 3, color=COLOURS[0], alpha=alpha, label=label)
        median, mark = own[:, np.abs(levels - 0.5).argmin()], "-" if horizon > 1 else "_"
        ax.plot(ahead, median, mark, color=COLOURS[0], lw=1, label="" if number else "median")
    shown = slice(max(origins[0] - 2 * horizon, 0), None)
    ax.plot(times[shown], seen[name][shown], "o", color=GREY, markersize=2.5, label="data")
    return finish(ax, name)


def _pooled(runs: list[Backtest], means: list[PyTree]) -> np.ndarray:
    """The mean over all the forecasts of each horizon, from the components' means."""
    total, count = np.zeros(()), np.zeros(())
    counts = jax.tree.leaves([own.num_forecasts for own in runs])
    for values, numbers in zip(jax.device_get(jax.tree.leaves(means)), jax.device_get(counts), strict=True):
        weights = numbers.reshape(numbers.shape + (1,) * (values.ndim - numbers.ndim))
        entry_axes = tuple(range(1, numbers.ndim))
        total = total + np.where(weights > 0, weights * values, 0).sum(axis=entry_axes)
        count = count + weights.sum(axis=entry_axes)
    return total / np.where(count > 0, count, np.nan)
