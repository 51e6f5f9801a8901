"""The search for a panel, whose cost is in proportion to the members.

A member's own parameters touch only its likelihood. So each member is searched by itself, with the shared
parameters held. Those are then searched over all the members, while each one's own follow the line on which
they stay at their best. That is the profile likelihood to second order, so two or three passes are enough,
and its curvature gives the shared parameters' covariance.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxpf.engine.keys import Seed
from jaxpf.inference.search import plateaus
from jaxpf.inference.search.cma import narrowed
from jaxpf.inference.search.evolution import Cloud
from jaxpf.inference.search.member_parts import alone, places_of
from jaxpf.inference.search.objective import ExhaustedError, Objective, noise_of
from jaxpf.inference.search.panel_peak import Peaks, doubting_ridge, joined
from jaxpf.inference.search.peak import Peak
from jaxpf.inference.search.scales import measure_scales
from jaxpf.inference.search.search import Search

# So many members find a common start for all.
_SCOUTS = 8
_MOST_PASSES = 6
_MOST_ROUGH_NOISE = 1.0
_ENDLESS_NOISE = 1e6
_SETTLED_RATIO = 1.6
# In a member's standard errors: the reach of the differences that give its slopes, and their aimed error.
_REACH = 0.7
_SLOPE_ERROR = 0.07
_MOST_REPLICATES = 32
_WIDEST_BOUNDED = 0.5
_MOVED = 0.3


def search_for(root: Seed, objective: Objective, start: np.ndarray, tolerance: float) -> Search:
    """The search that suits an objective."""
    return (Search if objective.view is None else PanelSearch)(root, objective, start, tolerance)


class PanelSearch(Search):
    """A `Search` of the panel's point, made of small ones. It keeps their axes from one peak to the next."""

    def __init__(self, root: Seed, objective: Objective, start: np.ndarray, tolerance: float) -> None:
        super().__init__(root, objective, start, tolerance)
        self._peaks: Peaks = {}
        self._lost: set[int | None] = set()
        """Those whose climbs ended in too much noise to have seen a peak."""
        self._slopes = np.zeros((0, 0))
        """With axes (shared coordinate, panel's coordinate): how the members' own best values follow."""

    def climb(self, is_near: bool = False, on_nan: Callable[[], None] = lambda: None) -> Cloud:
        """Get the shared parameters, and then each member's, close to their peaks."""
        if np.isnan(self.objective.evaluate(self.peak.point[None]).total[0]):
            on_nan()
        self._forget()
        if not is_near:
            self._scout(self._scouts())
        noise = self._climb_members()
        height = self._record()
        if _MOST_ROUGH_NOISE < noise < math.inf and len(self._slopes) and not is_near:
            # Members that are far apart cannot move together, and then mislead the shared parameters.
            before = self.peak, self._peaks
            shared = places_of(self.objective, None)
            ends = [self._scout(np.array([number]))[shared] for number in self._scouts()]
            point = self.peak.point.copy()
            point[shared] = np.median(ends, axis=0)
            self.restart(point, self.peak.axes)
            self._climb_members()
            if (other := self._record()) < height:
                self.peak, self._peaks = before
            height = max(height, other)
        return Cloud(self.peak.point, self.peak.axes, height if noise < math.inf else -math.inf, noise)

    def _climb_members(self) -> float:
        """Gives the typical noise at their ends; infinite if one found nothing possible."""
        self._peaks = {}
        clouds = [self._search(number, None) for number in self._owners()]
        if any(cloud and cloud.height == -math.inf for cloud in clouds):
            return math.inf
        return float(np.median([min(cloud.noise, _ENDLESS_NOISE) for cloud in clouds if cloud] or [0]))

    def _record(self) -> float:
        height = float(self.objective.means(self.peak.point[None], 1)[0])
        self.objective.record(self.peak.point, height)
        return height

    def finish(self, needs_errors: bool = True) -> None:
        """Take passes over the members and the shared parameters, until those stay where they were."""
        objective = self.objective
        shared = places_of(objective, None)
        if self._slopes.shape != (len(shared), len(self.peak.point)):
            self._forget()
        owners = self._owners()
        if owners and shared.size and None not in self._peaks:
            # A rough pass spares the members a precise one at the wrong shared values.
            for number in owners:
                if number not in self._peaks:
                    self._search(number, None)
            self._follow(owners)
            self._search(None, False)
        for _ in range(_MOST_PASSES):
            for number in owners:
                self._search(number, needs_errors)
            self._record()
            if not shared.size:
                break
            before = self.peak.point[shared]
            steps, spurious = self._follow(owners)
            self._search(None, needs_errors)
            if not owners or self._has_settled(before, steps):
                break
        else:
            spurious = math.inf
        if owners and shared.size and (edges := self._shared_on_boundaries()):
            self._slopes[edges] = 0
            self._search(None, needs_errors)
            for number in owners:
                self._search(number, needs_errors)
        self.peak = joined(objective, self.peak, self._peaks, self._slopes)
        if owners and shared.size:
            self.peak = doubting_ridge(objective, self.peak, self._peaks, steps, spurious)

    def _shared_on_boundaries(self) -> list[int]:
        """The shared coordinates that belong on a boundary, and are not yet there.

        A log or logit scale flattens towards it, so the members' own parameters stop following. Slopes from
        further in would lead them astray, and hide the boundary. So here they are held.
        """
        peak = self._peaks[None]
        with alone(self.objective, self.peak.point, None) as part:
            suspects = plateaus.may_reach_boundary(peak, part.space.transform.bounded)
            noise = part.replicate_noise(peak.point) if suspects.any() else math.inf
            return [
                axis
                for axis in map(int, np.flatnonzero(suspects))
                if noise < math.inf and plateaus.on_boundary(part, peak.point, axis, noise) is not None
            ]

    def _forget(self) -> None:
        self._peaks = {}
        self._slopes = np.zeros((len(places_of(self.objective, None)), len(self.peak.point)))

    def _owners(self) -> list[int]:
        assert self.objective.view is not None
        return [number for number in self.objective.view.members if places_of(self.objective, number).size]

    def _scouts(self) -> np.ndarray:
        assert self.objective.view is not None
        return np.unique(np.linspace(0, len(self.objective.view.members) - 1, _SCOUTS).round().astype(int))

    def _scout(self, scouts: np.ndarray) -> np.ndarray:
        """Climb in all the coordinates: on one member, or on a few, with every member's own in step."""
        objective, point = self.objective, self.peak.point
        assert objective.view is not None
        points = objective.view.points
        moving = scouts if len(scouts) == 1 else objective.view.members
        moves = np.zeros((len(points.shared), len(point) + 1))
        moves[np.arange(len(moves)), points.places[moving]] = 1
        moves = moves[:, :-1]
        start = np.median(points.of(point, moving), axis=0)
        with objective.part(
            points.space(0, np.ones(len(start), bool)), scouts, point - start @ moves, moves
        ) as part:
            part.is_rough = True
            search = self._small(part, start)
            with self._moving(search, part):
                search.climb(is_near=len(scouts) < min(len(objective.view.members), 2))
        return self.peak.point

    def _small(self, part: Objective, start: np.ndarray) -> Search:
        return Search(tuple(self.rng.integers(2**32, size=2)), part, start, self._tolerance)

    @contextlib.contextmanager
    def _moving(self, search: Search, part: Objective) -> Iterator[None]:
        """Keep a small search's progress, however it ends. Only the budget's end stops the others too."""
        try:
            yield
        except ExhaustedError:
            if len(part.path) < part.max_iterations:
                raise
        finally:
            assert part.view is not None
            self.restart(part.view.whole(search.peak.point[None])[0], self.peak.axes)

    def _search(self, number: int | None, needs_errors: bool | None) -> Cloud | None:
        """One member's search, or the shared parameters'. With ``needs_errors`` None, only its climb."""
        objective = self.objective
        known = self._peaks.get(number)
        cloud = None
        with alone(objective, self.peak.point, number, self._slopes if number is None else None) as part:
            part.is_rough = needs_errors is None
            search = self._small(part, self.peak.point[places_of(objective, number)])
            with self._moving(search, part):
                # A coordinate that was on its boundary may leave it, which only a climb would see.
                if known is None or known.doubt or known.on_boundary.any() or number in self._lost:
                    cloud = search.climb(is_near=True)
                else:
                    search.restart(search.peak.point, known.axes)
                if needs_errors is not None and not (cloud and cloud.height == -math.inf):
                    search.finish(needs_errors)
        self._peaks[number] = search.peak
        self._lost.discard(number)
        if needs_errors is None and cloud and cloud.noise > _MOST_ROUGH_NOISE:
            self._lost.add(number)
        return cloud

    def _shared_steps(self) -> np.ndarray:
        """Columns that are a little under one member's standard errors of the shared parameters."""
        objective = self.objective
        assert objective.view is not None
        shared = places_of(objective, None)
        known = self._peaks.get(None)
        if known is None or known.on_boundary.any():
            with alone(objective, self.peak.point, None) as part:
                axes = np.diag(measure_scales(part, self.peak.point[shared])[1])
        else:
            axes = known.axes
        widest = np.where(objective.space.transform.bounded[shared], _WIDEST_BOUNDED, np.inf)
        return narrowed(_REACH * math.sqrt(len(objective.view.members)) * axes, widest)

    def _follow(self, owners: list[int]) -> tuple[np.ndarray, float]:
        """Correct the slopes. Gives the steps that it took, and the curvature that noise adds along one."""
        objective, point = self.objective, self.peak.point
        assert objective.view is not None
        shared = places_of(objective, None)
        steps = self._shared_steps() if owners else np.zeros((0, 0))
        spurious = 0.0
        for number in owners:
            places, peak = places_of(objective, number), self._peaks[number]
            own = _measured_axes(peak)
            if not own.size:
                self._slopes[:, places] = 0
                continue
            moves = np.zeros((len(shared) + own.shape[1], len(point)))
            moves[: len(shared), places] = steps.T @ self._slopes[:, places]
            moves[: len(shared), shared] = steps.T
            moves[len(shared) :, places] = _REACH * own.T
            with objective.part(objective.space, np.array([number]), point, moves) as part:
                mixed, error = _mixed_differences(part, len(shared), own.shape[1])
            self._slopes[:, places] += np.linalg.solve(steps.T, mixed @ own.T / _REACH)
            spurious += own.shape[1] * (error / _REACH) ** 2
        return steps, spurious

    def _has_settled(self, before: np.ndarray, steps: np.ndarray) -> bool:
        """Whether the shared parameters moved little, beside steps that are still of the right size."""
        peak = self._peaks[None]
        if np.linalg.norm(np.linalg.solve(steps, peak.point - before)) > _MOVED:
            return bool(peak.doubt or peak.on_ridge.any() or peak.on_boundary.any())
        if peak.doubt or peak.on_boundary.any():
            return True
        return bool(np.linalg.norm(np.linalg.solve(steps, self._shared_steps()), 2) < _SETTLED_RATIO)


def _measured_axes(peak: Peak) -> np.ndarray:
    """Columns whose outer products sum to the covariance, as far as the peak is curved."""
    if peak.doubt or not np.isfinite(peak.covariance).all():
        return peak.axes[:, : 0 if peak.doubt else None]
    lengths = np.sqrt(np.diag(peak.covariance))
    units = np.where(lengths > 0, lengths, 1)
    variances, turn = np.linalg.eigh(peak.covariance / np.outer(units, units))
    kept = variances > 1e-9
    return lengths[:, None] * turn[:, kept] * np.sqrt(variances[kept])


def _mixed_differences(part: Objective, first: int, second: int) -> tuple[np.ndarray, float]:
    """The derivatives at 0 by one of the first coordinates and one of the others; and their error."""
    unit = np.eye(first + second)
    corners = np.array(
        [
            across * unit[row] + along * unit[first + column]
            for row, column, across, along in itertools.product(range(first), range(second), (1, -1), (1, -1))
        ]
    )
    values = part(np.repeat(corners, 2, axis=0)).total.reshape(-1, 2)
    noise = noise_of(values)
    if noise == math.inf:
        return np.zeros((first, second)), 0.0
    if more := min(math.ceil((noise / (2 * _REACH * _SLOPE_ERROR)) ** 2), _MOST_REPLICATES) // 2 * 2:
        values = np.hstack([values, part(np.repeat(corners, more, axis=0)).total.reshape(-1, more)])
    mixed = values.mean(axis=1).reshape(first, second, 4) @ np.array([1, -1, -1, 1]) / 4
    return np.where(np.isfinite(mixed), mixed, 0), noise / 2 / math.sqrt(values.shape[1])
