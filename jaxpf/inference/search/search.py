"""The whole search: measure the scales, climb, look for plateaus, and finish on a response surface."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxpf.engine.keys import Seed
from jaxpf.inference.search import plateaus
from jaxpf.inference.search.evolution import Cloud, climb
from jaxpf.inference.search.objective import ExhaustedError, Objective
from jaxpf.inference.search.peak import Peak
from jaxpf.inference.search.relabelling import mirror_images
from jaxpf.inference.search.response_surface import Aim, ResponseSurface
from jaxpf.inference.search.scales import Ladder, measure_scales

# In compilations: work that nobody waits for, and work after which a fair answer must do.
_CHEAP = 0.6
_LONG = 30
# And what may go on climbing again: when all looks well, and when it does not.
_CONFIRMING_WORK = 3
_EXPLORING_WORK = 8
_MOST_CLIMBS = 6
_MOST_RIVALS = 3
_CLOSE_CALL = 3.0
_LEVEL = 0.1
_MOST_ESCAPES = 3
_ROUNDS_BETWEEN_LOOKS = 4
_LEAST_RELEASING_RISE = 0.03
_TEMPERED_NOISE = 0.25


class Search:
    """A search that can be stopped at any moment.

    A sum over many members or blocks is noisy, but also sharp. The search then divides it by a *temper*,
    which widens every design until the fall across it stands out from the noise.

    Attributes:
        peak: What is known so far. After `ExhaustedError` or Ctrl-C, it is the answer.
    """

    def __init__(self, root: Seed, objective: Objective, start: np.ndarray, tolerance: float) -> None:
        self.objective = objective
        self.rng = np.random.default_rng([int(word) for word in root[:2]])
        self._tolerance = max(tolerance, 1e-6)
        self.restart(start, np.eye(len(start)))

    def restart(self, point: np.ndarray, axes: np.ndarray) -> None:
        """Forget all but a point."""
        self.peak = Peak.unmeasured(point.astype(float), axes)

    def climb(self, is_near: bool = False, on_nan: Callable[[], None] = lambda: None) -> Cloud:
        """Get close to the highest peak that can be found. ``on_nan`` is called if the start gives NaN."""
        with self._tempered():
            return self._climb(is_near, on_nan)

    @contextlib.contextmanager
    def _tempered(self) -> Iterator[None]:
        objective = self.objective
        if objective.most_temper == 1 or objective.temper > 1:
            yield
            return
        noise = objective.replicate_noise(self.peak.point)
        temper = objective.temper = float(np.clip(noise / _TEMPERED_NOISE, 1, objective.most_temper))
        self.peak = self.peak.tempered(temper)
        try:
            yield
        finally:
            objective.temper = 1.0
            self.peak = self.peak.tempered(1 / temper)

    def _climb(self, is_near: bool, on_nan: Callable[[], None]) -> Cloud:
        start = self.peak.point
        began = self.objective.spent
        ladder = Ladder(self.objective, start)
        if np.isnan(ladder.centre[0]):
            on_nan()
        steps = ladder.scales()[0]
        bounded = self.objective.space.transform.bounded
        clouds = [self._climb_from(start, steps / 2)]
        while not is_near and self._wants_another(clouds, self.objective.spent - began):
            # Somewhere else that is about as plausible as the start.
            travel = np.abs(clouds[0].point - start)
            spread = np.where(bounded, 1, np.maximum(travel / 2, steps)) * min(len(clouds) / 2, 1.5)
            other = (start + clouds[0].point * ~bounded) / (1 + ~bounded)
            other = other + spread * self.rng.standard_normal(len(start))
            ladder = Ladder(self.objective, other)
            if np.isfinite(ladder.centre[:2]).all():
                clouds.append(self._climb_from(other, ladder.scales()[0], clouds[0]))
            else:
                clouds.append(self._climb_from(start, steps, clouds[0]))
            clouds = self._ranked(clouds)
        best = self._best_of(clouds if is_near else self._with_mirror_image(clouds), start)
        self.restart(best.point, best.axes)
        lengths = np.where(bounded, 1, steps)
        for _ in range(_MOST_ESCAPES):
            wide = bounded | (np.linalg.norm(best.axes, axis=1) > plateaus.WIDE / 2 * lengths)
            if best.is_clear or not (wide.any() and best.noise < math.inf):
                break
            looks = np.diag(lengths)[wide]
            point = plateaus.better_point(self.objective, best.point, looks, best.noise, 1 + best.noise)
            if point is None:
                break
            best = self._climb_from(point, measure_scales(self.objective, point)[0] / 2)
        return best

    def _wants_another(self, clouds: list[Cloud], spent: float) -> bool:
        """Two climbs that end on one peak are enough, unless others have shown that there is more."""
        objective = self.objective
        best = clouds[0]
        if best.height == -math.inf or len(objective.path) > objective.max_iterations / 2:
            return False
        alike = sum(best.holds(cloud.point) for cloud in clouds)
        is_plain = best.is_clear and alike == len(clouds)
        allowed = objective.hardware.compilation * (_CONFIRMING_WORK if is_plain else _EXPLORING_WORK)
        if spent * (1 + 1 / len(clouds)) > allowed:
            return False
        has_rivals = any(cloud.is_clear and not best.holds(cloud.point) for cloud in clouds)
        is_confirmed = best.is_clear and alike >= 2 + has_rivals
        return not is_confirmed and len(clouds) < _MOST_CLIMBS

    def _ranked(self, clouds: list[Cloud]) -> list[Cloud]:
        """The highest first, by new values, since the filter may have changed."""
        if all(cloud.is_clear and clouds[0].holds(cloud.point) for cloud in clouds):
            return clouds
        heights = self.objective.means(np.array([cloud.point for cloud in clouds]), 4)
        ranked = [clouds[index]._replace(height=heights[index]) for index in np.argsort(-heights)]
        if ranked[0].height == -math.inf:
            return clouds
        # A clear view of the same peak is the better guide.
        best = next((cloud for cloud in ranked if cloud.is_clear and cloud.holds(ranked[0].point)), ranked[0])
        return [best, *(cloud for cloud in ranked if cloud is not best)]

    def _with_mirror_image(self, clouds: list[Cloud]) -> list[Cloud]:
        """The same climbs, and one from the best's relabelled point if that is about as high."""
        best = clouds[0]
        if not best.is_clear:
            return clouds
        images = mirror_images(self.objective.space, best.point)
        new = [image for image in images if not any(cloud.holds(image) for cloud in clouds if cloud.is_clear)]
        if (
            not new
            or (heights := self.objective.means(np.array(new), 1)).max() < best.height - 2 * _CLOSE_CALL
        ):
            return clouds
        image = new[heights.argmax()]
        cloud = self._climb_from(image, measure_scales(self.objective, image)[1], best)
        return self._ranked([*clouds, cloud])

    def _best_of(self, clouds: list[Cloud], start: np.ndarray) -> Cloud:
        """The highest peak. Those that are too close to call are first climbed to their tops."""
        rivals = clouds[:1]
        for cloud in clouds:
            is_close = cloud.height > clouds[0].height - _CLOSE_CALL - clouds[0].noise
            if is_close and cloud.is_clear and not any(rival.holds(cloud.point) for rival in rivals):
                rivals.append(cloud)
        if len(rivals) == 1:
            return rivals[0]
        tops = []
        try:
            for rival in rivals[:_MOST_RIVALS]:
                self.restart(rival.point, rival.axes)
                self.finish(needs_errors=False)
                tops.append(rival._replace(point=self.peak.point))
            heights = self.objective.means(np.array([top.point for top in tops]), 32)
        finally:
            # If the search stops here, a lesser peak must not pass for its answer.
            self.restart(rivals[0].point, rivals[0].axes)
        # Of peaks that are level, the one whose labels are those of the start.
        level = [top for top, height in zip(tops, heights, strict=True) if height >= heights.max() - _LEVEL]
        lengths = np.max([np.linalg.norm(top.axes, axis=1) for top in level], axis=0)
        return min(level, key=lambda top: float(np.linalg.norm((top.point - start) / lengths)))

    def _climb_from(self, start: np.ndarray, steps: np.ndarray, best: Cloud | None = None) -> Cloud:
        known = len(self.objective.path)
        try:
            cloud = climb(self.objective, self.rng, start, np.diag(steps))
        except (ExhaustedError, KeyboardInterrupt):
            point, height = (
                self.objective.path[-1] if len(self.objective.path) > known else (start, -math.inf)
            )
            self.restart(
                best.point if best and best.height > height / self.objective.temper else point, np.diag(steps)
            )
            raise
        self.restart(*(best or cloud)[:2])
        return cloud

    def finish(self, needs_errors: bool = True) -> None:
        """Go from near a peak to its top, holding on their boundaries the coordinates that belong there."""
        with self._tempered():
            self._finish(needs_errors)

    def _finish(self, needs_errors: bool) -> None:
        axes = self.peak.axes
        held = np.zeros(len(axes), bool)
        released = held.copy()
        while True:
            axis = self._polish(axes, held, released, needs_errors)
            if axis is not None:
                held[axis] = True
                axes = _without(self.peak.axes, axis)
                continue
            peak = self.peak
            if not held.any() or peak.doubt:
                return
            looks = np.eye(len(axes))[held]
            point = plateaus.better_point(
                self.objective, peak.point, looks, peak.noise, _LEAST_RELEASING_RISE
            )
            if point is None:
                return
            moved = point != peak.point
            held &= ~moved
            released |= moved
            axes = np.column_stack([peak.axes, plateaus.WIDE * moved])
            self.restart(point, axes)

    def _polish(
        self, axes: np.ndarray, held: np.ndarray, released: np.ndarray, needs_errors: bool
    ) -> int | None:
        """Run a response surface until it ends, or until a coordinate is moved to its boundary."""
        objective = self.objective
        if held.all():
            noise = self.peak.noise
            self.peak = Peak.unmeasured(self.peak.point, axes)._replace(
                on_boundary=held.copy(), loss=0.0, standard_error_error=0.0, noise=noise
            )
            return None
        surface = ResponseSurface(objective, self.rng, self.peak.point, axes)
        began = objective.spent
        looked = np.full(len(axes), -math.inf)
        while True:
            is_over = surface.advance(lambda more: self._aim(objective.spent - began + more, needs_errors))
            self.peak = peak = surface.peak
            suspects = plateaus.may_reach_boundary(peak, objective.space.transform.bounded)
            due = is_over | (looked + _ROUNDS_BETWEEN_LOOKS <= len(objective.path))
            for axis in np.flatnonzero(suspects & due & ~released):
                looked[axis] = len(objective.path)
                if (point := plateaus.on_boundary(objective, peak.point, int(axis), peak.noise)) is not None:
                    self.peak = peak._replace(point=point, loss=math.inf)
                    return int(axis)
            if is_over:
                return None

    def _aim(self, spent: float, needs_errors: bool) -> Aim:
        """The tolerance while that is cheap. As the work mounts, up to three times it, and at last six."""
        spent /= self.objective.hardware.compilation
        slack = float(np.clip(math.sqrt(spent * self.objective.crowd / _CHEAP), 1, 3))
        aim = Aim(self._tolerance * slack, 0.03 * slack**0.8, 0.012)
        if spent > _LONG:
            aim = Aim(2 * aim.error, 0.15, 3 * aim.loss)
        temper = self.objective.temper
        if not needs_errors:
            return Aim(math.inf, math.inf, aim.loss * slack / temper)
        return aim._replace(
            error=aim.error / math.sqrt(temper), loss=max(aim.loss, self._tolerance**2) / temper
        )


def _without(axes: np.ndarray, axis: int) -> np.ndarray:
    """One axis fewer: those that are left when a coordinate is held still."""
    turn = np.linalg.svd(axes[[axis]])[2][1:]
    return np.where(np.arange(len(axes))[:, None] == axis, 0, axes @ turn.T)
