"""Distances between places, and the couplings and tapers that are made from them.

pandas objects are matched by their labels. A result is an array, in the order of the first argument's rows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.alignment import aligned, axes_of, matched, square
from jaxpf.base.checks import require_count

__all__ = ["exchange", "gravity", "great_circle", "ring", "taper"]

_EARTH_RADIUS = 6371.0
# With this half-width in radii, the taper is close to exp(-d^2 / 2).
_HALF_WIDTH = 1.82


def great_circle(longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
    """The distances in kilometres between places on the Earth.

    Args:
        longitude: Each place's longitude, in degrees.
        latitude: Each place's latitude, in degrees.

    Returns:
        A square matrix of the great-circle distances, by the haversine formula.

    >>> round(float(great_circle([0, 0], [50, 51])[0, 1]))
    111
    """
    east, north = np.radians(np.array(aligned(longitude=longitude, latitude=latitude), float))
    if east.ndim != 1 or not (np.abs(north) <= np.pi / 2).all():
        raise ValueError("`longitude` and `latitude` must be vectors, and a latitude is from -90 to 90.")
    across, along = (np.sin(np.subtract.outer(angle, angle) / 2) ** 2 for angle in (east, north))
    haversine = along + np.outer(np.cos(north), np.cos(north)) * across
    return 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def ring(count: int) -> np.ndarray:
    """The distances between places that are one apart around a ring.

    Args:
        count: How many places.

    Returns:
        A square matrix of the numbers of steps between the places, the shorter way round.

    >>> ring(5)[0].tolist()
    [0, 1, 2, 2, 1]
    """
    positions = np.arange(require_count(count, "count"))
    apart = np.abs(np.subtract.outer(positions, positions))
    return np.minimum(apart, len(positions) - apart)


def gravity(population: ArrayLike, distances: ArrayLike) -> np.ndarray:
    """The weights of the gravity model of travel, for `exchange`. They have no unit.

    Between different places, V_uv = (mean d / d_uv) p_u p_v / (mean p)^2. The diagonal is zero.

    Args:
        population: Each place's population, p.
        distances: A square matrix, d. Its mean is over the pairs of different places.

    Returns:
        The square matrix V.

    References:
        Xia, Bjornstad and Grenfell (2004), Measles metapopulation dynamics: a gravity model for
        epidemiological coupling and dynamics, The American Naturalist 164.

    >>> gravity([1, 3], [[0, 10], [10, 0]]).tolist()
    [[0.0, 0.75], [0.75, 0.0]]
    """
    population, distances = aligned(population=population, distances=distances)
    sizes = np.asarray(population, float)
    table = _as_distances(distances)
    apart = ~np.eye(len(table), dtype=bool)
    if sizes.shape != table.shape[:1] or not (table[apart] > 0).all():
        raise ValueError(
            "The gravity model needs a population for each place, and no two places at one spot."
        )
    return np.outer(sizes, sizes) / sizes.mean() ** 2 * table[apart].mean() / np.where(apart, table, np.inf)


def exchange(values: Array, weights: ArrayLike) -> Array:
    """What each place gains by mixing with the others: the sum over v of W_uv (values_v - values_u).

    Args:
        values: An array with the place as its first axis, such as each place's share that is infectious.
        weights: A square matrix W, such as `gravity` times a parameter.

    Returns:
        An array shaped like ``values``.

    >>> exchange(jnp.array([1.0, 0.0]), [[0, 0.25], [0.25, 0]]).tolist()
    [-0.25, 0.25]
    """
    weights = matched(weights, next(iter(axes_of(values)), None), "`values` and `weights`")
    table = jnp.asarray(square(weights, "weights"), float)
    return jnp.tensordot(table - jnp.diag(table.sum(axis=1)), jnp.asarray(values), 1)


def taper(distances: ArrayLike, radius: float) -> np.ndarray:
    """Gaspari and Cohn's covariance taper, for the ``localisation`` of `ensemble_kalman_filter`.

    The weights fall much as exp(-d^2 / (2 radius^2)) does, and are zero from 3.64 radii on.

    Args:
        distances: A square matrix of the distances between the places.
        radius: The taper's length scale, in the unit of the distances.

    Returns:
        A matrix of weights from 0 to 1, shaped like ``distances``.

    References:
        Gaspari and Cohn (1999), Construction of correlation functions in two and three dimensions,
        Quarterly Journal of the Royal Meteorological Society 125.

    >>> taper(ring(12), 1)[0, :5].round(2).tolist()
    [1.0, 0.63, 0.15, 0.0, 0.0]
    """
    if not 0 < radius < np.inf:
        raise ValueError(f"`radius` must be a positive number, not {radius}.")
    z = _as_distances(distances) / (_HALF_WIDTH * radius)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def _as_distances(distances: ArrayLike) -> np.ndarray:
    table = np.asarray(square(distances, "distances"), float)
    if table.ndim != 2 or len(table) != table.shape[1] or not (table >= 0).all():
        raise ValueError(
            f"`distances` must be a square matrix with no negative entry, but has shape {table.shape}."
        )
    return table
