"""How a filter, or a model, fared."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from jaxpf.exact.hidden_markov import StateProbabilities
from jaxpf.exact.kalman import KalmanResult
from jaxpf.examination.probing import Probed
from jaxpf.filters.results import FilterResult
from jaxpf.plot.style import COLOURS, PALE, axes, entry_to_draw, finish, literal, small_multiples, time_axes
from jaxpf.series.frames import entries

_MAX_LINEAGES = 200
_PIT_BINS = 10

_Filtered = FilterResult | KalmanResult | StateProbabilities


@small_multiples
def ess(result: FilterResult, *, ax: Axes | None = None) -> Axes:
    """The effective sample size at each observation, on a log scale.

    For normalised weights ``w`` it is ``1 / sum(w**2)``, from 1 to the number of particles. A dip shows
    an observation that few particles explain, where the estimates are least sure.

    Args:
        result: From `particle_filter`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.5}, [1.0, 2.0], 20)
    >>> pf.plot.ess(result).get_yscale()
    'log'
    """
    ax, times = time_axes(ax, result._clock)
    ax.plot(times, result.ess, color=COLOURS[0], lw=1)
    ax.set(ylabel="effective sample size", yscale="log", ylim=(0.8, 1.5 * len(result.log_weights)))
    return ax


@small_multiples
def conditional_log_likelihoods(result: _Filtered, *, ax: Axes | None = None) -> Axes:
    """Each observation's log-likelihood given the earlier ones.

    The terms ``log p(y_t | y_1, ..., y_(t-1))`` sum to the log-likelihood, so the low ones show where
    the model fits worst. An impossible observation gets a vertical line.

    Args:
        result: From `particle_filter`, or from an exact filter.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.5}, [1.0, 2.0], 20)
    >>> pf.plot.conditional_log_likelihoods(result).get_ylabel()
    'conditional log-likelihood'
    """
    ax, times = time_axes(ax, result._clock)
    terms = np.asarray(result.conditional_log_likelihoods)
    ax.plot(times, terms, ".", color=COLOURS[0], markersize=4)
    for number, time in enumerate(times[~np.isfinite(terms)]):
        ax.axvline(time, color=COLOURS[1], lw=1, label=None if number else "likelihood zero or NaN")
        ax.legend()
    ax.set_ylabel("conditional log-likelihood")
    return ax


@small_multiples
def pit(result: FilterResult, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """A histogram of the probability integral transforms, which is flat if the model is right.

    Each is the chance that the model gave to a lower value than the one seen. A U shape means that its
    predictions are too narrow, a hump too wide, and a trend that they are biased. Chance alone keeps a bar
    between the dashed lines 95 times in 100.

    Args:
        result: From `particle_filter` with ``diagnostics=True``, of a model with ``sample_observation``.
        name: One entry of the observations; by default, all together.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.pit(pf.particle_filter(key, model, params, data, 1000, diagnostics=True))  # doctest: +SKIP
    """
    if result.pit is None or result._clock is None:
        raise ValueError("The PIT needs a filter run with diagnostics=True, and a `sample_observation`.")
    by_entry = entries(result.pit, "y", 1, result._clock.columns)
    values = np.ravel(list(by_entry.values()) if name is None else by_entry[entry_to_draw(by_entry, name)])
    values = values[~np.isnan(values)]
    ax = axes(ax)
    ax.hist(values, _PIT_BINS, range=(0, 1), color=COLOURS[0], edgecolor="white")
    lower, upper = stats.binom.interval(0.95, len(values), 1 / _PIT_BINS)
    ax.hlines([lower, upper], 0, 1, COLOURS[1], "--", label="95% range if the model is right")
    ax.set(xlabel="probability integral transform", xlim=(0, 1), ylim=(0, 1.2 * ax.get_ylim()[1]))
    return finish(ax, "observations")


@small_multiples
def ancestry(result: FilterResult, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The lineages of the last particles among all the particles, for a filter run with ``history=True``.

    Resampling merges lineages, so going back in time they narrow to one: path degeneracy. Up to 200 are
    drawn. With ``diagnostics=True`` alone, it draws the number of distinct ancestors.

    Args:
        result: From `particle_filter`.
        name: The state's entry, if it has several.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> result = pf.particle_filter(key, model, {"phi": 0.5}, [1.0, 2.0], 20, history=True)
    >>> pf.plot.ancestry(result).get_ylabel()
    'state'
    """
    if result.history is None and result.distinct_ancestors is None:
        raise ValueError("Ancestry needs a filter run with history=True or diagnostics=True.")
    ax, times = time_axes(ax, result._clock)
    if result.history is None:
        ax.plot(times, np.asarray(result.distinct_ancestors), color=COLOURS[0])
        ax.set(ylabel="distinct ancestors of the last particles", yscale="log")
        return ax
    states = entries(result.history.particles, "state", 2)
    parents = np.asarray(result.history.ancestors)
    name = entry_to_draw(states, name)
    shown = lineage = np.unique(np.linspace(0, parents.shape[1] - 1, _MAX_LINEAGES).astype(int))
    lines = np.empty((len(times), len(shown)))
    for step in reversed(range(len(times))):
        lines[step] = states[name][step, lineage]
        lineage = parents[step, lineage]
    dots = states[name][:, shown].ravel()
    ax.plot(np.repeat(times, len(shown)), dots, ".", color=PALE, markersize=2, label="particles")
    first, *_ = ax.plot(times, lines, color=COLOURS[0], lw=0.7, alpha=0.6)
    first.set_label("ancestors of the last particles")
    return finish(ax, name)


@small_multiples
def probes(result: Probed, *, ax: Axes | None = None) -> Axes:
    """Each probe of the data beside its distribution over the simulations, with its p-value.

    Every probe is drawn in standard deviations from the simulations' mean, so that they share one axis.

    Args:
        result: From `probe`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> pf.plot.probes(pf.probe(key, model, params, data))  # doctest: +SKIP
    """
    simulated, ax = np.array(list(result.simulated.values()), float).T, axes(ax)
    centre, spread = simulated.mean(axis=0), np.where(np.ptp(simulated, axis=0), simulated.std(axis=0), 1)
    places = -np.arange(len(centre))
    for tail, width in ((0.025, 3), (0.25, 9)):
        low, high = (np.quantile(simulated, [tail, 1 - tail], axis=0) - centre) / spread
        label = f"{1 - 2 * tail:.0%} of simulations"
        ax.hlines(places, low, high, COLOURS[0], lw=width, alpha=0.5, label=label)
    ax.plot((list(result.observed.values()) - centre) / spread, places, "D", color=COLOURS[1], label="data")
    ax.set_yticks(places, [f"{literal(name)}, p = {p:.2g}" for name, p in result.p_values.items()])
    ax.set_xlabel("standard deviations from the simulations' mean")
    return finish(ax, f"all together, p = {result.p_value:.2g}")
