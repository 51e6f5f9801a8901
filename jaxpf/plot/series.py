"""States and forecasts over time."""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from jaxpf.base.checks import require_count, require_share
from jaxpf.base.records import PyTree
from jaxpf.exact.kalman import KalmanResult
from jaxpf.filters.results import FilterResult
from jaxpf.forecasting.results import Forecast
from jaxpf.plot.style import (
    GREY,
    draw_band,
    entry_to_draw,
    finish,
    in_legend,
    line_style,
    literal,
    small_multiples,
    time_axes,
)
from jaxpf.series.frames import entries, joined
from jaxpf.series.series import as_series, clock_of
from jaxpf.smoothing.smooth import Smoothed

_States = FilterResult | Smoothed | KalmanResult


@small_multiples
def states(
    result: _States,
    data: PyTree = None,
    *,
    name: str | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """A filter's or a smoother's mean and band, over the data if they are given.

    The band comes from a smoother's paths, or from saved quantiles that bound ``level``. Otherwise it
    is a normal one, and is labelled so.

    Args:
        result: From `particle_filter`, `smooth` or a Kalman filter or smoother.
        data: Observations to draw as points, which suits a state on their scale.
        name: The state's entry, as in ``to_dataframe()`` without ``_mean``.
        level: The probability inside the band.
        ax: The axes to draw on; by default, new ones. A second result on them gets the next colour.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.5}, [1.0, 2.0], 20)
    >>> pf.plot.states(result, [1.0, 2.0]).get_legend_handles_labels()[1]
    ['90% band (normal)', 'filtered mean', 'data']
    """
    means = entries(result.mean, "state")
    tail = (1 - require_share(level, "level")) / 2
    name = entry_to_draw(means, name)
    ax, times = time_axes(ax, result._clock)
    label = f"{100 * level:g}% band"
    saved = np.asarray(getattr(result, "levels", None), float)
    ends = [np.flatnonzero(np.isclose(saved, end, atol=1e-6)) for end in (tail, 1 - tail)]
    if isinstance(result, Smoothed) and result.paths is not None:
        band = np.quantile(entries(result.paths, "state", 2)[name].astype(float), [tail, 1 - tail], axis=0)
    elif isinstance(result, FilterResult | Smoothed) and all(map(len, ends)):
        band = entries(result.quantiles, "state", 2)[name].T[[ends[0][0], ends[1][0]]]
    else:
        reach = special.ndtri(1 - tail) * np.sqrt(entries(result.variance, "state")[name])
        band = means[name] + np.outer([-1, 1], reach)
        label += " (normal)"
    style = line_style(len(ax.collections))
    kind = "smoothed" if isinstance(result, Smoothed) else "filtered"
    if isinstance(result, KalmanResult):
        kind = "Kalman smoother's" if result._is_smoothed else "Kalman filter's"
    ax.fill_between(times, band[0], band[1], color=style["color"], alpha=0.25, lw=0, label=label)
    ax.plot(times, means[name], label=f"{kind} mean", **style)
    shown = draw_data(ax, data, None, is_foreign=name != "state")
    return finish(ax, shown[0] if name == "state" and len(shown) == 1 else name)


@small_multiples
def forecast(
    result: Forecast,
    data: PyTree = None,
    *,
    name: str | None = None,
    last: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A fan of the baseline's quantiles, and each scenario's median and outer band.

    Each band joins a pair of quantiles of the simulated paths, at the forecast's ``levels``. It holds for
    each time by itself, and not for whole paths.

    Args:
        result: From `forecast` or `nowcast`.
        data: Observations to draw as points, such as those that were filtered.
        name: An entry of the observations, or else of the state; by default, the only observation.
        last: Draw only so many of the latest data, to leave the fan more room.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> problem = jax.random.key(0), pf.models.ar1(), {"phi": 0.5}
    >>> result = pf.forecast(*problem, pf.particle_filter(*problem, [1.0, 2.0], 20), 3, num_paths=20)
    >>> pf.plot.forecast(result, [1.0, 2.0]).get_ylabel()
    'y'
    """
    clock = result._clock

    def paths(each: Forecast) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        seen = entries(each.observations and each.observations.paths, "y", 2, clock.columns)
        return seen, joined(seen, entries(each.states.paths, "state", 2), "state_")

    seen, everything = paths(result)
    name = entry_to_draw(seen if name is None and seen else everything, name)
    ax, times = time_axes(ax, clock)
    tails = sorted({round(min(q, 1 - q), 6) for q in result.levels.tolist()} - {0.5})
    for number, (label, each) in enumerate(
        [(type(result).__name__.lower(), result), *result.scenarios.items()]
    ):
        draws = paths(each)[1][name].astype(float)
        style = line_style(number)
        for depth, tail in enumerate(tails[: 1 if number else None]):
            ends = np.quantile(draws, [tail, 1 - tail], axis=0)
            alpha = 0.12 if number else 0.18 + 0.1 * depth
            text = "" if number else f"{100 * (1 - 2 * tail):g}% band"
            draw_band(ax, times, ends, 12, color=style["color"], alpha=alpha, label=text)
            if len(times) > 1:
                ax.plot(times, ends.T, lw=0.5 * bool(number), **style)
        marker = "o" if len(times) == 1 else ""
        text = f"{in_legend(label)}, median"
        if number and tails:
            text += f" and {100 * (1 - 2 * tails[0]):g}% band"
        ax.plot(times, np.median(draws, axis=0), marker=marker, label=text, **style)
    draw_data(ax, data, list(seen).index(name) if name in seen else None, last, is_foreign=name not in seen)
    return finish(ax, name)


def draw_data(
    ax: Axes, data: PyTree, only: int | None, last: int | None = None, is_foreign: bool = False
) -> list[str]:
    """Draw every component, or one, and give their names. On another quantity's axis, the legend has them."""
    if data is None:
        return []
    series = as_series(data)
    clock = clock_of(series)
    components = list(entries(series.values, "y", 1, clock.columns).items())
    components = components if only is None or len(components) == 1 else components[only : only + 1]
    shown = slice(None if last is None else -require_count(last, "last"), None)
    for number, (name, values) in enumerate(components):
        label = "data" if len(components) == 1 else in_legend(name)
        label = f"observed {literal(name)}" if is_foreign else label
        marker, size = "ox+^sv"[number % 6], 3 if len(values) < 500 else 1.5
        ax.plot(clock.index[shown], values[shown], marker, color=GREY, markersize=size, label=label)
    return [name for name, _ in components]
