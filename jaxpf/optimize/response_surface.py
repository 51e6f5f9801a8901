"""The last stretch to a maximum, by a response surface (Box and Wilson 1951).

Each round adds points in an ellipsoid around the estimate, fits a local quadratic to all that are near,
and takes its Newton step. The ellipsoid is shaped so that the log-likelihood falls alike in every
direction, and sized to balance noise against bias. Rounds grow until the maximum is known well enough.

A few opposite pairs at a time share their random numbers. Where the value is nearly smooth in the
parameters, as a quasi-random filter's often is, most of its noise then drops out of their differences.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpf.optimize.mode import UNDECIDED, Mode, describe_mode, newton_step
from jaxpf.optimize.objective import Objective
from jaxpf.optimize.quadratic import Quadratic, Sizes, local_quadratic, plain_quadratic
from jaxpf.optimize.settings import SETTINGS, narrowed, shortened

DEAD = "The likelihood is zero or undefined close to the estimate. Is a constraint missing?"


class Aim(NamedTuple):
    """The most that is accepted of each of a `Mode`'s errors."""

    error: float
    relative_error: float
    loss: float
    noise: float
    is_late: bool
    """Whether the search has taken so long that a direction which is not clearly curved counts as flat."""

    def shortfall(self, mode: Mode) -> float:
        """How many times the information at hand it would take."""
        ratio = max(mode.error / self.error, mode.relative_error / self.relative_error)
        return max(ratio**2, mode.loss / self.loss)


class ResponseSurface:
    """One search. A coordinate whose row of the axes is zero stays where it is.

    Attributes:
        mode: What is known so far.
    """

    def __init__(self, objective: Objective, rng: np.random.Generator, mode: Mode) -> None:
        self.mode = self._most_precise = Mode.unmeasured(mode.point, mode.axes)
        self._objective = objective
        self._rng = rng
        self._point = mode.point
        self._size = mode.axes.shape[1]
        self._radius = math.sqrt(self._size + 1) / 1.5
        self._axes = self._limited(mode.axes)
        self._min_count = self.min_points(self._size)
        self._max_count = max(SETTINGS.max_points, 3 * self._min_count)
        self._setbacks = self._undecided_rounds = 0
        self._sizes = Sizes(0.0)
        self._forget()

    @staticmethod
    def min_points(size: int) -> int:
        """Of a design in so many coordinates. The curvature takes a pair of points for each entry."""
        return SETTINGS.min_points + 5 * size * (size + 1) // 4

    def _forget(self) -> None:
        # A row of the pool is a point, its group's number, its value, and any gradient.
        self._pool = np.zeros((0, len(self._point) + 2))
        self._centres: list[np.ndarray] = []
        self._sizes = self._sizes._replace(noise=0.0)
        self._wanted = self._min_count
        self._settled_rounds = 0

    @property
    def _values(self) -> np.ndarray:
        return self._pool[:, len(self._point) + 1]

    def advance(self, aim: Callable[[float], Aim]) -> bool:
        """Take a round. True if the search is over. The aim depends on how much more work it would take."""
        dead_share = self._sample()
        noise = self._objective.noise_of(np.array(self._centres[-3:]))
        if noise == math.inf and self._sharpen(noise, math.inf):
            return False
        if dead_share > 0.1 or noise == math.inf:
            return self._retreat()
        if len(self._pool) < 0.9 * self._min_count:
            return False
        quadratic, shape = self._fit(noise, updates=3)
        step = newton_step(quadratic)
        has_arrived = np.linalg.norm(step) <= self._radius
        is_still = step @ quadratic.gradient <= 1 + 2 * np.trace(quadratic.gradient_covariance)
        if has_arrived:
            self._point = self._point + self._axes @ step
            quadratic = self._fit(noise, updates=1)[0]
        else:
            self._point = self._search_line(step, noise)
        # The fit knows the noise more precisely than the replicates do, but takes its own misfit for noise
        # too.
        noise = min(self._sizes.whole_noise, 1.4 * noise)
        axes = self._limited(self._axes @ _reshaping(shape))
        stretches = np.linalg.svd(self._offsets(self._point + axes.T), compute_uv=False)
        is_settled = has_arrived and is_still and max(*stretches, *1 / stretches) < SETTINGS.settled_ratio
        is_late = aim(0).is_late and self._settled_rounds > 0
        is_last = is_late or self._undecided_rounds >= SETTINGS.max_setbacks - 2
        mode = describe_mode(
            quadratic, self._point, self._axes, noise, self._objective.space.bounded, is_last
        )
        self.mode = mode if is_settled else mode._replace(loss=math.inf)
        self._most_precise = min(self.mode, self._most_precise, key=lambda each: each.loss)
        self._axes = axes
        self._radius = float(np.clip(self._best_radius(), self._radius / 2, 1.5 * self._radius))
        if (
            is_settled
            and mode.on_ridge.any()
            and (is_late or self._undecided_rounds > SETTINGS.max_setbacks - 2)
        ):
            return True
        self._undecided_rounds += is_last
        return self._plan(aim, noise, bool(is_settled))

    def _plan(self, aim: Callable[[float], Aim], noise: float, is_settled: bool) -> bool:
        """Choose the next round's points and their precision; True if there should be none."""
        count = len(self._pool)
        self._wanted = self._min_count // 2
        allowed = aim(8 * count * self._objective.effort).noise
        if noise > allowed * (1 if is_settled else 2):
            if self._sharpen(noise, (2 * noise * SETTINGS.max_noise / allowed**2) ** 2):
                return False
            self._setbacks += 1
        self._settled_rounds = self._settled_rounds + 1 if is_settled else 0
        if not is_settled:
            return self._gives_up("The maximum does not stand out.")
        if aim(0).shortfall(self.mode) <= 1:
            return True
        # The aim relaxes as the work grows, so this is where the two meet.
        for growth in np.geomspace(1.1, 1e3, 72):
            if aim((growth - 1) * count * self._objective.effort).shortfall(self.mode) <= growth:
                break
        needed = count * growth
        self._wanted = int(np.clip(1.1 * needed - count, count / 3, min(1.5 * count, self._max_count / 2)))
        if self.mode.relative_error >= UNDECIDED and noise <= 0.3 * SETTINGS.max_noise:
            # What hides the curvature is the shape, as on a curved ridge. Less noise would show little more.
            self._undecided_rounds += 1
            self._wanted = min(self._wanted, 2 * self._min_count)
        # The first rounds' errors are mostly bias, which more points remove.
        elif self._settled_rounds > 1 and needed > self._max_count * max(1, self._max_count / 2 / count) ** 2:
            factor = float(np.clip(2 * needed / self._max_count, 3, 12))
            if noise >= self._sizes.whole_noise and self._sharpen(noise, factor):
                self._wanted = max(self._min_count, self._max_count // 6)
            elif count > self._max_count / 2:
                self._setbacks += 1
        return self._gives_up("")

    def _sharpen(self, noise: float, factor: float) -> bool:
        if done := self._objective.sharpen(self._point, noise, factor, self._max_count // 2):
            self._forget()
        return done

    def _gives_up(self, failure: str) -> bool:
        if is_over := self._setbacks >= SETTINGS.max_setbacks:
            # The last round may be the one that some lost filters spoilt.
            self.mode = self.mode._replace(failure=failure) if failure else self._most_precise
        return is_over

    def _sample(self) -> float:
        """Add opposite pairs of points to the pool, and give the share that failed."""
        near = self._pool[np.linalg.norm(self._offsets(self._pool), axis=1) <= 2 * self._radius]
        replicates, width = SETTINGS.replicates, self._objective.width
        wanted = 8 * math.ceil(max(self._wanted, self._min_count - len(near)) / 8) + replicates
        # In whole calls, since part of one takes as long.
        draws = self._rng.standard_normal(((width * math.ceil(wanted / width) - replicates) // 2, self._size))
        lengths = self._radius * np.minimum(self._rng.uniform(0.35, 1.3, len(draws)), 1)
        draws *= (lengths / np.linalg.norm(draws, axis=1))[:, None]
        offsets = np.vstack([draws, -draws, np.zeros((replicates, self._size))])
        points = self._objective.rounded(self._point + offsets @ self._axes.T)
        # With more pairs than coordinates, a group would measure its own tilt over again.
        pairs = int(np.clip(self._size, 2, 4))
        firsts = np.arange(len(draws)) // pairs * pairs
        # The runs at the centre stay independent, since they measure the noise.
        leaders = np.concatenate([firsts, firsts, np.arange(2 * len(draws), len(points))])
        groups = leaders + near[:, len(self._point)].max(initial=-1) + 1
        rows = np.column_stack([points, groups, self._evaluate(points, leaders)])
        self._centres.append(rows[-replicates:, len(self._point) + 1])
        self._objective.record(self._point, self._centres[-1].mean())
        kept = np.isfinite(rows).all(axis=1)
        dead_share = 1 - kept.mean()
        # Replicates that are alike would say that rounding is no noise.
        kept[1 - replicates :] &= (self._centres[-1] != self._centres[-1][0]).any()
        self._pool = np.vstack([*near, rows[kept]])[-self._max_count :]
        return dead_share

    def _evaluate(self, points: np.ndarray, leaders: np.ndarray) -> np.ndarray:
        return self._objective(points, leaders).total

    def _retreat(self) -> bool:
        """Draw the design away from a region where the likelihood fails."""
        self._setbacks += 1
        if len(self._pool) and self._values.max() > self._centres[-1].mean() + 1:
            self._point = self._pool[self._values.argmax(), : len(self._point)]
        self._axes = self._axes / 2
        self._forget()
        self.mode = Mode.unmeasured(self._point, self._axes)
        return self._gives_up(DEAD)

    def _offsets(self, rows: np.ndarray) -> np.ndarray:
        """Where the points that begin these rows are, in the coordinates of the design."""
        lengths = np.linalg.norm(self._axes, axis=1)
        moving = lengths > 0
        moves = (rows[:, : len(self._point)] - self._point)[:, moving] / lengths[moving]
        return np.linalg.solve(self._axes[moving] / lengths[moving, None], moves.T).T

    def _fit(self, noise: float, updates: int) -> tuple[Quadratic, Quadratic]:
        """The quadratic at the estimate, and the one that describes the design as a whole."""
        sizes, offsets = self._sizes, self._offsets(self._pool)
        if not sizes.noise:
            # An exact objective's noise is rounding, of which a group has nothing in common.
            common = 0.6 * noise if np.ptp(self._centres[-1]) else 0.0
            own = math.sqrt(noise**2 - common**2)
            sizes = sizes._replace(noise=own, level=common, tilt=common / 2 / self._radius)
        groups = self._pool[:, len(self._point)]
        local, self._sizes, outliers = local_quadratic(
            offsets, self._values, groups, sizes, 0.7 * noise, updates
        )
        distances = np.where(outliers, np.inf, np.linalg.norm(offsets, axis=1))
        used = distances <= max(1.2 * self._radius, np.sort(distances[~outliers])[: self._min_count][-1])
        return local, plain_quadratic(offsets[used], self._values[used], noise)

    def _limited(self, axes: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(axes, axis=1)
        moving = lengths > 0
        # A point's distance is shared between the coordinates.
        longest = self._objective.longest * min(max(self._size / 3, 1) ** 0.5 / self._radius, 2)
        held_errors = lengths[moving] / np.linalg.norm(
            np.linalg.inv(axes[moving] / lengths[moving, None]), axis=0
        )
        longest[moving] = np.minimum(longest[moving], SETTINGS.max_elongation * held_errors)
        return narrowed(axes, longest)

    def _best_radius(self) -> float:
        """As far as makes the terms beyond the cubic about as large as the noise."""
        noise, cubic, quartic, quintic, *_ = self._sizes
        best = min(
            (2 * noise / quartic) ** (1 / 4), (noise / quintic) ** (1 / 5), (5 * noise / cubic) ** (1 / 3)
        )
        return min(max(best, self._min_radius(), 0.02), max(1.5 * (self._size + 1) ** 0.5, 4 * noise**0.5))

    def _min_radius(self) -> float:
        """A smaller design could not tell the curvature from the noise."""
        return min(2 * math.sqrt(self._sizes.noise * math.sqrt(self._size)), 1.5 * math.sqrt(self._size))

    def _search_line(self, step: np.ndarray, noise: float) -> np.ndarray:
        """The best of some points towards a distant maximum, or else the nearest."""
        farthest = shortened(2 * self._axes @ step, self._objective.longest)
        length = np.linalg.norm(self._offsets(self._point[None] + farthest))
        points = self._point + np.outer(np.geomspace(min(self._radius / 4 / length, 1 / 8), 1, 8), farthest)
        values = self._objective.means(points, 2)
        # Of those that noise cannot tell from the best, the one in the middle.
        good = np.flatnonzero(values >= values.max() - noise)
        return points[good[len(good) // 2]] if values.max() > -np.inf else self._point


def _reshaping(shape: Quadratic) -> np.ndarray:
    """The change of axes after which the log-likelihood would fall alike to every side of the design."""
    curvatures, errors, vectors = shape.principal_curvatures()
    excess = np.abs(curvatures) - 1
    # Noise alone spreads the eigenvalues by about this much.
    excess = np.sign(excess) * np.maximum(np.abs(excess) - math.sqrt(len(errors)) * errors, 0)
    limits = SETTINGS.max_stretch**-2, SETTINGS.max_stretch**4
    return vectors / np.sqrt(np.clip(1 + excess, *limits)) @ vectors.T
