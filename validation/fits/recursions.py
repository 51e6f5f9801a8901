"""Exact log-likelihoods, in NumPy and float64, that share no code with the library."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from validation.references import scalar_kalman

AR1_GRID_SIZE = 161


def complete_kalman(
    ys: np.ndarray, phi: float, step: float, noise: float, mean: float = 0, variance: float = 0
) -> float:
    """`scalar_kalman` with nothing missing, so that data centred on a NaN parameter give NaN, and not 0."""
    return np.nan if np.isnan(ys).any() else scalar_kalman(ys, phi, step, noise, mean, variance)


def stationary_kalman(ys: np.ndarray, phi: float, sigma: float, tau: float) -> float:
    """For x' ~ N(phi x, sigma^2) from a stationary start, and y ~ N(x, tau^2)."""
    return complete_kalman(ys, phi, sigma**2, tau**2, variance=sigma**2 / (1 - phi**2))


def uneven_kalman(
    ys: np.ndarray, level: float, decays: np.ndarray, stationary_variance: float, noise: float
) -> float:
    """For a stationary x that decays towards ``level`` in each gap, and y ~ N(x, noise). NaN is missing."""
    total = 0.0
    mean = level
    variance = stationary_variance
    for y, decay in zip(ys, decays, strict=True):
        mean = level + decay * (mean - level)
        variance = decay**2 * variance + (1 - decay**2) * stationary_variance
        if np.isnan(y):
            continue
        spread = variance + noise
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean += variance / spread * (y - mean)
        variance *= noise / spread
    return float(total)


def var1_kalman(ys: np.ndarray, matrix: np.ndarray, sigma: float | np.ndarray, tau: float) -> float:
    """For x' ~ N(matrix x, diag(sigma^2)) from x = 0, and y ~ N(x, tau^2 I), with nothing missing."""
    identity = np.eye(len(matrix))
    step = sigma**2 * identity
    noise = tau**2 * identity
    mean = np.zeros(len(matrix))
    covariance = step
    errors = np.empty(ys.shape)
    precisions = np.empty((len(ys), *identity.shape))
    for index, y in enumerate(ys):
        errors[index] = y - mean
        precisions[index] = np.linalg.inv(covariance + noise)
        gain = matrix @ covariance @ precisions[index]
        mean = matrix @ mean + gain @ errors[index]
        covariance = gain @ noise @ matrix.T + step
    distance = np.einsum("ti,tij,tj->", errors, precisions, errors)
    log_determinants = np.linalg.slogdet(precisions / (2 * np.pi)).logabsdet
    return float(log_determinants.sum() - distance) / 2


def forward(first: np.ndarray, transition: np.ndarray, log_densities: np.ndarray) -> float:
    """The forward algorithm.

    Args:
        first: The law of the first observed state.
        transition: The chance of going from each row's state to each column's.
        log_densities: Those of the observations, with a row for each time and a column for each state.
    """
    peaks = log_densities.max(axis=1, keepdims=True)
    total = peaks.sum()
    predicted = first
    for density in np.exp(log_densities - peaks):
        joint = predicted * density
        evidence = joint.sum()
        if evidence == 0:
            return -np.inf
        total += np.log(evidence)
        predicted = joint / evidence @ transition
    return float(total)


def ar1_forward(phi: float, sigma: float, log_densities: Callable[[np.ndarray], np.ndarray]) -> float:
    """For a stationary, centred AR(1), by quadrature. ``log_densities`` maps the grid to `forward`'s."""
    spread = sigma / np.sqrt(1 - phi**2)
    grid, width = np.linspace(-7 * spread, 7 * spread, AR1_GRID_SIZE, retstep=True)
    first = stats.norm.pdf(grid, 0, spread) * width
    transition = stats.norm.pdf(grid, phi * grid[:, None], sigma) * width
    return forward(first, transition, log_densities(grid))
