"""The climb from a poor start, by CMA-ES with steps of Fisher scoring.

A Gaussian cloud of points moves and reshapes itself towards its best members. Only their ranks
count, so cliffs, dead regions and wild noise cannot throw it, and it learns any linear change of
the coordinates. It stops when it shows a clear peak, or is as narrow as a posterior and no longer rises.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.inference.search import taylor
from jaxpf.inference.search.cma import Strategy
from jaxpf.inference.search.objective import Objective, Values, noise_of, or_lowest
from jaxpf.inference.search.peak import principal_curvatures

_CENTRE_RUNS = 4
# A long step on a log or logit scale lands where the likelihood is flat, or overflows.
_WIDEST_BOUNDED = 1.0
_FARTHEST_BOUNDED_MOVE = 30.0
# A cloud would drift onto a wide plateau. This log-likelihood a unit draws it back towards the start.
_PULL = 0.5
_MOST_DEAD_GENERATIONS = 12
# A climb that ends in more noise than this has not seen the top.
_MOST_NOISE = 1.0
_SETBACK = 30.0
_MOST_MISFIT = 1.0
_LEAPS = (0.5, 1, 3)
_LONGEST_BOUNDED_LEAP = 1.0
_LEAST_LEAP = 0.5


class Cloud(NamedTuple):
    """Where a climb ended."""

    point: np.ndarray
    axes: np.ndarray
    """Columns that are roughly a standard error long."""
    height: float
    noise: float
    is_clear: bool = False
    """Whether it saw a peak, and did not merely stop rising."""

    def holds(self, point: np.ndarray) -> bool:
        """Whether a point is on the same peak."""
        distance = np.linalg.norm(np.linalg.solve(self.axes, point - self.point))
        return bool(distance <= 2 + math.sqrt(len(self.point)))


def climb(objective: Objective, rng: np.random.Generator, start: np.ndarray, axes: np.ndarray) -> Cloud:
    """Climb from a cloud with these axes. The height is ``-inf`` if it found no positive likelihood."""
    size = len(start)
    count = max(8 * math.ceil((12 + 3 * size) / 8), objective.width) - _CENTRE_RUNS
    bounded = objective.space.transform.bounded
    widest = np.where(bounded, _WIDEST_BOUNDED, np.inf)
    reach = np.where(bounded, _FARTHEST_BOUNDED_MOVE, np.inf)
    strategy = Strategy(start, axes, count)
    posterior_spread = math.sqrt(size)
    centres: list[np.ndarray] = []
    seen = np.zeros((0, size + 1))
    best = Cloud(start, axes, -math.inf, 0)
    dead = 0
    began = objective.spent
    while True:
        strategy.limit(widest)
        point = strategy.mean = np.clip(strategy.mean, start - reach, start + reach)
        draws = rng.standard_normal((count, size))
        points = point + np.concatenate([draws, np.zeros((_CENTRE_RUNS, size))]) @ strategy.axes.T
        values = objective(points)
        heights = or_lowest(values.total)
        centres.append(heights[count:])
        objective.record(point, centres[-1].mean())
        ranking = values.ranking(_PULL * np.hypot((points - start)[:, bounded], 1).sum(axis=1))
        alive = heights[:count][heights[:count] > -np.inf]
        noise = noise_of(np.array(centres[-2:]))
        dead = dead + 1 if noise == math.inf else 0
        if dead >= _MOST_DEAD_GENERATIONS:
            if not objective.sharpen(point, noise, 16, 20 * count):
                return Cloud(point, strategy.axes, centres[-1].max(), noise)
            dead = 0
        # A climb this long would have paid for a proposal's compilation.
        if noise > _MOST_NOISE and objective.spent - began > objective.hardware.compilation:
            objective.guide(point)
        if (height := centres[-1].mean()) > best.height:
            best = Cloud(point, strategy.axes, height, noise_of(centres[-1]))
        elif height < best.height - _SETBACK - 5 * best.noise:
            strategy.retreat(best.point)
            # Its height may have been luck, and is measured again.
            best = best._replace(height=-math.inf)
            continue
        seen = np.concatenate([seen, np.column_stack([points, heights])])
        if noise <= 2 * _MOST_NOISE and (
            peak := _clear_peak(*_around_top(seen, len(points), point, strategy.axes), noise)
        ):
            return peak
        spread = np.ptp(np.quantile(alive, [0.5, 0.9])) if len(alive) > count / 2 else math.inf
        if spread <= 2 * (posterior_spread + noise) and _has_stalled(centres, noise, size):
            if noise <= _MOST_NOISE or not objective.sharpen(point, noise, 4 * noise**2, 20 * count):
                return Cloud(point, strategy.axes / math.sqrt(max(noise, 1)), centres[-1].mean(), noise)
            centres.clear()
        # A cloud that is lost in the noise must widen, or its ranks mean nothing.
        is_blind = not len(alive) or spread < posterior_spread / 2 + 1.5 * np.nan_to_num(noise, posinf=0)
        axes_before = strategy.axes
        strategy.learn(draws[ranking[ranking < count]], 1.3 if is_blind else 0)
        if np.isfinite(values.terms).all() and len(alive) == count and noise < math.inf:
            _leap(objective, strategy, point, axes_before, draws, values, noise)


def _leap(
    objective: Objective,
    strategy: Strategy,
    point: np.ndarray,
    axes: np.ndarray,
    draws: np.ndarray,
    values: Values,
    noise: float,
) -> None:
    """Take a step of Fisher scoring if that beats the cloud's own, and lean towards the information's shape.

    Each observation's score is regressed from the cloud, and their outer product stands for the information.
    """
    design = np.column_stack([draws, np.ones(len(draws))])
    scores = np.linalg.lstsq(design, values.terms[: len(draws)])[0][:-1]
    information, turn = np.linalg.eigh(scores @ scores.T)
    if not information[0] > 1e-9 * information[-1]:
        return
    step = axes @ turn @ (scores.sum(axis=1) @ turn / information)
    steps = np.outer(_LEAPS, step)
    longest = np.abs(steps[:, objective.space.transform.bounded]).max(axis=1, initial=_LONGEST_BOUNDED_LEAP)
    points = np.vstack([strategy.mean, point + steps * (_LONGEST_BOUNDED_LEAP / longest)[:, None]])
    heights = objective.means(points, 1)
    if heights.max() > max(heights[0], values.total[-1]) + _LEAST_LEAP + 2 * noise:
        strategy.mean = points[heights.argmax()]
        stretches = np.clip((information / np.exp(np.log(information).mean())) ** -0.25, 0.5, 2)
        strategy.axes = strategy.axes @ (turn * stretches) @ turn.T


def _fitted_points(size: int) -> int:
    return 3 * taylor.num_coefficients(size) // 2 + 20


def _around_top(
    seen: np.ndarray, generation: int, point: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to look for a peak in, with their centre and axes. A large generation gives its highest."""
    count = _fitted_points(len(point))
    if generation < 2 * count:
        return seen[-count:], point, axes
    latest = seen[-generation:-_CENTRE_RUNS]
    highest = latest[np.argsort(-latest[:, -1])[:count]]
    centre = highest[:, :-1].mean(axis=0)
    offsets = np.linalg.solve(axes, (highest[:, :-1] - centre).T)
    return highest, centre, axes @ np.linalg.cholesky(offsets @ offsets.T / count)


def _clear_peak(seen: np.ndarray, point: np.ndarray, axes: np.ndarray, noise: float) -> Cloud | None:
    """The top of a quadratic that fits these rows of points and values well, if it lies among them."""
    size, count = len(point), len(seen)
    if count < _fitted_points(size) or not np.isfinite(seen).all():
        return None
    heights = seen[:, -1]
    offsets = np.linalg.solve(axes, (seen[:, :-1] - point).T).T
    quadratic = taylor.plain_quadratic(offsets, heights, 1.0)
    fitted = (
        quadratic.height + offsets @ quadratic.slope - np.sum(offsets @ quadratic.curvature * offsets, 1) / 2
    )
    misfit = math.sqrt(np.sum((heights - fitted) ** 2) / (count - taylor.num_coefficients(size)))
    curvatures, errors, turn = principal_curvatures(quadratic)
    if misfit > _MOST_MISFIT + noise or (curvatures <= 2 * max(misfit, noise) * errors).any():
        return None
    step = np.linalg.solve(quadratic.curvature, quadratic.slope)
    if np.linalg.norm(step) > 1 + math.sqrt(size):
        return None
    height = quadratic.height + quadratic.slope @ step / 2
    return Cloud(point + axes @ step, axes @ turn / np.sqrt(curvatures), height, noise, is_clear=True)


def _has_stalled(centres: list[np.ndarray], noise: float, size: int) -> bool:
    window = (4 + size // 2) * (1 if noise <= 3 * _MOST_NOISE else 2)
    if len(centres) <= window or not np.isfinite(centres[-window - 1 :]).all():
        return False
    heights = np.mean(centres[-window - 1 :], axis=1)
    return bool(heights[-2:].mean() - heights[:2].mean() <= 1 + noise)
