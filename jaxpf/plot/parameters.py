"""Likelihoods over parameters, and the paths of searches and chains."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpf.inference.bayes.posterior import Posterior
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.profiles.profile import Profile
from jaxpf.inference.surface import Surface
from jaxpf.plot.style import COLOURS, GREY, axes, choose, literal
from jaxpf.series.frames import entries

# Colours are spent on the part of a surface that the data do not rule out.
_DEPTH = 15


def surface(result: Surface, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood over one parameter, with two standard errors; or over two, as a map."""
    grid = {literal(name): np.asarray(values) for name, values in result.grid.items()}
    if len(grid) > 2 or any(values.ndim > 1 for values in grid.values()):
        raise ValueError(f"A surface can be drawn over one or two scalar parameters, not {list(grid)}.")
    ax, names, orders = axes(ax), list(grid), [np.argsort(values) for values in grid.values()]
    ticks = [values[order] for values, order in zip(grid.values(), orders, strict=True)]
    heights = np.ma.masked_invalid(np.asarray(result.log_likelihood)[np.ix_(*orders)])
    best = [
        values[at]
        for values, at in zip(ticks, np.unravel_index(heights.argmax(), heights.shape), strict=True)
    ]
    if len(grid) == 1:
        reach = 2 * np.asarray(result.standard_error)[orders[0]]
        ax.plot(ticks[0], heights, ".-", color=COLOURS[0], markersize=4)
        if np.isfinite(reach).any():
            ax.fill_between(
                ticks[0],
                heights - reach,
                heights + reach,
                color=COLOURS[0],
                alpha=0.25,
                linewidth=0,
                label="2 standard errors",
            )
        best.append(heights.max())
    else:
        lowest = max(heights.min(), heights.max() - _DEPTH)
        image = ax.pcolormesh(ticks[0], ticks[1], heights.T, cmap="cividis", vmin=lowest, shading="nearest")
        ax.figure.colorbar(
            image, ax=ax, label="log-likelihood", extend="min" if lowest > heights.min() else "neither"
        )
    ax.plot(best[0], best[1], "*", color=COLOURS[1], markersize=12, label="highest point")
    ax.set(xlabel=names[0], ylabel="log-likelihood" if len(names) == 1 else names[1])
    ax.legend(fontsize="small")
    return ax


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile's points, its smoothed curve and its interval."""
    ax, (lower, upper) = axes(ax), np.asarray(result.interval)
    errors = 2 * np.nan_to_num(np.asarray(result.log_likelihood_error))
    ax.errorbar(
        result.values, result.log_likelihood, errors, fmt="o", color=GREY, markersize=4, label="profile"
    )
    ax.plot(result.grid, result.smoothed, color=COLOURS[0], label="smoothed")
    ax.axhline(
        float(np.max(result.smoothed) - result.cutoff), color=COLOURS[1], linestyle="--", label="cutoff"
    )
    ax.axvspan(
        lower, upper, color=COLOURS[0], alpha=0.15, linewidth=0, label=f"{100 * result.level:g}% interval"
    )
    ax.set(xlabel=literal(result.name), ylabel="profile log-likelihood")
    ax.legend(fontsize="small")
    return ax


def trace(result: Fit | Posterior, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """A parameter along each search of a fit, or along each chain of a posterior.

    Args:
        name: A free parameter; for a fit, also ``"log_likelihood"``, which is its default.
    """
    if isinstance(result, Posterior):
        paths, labels = entries(result.samples, "params", 2), ("chain", "draw")
    else:
        taken, leading = (result.trace, 1) if result.searches is None else (result.searches.trace, 2)
        paths = entries(taken.params, "params", leading) | {
            "log_likelihood": np.asarray(taken.log_likelihood)
        }
        name, labels = name or "log_likelihood", ("search", "iteration")
    name, ax = choose(paths, name), axes(ax)
    lines = np.atleast_2d(paths[name])
    for number, line in reversed(list(enumerate(lines))):
        colour = COLOURS[number] if number < len(COLOURS) else "#BBBBBB"
        label = f"{labels[0]} {number}" if number < len(COLOURS) else None
        ax.plot(line, color=colour, linewidth=0.6 if labels[0] == "chain" else 1.2, alpha=0.8, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=labels[1], ylabel="log-likelihood" if name == "log_likelihood" else literal(name))
    if len(lines) > 1:
        ax.legend(fontsize="small", ncols=3, reverse=True)
    return ax
