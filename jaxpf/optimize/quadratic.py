"""The gradient and curvature at the origin, from noisy values around it.

A quadratic fitted over a wide region is biased, and over a narrow one noisy. So the terms of degree 3
to 5 of the Taylor series are treated as random effects, whose sizes are estimated with the noise's by
restricted maximum likelihood (Patterson and Thompson 1971). Far points then count for as much as they
deserve, and the errors include the bias.

Values from the same random numbers have part of their noise in common. A level and a tilt for each such
group are random effects too, so as much of the noise cancels as the values show to be common.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxpf.optimize.settings import SETTINGS


class Sizes(NamedTuple):
    """Standard deviations, at distance 1."""

    noise: float
    """Of the noise that a value has to itself."""
    cubic: float = 0.05
    quartic: float = 0.01
    quintic: float = 0.002
    level: float = 0.0
    """Of the noise that a group has in common. If it or `tilt` is 0, it stays so."""
    tilt: float = 0.0

    @property
    def whole_noise(self) -> float:
        """Of one value at the origin."""
        return math.hypot(self.noise, self.level)


class Quadratic(NamedTuple):
    """The function near the origin, and the errors of its coefficients."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    """Minus the Hessian."""
    gradient_covariance: np.ndarray
    curvature_errors: Callable[[np.ndarray], np.ndarray]
    """The standard error of u' curvature u, for each row u."""

    def at(self, offsets: np.ndarray) -> np.ndarray:
        """The quadratic's value at each row."""
        return self.value + offsets @ self.gradient - np.sum(offsets @ self.curvature * offsets, axis=-1) / 2

    def principal_curvatures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The curvature's eigenvalues, their errors, and its eigenvectors as columns."""
        curvatures, vectors = np.linalg.eigh(self.curvature)
        return curvatures, self.curvature_errors(vectors.T), vectors


def num_coefficients(size: int) -> int:
    """Of a quadratic in so many variables."""
    return (size + 1) * (size + 2) // 2


def features(offsets: np.ndarray) -> np.ndarray:
    """The constant, linear and quadratic terms of each row."""
    first, second = np.triu_indices(offsets.shape[1])
    return np.column_stack([np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]])


def plain_quadratic(offsets: np.ndarray, values: np.ndarray, noise: float) -> Quadratic:
    """By least squares: the shape of the function over the whole region."""
    design, mean = features(offsets), values.mean()
    inverse = np.linalg.pinv(design.T @ design, hermitian=True)
    return _quadratic(inverse @ design.T @ (values - mean), noise**2 * inverse, mean, offsets.shape[1])


def gradient_quadratic(offsets: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> Quadratic:
    """By regressing gradients on the offsets, which takes points in proportion to the coordinates.

    The squared distance is a regressor too, and takes up the bias that cubic terms would give the gradient.
    """
    design = np.column_stack([np.ones(len(offsets)), offsets, np.sum(offsets**2, axis=1)])
    inverse = np.linalg.pinv(design.T @ design, hermitian=True)
    coefficients = inverse @ design.T @ gradients
    residuals = gradients - design @ coefficients
    noise = residuals.T @ residuals / (len(design) - design.shape[1])

    def errors(rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.sum(rows @ noise * rows, 1) * np.sum(rows @ inverse[1:-1, 1:-1] * rows, 1)))

    curvature = -(coefficients[1:-1] + coefficients[1:-1].T) / 2
    found = Quadratic(0.0, coefficients[0], curvature, inverse[0, 0] * noise, errors)
    return found._replace(value=np.mean(values - found.at(offsets)))


def local_quadratic(
    offsets: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    sizes: Sizes,
    min_noise: float,
    updates: int,
) -> tuple[Quadratic, Sizes, np.ndarray]:
    """By generalised least squares, after so many updates of the sizes. Also gives the outliers."""
    design = features(offsets)
    level = float(np.median(values))
    products = offsets @ offsets.T
    kernels = [cubes := products * products * products, cubes * products, cubes * products * products]
    # All the later terms, as noise that grows with the distance.
    remainder = np.diag(kernels[-1]) * np.diag(products) / 16
    together = (groups[:, None] == groups).astype(float)
    kernels += [together, together * products]
    num_tilts = np.minimum(np.unique(groups, return_counts=True)[1] // 2, offsets.shape[1]).sum()
    extra = np.zeros(len(values))
    screenings = 3
    while True:
        variances = np.square(sizes)
        if not updates:
            # The higher terms are seldom alike in every direction, so the last fit allows for twice as much.
            variances[1:4] *= 4
            # A search stops just when the tilts happen to agree, so a few are not taken at their word.
            variances[-1] *= 1 + 16 / max(num_tilts, 1)
        total = sum(variance * kernel for variance, kernel in zip(variances[1:], kernels, strict=True))
        own = variances[0] + variances[3] * remainder + extra
        precision = _inverse(total + np.diag(own))
        weighted = precision @ design
        covariance = _inverse(design.T @ weighted)
        projection = precision - weighted @ covariance @ weighted.T
        residuals = projection @ (values - level)
        # Where the quadratic passes through a point whatever its value, this is rounding, of either sign.
        leverages = np.maximum(np.diag(projection), 1e-9 * np.diag(precision))
        deviations = np.abs(residuals) / np.sqrt(leverages)
        limit = SETTINGS.outlying * max(1.5 * float(np.median(deviations)), 1)
        # A filter that lost the state is far too low, and must be set aside before it passes for noise.
        is_screening = screenings > 0 and deviations.max() > 2 * limit
        if not (is_screening or updates):
            break
        outlying = (deviations >= deviations.max() / 2) | (extra > 0) | (not is_screening)
        extra = np.where(outlying, np.maximum(extra + ((deviations / limit) ** 2 - 1) / leverages, 0), 0)
        if is_screening:
            screenings -= 1
            continue
        updates -= 1
        seen = [residuals @ residuals, *(residuals @ kernel @ residuals for kernel in kernels)]
        expected = [leverages.sum(), *(np.vdot(projection, kernel) for kernel in kernels)]
        # As if two more terms of the present size had been seen, so that what is not measured stays put.
        ratios = (np.maximum(seen, 0) * variances + 2) / (np.maximum(expected, 0) * variances + 2)
        noise, cubic, quartic, quintic, common, tilt = np.sqrt(variances * np.clip(ratios, 1e-2, 1e2))
        # A series whose terms fall slowly at first goes on falling slowly.
        quartic = max(quartic, min(cubic, 0.25) * cubic)
        quintic = max(quintic, min(cubic, 0.25) * quartic)
        least = math.sqrt(max(min_noise**2 - common**2, (min_noise / 10) ** 2))
        sizes = Sizes(max(noise, least), cubic, quartic, quintic, common, tilt)
    found = _quadratic(covariance @ weighted.T @ (values - level), covariance, level, offsets.shape[1])
    return found, sizes, extra > (SETTINGS.outlying * sizes.whole_noise) ** 2


def _inverse(matrix: np.ndarray) -> np.ndarray:
    scales = np.diag(matrix) ** -0.5
    scaled = matrix * np.outer(scales, scales) + 1e-11 * np.eye(len(matrix))
    try:
        upper = linalg.lapack.dpotri(linalg.cholesky(scaled, check_finite=False))[0]
        inverse = upper + np.triu(upper, 1).T
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        inverse = vectors / np.maximum(values, 1e-11) @ vectors.T
    return inverse * np.outer(scales, scales)


def _quadratic(coefficients: np.ndarray, covariance: np.ndarray, level: float, size: int) -> Quadratic:
    """From the coefficients of `features` for values less a level, and their covariance."""
    linear, square = slice(1, 1 + size), slice(1 + size, None)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = coefficients[square]

    def errors(rows: np.ndarray) -> np.ndarray:
        weights = features(rows)[:, square]
        return 2 * np.sqrt(np.maximum(np.sum(weights @ covariance[square, square] * weights, axis=1), 0))

    curvature = -(upper + upper.T)
    return Quadratic(
        level + coefficients[0], coefficients[linear], curvature, covariance[linear, linear], errors
    )
