"""A profile by the derivative-free search, which walks outwards from one value to the next."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxpf.base.display import describe
from jaxpf.base.names import named
from jaxpf.inference.adaptive_likelihood import AdaptiveLikelihood
from jaxpf.inference.likelihood import in_chunks
from jaxpf.inference.maximum.by_units import search_for
from jaxpf.inference.maximum.profiles.grid import ProfileGrid
from jaxpf.optimize.mode import covariance_root
from jaxpf.optimize.objective import ExhaustedError, IterationsError
from jaxpf.optimize.settings import SETTINGS, longest_steps

_ITERATIONS_A_VALUE = 150
_TOLERANCE = 0.1
# Automatic values are this far apart in the root of the deviance, and reach this far past the interval.
_SPACING = 0.35
_OVERSHOOT = 0.55
_MAX_VALUES_A_SIDE = 16


class RawProfile(NamedTuple):
    """A profile before it is smoothed."""

    values: np.ndarray
    points: np.ndarray
    log_likelihoods: np.ndarray
    errors: np.ndarray
    cautions: list[str]
    interrupted: bool


class _Best(NamedTuple):
    """The best of the other parameters at one value."""

    value: float
    point: np.ndarray
    axes: np.ndarray
    runs: np.ndarray
    """New log-likelihoods there, with axes (replicate, unit)."""
    log_likelihood: float
    is_settled: bool


def walk_profile(
    grid: ProfileGrid, objective: AdaptiveLikelihood, name: str, level: float, replicates: int
) -> RawProfile:
    """The profile at the grid's values, or at some that span the interval."""
    walk, cautions, interrupted = _Walk(grid, objective, replicates), [], False
    try:
        objective.start_cheaply()
        if len(grid.values):
            walk.through(grid.values, float(named(grid.target.params)[name]))
        else:
            walk.outwards(*walk.fit_whole(name), drop=stats.chi2.ppf(level, 1) / 2)
    except ExhaustedError as error:
        if not walk.found:
            raise ValueError(f"The profile could not be begun. {error}") from None
        cautions.append("The searches used up their `budget` before the last value.")
    except KeyboardInterrupt:
        if not walk.found:
            raise
        interrupted = True
    unsettled = [each.value for each in walk.found if not each.is_settled and each.log_likelihood > -np.inf]
    if unsettled:
        cautions.append(f"The search did not confirm a maximum at {describe(np.sort(unsettled), 8)}.")
    blank = walk.found[0]._replace(point=walk.found[0].point * np.nan, runs=walk.found[0].runs * np.nan)
    found = dict.fromkeys(grid.values, blank) | {each.value: each for each in walk.found}
    values = np.sort(list(found))
    maxima, errors = objective.pooled(np.array([found[value].runs for value in values]))
    points = np.array([found[value].point for value in values])
    return RawProfile(values, points, maxima, errors, cautions, interrupted)


class _Walk:
    """The searches of one profile, on one filter. ``found`` has the values that are done."""

    def __init__(self, grid: ProfileGrid, objective: AdaptiveLikelihood, replicates: int) -> None:
        self._grid = grid
        self._objective = objective
        self._replicates = replicates
        self._search = search_for(objective, np.zeros(0), _TOLERANCE)
        self.found: list[_Best] = []

    def fit_whole(self, name: str) -> tuple[float, float]:
        """The estimate with all the parameters free, and its standard error on the unconstrained scale."""
        objective, whole = self._objective, self._grid.whole()
        objective.use_space(whole)
        objective.max_iterations = 3 * _ITERATIONS_A_VALUE
        self._maximise(whole.start(), needs_errors=True)
        mode = self._search.mode
        if objective.means(mode.point[None])[0] == -math.inf:
            objective.refuse_start(mode.point)
        self._grid = self._grid._replace(target=self._grid.target.with_params(whole.free_values(mode.point)))
        # The delta method, by a tenth of each axis.
        steps = 0.1 * covariance_root(np.nan_to_num(mode.covariance)).T
        moved = in_chunks(whole.free_values, np.vstack([mode.point, mode.point + steps]))[name]
        positions = np.asarray(self._grid.allowed.unconstrain(moved), float)
        error = 10 * float(np.linalg.norm(positions[1:] - positions[0]))
        return float(moved[0]), error if 0 < error < math.inf else max(abs(positions[0]), 1)

    def through(self, values: np.ndarray, first: float) -> None:
        """Visit given values, from the one nearest to the first."""
        middle = np.abs(values - first).argmin()
        centre = self.visit(values[middle], [])
        for side in (values[:middle][::-1], values[middle + 1 :]):
            behind = [centre]
            for value in side:
                behind.append(self.visit(value, behind))

    def outwards(self, estimate: float, standard_error: float, drop: float) -> None:
        """Choose values on each side of an estimate, until the profile is well below this drop.

        The standard error is on the unconstrained scale.
        """
        allowed, centre = self._grid.allowed, self.visit(estimate, [], is_fitted=True)
        longest = float(longest_steps(np.isfinite([allowed.lower, allowed.upper]).any())) / 2
        for sign in (-1, 1):
            behind, step, distance = [centre], min(_SPACING * standard_error, longest), 0.0
            position = float(allowed.unconstrain(np.float32(estimate)))  # type: ignore[arg-type]
            while len(behind) <= _MAX_VALUES_A_SIDE and distance < math.sqrt(2 * drop) + _OVERSHOOT:
                position += sign * step
                value = float(allowed.constrain(np.asarray(position)))  # type: ignore[arg-type]
                if value == behind[-1].value or not allowed.contains(np.asarray(value)):
                    break
                behind.append(self.visit(value, behind))
                fall = max(each.log_likelihood for each in self.found) - behind[-1].log_likelihood
                before, distance = distance, math.sqrt(2 * fall)
                # The first few falls are too small to stand out from the noise.
                if len(behind) > 2:
                    step = min(step * np.clip(_SPACING / max(distance - before, 1e-3), 0.7, 1.4), longest)

    def visit(self, value: float, behind: list[_Best], is_fitted: bool = False) -> _Best:
        """Maximise over the other parameters, which may have been fitted at this value already."""
        objective, search = self._objective, self._search
        objective.use_space(self._grid.at(value))
        objective.max_iterations = len(objective.path) + _ITERATIONS_A_VALUE
        behind = [each for each in behind if each.log_likelihood > -math.inf]
        start = self._predicted(value, behind) if behind else objective.space.start()
        axes = behind[-1].axes if behind else None
        if len(behind) == 1 < len(self.found):
            # What the filter learnt at the far end of the other side is of no use here.
            objective.relearn(start)
        is_settled = not len(start) or self._maximise(start, axes, is_near=is_fitted or bool(behind))
        if not is_settled and axes is not None:
            is_settled = self._maximise(search.mode.point, is_near=True)
        point = search.mode.point if len(start) else start
        objective.use_given_particles()
        # With no search, nothing else asks for precision.
        may_sharpen = not self.found and objective.is_free and objective.is_unbiased
        if may_sharpen and objective.noise_at(point) < math.inf:
            objective.reduce_noise(point, SETTINGS.max_noise / 2, SETTINGS.replicates)
        values = objective(np.tile(point, (self._replicates, 1)))
        objective.max_iterations = math.inf
        objective.record(point, mean := float(values.total.mean()))
        self.found.append(_Best(value, point, search.mode.axes, values.parts, mean, is_settled))
        return self.found[-1]

    def _maximise(
        self,
        start: np.ndarray,
        axes: np.ndarray | None = None,
        is_near: bool = False,
        needs_errors: bool = False,
    ) -> bool:
        """Whether it found a maximum. With axes, the start is so near that no approach is needed."""
        search = self._search
        search.restart(start, np.eye(len(start)) if axes is None else axes)
        with contextlib.suppress(IterationsError):
            if axes is not None or search.approach(is_near).value > -math.inf:
                self._objective.use_given_particles()
                search.finish(needs_errors)
                return search.mode.loss < _TOLERANCE and not search.mode.failure
        return False

    def _predicted(self, value: float, behind: list[_Best]) -> np.ndarray:
        """The last point, or one further along the path if that is higher."""
        if len(behind) < 2 or not behind[-1].point.size:
            return behind[-1].point
        before, last = behind[-2:]
        share = min((value - last.value) / (last.value - before.value), 2)
        points = last.point + np.outer([0, share], last.point - before.point)
        return points[self._objective.means(points, SETTINGS.replicates // 2).argmax()]
