"""The linear algebra of an ensemble Kalman filter's update, in the space that the members span.

The observations are whitened, so their errors have the identity for a covariance. With N members,
``spread`` is their predicted observations less the mean, over sqrt(N - 1), and ``innovation`` is the data
less that mean.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def analyse(anomalies: Array, spread: Array, innovation: Array, perturbations: Array | None) -> Array:
    """The members after the update, less their mean before it.

    With perturbations, each member is updated by its own noisy copy of the data. Without, the anomalies are
    shrunk by the symmetric square root, which gives Kalman's covariance with no draw.
    """
    root = math.sqrt(len(spread) - 1)
    left, values, right = jnp.linalg.svd(spread, full_matrices=False)
    along = left.T @ anomalies
    gain = (values / (1 + values**2) / root)[:, None] * along
    if perturbations is not None:
        return anomalies + (innovation[None] + perturbations - root * spread) @ right.T @ gain
    shrunk = anomalies + left @ ((jax.lax.rsqrt(1 + values**2) - 1)[:, None] * along)
    return shrunk + (right @ innovation @ gain)[None]


def analyse_locally(
    anomalies: Array, spread: Array, innovation: Array, perturbations: Array | None, taper: np.ndarray
) -> Array:
    """`analyse` for each place by itself, with the precision of each other place's data times the taper.

    The anomalies have axes (member, place, entry). This is the LETKF of Hunt, Kostelich and Szunyogh (2007).
    """
    each = len(innovation) // len(taper)
    nearest = np.argsort(-taper, axis=1, kind="stable")[:, : np.count_nonzero(taper, axis=1).max()]
    columns = (each * nearest[..., None] + np.arange(each)).reshape(len(taper), -1)
    weights = np.sqrt(np.take_along_axis(taper, nearest, 1)).repeat(each, axis=1)

    def at_place(own: Array, near: Array, weight: Array) -> Array:
        # An error of less precision is larger, so the whitened perturbations keep their size.
        noise = None if perturbations is None else perturbations[:, near]
        return analyse(own, spread[:, near] * weight[None], innovation[near] * weight, noise)

    return jax.vmap(at_place, (1, 0, 0), 1)(anomalies, jnp.asarray(columns), jnp.asarray(weights, float))


def without_growth(updated: Array, before: Array) -> Array:
    """The members, narrowed in any entry that is wider than it was before the update.

    Inflation makes up for an update's loss of spread. Where the data say nothing, it would only compound.
    """
    mean = updated.mean(axis=0, keepdims=True)
    new, old = updated.var(axis=0, keepdims=True), before.var(axis=0, keepdims=True)
    share = jnp.where(new > old, old, 1) / jnp.where(new > old, new, 1)
    return mean + (updated - mean) * jnp.sqrt(share)


def shrunk_covariance(errors: Array) -> Array:
    """The covariance of centred rows, with its correlations shrunk as far as they may be chance.

    This is the estimator of Schäfer and Strimmer (2005). It is positive definite with few rows too.
    """
    variances = jnp.mean(errors**2, axis=0)
    squares = errors**2 / jnp.where(variances > 0, variances, 1)[None]
    covariance = errors.T @ errors / len(errors)
    is_pair = ~jnp.eye(len(variances), dtype=bool) & (variances > 0)[:, None] & (variances > 0)[None]
    sds = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    signal = jnp.where(is_pair, (covariance / sds[:, None] / sds[None]) ** 2, 0).sum()
    fourth = (jnp.sum(squares.sum(axis=1) ** 2) - jnp.sum(squares**2)) / len(errors)
    share = jnp.clip((fourth - signal) / len(errors) / jnp.where(signal > 0, signal, 1), 0, 1)
    return jnp.where(is_pair, 1 - share, 1) * covariance


def log_density(spread: Array, innovation: Array, taper: np.ndarray | None) -> Array:
    """The innovation's log density under N(0, I + spread' spread), tapered if asked, less its constant."""
    if taper is not None:
        each = len(innovation) // len(taper)
        weights = taper.repeat(each, axis=0).repeat(each, axis=1).astype(spread.dtype)
        root = jnp.linalg.cholesky(jnp.eye(len(innovation)) + weights * (spread.T @ spread))
        standardised = jax.scipy.linalg.solve_triangular(root, innovation, lower=True)
        return -jnp.sum(standardised**2) / 2 - jnp.log(jnp.diagonal(root)).sum()
    _, values, right = jnp.linalg.svd(spread, full_matrices=False)
    along = right @ innovation
    beyond = jnp.sum((innovation - along @ right) ** 2) if len(right) < len(innovation) else 0
    return -(beyond + jnp.sum(along**2 / (1 + values**2) + jnp.log1p(values**2))) / 2


def rotated(key: Array, members: Array) -> Array:
    """Other members of the same mean and covariance, by a uniformly random rotation."""
    size, entries = members.shape
    mean = members.mean(axis=0, keepdims=True)
    rank = min(size - 1, entries)

    def frame(key: Array) -> Array:
        """Orthonormal columns that each sum to zero."""
        columns = jnp.column_stack([jnp.ones(size), jax.random.normal(key, (size, rank))])
        basis, upper = jnp.linalg.qr(columns)
        return (basis * jnp.sign(jnp.diagonal(upper))[None])[:, 1:]

    first, second = jax.random.split(key)
    anomalies = members - mean
    coordinates = frame(first).T @ anomalies if rank == size - 1 else jnp.linalg.qr(anomalies, mode="r")
    return mean + frame(second) @ coordinates
