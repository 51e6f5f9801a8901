"""From daily cases to the reproduction number, the counts that are still coming in, and a forecast."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.capacity import one_blas_thread
from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.errors import ConvergenceWarning, DataWarning, ModelError, option, warn
from jaxpf.base.records import PyTree, record
from jaxpf.exact.renewal_path import PathPosterior
from jaxpf.filters.recorder import as_levels
from jaxpf.forecasting.results import Forecast, Prediction
from jaxpf.series.calendar import spell
from jaxpf.series.covariates import read_at
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, are_whole, as_series, clock_of
from jaxpf.statespace.families.renewal import WEEKDAYS, Renewal
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.panels.by_member import gather
from jaxpf.tracing.keys import as_key, root_seed, unit_key

# No count of people comes near it, and a sampler of counts takes nothing much larger.
_LARGEST_MEAN = 1e15


@record
class Nowcast(Forecast):
    """What `nowcast` returns: a `Forecast` whose times are all the data's days, and then those ahead.

    Its ``states`` are ``R`` and ``infections``, by the day of infection. Its ``observations`` are each day's
    final count: the data where they are complete, and otherwise a prediction.

    Attributes:
        params: The draws of the parameters that go with the paths, by name.
    """

    params: dict[str, np.ndarray]


def nowcast(
    key: Array,
    model: Model,
    data: PyTree,
    horizon: int = 14,
    *,
    completeness: ArrayLike = (),
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    num_paths: int = 4000,
) -> Any:
    """Estimate the reproduction number from daily cases, complete the latest counts, and forecast.

    The parameters are estimated too, and their uncertainty is in every interval. The priors are log-normal:
    R_sd has the median 0.05, k 30 and each weekday's effect 1, and their logs the standard deviations 1, 2
    and 1. The persistence is 0.1, 0.6 or 0.85, with equal chances. The log infections get a mixture of normal
    laws by variational inference, so no particles are needed. The generation interval, the delay and the
    completeness are taken as known. `pf.plot.forecast` draws the result.

    Args:
        key: A JAX random key.
        model: A model from `pf.models.renewal`.
        data: A `Series` or a `Panel` of daily counts. Days may be missing. A negative count, as of a
            correction, is taken for missing, with a warning.
        horizon: How many days to forecast.
        completeness: For each of the last rows, the share of its final count that is in so far, the latest
            last. The series' covariate of that name may give it for every row instead.
        quantiles: The levels to summarise the paths at.
        num_paths: How many paths to draw.

    Returns:
        A `Nowcast`; for a panel, a `ByMember` of them.

    References:
        Opper and Archambeau (2009), The variational Gaussian approximation revisited, Neural Computation 21.

    >>> import jax, jaxpf as pf
    >>> model, doubling = pf.models.renewal([1.0], [1.0]), [2**day for day in range(15)]
    >>> round(float(pf.nowcast(jax.random.key(0), model, doubling).states.mean["R"][10]))
    2
    """
    key, levels = as_key(key), np.asarray(as_levels(quantiles))
    if (system := system_behind(require_model(model), Renewal)) is None:
        raise ModelError("pf.nowcast needs a model made by pf.models.renewal, with its functions unchanged.")
    require_concrete("nowcast", key, data)
    horizon, count = require_count(horizon, "horizon", 0), require_count(num_paths, "num_paths", 2)
    if isinstance(data, Panel):
        options: PyTree = {"completeness": completeness, "quantiles": quantiles, "num_paths": count}
        keys = unit_key(root_seed(key), np.arange(len(data)))
        return gather(data, lambda unit, own: nowcast(keys[unit], model, own, horizon, **options))
    series = as_series(data)
    daily, shares = _by_day(series, np.array(completeness, float, ndmin=1), horizon)
    posterior = PathPosterior(system, daily.values, shares)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    with one_blas_thread():
        unknowns, (sd, size, kept), has_converged = posterior.draw(rng, count)
    if not has_converged:
        warn(
            "The law of the infections has not converged. Leave out any long run of zeros.",
            ConvergenceWarning,
        )
    infections, log_R, log_means = posterior.curves(unknowns)
    # A day's rate is gamma, and the reports that are in tell of it. Those to come are Poisson.
    rates = rng.gamma(size + daily.values[:, None]) / (size * np.exp(-log_means) + shares[:, None])
    final = daily.values[:, None] + rng.poisson(np.minimum((1 - shares[:, None]) * rates, _LARGEST_MEAN))
    week = np.roll(unknowns[2:9], round(series.times[0]), axis=0)
    states = {"R": np.exp(log_R[1:]), "infections": infections[-len(daily) :] * np.exp(week).mean(axis=0)}

    def summarised(draws: PyTree) -> Prediction:
        parts = np.mean, np.var, lambda leaf, axis: np.quantile(leaf, levels, axis).T, lambda leaf, _: leaf.T
        return Prediction(*(jax.tree.map(lambda leaf, part=part: part(leaf, 1), draws) for part in parts))

    params = dict(zip(WEEKDAYS, week[1:] - week[0], strict=True), R_sd=sd, k=size, persistence=kept)
    clock = clock_of(daily)
    clock = dataclasses.replace(clock, labels=clock.labels.noting(columns=clock_of(series).columns))
    return Nowcast(summarised(states), summarised(final), jax.device_put(levels), {}, clock, 1.0, params)


def _by_day(series: Series, latest: np.ndarray, horizon: int) -> tuple[Series, np.ndarray]:
    """A count for every day up to the horizon, and its completeness. Both are 0 where nothing is known."""
    columns, index = jax.tree.leaves(series.values), clock_of(series).index
    counts = np.concatenate(columns, axis=None, dtype=float)
    if len(counts) != len(series) or not are_whole([counts]) or not (counts > 0).any():
        raise ValueError("pf.nowcast needs one column of whole counts, not averaged, and with some above 0.")
    day = 1 if series.dates is None else np.timedelta64(1, "D")
    days = (index - index[0]) / day
    if len(days) < 2 or not are_whole([days]) or np.diff(days).min() != 1:
        raise ValueError("pf.nowcast needs daily counts: rows that are whole days apart, and mostly one.")
    if latest.ndim > 1 or len(latest) > len(counts):
        raise ValueError(f"{option('completeness')} needs one share for each of the last rows, at most.")
    shares = np.append(np.ones(len(counts) - len(latest)), latest)
    if series.covariates and "completeness" in series.covariates.values:
        shares *= read_at(series.covariates, series.times, True)["completeness"]
    if not ((shares <= 1) & ((shares > 0) | ((shares == 0) & ~(counts > 0)))).all():
        raise ValueError(f"{option('completeness')} must be from 0 to 1, and above 0 for a day with cases.")
    if (negative := counts < 0).any():
        first = spell(index[negative][0])
        warn(
            f"Negative counts are taken for missing: {negative.sum()} of them, the first at {first}.",
            DataWarning,
        )
    table = np.zeros((2, round(days[-1]) + 1 + horizon))
    table[:, days.astype(int)] = np.where(counts >= 0, [counts, shares], 0)
    times = index[0] + day * np.arange(table.shape[1])
    return Series(table[0], times, unit=None if series.dates is None else "day"), table[1]
