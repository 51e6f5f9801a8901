"""A profile by the search on values, which walks outwards from one value to the next."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxpf.base.names import named
from jaxpf.base.records import describe, rows
from jaxpf.engine.keys import Seed
from jaxpf.filters.problem import Problem
from jaxpf.inference.maximum.profiles.grid import ProfileGrid
from jaxpf.inference.search.by_members import search_for
from jaxpf.inference.search.filters import FilterObjective
from jaxpf.inference.search.objective import ExhaustedError, in_chunks, noise_of
from jaxpf.inference.search.response_surface import MOST_NOISE

_ITERATIONS_A_VALUE = 150
_TOLERANCE = 0.1
# Automatic values are this far apart in the root of the deviance, and reach this far past the interval.
_SPACING = 0.35
_OVERSHOOT = 0.55
_MOST_VALUES_A_SIDE = 16
# On a log or logit scale.
_LONGEST_BOUNDED_STEP = 1.0


class Heights(NamedTuple):
    """A profile before it is smoothed."""

    values: np.ndarray
    points: np.ndarray
    log_likelihoods: np.ndarray
    errors: np.ndarray
    problem: Problem
    doubts: list[str]
    interrupted: bool


class _Best(NamedTuple):
    """The best of the other parameters at one value."""

    value: float
    point: np.ndarray
    axes: np.ndarray
    runs: np.ndarray
    """New log-likelihoods there, with axes (replicate, member)."""
    is_settled: bool

    @property
    def height(self) -> float:
        return float(self.runs.mean(axis=0).sum())


def walk_profile(
    root: Seed, grid: ProfileGrid, objective: FilterObjective, name: str, level: float, replicates: int
) -> Heights:
    """The profile at the grid's values, or at some that span the interval."""
    walk = _Walk(root, grid, objective, replicates)
    doubts = []
    interrupted = False
    try:
        objective.held = (name,)
        objective.start_cheaply()
        if len(grid.values):
            walk.through(grid.values, float(named(grid.target.params)[name]))
        else:
            walk.outwards(*walk.fit_whole(name), drop=stats.chi2.ppf(level, 1) / 2)
    except ExhaustedError as error:
        if not walk.found:
            raise ValueError(f"The profile could not be begun. {error}") from None
        doubts.append("The searches used up their `budget` before the last value.")
    except KeyboardInterrupt:
        if not walk.found:
            raise
        interrupted = True
    first = walk.found[0]
    blank = first._replace(point=np.full_like(first.point, np.nan), runs=np.full_like(first.runs, np.nan))
    unreached = np.setdiff1d(grid.values, [each.value for each in walk.found])
    found = [*walk.found, *(blank._replace(value=value) for value in unreached)]
    found.sort(key=lambda each: each.value)
    if unsettled := [each.value for each in found if not each.is_settled and np.isfinite(each.runs).all()]:
        doubts.append(f"The search did not confirm a maximum at {describe(np.array(unsettled), 8)}.")
    values, points, _, runs, _ = zip(*found, strict=True)
    heights, errors = objective.pooled(np.array(runs))
    return Heights(
        np.array(values), np.array(points), heights, errors, objective.problem, doubts, interrupted
    )


class _Walk:
    """The searches of one profile, on one filter. ``found`` has the values that are done."""

    def __init__(self, root: Seed, grid: ProfileGrid, objective: FilterObjective, replicates: int) -> None:
        self._root = root
        self._grid = grid
        self._objective = objective
        self._replicates = replicates
        self._search = search_for(root, objective, np.zeros(0), _TOLERANCE)
        self.found: list[_Best] = []

    def fit_whole(self, name: str) -> tuple[float, float]:
        """The estimate with all the parameters free, and its standard error on the unconstrained scale."""
        objective = self._objective
        objective.space = whole = self._grid.whole()
        objective.max_iterations = 3 * _ITERATIONS_A_VALUE
        self._search.restart(whole.start(), np.eye(len(whole.start())))
        self._attempt(lambda: self._start_afresh(is_near=False, needs_errors=True))
        peak = self._search.peak
        if not np.isfinite(objective(peak.point[None]).total[0]):
            objective.target.refuse_start(self._root, peak.point)
        self._grid = self._grid._replace(target=self._grid.target.with_params(whole.free_values(peak.point)))
        estimate = float(named(self._grid.target.params)[name])
        # The delta method, by a tenth of each axis.
        lengths = np.sqrt(np.diag(peak.covariance))
        lengths = np.where(lengths > 0, lengths, 1)
        variances, turn = np.linalg.eigh(np.nan_to_num(peak.covariance) / np.outer(lengths, lengths))
        steps = 0.1 * (turn * np.sqrt(np.abs(variances))).T * lengths
        moved = in_chunks(whole.free_values, peak.point + np.vstack([np.zeros(len(steps)), steps]))[name]
        positions = np.asarray(self._grid.allowed.unconstrain(moved), float)
        error = 10 * float(np.linalg.norm(positions[1:] - positions[0]))
        return estimate, error if 0 < error < math.inf else max(abs(positions[0]), 1)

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
        allowed = self._grid.allowed
        longest = _LONGEST_BOUNDED_STEP if np.isfinite([allowed.lower, allowed.upper]).any() else math.inf
        centre = self.visit(estimate, [])
        for sign in (-1, 1):
            behind = [centre]
            position = float(allowed.unconstrain(np.float32(estimate)))  # type: ignore[arg-type]
            step = min(_SPACING * standard_error, longest)
            distance = 0.0
            while len(behind) <= _MOST_VALUES_A_SIDE and distance < math.sqrt(2 * drop) + _OVERSHOOT:
                position += sign * step
                value = float(allowed.constrain(np.asarray(position)))  # type: ignore[arg-type]
                if value == behind[-1].value or not allowed.contains(np.asarray(value)):
                    break
                behind.append(self.visit(value, behind))
                top = max(each.height for each in self.found)
                before, distance = distance, math.sqrt(2 * max(top - behind[-1].height, 0))
                if not distance < math.inf:
                    break
                # The first few falls are too small to stand out from the noise.
                if len(behind) > 2:
                    step = min(step * np.clip(_SPACING / max(distance - before, 1e-3), 0.7, 1.4), longest)

    def visit(self, value: float, behind: list[_Best]) -> _Best:
        """Maximise over the other parameters."""
        objective = self._objective
        search = self._search
        objective.space = space = self._grid.target.with_params(
            rows(self._grid.held_at(np.array([value])), 0)
        )
        objective.max_iterations = len(objective.path) + _ITERATIONS_A_VALUE
        start = space.start().astype(float)
        behind = [each for each in behind if np.isfinite(each.runs).all()]
        search.restart(self._predicted(value, behind) if behind else start, np.eye(len(start)))
        is_settled = True
        if len(start):
            is_settled = bool(behind) and self._attempt(lambda: self._go_on(behind[-1]))
            is_settled = is_settled or self._attempt(lambda: self._start_afresh(is_near=bool(behind)))
        point = search.peak.point
        objective.use_given_particles()
        runs = objective(np.tile(point, (max(self._replicates, 2), 1))).parts
        # With no search, nothing else asks for precision.
        while (
            not self.found
            and objective.is_unbiased
            and MOST_NOISE / 2 < (noise := noise_of(runs.sum(axis=1))) < math.inf
        ):
            if not (
                objective.is_free and objective.sharpen(point, noise, (4 * noise / MOST_NOISE) ** 2, 200)
            ):
                break
            runs = objective(np.tile(point, (len(runs), 1))).parts
        objective.max_iterations = math.inf
        objective.record(point, runs.mean(axis=0).sum())
        self.found.append(_Best(value, point, search.peak.axes, runs[: self._replicates], is_settled))
        return self.found[-1]

    def _attempt(self, stages: Callable[[], None]) -> bool:
        try:
            stages()
        except ExhaustedError:
            if len(self._objective.path) < self._objective.max_iterations:
                raise
            return False
        return self._search.peak.loss < _TOLERANCE and not self._search.peak.doubt

    def _go_on(self, last: _Best) -> None:
        # A coordinate that was on its boundary may leave it at this value, which only a climb would see.
        if last.axes.shape[1] == len(last.point):
            self._search.restart(self._search.peak.point, last.axes)
            self._search.finish(needs_errors=False)

    def _start_afresh(self, is_near: bool, needs_errors: bool = False) -> None:
        if self._search.climb(is_near).height > -math.inf:
            self._objective.use_given_particles()
            self._search.finish(needs_errors)

    def _predicted(self, value: float, behind: list[_Best]) -> np.ndarray:
        """The last point, or one further along the path if that is higher."""
        if len(behind) < 2 or not behind[-1].point.size:
            return behind[-1].point
        before, last = behind[-2:]
        share = min((value - last.value) / (last.value - before.value), 2)
        points = last.point + np.outer([0, share], last.point - before.point)
        return points[self._objective.means(points, 4).argmax()]
