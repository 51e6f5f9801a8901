"""The last stretch to a peak, by a response surface (Box and Wilson 1951).

Each round adds points in an ellipsoid around the estimate, fits a local quadratic to all that are near,
and takes its Newton step. The ellipsoid is shaped so that the log-likelihood falls alike in every
direction, and sized to balance noise against bias. Rounds grow until the peak is known well enough.

A few opposite pairs at a time share their random numbers. Where the filter's value is nearly smooth in the
parameters, as a quasi-random one's often is, most of its noise then drops out of their differences.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpf.inference.search import taylor
from jaxpf.inference.search.cma import narrowed
from jaxpf.inference.search.objective import Objective, as_stored, noise_of, or_lowest
from jaxpf.inference.search.peak import UNDECIDED, Peak, describe_peak, newton_step, principal_curvatures

# A log-likelihood is low by half its variance, so more noise than this could move the maximum.
MOST_NOISE = 0.5
_CENTRE_RUNS = 8
_FEWEST_POINTS = 24
_POOL_POINTS = 640
# On a log or logit scale: a design's reach, the longest axis, and the longest move.
_BOUNDED_REACH = 2.0
_LONGEST_BOUNDED_AXIS = 4.0
_LONGEST_BOUNDED_MOVE = 2.0
# An axis this many times its coordinate's standard error with the others held is a ridge.
MOST_ELONGATION = 2000.0
_MOST_STRETCH = 3.0
_MOST_SHRINKAGE = 10.0
_SETTLED_RATIO = 1.6
_MOST_DEAD_SHARE = 0.1
_MOST_SETBACKS = 8
_SMALL_NOISE = 0.15
_MOST_CLOSE_LOOKS = 6
_MOST_SHORTFALL = 1e3
_GUESSED_COMMON_SHARE = 0.6


class Aim(NamedTuple):
    """The most that is accepted of each of `Peak`'s errors."""

    error: float
    standard_error_error: float
    loss: float

    def shortfall(self, peak: Peak) -> float:
        """How many times the information at hand it would take."""
        relative = peak.error / self.error, peak.standard_error_error / self.standard_error_error
        return max(max(relative) ** 2, peak.loss / self.loss)


def fewest_points(size: int) -> int:
    """Of a design in so many coordinates. The curvature takes a pair of points for each of its entries."""
    return _FEWEST_POINTS + 5 * size * (size + 1) // 4


class ResponseSurface:
    """One search. A coordinate whose row of the axes is zero stays where it is.

    Attributes:
        peak: What is known so far.
    """

    def __init__(
        self, objective: Objective, rng: np.random.Generator, point: np.ndarray, axes: np.ndarray
    ) -> None:
        self._objective = objective
        self._rng = rng
        self._bounded = objective.space.transform.bounded
        self._point = point
        self._size = axes.shape[1]
        self._radius = math.sqrt(self._size + 1) / 1.5
        self._axes = self._limited(axes)
        self._fewest = fewest_points(self._size)
        self._most = max(_POOL_POINTS, 3 * self._fewest)
        # With more pairs than coordinates, a group would measure its own tilt over again.
        self._pairs_a_group = int(np.clip(self._size, 2, 4))
        self._setbacks = 0
        self._close_looks = 0
        self._sizes = taylor.Sizes(0.0)
        self._forget()
        self.peak = Peak.unmeasured(point, axes)

    def _forget(self) -> None:
        self._points = np.zeros((0, len(self._point)))
        self._values = np.zeros(0)
        self._groups = np.zeros(0, int)
        self._is_wild = np.zeros(0, bool)
        self._centres: list[np.ndarray] = []
        self._sizes = self._sizes._replace(noise=0.0)
        self._wanted = self._fewest
        self._settled_rounds = 0

    def advance(self, aim: Callable[[float], Aim]) -> bool:
        """Take a round. True if the search is over. The aim depends on how much more work it would take."""
        dead_share = self._sample()
        noise = noise_of(np.array(self._centres[-3:]))
        if noise == math.inf and self._sharpen(noise, 16):
            return False
        if dead_share > _MOST_DEAD_SHARE or noise == math.inf:
            return self._retreat()
        if len(self._values) < self._fewest * (1 - _MOST_DEAD_SHARE):
            return False
        quadratic = self._fit(noise, updates=3)
        reshaping = self._reshaping(noise)
        step = newton_step(quadratic)
        has_arrived = np.linalg.norm(step) <= self._radius
        is_still = step @ quadratic.slope <= 1 + 2 * np.trace(quadratic.slope_covariance)
        if has_arrived:
            self._point = self._point + self._axes @ step
            quadratic = self._fit(noise, updates=1)
        else:
            self._point = self._search_line(step, noise)
        noise = self._sizes.whole_noise if noise > self._sizes.whole_noise / 4 else noise
        axes = self._limited(self._axes @ reshaping)
        stretches = np.linalg.svd(self._offsets(self._point + axes.T), compute_uv=False)
        is_settled = has_arrived and is_still and np.abs(np.log(stretches)).max() < math.log(_SETTLED_RATIO)
        is_last = self._close_looks >= _MOST_CLOSE_LOOKS
        self.peak = describe_peak(quadratic, self._point, self._axes, noise, self._bounded, is_last)
        if not is_settled:
            self.peak = self.peak._replace(loss=math.inf)
        self._axes = axes
        self._resize()
        if is_last and is_settled and self.peak.on_ridge.any() and self._close_looks > _MOST_CLOSE_LOOKS:
            return True
        self._close_looks += is_last
        return self._plan(aim, noise, bool(is_settled))

    def _plan(self, aim: Callable[[float], Aim], noise: float, is_settled: bool) -> bool:
        """Choose the next round's points and their precision; True if there should be none."""
        count = len(self._values)
        self._wanted = self._fewest // 2
        if noise > (MOST_NOISE if is_settled else 2 * MOST_NOISE):
            if self._sharpen(noise, 4 * (noise / MOST_NOISE) ** 2):
                return False
            self._setbacks += 1
        self._settled_rounds = self._settled_rounds + 1 if is_settled else 0
        if not is_settled:
            return self._setbacks >= _MOST_SETBACKS and self._give_up("The peak does not stand out.")
        if aim(0).shortfall(self.peak) <= 1:
            return True
        shortfall = 1.1
        while shortfall < _MOST_SHORTFALL:
            if aim((shortfall - 1) * count * self._objective.cost).shortfall(self.peak) <= shortfall:
                break
            shortfall *= 1.1
        needed = count * shortfall
        self._wanted = int(np.clip(1.1 * needed - count, count / 3, min(1.5 * count, self._most / 2)))
        if self.peak.standard_error_error >= UNDECIDED and noise <= _SMALL_NOISE:
            # What hides the curvature is the shape, as on a bent ridge. Less noise would show little more.
            self._close_looks += 1
            self._wanted = min(self._wanted, 2 * self._fewest)
        # The first rounds' errors are mostly bias, which more points remove.
        elif self._settled_rounds > 1 and needed > self._most * max(1, self._most / 2 / count) ** 2:
            if noise >= self._sizes.whole_noise and self._sharpen(
                noise, float(np.clip(2 * needed / self._most, 3, 12))
            ):
                self._wanted = max(self._fewest, self._most // 6)
            elif count > self._most / 2:
                self._setbacks += 1
        return self._setbacks >= _MOST_SETBACKS

    def _sharpen(self, noise: float, factor: float) -> bool:
        if done := self._objective.sharpen(self._point, noise, factor, self._most // 2):
            self._forget()
        return done

    def _give_up(self, doubt: str) -> bool:
        self.peak = self.peak._replace(doubt=doubt)
        return True

    def _sample(self) -> float:
        """Add opposite pairs of points to the pool, and give the share that failed."""
        is_near = np.linalg.norm(self._offsets(self._points), axis=1) <= 2 * self._radius
        wanted = max(self._wanted, self._fewest - int(is_near.sum()))
        width = self._objective.width
        # In whole calls, since part of one takes as long.
        total = width * math.ceil((8 * math.ceil(wanted / 8) + _CENTRE_RUNS) / width)
        draws = self._rng.standard_normal(((total - _CENTRE_RUNS) // 2, self._size))
        lengths = self._radius * np.minimum(self._rng.uniform(0.35, 1.3, len(draws)), 1)
        draws *= (lengths / np.linalg.norm(draws, axis=1))[:, None]
        offsets = np.concatenate([draws, -draws, np.zeros((_CENTRE_RUNS, self._size))])
        points = as_stored(self._point + offsets @ self._axes.T)
        # The runs at the centre stay independent, since they measure the noise.
        firsts = np.arange(len(draws)) // self._pairs_a_group * self._pairs_a_group
        leaders = np.concatenate([firsts, firsts, np.arange(2 * len(draws), len(points))])
        values = or_lowest(self._objective(points, leaders).total)
        groups = leaders + self._groups.max(initial=-1) + 1
        self._centres.append(values[-_CENTRE_RUNS:])
        self._objective.record(self._point, self._centres[-1].mean())
        kept = np.isfinite(values)
        if np.ptp(np.nan_to_num(self._centres[-1], neginf=0)) == 0:
            # Replicates that are alike would say that rounding is no noise.
            kept[1 - _CENTRE_RUNS :] = False
        self._points = np.concatenate([self._points[is_near], points[kept]])[-self._most :]
        self._values = np.concatenate([self._values[is_near], values[kept]])[-self._most :]
        self._groups = np.concatenate([self._groups[is_near], groups[kept]])[-self._most :]
        return float(np.mean(values == -np.inf))

    def _retreat(self) -> bool:
        """Draw the design away from a region where the likelihood fails."""
        self._setbacks += 1
        if len(self._values) and self._values.max() > self._centres[-1].mean() + 1:
            self._point = self._points[self._values.argmax()]
        self._axes = self._axes / 2
        self._forget()
        self.peak = Peak.unmeasured(self._point, self._axes)
        doubt = "The likelihood is zero or undefined close to the estimate. Is a constraint missing?"
        return self._setbacks >= _MOST_SETBACKS and self._give_up(doubt)

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(self._axes, axis=1)
        moving = lengths > 0
        scaled = self._axes[moving] / lengths[moving, None]
        return np.linalg.solve(scaled, ((points - self._point)[:, moving] / lengths[moving]).T).T

    def _fit(self, noise: float, updates: int) -> taylor.Quadratic:
        sizes = self._sizes
        if not sizes.noise:
            # An exact objective's noise is rounding, of which a group has nothing in common.
            common = _GUESSED_COMMON_SHARE * noise if np.ptp(self._centres[-1]) else 0.0
            sizes = sizes._replace(
                noise=math.sqrt(noise**2 - common**2), level=common, tilt=common / 2 / self._radius
            )
        quadratic, self._sizes, self._is_wild = taylor.local_quadratic(
            self._offsets(self._points), self._values, self._groups, sizes, 0.7 * noise, updates
        )
        return quadratic

    def _reshaping(self, noise: float) -> np.ndarray:
        """The change of axes after which the log-likelihood would fall alike to every side of the design."""
        offsets = self._offsets(self._points)
        distances = np.linalg.norm(offsets, axis=1)
        reach = max(1.2 * self._radius, np.sort(distances[~self._is_wild])[: self._fewest][-1])
        used = (distances <= reach) & ~self._is_wild
        shape = taylor.plain_quadratic(offsets[used], self._values[used], noise)
        curvatures, errors, turn = principal_curvatures(shape)
        excess = np.abs(curvatures) - 1
        # Noise alone spreads the eigenvalues by about this much.
        excess = np.sign(excess) * np.maximum(np.abs(excess) - math.sqrt(self._size) * errors, 0)
        return turn / np.sqrt(np.clip(1 + excess, _MOST_STRETCH**-2, _MOST_SHRINKAGE**2)) @ turn.T

    def _limited(self, axes: np.ndarray) -> np.ndarray:
        reach = _BOUNDED_REACH * max(self._size / 3, 1) ** 0.5 / self._radius
        lengths = np.linalg.norm(axes, axis=1)
        moving = lengths > 0
        longest = np.full(len(axes), np.inf)
        longest[moving] = MOST_ELONGATION * lengths[moving]
        longest[moving] /= np.linalg.norm(np.linalg.inv(axes[moving] / lengths[moving, None]), axis=0)
        longest[self._bounded] = np.minimum(longest, min(reach, _LONGEST_BOUNDED_AXIS))[self._bounded]
        return narrowed(axes, longest)

    def _resize(self) -> None:
        """Reach as far as makes the terms beyond the cubic about as large as the noise."""
        noise, cubic, quartic, quintic, *_ = self._sizes
        best = min(
            (2 * noise / quartic) ** (1 / 4), (noise / quintic) ** (1 / 5), (5 * noise / cubic) ** (1 / 3)
        )
        # A smaller design could not tell the curvature from the noise.
        least = min(2 * math.sqrt(noise * math.sqrt(self._size)), 1.5 * math.sqrt(self._size))
        widest = max(1.5 * math.sqrt(self._size + 1), 4 * math.sqrt(noise))
        best = np.clip(best, max(least, 0.02), widest)
        self._radius = float(np.clip(best, self._radius / 2, 1.5 * self._radius))

    def _search_line(self, step: np.ndarray, noise: float) -> np.ndarray:
        """The best of some points towards a distant peak, or else the nearest."""
        unit = self._axes @ step * self._radius / np.linalg.norm(step)
        most = _LONGEST_BOUNDED_MOVE / max(np.abs(unit[self._bounded]).max(initial=0), 1e-9)
        most = min(most, 2 * np.linalg.norm(step) / self._radius)
        points = self._point + np.outer(np.geomspace(min(0.25, most / 8), most, 8), unit)
        heights = self._objective.means(points, 2)
        # Of those that noise cannot tell from the best, the one in the middle.
        good = np.flatnonzero(heights >= heights.max() - noise)
        return points[good[len(good) // 2]] if heights.max() > -np.inf else self._point
