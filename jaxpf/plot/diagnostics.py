"""How a filter fared."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpf.filters.results import FilterResult
from jaxpf.plot.style import COLOURS, axes, choose, literal, time_axis
from jaxpf.series.frames import entries

_MOST_LINEAGES = 200


def ess(result: FilterResult, *, ax: Axes | None = None) -> Axes:
    """The effective sample size at each observation, on a log scale."""
    ax = axes(ax)
    ax.plot(time_axis(ax, result._clock), result.ess, color=COLOURS[0], linewidth=1)
    ax.set(ylabel="effective sample size", yscale="log", ylim=(0.8, 1.5 * len(result.log_weights)))
    return ax


def conditional_log_likelihoods(result: Any, *, ax: Axes | None = None) -> Axes:
    """Each observation's log-likelihood given the earlier ones. An impossible one gets a line."""
    ax, terms = axes(ax), np.asarray(result.conditional_log_likelihoods)
    times = time_axis(ax, result._clock)
    ax.plot(times, terms, ".", color=COLOURS[0], markersize=4)
    for number, time in enumerate(times[~np.isfinite(terms)]):
        ax.axvline(time, color=COLOURS[1], linewidth=1, label=None if number else "likelihood zero or NaN")
        ax.legend()
    ax.set_ylabel("conditional log-likelihood")
    return ax


def ancestry(result: FilterResult, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The lineages of the last swarm among all the particles, for a filter run with ``history=True``.

    With ``diagnostics=True`` alone, it draws the number of distinct ancestors.
    """
    if result.history is None and result.distinct_ancestors is None:
        raise ValueError("Ancestry needs a filter run with history=True or diagnostics=True.")
    ax = axes(ax)
    times = time_axis(ax, result._clock)
    if result.history is None:
        ax.plot(times, np.asarray(result.distinct_ancestors), color=COLOURS[0])
        ax.set(ylabel="distinct ancestors of the last swarm", yscale="log")
        return ax
    swarms, parents = entries(result.history.particles, "state", 2), np.asarray(result.history.ancestors)
    name = choose(swarms, name)
    shown = lineage = np.unique(np.linspace(0, parents.shape[1] - 1, _MOST_LINEAGES).astype(int))
    lines = np.empty((len(times), len(shown)))
    for step in reversed(range(len(times))):
        lines[step], lineage = swarms[name][step, lineage], parents[step, lineage]
    ax.plot(
        np.repeat(times, len(shown)),
        swarms[name][:, shown].ravel(),
        ".",
        color="#BBBBBB",
        markersize=2,
        label="particles",
    )
    ax.plot(times, lines, color=COLOURS[0], linewidth=0.7, alpha=0.6)[0].set_label(
        "ancestors of the last swarm"
    )
    ax.set_ylabel(literal(name))
    ax.legend(fontsize="small", framealpha=0.8, edgecolor="none")
    return ax
