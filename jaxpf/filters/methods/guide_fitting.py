"""Fitting a guide to the particles of a pilot filter, with NumPy.

The ideal guide is psi(x), the density of all the coming data given the state. Each stage of the pilot shows
what the simulator makes of some states, and regressing the features after it on those before it gives a
linear Gaussian step. Regressing an observation's log density on the features gives a quadratic. Under those,
log psi is quadratic too, and follows backwards in time as in an information filter. So the guide looks as far
ahead as the dynamics remember, and whatever the density makes of gaps, streams and outliers holds for it too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.records import PyTree
from jaxpf.filters.methods.look_ahead import Guide, features_of

# With more entries, an observation's quadratic has no cross terms.
_MAX_CROSSED = 8
_MAX_RANK = 8
_RIDGE = 1e-4
# The square of the t statistic below which an effect is taken for none.
_SIGNIFICANT = 4
_MIN_ESS = 0.3
_TEMPERS = 0.5 ** np.arange(24)
_POWERS = (1, 0.5, 0)
_JUDGED_STAGES = 64
# The numbers in one batch of regressions.
_BATCH = 2**22


class Pilot(NamedTuple):
    """The particles of a filter that resamples before every stage."""

    before: np.ndarray
    """The states' entries, with axes (observation, stage, particle, entry)."""
    after: np.ndarray
    """What each became in that stage."""
    log_densities: np.ndarray
    """The log densities of each observation, with axes (observation, particle)."""
    is_read: PyTree
    """Which entries the densities read. A regression on others that are correlated with these misleads."""


def flat_guide(length: int, stages: int, size: int) -> Guide:
    """The guide that has no opinion."""
    zeros, ones = np.zeros((length, stages, size)), np.ones(size)
    return _guide(zeros, zeros, np.zeros((length, stages, min(size, _MAX_RANK), size)), ones, ones)


def thinned(guide: Guide, stride: int) -> Guide:
    """The guide for every so many of the stages."""
    tables = (table[:, ::stride] for table in (guide.centre, guide.slope, guide.curvature_root))
    return _guide(*tables, guide.power, guide.offset)


def _guide(*fields: ArrayLike) -> Guide:
    arrays: PyTree = [np.nan_to_num(np.asarray(field, jnp.result_type(float))) for field in fields]
    return Guide(*arrays)


def fit_guide(pilot: Pilot, discount: float) -> Guide:
    """The guide for the pilot's stages, in which each observation counts for a share of the one before."""
    length, stages, count, size = pilot.before.shape
    power, offset = _best_scales(pilot)
    batch = max(_BATCH // (count * max(stages * size, min(size, _MAX_CROSSED) ** 2)), 1)
    parts = []
    for first in range(0, length, batch):
        before, after, log_densities = (field[first : first + batch].astype(float) for field in pilot[:3])
        before, after = (features_of(each, power, offset, np) for each in (before, after))
        parts.append(
            (*_linear_steps(before, after), *_quadratics(after[:, -1][..., pilot.is_read], log_densities))
        )
    centre, spread, mean, matrix, noise, gradients, curvatures = map(np.concatenate, zip(*parts, strict=True))
    read = np.eye(size)[pilot.is_read]
    gradients, curvatures = gradients @ read, read.T @ curvatures @ read

    slope, curvature = np.zeros_like(centre), np.zeros_like(matrix)
    gradient, hessian, about, identity = np.zeros(size), np.zeros((size, size)), mean[-1, -1], np.eye(size)
    for index, stage in reversed(list(np.ndindex(length, stages))):
        gradient = gradient - hessian @ (mean[index, stage] - about)
        if stage == stages - 1:
            gradient, hessian = discount * gradient + gradients[index], discount * hessian + curvatures[index]
        step, about = matrix[index, stage], centre[index, stage]
        both = np.column_stack([gradient, hessian @ step])
        both = step.T @ np.linalg.solve(identity + hessian @ noise[index, stage], both)
        slope[index, stage], curvature[index, stage] = gradient, hessian = both[:, 0], both[:, 1:]
    root = _root(curvature, spread)[..., -_MAX_RANK:, :]
    return _guide(centre, slope, root, power, offset)


def _standardised(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values with mean 0 and variance 1 over the particles, their means, and their standard deviations.

    An entry that only rounding varies gets the values 0, and the standard deviation infinity.
    """
    mean = (weights[..., None, :] @ values)[..., 0, :]
    offsets = values - mean[..., None, :]
    spread = np.sqrt(weights[..., None, :] @ offsets**2)[..., 0, :]
    spread = np.where(spread > 4 * np.finfo(np.float32).eps * np.abs(mean), spread, np.inf)
    return offsets / spread[..., None, :], mean, spread


def _regressed(design: np.ndarray, responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.mT * weights[..., None, :]
    return np.linalg.solve(weighted @ design + _RIDGE * np.eye(design.shape[-1]), weighted @ responses)


def _linear_steps(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean and spread before each stage; and the mean, the matrix and the noise's covariance after it."""
    usable = np.isfinite(before + after).all(axis=-1)
    weights = usable / np.maximum(usable.sum(axis=-1, keepdims=True), 1)
    before, after = (np.where(usable[..., None], each, 0) for each in (before, after))
    design, centre, spread = _standardised(before, weights)
    mean = weights[..., None, :] @ after
    # Along the principal axes the regressions are independent, so each can be tested by itself.
    variances, axes = np.linalg.eigh((design.mT * weights[..., None, :]) @ design)
    whiten = axes / np.sqrt(variances + _RIDGE)[..., None, :]
    effects = whiten.mT @ (design.mT * weights[..., None, :]) @ (after - mean)
    unexplained = weights[..., None, :] @ (after - mean - design @ (whiten @ effects)) ** 2
    # An effect that noise could have made would mislead far more beyond the pilot's particles.
    chance = _SIGNIFICANT * unexplained / before.shape[-2]
    coefficients = whiten @ (effects * (1 - chance / np.maximum(effects**2, chance + 1e-300)))
    residuals = after - mean - design @ coefficients
    noise = (residuals.mT * weights[..., None, :]) @ residuals
    return centre, spread, mean[..., 0, :], (coefficients / spread[..., None]).mT, noise


def _quadratics(features: np.ndarray, log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient at the particles' mean, and the curvature, of a concave fit to each log density."""
    is_valid, size = np.isfinite(features).all(axis=-1), features.shape[-1]
    features = np.where(is_valid[..., None], features, 0)
    usable = is_valid & np.isfinite(log_densities)
    gaps = np.where(
        usable, log_densities - log_densities.max(1, where=usable, initial=-1e30, keepdims=True), 0
    )
    weights = _tempered(gaps, usable)
    linear, centre, spread = _standardised(features, weights)
    first, second = np.triu_indices(size) if size <= _MAX_CROSSED else np.diag_indices(size)
    terms = [linear, linear[..., first] * linear[..., second], np.ones_like(gaps[..., None])]
    coefficients = _regressed(np.concatenate(terms, axis=-1), gaps[..., None], weights)[..., 0]
    upper = np.zeros((len(features), size, size))
    upper[:, first, second] = coefficients[:, size:-1]
    root = _root(-(upper + upper.mT) / spread[:, None] / spread[..., None], spread)
    curvature = root.mT @ root
    shift = features.sum(axis=1) / np.maximum(is_valid.sum(axis=1, keepdims=True), 1) - centre
    return coefficients[:, :size] / spread - (curvature @ shift[..., None])[..., 0], curvature


def _tempered(log_weights: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The weights, raised to the largest power that leaves enough particles to regress on."""
    chosen, is_open = usable * 1.0, np.ones(len(usable), bool)
    for temper in _TEMPERS:
        weights = np.exp(temper * log_weights[is_open]) * usable[is_open]
        chosen[is_open] = weights
        is_open[is_open] = weights.sum(1) ** 2 < _MIN_ESS * usable[is_open].sum(1) * np.sum(weights**2, 1)
    return chosen / np.maximum(chosen.sum(axis=1, keepdims=True), 1)


def _root(curvature: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A square root of the concave part, whose last rows matter most to particles of this spread."""
    units = np.where(spread < np.inf, spread, 0)
    values, vectors = np.linalg.eigh(curvature * units[..., None] * units[..., None, :])
    return np.sqrt(values.clip(0))[..., None] * vectors.mT / spread[..., None, :]


def _best_scales(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the power whose steps are most nearly linear and normal (Box and Cox 1964)."""
    before, after = (each.reshape(-1, *each.shape[2:]) for each in pilot[:2])
    # An Euler step may take a few particles below zero.
    is_positive = np.mean(after < 0, axis=(0, 1)) < 1e-3
    some = np.unique(np.linspace(0, len(before) - 1, _JUDGED_STAGES).round().astype(int))
    before, after = (np.nan_to_num(each[some].astype(float), posinf=0, neginf=0) for each in (before, after))
    is_count = (after == after.round()).all(axis=(0, 1))
    smallest = np.min(after.mean(axis=1), axis=0, where=after.mean(axis=1) > 0, initial=1e30)
    offset = np.where(is_count, 0.5, np.maximum(smallest / 100, 1e-30))
    losses = []
    for power in _POWERS:
        powers = np.where(is_positive, power, 1)
        noise = _linear_steps(*(features_of(each, powers, offset, np) for each in (before, after)))[-1]
        log_slopes = np.log(power or 1) + (power - 1) * np.log(after.clip(0) + offset).mean(axis=1)
        variances = np.diagonal(noise, axis1=1, axis2=2).clip(1e-300)
        losses.append(np.sum(np.log(variances) / 2 - log_slopes, axis=0, where=np.ptp(after, axis=1) > 0))
    best = np.take(_POWERS, np.argmin(losses, axis=0))
    return np.where(is_positive, best, 1.0), offset
