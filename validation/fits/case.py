"""A fitting problem, and its exact answer."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import jaxpf as pf

Loss = Callable[[np.ndarray], float]


class Case(NamedTuple):
    """A model, data simulated from it, and where to start a search.

    Attributes:
        model: The model, as a user would write it.
        starts: A careful guess, then two poor ones. Every parameter in them is free.
        data: The observations.
        log_likelihood: The exact one, in float64, sharing no code with the library.
        truth: The simulating parameters. None is 0, as they set the size of the first differences.
    """

    model: pf.Model
    starts: list[dict]
    data: np.ndarray | pf.Series
    log_likelihood: Callable[[dict], float]
    truth: dict


class ExactFit(NamedTuple):
    """The greatest log-likelihood, where it is, and standard errors from the observed information."""

    maximum: float
    estimates: dict
    standard_errors: dict


def flat(params: Any, like: dict) -> np.ndarray:
    """The parameters as one float64 vector, in the order of ``like``."""
    return np.concatenate([np.ravel(np.asarray(params[name], np.float64)) for name in like])


def unflat(vector: np.ndarray, like: dict) -> dict:
    """The inverse of `flat`."""
    ends = np.cumsum([np.size(value) for value in like.values()])
    parts = np.split(vector, ends[:-1])
    return {name: part.reshape(np.shape(like[name]))[()] for name, part in zip(like, parts, strict=True)}


def exact_fit(case: Case) -> ExactFit:
    """Maximise the exact likelihood by BFGS from the truth, on the natural scale."""

    def loss(vector: np.ndarray) -> float:
        value = case.log_likelihood(unflat(vector, case.truth))
        return -value if np.isfinite(value) else np.inf

    truth = flat(case.truth, case.truth)
    units = _widths(loss, truth)

    def scaled_loss(offset: np.ndarray) -> float:
        return loss(truth + units * offset)

    # The line search may try values outside a parameter's range.
    with np.errstate(all="ignore"):
        options = {"gtol": 1e-4, "eps": 1e-6}
        best = optimize.minimize(scaled_loss, np.zeros(truth.size), method="BFGS", options=options)

    slope, information = _derivatives(scaled_loss, best.x, step=0.01)
    assert np.linalg.eigvalsh(information).min() > 0, "the likelihood does not fall in every direction"
    covariance = np.linalg.inv(information)
    newton_gain = slope @ covariance @ slope / 2
    assert newton_gain < 1e-5, "the search stopped short of the maximum"
    return ExactFit(
        maximum=-float(best.fun),
        estimates=unflat(truth + units * best.x, case.truth),
        standard_errors=unflat(units * np.sqrt(np.diag(covariance)), case.truth),
    )


def _widths(loss: Loss, point: np.ndarray) -> np.ndarray:
    """Roughly each parameter's standard error with the others fixed, which frees the search of units."""
    steps = 1e-3 * np.abs(point)
    bends = _bends(loss, point, np.diag(steps))
    return steps / np.sqrt(np.abs(bends))


def _bends(loss: Loss, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The central second difference along each row of ``moves``."""
    sums = np.array([loss(point + move) + loss(point - move) for move in moves])
    return sums - 2 * loss(point)


def _derivatives(loss: Loss, point: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by central differences."""
    moves = step * np.eye(point.size)
    rises = np.array([loss(point + move) - loss(point - move) for move in moves])
    bends = np.diag(_bends(loss, point, moves))
    pairs = list(combinations(range(point.size), 2))
    diagonal_moves = np.array([moves[i] + moves[j] for i, j in pairs])
    for (i, j), bend in zip(pairs, _bends(loss, point, diagonal_moves), strict=True):
        bends[i, j] = bends[j, i] = (bend - bends[i, i] - bends[j, j]) / 2
    return rises / (2 * step), bends / step**2
