"""Simple statistical models of a series, whose likelihoods a mechanistic model should at least match."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from jaxpf import random
from jaxpf.base.checks import require_count
from jaxpf.base.errors import warn
from jaxpf.base.records import PyTree, record
from jaxpf.filters.options import follows_states
from jaxpf.series import frames
from jaxpf.series.by_name import by_unit
from jaxpf.series.panel import Panel
from jaxpf.series.series import are_whole, as_series

_STARTS = 8
# On each free number. It keeps a partial autocorrelation, and a log, within what float64 resolves.
_BOUND = 20.0


@record
class Benchmarks:
    """The maximised likelihoods that `benchmarks` returns.

    Attributes:
        log_likelihoods: Each model's maximised log-likelihood, by its name. All are of the data as given,
            and so on one scale.
        aics: Akaike's information criterion for each model.
    """

    log_likelihoods: dict[str, float]
    aics: dict[str, float]

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table by model, of the log-likelihood and the AIC."""
        columns = {"log_likelihood": list(self.log_likelihoods.values()), "aic": list(self.aics.values())}
        return frames.table(columns, {"model": list(self.aics)})


def benchmarks(data: PyTree, fit: Any = None, *, order: tuple[int, int] = (2, 2)) -> Benchmarks:
    """Fit simple statistical models to the data, as a standard for a mechanistic model's likelihood.

    Each row is one step, and each column or unit of a panel is fitted by itself. The models are:

    - "negative binomial AR", for counts: the mean is a + b times the last count that was seen. The first
      count has a mean of its own.
    - "log-ARMA": a stationary ARMA model of log(y + 1), by its exact likelihood, less the sum of log(y + 1)
      for the change of scale. Positive data that are not counts take log(y).
    - "log-ARMA, rounded", for counts: the chances that its predictions give to the whole numbers. Where
      counts are low, a density overstates those, so a fit is held against this one.

    Args:
        data: A `Series`, a `Panel` or an array, with no negative value. NaN is a missing value.
        fit: A `Fit` of the same data, a filter's result, or a log-likelihood. It gets the row "fit", and a
            warning if a benchmark has a lower AIC. Only a `Fit` is charged for its parameters.
        order: The numbers of autoregressive and moving-average terms.

    Returns:
        A `Benchmarks`.

    References:
        Wheeler and others (2024), Informing policy via dynamic models: cholera in Haiti, PLOS Computational
        Biology 20.

    >>> import jaxpf as pf
    >>> round(pf.benchmarks(pf.datasets.nile(), order=(1, 1)).log_likelihoods["log-ARMA"])
    -639
    """
    if not follows_states(getattr(fit, "filter", None)):
        raise ValueError("A synthetic likelihood is not on the data's scale. Filter at the fit's `params`.")
    p, q = (require_count(each, "order", 0) for each in order)
    units = by_unit(data if isinstance(data, Panel) else as_series(data)).values()
    columns = [y.astype(float) for unit in units for y in frames.entries(unit.values, "y").values()]
    if any((y < 0).any() or len(seen := y[~np.isnan(y)]) <= p + q + 4 or not np.ptp(seen) for y in columns):
        raise ValueError(f"Each series must vary, have over {p + q + 4} values, and have none below 0.")
    with jax.enable_x64(True):
        found = [_fitted(y, p, q, are_whole(columns)) for y in columns]
    values = {name: float(sum(each[name] for each in found)) for name in found[0]}
    aics = {
        name: 2 * len(columns) * (p + q + 2 if "ARMA" in name else 4) - 2 * values[name] for name in values
    }
    if fit is not None:
        best = min(aics.keys() - {"log-ARMA"} or aics, key=aics.__getitem__)
        values["fit"] = float(getattr(fit, "log_likelihood", fit))
        aics["fit"] = float(getattr(fit, "aic", -2 * values["fit"]))
        if not aics["fit"] <= aics[best]:
            message = (
                f"The fit does worse than the benchmark {best!r}: its log-likelihood is {values['fit']:.1f} "
                f"against {values[best]:.1f}, and its AIC is higher. pf.probe may show what it misses."
            )
            warn(message, RuntimeWarning)
    return Benchmarks(values, aics)


def _fitted(y: np.ndarray, p: int, q: int, are_counts: bool) -> dict[str, float]:
    seen = y[is_seen := ~np.isnan(y)]
    logs = np.log(y + (are_counts or seen.min() == 0))
    centre, scale = np.nanmean(logs), np.nanstd(logs)
    z, lags = (logs - centre) / scale, np.arange(p)
    value, point = _maximised(_arma_loss, p + q + 1, z, lags)
    means, sds = jax.device_get(_arma_predictions(point, z, lags))
    found = {"log-ARMA": value - len(seen) * math.log(scale) - np.nansum(logs)}
    if not are_counts:
        return found
    low, high = (((np.log(y + end) - centre) / scale - means)[is_seen] / sds[is_seen] for end in (0.5, 1.5))
    low = np.where(seen == 0, -np.inf, low)
    # The difference is taken in the nearer tail.
    far, near = special.log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
    rounded = np.sum(near + np.log(-np.expm1(far - near)))
    autoregression = _maximised(_negative_binomial_loss, 3, seen)[0]
    return {"negative binomial AR": autoregression, **found, "log-ARMA, rounded": rounded}


def _maximised(loss: Callable[..., Array], size: int, *data: PyTree) -> tuple[float, np.ndarray]:
    """The highest log-likelihood from several starts, since an ARMA model has many modes; and its point."""
    objective, bounds = functools.partial(_with_gradient, loss), [(-_BOUND, _BOUND)] * size
    starts = np.random.default_rng(0).normal(size=(_STARTS, size)) * (np.arange(_STARTS) > 0)[:, None]
    ends = (optimize.minimize(objective, start, data, jac=True, bounds=bounds) for start in starts)
    best = min(ends, key=lambda end: np.nan_to_num(end.fun, nan=np.inf))
    return -best.fun, best.x


@functools.partial(jax.jit, static_argnums=0)
def _with_gradient(loss: Callable[..., Array], *arguments: PyTree) -> tuple[Array, Array]:
    return jax.value_and_grad(loss)(*arguments)


def _negative_binomial_loss(point: Array, counts: Array) -> Array:
    a, b, size = jnp.exp(point)
    means = jnp.append(counts[0], a * counts.mean() + b * counts[:-1])
    return -random.NegativeBinomial(means, size).log_prob(counts).sum()


def _arma_loss(point: Array, z: Array, lags: Array) -> Array:
    means, sds = _arma_predictions(point, z, lags)
    return -jnp.sum(jax.scipy.stats.norm.logpdf(jnp.nan_to_num(z), means, sds), where=~jnp.isnan(z))


@jax.jit
def _arma_predictions(point: Array, z: Array, lags: Array) -> tuple[Array, Array]:
    """The Kalman filter's, at the best variance. A point has the mean, and the two kinds of term in turn."""
    ar, ma = jnp.zeros(0), jnp.append(1.0, point[1 + len(lags) :])
    # Any partial autocorrelations between -1 and 1 give a stationary model.
    for partial in jnp.tanh(point[1 : 1 + len(lags)]) * (1 - 1e-6):
        ar = jnp.append(ar - partial * ar[::-1], partial)
    size = max(len(ar), len(ma))
    step, loading = jnp.eye(size, k=1).at[: len(ar), 0].set(ar), jnp.pad(ma, (0, size - len(ma)))
    noise = jnp.outer(loading, loading)

    def predict(law: PyTree, value: Array) -> PyTree:
        mean, covariance = law
        gain = jnp.where(jnp.isnan(value), 0, covariance[0] / covariance[0, 0])
        moved = step @ (mean + gain * (jnp.nan_to_num(value) - point[0] - mean[0]))
        spread = step @ (covariance - jnp.outer(gain, covariance[0])) @ step.T + noise
        return (moved, spread), (point[0] + mean[0], covariance[0, 0])

    stationary = jnp.linalg.solve(jnp.eye(size**2) - jnp.kron(step, step), noise.ravel()).reshape(size, size)
    means, variances = jax.lax.scan(predict, (jnp.zeros(size), stationary), z)[1]
    scale = jnp.mean((jnp.nan_to_num(z) - means) ** 2 / variances, where=~jnp.isnan(z))
    return means, jnp.sqrt(scale * variances)
