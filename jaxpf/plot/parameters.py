"""Likelihoods and posteriors over parameters, and the paths of searches and chains."""

from collections.abc import Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpf.inference.bayes.posterior import Posterior
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.profiles.profile import Profile
from jaxpf.inference.surface import Surface
from jaxpf.plot.style import COLOURS, GREY, PALE, axes, entry_to_draw, literal
from jaxpf.series.frames import entries

# Colours are spent on the part of a surface that the data do not rule out.
_DEPTH = 15
_MIN_LOG_RANGE = 10
_BINS = 40
_PRIOR_DRAWS = 20_000
_MAX_PAIRED = 8


def surface(result: Surface, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood over one parameter, with two standard errors; or over two, as a map.

    A star marks the highest point, and a geometric grid gets a log scale. A map's colours span at most 15 log
    units below it.

    Args:
        result: From `likelihood_surface`, over one or two scalar parameters. The band of errors needs
            more than one replicate.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> result = pf.likelihood_surface(key, model, {}, [1.0, 2.0], 20, grid={"phi": [0.0, 0.5]})
    >>> pf.plot.surface(result).get_xlabel()
    'phi'
    """
    grid = {literal(name): np.asarray(values) for name, values in result.grid.items()}
    if len(grid) > 2 or any(values.ndim > 1 for values in grid.values()):
        raise ValueError(f"A surface can be drawn over one or two scalar parameters, not {list(grid)}.")
    ax = axes(ax)
    orders = [np.argsort(values) for values in grid.values()]
    ticks = [np.sort(values) for values in grid.values()]
    estimates = np.ma.masked_invalid(np.asarray(result.log_likelihood)[np.ix_(*orders)])
    highest = np.unravel_index(estimates.argmax(), estimates.shape)
    best = [values[at] for values, at in zip(ticks, highest, strict=True)]
    if len(grid) == 1:
        reach = 2 * np.asarray(result.standard_error)[orders[0]]
        ax.plot(ticks[0], estimates, ".-", color=COLOURS[0], markersize=4)
        if np.isfinite(reach).any():
            band = estimates - reach, estimates + reach
            ax.fill_between(ticks[0], *band, color=COLOURS[0], alpha=0.25, lw=0, label="2 standard errors")
        best.append(estimates.max())
    else:
        lowest = max(estimates.min(), estimates.max() - _DEPTH)
        across, up = map(_edges, ticks)
        image = ax.pcolormesh(across, up, estimates.T, cmap="cividis", vmin=lowest)
        extend = "min" if lowest > estimates.min() else "neither"
        ax.figure.colorbar(image, ax=ax, label="log-likelihood", extend=extend)
    ax.plot(best[0], best[1], "*", color=COLOURS[1], markersize=12, label="highest point")
    xlabel, ylabel, *_ = [*grid, "log-likelihood"]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    for values, set_scale in zip(ticks, (ax.set_xscale, ax.set_yscale), strict=False):
        if _is_geometric(values):
            set_scale("log")
    ax.legend(fontsize="small")
    return ax


def _edges(values: np.ndarray) -> np.ndarray:
    """The edges of the cells around a grid's values, halfway between them on the scale of the figure."""
    if _is_geometric(values):
        return np.exp(_edges(np.log(values)))
    halves = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
    return np.concatenate([values[:1] - halves[0], values[:-1] + halves, values[-1:] + halves[-1]])


def _is_geometric(values: np.ndarray) -> bool:
    """Whether a grid has even ratios, over a range wide enough to need a log scale."""
    if len(values) < 3 or not 0 < _MIN_LOG_RANGE * values[0] <= values[-1]:
        return False
    return bool(np.allclose(ratios := values[1:] / values[:-1], ratios[0], rtol=0.01))


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile's points, its smoothed curve and its interval.

    The bars are two Monte Carlo standard errors. The interval is where the smoothed curve lies above the
    dashed line, which is ``cutoff`` below its top.

    Args:
        result: From `profile`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    References:
        Ionides, Breto, Park, Smith and King (2017). Monte Carlo profile confidence intervals for dynamic
        systems. Journal of the Royal Society Interface 14(132).

    >>> pf.plot.profile(result).figure.savefig("profile.png")  # doctest: +SKIP
    """
    ax = axes(ax)
    errors = 2 * np.nan_to_num(np.asarray(result.log_likelihood_error))
    ax.errorbar(result.values, result.log_likelihood, errors, fmt="o", color=GREY, ms=4, label="profile")
    ax.plot(result.grid, result.smoothed, color=COLOURS[0], label="smoothed")
    cutoff = float(np.max(result.smoothed) - result.cutoff)
    ax.axhline(cutoff, color=COLOURS[1], linestyle="--", label="cutoff")
    lower, upper = np.asarray(result.interval)
    ax.axvspan(lower, upper, color=COLOURS[0], alpha=0.15, lw=0, label=f"{100 * result.level:g}% interval")
    ax.set(xlabel=literal(result.name), ylabel="profile log-likelihood")
    ax.legend(fontsize="small")
    return ax


def trace(result: Fit | Posterior, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """A parameter along each search of a fit, or along each chain of a posterior.

    Searches that have converged end together, and chains that mix well overlap. Warm-up is left out.

    Args:
        result: A `Fit` or a `Posterior`.
        name: A free parameter; for a fit, also ``"log_likelihood"``, which is its default.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.trace(posterior, name="phi").figure.savefig("phi.png")  # doctest: +SKIP
    """
    if isinstance(result, Posterior):
        paths = entries(result.samples, "params", 2)
    else:
        taken, leading = (result.trace, 1) if result.searches is None else (result.searches.trace, 2)
        paths = entries(taken.params, "params", leading)
        paths["log_likelihood"] = np.asarray(taken.log_likelihood)
        name = name or "log_likelihood"
    run, step = ("chain", "draw") if isinstance(result, Posterior) else ("search", "iteration")
    name = entry_to_draw(paths, name)
    ax = axes(ax)
    lines = np.atleast_2d(paths[name])
    for number, line in reversed(list(enumerate(lines))):
        colour = COLOURS[number] if number < len(COLOURS) else PALE
        label = f"{run} {number}" if number < len(COLOURS) else None
        ax.plot(line, color=colour, lw=0.6 if run == "chain" else 1.2, alpha=0.8, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=step, ylabel="log-likelihood" if name == "log_likelihood" else literal(name))
    if len(lines) > 1:
        ax.legend(fontsize="small", ncols=3, reverse=True)
    elif isinstance(result, Fit) and "derivative_free" in result.method:
        ax.legend(ax.lines[-1:], ["the search, which jumps where it restarts"], fontsize="small")
    return ax


def prior_and_posterior(result: Posterior, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The densities of one parameter before and after the data. Where they are alike, the data say little.

    The axis spans the posterior and the middle 90% of the prior, but at most five times the former.

    Args:
        result: A `Posterior` that was made with ``prior``.
        name: A free parameter, or an entry such as ``"b[0]"`` or ``"tau.London"``.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.prior_and_posterior(posterior, name="phi").figure.savefig("phi.png")  # doctest: +SKIP
    """
    priors = entries(result.sample_prior(jax.random.key(0), _PRIOR_DRAWS), "params")
    name = entry_to_draw(priors, name)
    prior, posterior = priors[name], entries(result.samples, "params", 2)[name].ravel()
    ends = np.quantile(posterior, [0.001, 0.999]) if posterior.size else np.quantile(prior, [0.05, 0.95])
    near = np.clip(np.quantile(prior, [0.05, 0.95]), *(ends + 2 * np.ptp(ends) * np.array([-1, 1])))
    edges = np.linspace(min(ends[0], near[0]), max(ends[1], near[1]), 2 * _BINS + 1)
    ax = axes(ax)
    for label, draws, colour in (("prior", prior, PALE), ("posterior", posterior, COLOURS[0])):
        # Divided by all the draws, so that those beyond the axis do not raise the rest.
        heights = np.histogram(draws, edges)[0] / max(len(draws), 1) / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color=colour, alpha=0.7, label=label)
    ax.set(xlabel=literal(name), ylabel="density")
    ax.legend(fontsize="small")
    return ax


def pairs(result: Posterior, *, names: Sequence[str] | None = None) -> np.ndarray:
    """Each pair of parameters as a scatter of the draws, under each one's histogram.

    Args:
        result: A `Posterior`.
        names: The parameters or entries to show. By default, all of them if there are at most 8.

    Returns:
        A square array of axes in a new figure, of which those above the diagonal are hidden.

    >>> pf.plot.pairs(posterior)[0, 0].figure.savefig("pairs.png")  # doctest: +SKIP
    """
    draws = entries(result.samples, "params", 2)
    if names is None and len(draws) > _MAX_PAIRED:
        raise ValueError(f"{len(draws)} parameters are too many to pair. Choose some with `names`.")
    names = [entry_to_draw(draws, name) for name in names or draws]
    size = len(names)
    grid = plt.subplots(
        size, size, figsize=(1 + 2 * size,) * 2, sharex="col", squeeze=False, layout="constrained"
    )[1]
    for (row, column), ax in np.ndenumerate(grid):
        across, up = draws[names[column]].ravel(), draws[names[row]].ravel()
        if row == column:
            ax.hist(across, _BINS, color=COLOURS[0])
            ax.set_yticks([])
        elif row > column:
            ax.plot(across, up, ".", color=COLOURS[0], markersize=2, alpha=0.3, rasterized=True)
        ax.set(visible=row >= column, xlabel=literal(names[column]), ylabel=literal(names[row]) * (row > 0))
        ax.label_outer()
    return grid
