"""The block particle filter and the ensemble Kalman filter, for states too large for `particle_filter`.

Each is that function with a ``kind`` from `jaxpf.filters.spatial`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.alignment import axes_of, matched, square
from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree
from jaxpf.filters.particle_filter import particle_filter
from jaxpf.filters.spatial.block import BlockChoice, Blocks
from jaxpf.filters.spatial.ensemble import Ensemble
from jaxpf.series.series import as_series, clock_of
from jaxpf.statespace.model import Model


def block_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    blocks: BlockChoice,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
    statistic: Callable[[PyTree, Array], PyTree] | None = None,
) -> Any:
    """Run the block particle filter, which resamples each block of places by its own observations.

    **Its likelihood is biased**, however many particles it has, unless the blocks are independent or there
    is only one. It is the sum over blocks b and times t of

        log of the mean over particles i of the product over places u in b of p(y_tu | x_t^i).

    Smaller blocks have less noise and more bias. Put places that are strongly coupled in one block. An
    `ApproximationWarning` says when weighting all the places together shows the bias to be large.

    Args:
        key, params, num_particles, quantiles, predictions, statistic: As in `particle_filter`.
        model: A model whose state and observation have a leading axis of places in every array, and whose
            ``log_observation`` gives one term a place.
        data: Data with axes (time, place, ...). `Panel.side_by_side` makes them from a panel of places.
        blocks: How many blocks of consecutive places, as equal as can be; or lists of the places' numbers.

    Returns:
        A `FilterResult`, with ``block_log_likelihoods`` and ``block_ess``. Its ``ess`` is the least block's.

    References:
        Rebeschini and van Handel (2015), Can local particle filters beat the curse of dimensionality?,
        The Annals of Applied Probability 25.

    >>> import jax, jax.numpy as jnp, jaxpf as pf
    >>> walks = pf.Model(
    ...     initial=lambda key, params, ctx: jnp.zeros(6),
    ...     transition=lambda key, x, params, ctx: x + jax.random.normal(key, (6,)),
    ...     log_observation=lambda y, x, params, ctx: jax.scipy.stats.norm.logpdf(y, x),
    ... )
    >>> result = pf.block_filter(jax.random.key(0), walks, {}, jnp.ones((4, 6)), 100, blocks=3)
    >>> result.block_log_likelihoods.shape
    (4, 3)
    """
    saving: dict[str, Any] = {"quantiles": quantiles, "predictions": predictions, "statistic": statistic}
    return particle_filter(key, model, params, data, num_particles, kind=Blocks(blocks), **saving)


def ensemble_kalman_filter(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_members: int,
    *,
    inflation: float = 1.0,
    method: str = "perturbed",
    localisation: ArrayLike | None = None,
    rotate: bool | None = None,
    repair: Callable[[PyTree], PyTree] | None = None,
    quantiles: Sequence[float] | None = None,
    predictions: bool = False,
) -> Any:
    """Run the ensemble Kalman filter, for a large state that is nearly Gaussian.

    With h the members' mean observations, R the error's covariance and C the ensemble's covariances, the gain
    is K = C_xh inv(C_hh + R), and the observation's likelihood is N(y; mean h, C_hh + R). It tends to
    Kalman's answer on a linear Gaussian model, and **is biased** on any other. An `ApproximationWarning` says
    when weighting the members shows the bias to be large.

    A Gaussian observation is read exactly from ``sample_observation``, or else from ``log_observation``. Any
    other is simulated. R is the members' mean of the error's covariance.

    Args:
        key, model, params, data, quantiles, predictions: As in `particle_filter`.
        num_members: The size of the ensemble.
        inflation: What the members' deviations from their mean are multiplied by before each update. A few
            per cent makes up for the spread that a small ensemble loses. It leaves no entry wider than the
            forecast had it, so one that the data say nothing of keeps its spread.
        method: ``"perturbed"`` gives each member a noisy copy of the data. ``"square_root"`` shrinks the
            ensemble with no draw, and needs fewer members.
        localisation: Weights between the places, from `pf.places.taper`. Each place is then updated by the
            data near it, so the ensemble may be far smaller than the state. Arrays are as in `block_filter`.
        rotate: Whether to mix the members at random after each update, keeping their mean and covariance.
            By default the square-root filter does, which stops one member from carrying all the spread.
        repair: ``x -> x``, which puts an updated state back in its range. Integers are rounded already, and
            kept from turning negative.

    Returns:
        A `FilterResult`, whose particles are the members.

    References:
        Burgers, van Leeuwen and Evensen (1998), Analysis scheme in the ensemble Kalman filter, Monthly
        Weather Review 126.

        Hunt, Kostelich and Szunyogh (2007), Efficient data assimilation for spatiotemporal chaos: a local
        ensemble transform Kalman filter, Physica D 230.

    >>> import jax, jaxpf as pf
    >>> result = pf.ensemble_kalman_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 10_000)
    >>> round(float(result.mean[0]), 1)
    0.5
    """
    if axes_of(localisation):
        places = clock_of(as_series(data)).columns
        rows = matched(localisation, places, "The data's columns and `localisation`")
        localisation = square(rows, "localisation")
    kind = Ensemble(method, inflation=inflation, localisation=localisation, rotate=rotate, repair=repair)
    count = require_count(num_members, "num_members", 2)
    return particle_filter(
        key, model, params, data, count, kind=kind, quantiles=quantiles, predictions=predictions
    )
