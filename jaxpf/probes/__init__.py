"""Ready-made probes: statistics of a series, for `pf.probe` and the synthetic likelihood (Wood 2010).

A probe is any JAX function from the observations to a number or an array. It gets them as floats, with time
as the first axis, and with NaN wherever the data have a missing value. Those here pass over NaN, take each
component by itself, and count lags in rows. To transform the series first, write ``lambda y: probe(y**0.3)``.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.linear_algebra import gauss_jordan
from jaxpf.base.records import PyTree

__all__ = [
    "autocorrelations",
    "autocovariances",
    "autoregression",
    "marginal",
    "mean",
    "peak",
    "quantiles",
    "sd",
    "zeros",
]

Probe: TypeAlias = Callable[[PyTree], Array]

# It gives coefficients of 0, and not NaN, to a series that never changes.
_RIDGE = 1e-6


def mean(y: PyTree) -> Array:
    """The mean of the observations ``y``.

    Args:
        y: The observations, with time as the first axis, and NaN for a missing value.

    Returns:
        The mean of each component.

    >>> float(mean(jnp.array([1.0, jnp.nan, 3.0])))
    2.0
    """
    return _by_component(jnp.nanmean, y)


def sd(y: PyTree) -> Array:
    """The standard deviation of the observations ``y``, with their number as the divisor.

    Args:
        y: The observations, with time as the first axis, and NaN for a missing value.

    Returns:
        The standard deviation of each component.
    """
    return _by_component(jnp.nanstd, y)


def zeros(y: PyTree) -> Array:
    """The number of the observations ``y`` that are 0, which tells of fade-outs.

    Args:
        y: The observations, with time as the first axis, and NaN for a missing value.

    Returns:
        The count for each component, as a float.
    """
    return _by_component(lambda y: jnp.sum(y == 0, dtype=float), y)


def peak(y: PyTree) -> Array:
    """The largest of the observations ``y``, and the first row that has it.

    Args:
        y: The observations, with time as the first axis, and NaN for a missing value.

    Returns:
        Those two numbers, for each component.
    """
    return _by_component(lambda y: jnp.array([jnp.nanmax(y), jnp.nanargmax(y).astype(float)]), y)


def quantiles(levels: Sequence[float]) -> Probe:
    """Make the probe of the observations' quantiles.

    Args:
        levels: The quantiles' levels, from 0 to 1.

    Returns:
        A probe with a value for each level.
    """
    return lambda y: _by_component(lambda y: jnp.nanquantile(y, jnp.asarray(levels, float)), y)


def autocovariances(lags: Sequence[int]) -> Probe:
    """Make the probe of the series' autocovariances. The one at lag 0 is the variance.

    Args:
        lags: The lags, in rows.

    Returns:
        A probe with a value for each lag.
    """

    def of_component(y: Array) -> Array:
        centred = y - jnp.nanmean(y)
        return jnp.array([jnp.nanmean(centred * _lagged(centred, lag)) for lag in lags])

    return lambda y: _by_component(of_component, y)


def autocorrelations(lags: Sequence[int]) -> Probe:
    """Make the probe of the series' autocorrelations, which are 0 for a series that never changes.

    Args:
        lags: The lags, in rows.

    Returns:
        A probe with a value for each lag.
    """
    return lambda y: _by_component(lambda y: autocovariances(lags)(y / _or_one(jnp.nanstd(y))), y)


def autoregression(lags: Sequence[int], powers: Sequence[int]) -> Probe:
    """Make the probe of a polynomial autoregression's coefficients, which shows nonlinear dynamics.

    With z the series less its mean, it regresses z_t on z_(t - lag) ** power, without an intercept.

    Args:
        lags: The lag of each term.
        powers: The power of each term.

    Returns:
        A probe with a value for each term.

    References:
        Wood (2010), Statistical inference for noisy nonlinear ecological dynamic systems, Nature 466.
    """

    def of_component(y: Array) -> Array:
        z = y - jnp.nanmean(y)
        return _regression(z, [_lagged(z, lag) ** power for lag, power in zip(lags, powers, strict=True)])

    return lambda y: _by_component(of_component, y)


def marginal(reference: PyTree, order: int = 3) -> Probe:
    """Make the probe of the shape of the distribution of a series' changes.

    It regresses the sorted changes on powers of the sorted changes of a reference, both less their means.

    Args:
        reference: Observations like those to be probed, and usually the data's own ``values``.
        order: The highest power.

    Returns:
        A probe with a value for each power. For the reference itself they are 1, 0, 0, ...

    References:
        Wood (2010), Statistical inference for noisy nonlinear ecological dynamic systems, Nature 466.
    """

    def of_component(*pair: Array) -> Array:
        own, other = (jnp.sort(changes - jnp.nanmean(changes)) for changes in map(jnp.diff, pair))
        return _regression(own, [other**power for power in range(1, order + 1)])

    return lambda y: _by_component(of_component, y, reference)


def _by_component(statistic: Callable[..., Array], *series: PyTree) -> Array:
    """A statistic of each column. Several columns make the result's first axis."""
    leaves = ([jnp.asarray(leaf, float) for leaf in jax.tree.leaves(each)] for each in series)
    tables = [jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in each]) for each in leaves]
    values = jax.vmap(statistic, 1)(*tables)
    return values[0] if len(values) == 1 else values


def _lagged(y: Array, lag: int) -> Array:
    return jnp.pad(y, (require_count(lag, "lags", least=0), 0), constant_values=jnp.nan)[: len(y)]


def _or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def _regression(response: Array, terms: Sequence[Array]) -> Array:
    """Least squares on the rows that are complete."""
    table = jnp.stack([response, *terms], axis=1)
    table = jnp.where(jnp.isnan(table).any(axis=1, keepdims=True), 0, table)
    scales = _or_one(jnp.abs(table).max(axis=0))
    scaled = table / scales[None]
    products = jnp.matmul(scaled.T, scaled, precision="highest")
    coefficients = gauss_jordan(products[1:, 1:] + _RIDGE * jnp.eye(len(terms)), products[1:, :1])
    return coefficients[:, 0] * scales[0] / scales[1:]
