"""Exact answers, in NumPy and float64, that share no code with the library."""

import numpy as np
from scipy import optimize, stats


def scalar_kalman(
    ys: np.ndarray, phi: float, step: float, noise: float, mean: float = 0, variance: float = 0
) -> float:
    """The log-likelihood of x' ~ N(phi x, step), y ~ N(x, noise)."""
    total = 0.0
    for y in np.asarray(ys, float):
        mean, variance = phi * mean, phi**2 * variance + step
        if np.isnan(y):
            continue
        spread = variance + noise
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * noise / spread
    return float(total)


def ar1_maximum(ys: np.ndarray) -> tuple[float, float]:
    """The exact estimate of phi, and its standard error from the observed information."""
    phi = optimize.minimize_scalar(lambda phi: -scalar_kalman(ys, phi, 1, 1), bounds=(-1, 1)).x
    nearby = [scalar_kalman(ys, phi + offset, 1, 1) for offset in (-1e-3, 0, 1e-3)]
    return float(phi), float(-np.diff(nearby, 2)[0] / 1e-6) ** -0.5


def volatility_log_likelihood(ys: np.ndarray, phi: float, sigma: float, beta: float) -> float:
    """By quadrature over 600 values of the log volatility."""
    spread = sigma / np.sqrt(1 - phi**2)
    grid = np.linspace(-8 * spread, 8 * spread, 600)
    densities = stats.norm.pdf(np.asarray(ys)[:, None], 0, beta * np.exp(grid / 2))
    return _forward_on_grid(grid, densities, phi, sigma, spread)


def counts_log_likelihood(ys: np.ndarray, phi: float, sigma: float, spread: float) -> float:
    """The same for Poisson counts whose log rate is autoregressive. NaN is missing."""
    grid = np.linspace(-10, 10, 1000)
    densities = np.nan_to_num(stats.poisson.pmf(np.asarray(ys)[:, None], np.exp(grid)), nan=1.0)
    return _forward_on_grid(grid, densities, phi, sigma, spread)


def _forward_on_grid(
    grid: np.ndarray, densities: np.ndarray, phi: float, sigma: float, spread: float
) -> float:
    width = grid[1] - grid[0]
    kernel = stats.norm.pdf(grid[None, :], phi * grid[:, None], sigma) * width
    mass, total = stats.norm.pdf(grid, 0, spread) * width, 0.0
    for density in densities:
        mass = mass @ kernel * density
        total += np.log(mass.sum())
        mass /= mass.sum()
    return float(total)


def switching_filter(
    ys: np.ndarray, phi: float, chance: float, steps: tuple[float, float], noise: float
) -> tuple[float, float, float]:
    """The log-likelihood and the last mean and variance, when each step's variance is one of two.

    The second has the given chance. It runs a Kalman filter for every sequence of them, from N(0, 1).
    """
    weight, mean, variance = np.ones(1), np.zeros(1), np.ones(1)
    for y in ys:
        weight, mean = np.outer(weight, [1 - chance, chance]).ravel(), np.repeat(phi * mean, 2)
        variance = np.add.outer(phi**2 * variance, steps).ravel()
        if not np.isnan(y):
            spread = variance + noise
            weight = weight * stats.norm.pdf(y, mean, np.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance * noise / spread
    centre = np.average(mean, weights=weight)
    return np.log(weight.sum()), centre, np.average(variance + (mean - centre) ** 2, weights=weight)


def vector_kalman(ys: np.ndarray, matrix: np.ndarray) -> float:
    """The log-likelihood of x' ~ N(matrix x, I) from x = 0, y ~ N(x, I)."""
    identity = np.eye(len(matrix))
    mean, covariance, total = np.zeros(len(matrix)), 0 * identity, 0.0
    for y in np.asarray(ys, float):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + identity
        total += stats.multivariate_normal.logpdf(y, mean, covariance + identity)
        covariance = covariance @ np.linalg.inv(covariance + identity)
        mean = mean + covariance @ (y - mean)
    return float(total)
