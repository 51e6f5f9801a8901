"""The whole search: approach the highest mode that can be found, and finish on a response surface."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxpf.optimize import boundaries
from jaxpf.optimize.ascent import bfgs
from jaxpf.optimize.evolution import evolve
from jaxpf.optimize.mode import Candidate, Mode
from jaxpf.optimize.objective import ExhaustedError, Objective
from jaxpf.optimize.response_surface import Aim, ResponseSurface
from jaxpf.optimize.scales import measure_scales
from jaxpf.optimize.score_surface import ScoreSurface
from jaxpf.optimize.scoring import can_score, fisher_scoring
from jaxpf.optimize.settings import SETTINGS, accepted_loss
from jaxpf.optimize.verification import verified

Kind = TypeVar("Kind", bound=Objective, covariant=True)


class Search(Generic[Kind]):
    """A search that can be stopped at any moment.

    A sum of many independent parts is noisy, but also sharp. The search then divides it by a *temper*,
    which widens every design until the fall across it stands out from the noise.

    Attributes:
        mode: What is known so far. After `ExhaustedError` or Ctrl-C, it is the answer.
        surface: The kind of response surface to finish on.
    """

    surface = ResponseSurface

    def __init__(self, seed: list[int], objective: Kind, start: np.ndarray, tolerance: float) -> None:
        self.objective = objective
        self.rng = np.random.default_rng(seed)
        self.tolerance = max(tolerance, 1e-6)
        self.restart(start, np.eye(len(start)))

    def restart(self, point: np.ndarray, axes: np.ndarray) -> None:
        """Forget all but a point."""
        self.mode = Mode.unmeasured(point.astype(float), axes)

    def approach(self, is_near: bool = False, examine: Callable[[], None] = lambda: None) -> Candidate:
        """Get close to the highest mode that can be found; or if the start is near it, to the nearest.

        If the start has no likelihood, ``examine`` is called first, and may raise with the cause.
        """
        self.objective.stage = "approaching"
        with self._tempered():
            start, began = self.mode.point, self.objective.account.effort
            steps, _, is_possible = measure_scales(self.objective, start)
            if not is_possible:
                examine()
            runs = [self._run(start, steps / 2)]
            while not is_near and self._wants_another(runs, self.objective.account.effort - began):
                runs = self._ranked([*runs, self._run(*self._other_start(start, steps, runs), runs[0])])
            best = self._best_of(runs if is_near else self._with_relabelled(runs), start)
            self.restart(best.point, best.axes)
            return best

    def finish(self, needs_errors: bool = True) -> None:
        """Go from near a mode to its top, holding on their boundaries the coordinates that belong there."""
        self.objective.stage = "refining"
        with self._tempered():
            held, released = np.linalg.norm(self.mode.axes, axis=1) == 0, np.zeros(len(self.mode.point), bool)
            account, next_look = self.objective.account, np.zeros(len(held))
            began = account.effort

            def aim(more: float) -> Aim:
                return self._aim(account.effort - began + more, needs_errors)

            while True:
                while (axis := self._polish(released, next_look, aim)) is not None:
                    held[axis] = True
                    self.mode = self.mode._replace(axes=_without(self.mode.axes, axis))
                mode, steps = self.mode, np.eye(len(held))[held]
                if mode.failure or not held.any():
                    return
                # Now that the others have moved, one that was held may do better off its boundary.
                if (point := boundaries.better_point(self.objective, mode.point, steps, mode.noise)) is None:
                    return
                moved = point != mode.point
                held, released = held & ~moved, released | moved
                self.restart(point, np.column_stack([mode.axes, SETTINGS.wide_error * moved]))

    def confirm(self) -> None:
        """Finish, and look around. A higher point starts the search again."""
        for _ in range(SETTINGS.max_runs // 2):
            self.finish()
            if self.mode.failure or not np.isfinite([self.mode.loss, self.mode.noise]).all():
                return
            self.objective.stage = "checking"
            with self._tempered():
                self.mode, higher = verified(self.objective, self.mode)
            if higher is None:
                return
            self.restart(higher, self.mode.axes)
            self.approach(is_near=True)
        self.mode = self.mode._replace(failure="Each maximum that was found had a higher point beside it.")

    @contextlib.contextmanager
    def _tempered(self) -> Iterator[None]:
        objective = self.objective
        if objective.max_temper == 1 or objective.temper > 1:
            yield
            return
        noise = objective.noise_at(self.mode.point)
        temper = objective.temper = float(np.clip(2 * noise / SETTINGS.max_noise, 1, objective.max_temper))
        self.mode = self.mode.tempered(temper)
        try:
            yield
        finally:
            objective.temper = 1.0
            self.mode = self.mode.tempered(1 / temper)

    def _run(self, start: np.ndarray, steps: np.ndarray, best: Candidate | None = None) -> Candidate:
        """One run. However it ends, `mode` is left at the best point so far."""
        objective, known = self.objective, len(self.objective.path)
        try:
            found = bfgs(objective, start) if objective.suits_bfgs and best is None else None
            is_narrow = objective.width < SETTINGS.wide_call * len(start)
            if found is None and best is None and is_narrow and can_score(objective, len(start)):
                found = fisher_scoring(objective, start, steps)
                start, found = found.point, found if found.is_clear else None
            found = found or evolve(objective, self.rng, start, steps)
        except (ExhaustedError, KeyboardInterrupt):
            point, value = [(start, -math.inf), *objective.path[known:]][-1]
            point = best.point if best and best.value > value / objective.temper else point
            self.restart(point, np.diag(steps))
            raise
        self.restart(*(best or found)[:2])
        return found

    def _wants_another(self, runs: list[Candidate], spent: float) -> bool:
        """Two runs that end on one mode are enough, unless others have shown that there are more."""
        objective, best = self.objective, runs[0]
        if best.value == -math.inf or len(objective.path) > objective.max_iterations / 2:
            return False
        alike = sum(best.holds(run.point) for run in runs)
        allowed = SETTINGS.restart_work[not best.is_clear or alike < len(runs)]
        has_others = any(run.is_clear and not best.holds(run.point) for run in runs)
        is_confirmed = best.is_clear and alike >= 2 + has_others
        return not is_confirmed and len(runs) < SETTINGS.max_runs and spent * (1 + 1 / len(runs)) <= allowed

    def _other_start(
        self, start: np.ndarray, steps: np.ndarray, runs: list[Candidate]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A point that is about as plausible as the start, and its scales."""
        # A run that saw no maximum may have drifted any distance along a plateau.
        bounded, best = self.objective.space.bounded, runs[0].point if runs[0].is_clear else start
        spread = np.where(bounded, 1, np.maximum(np.abs(best - start) / 2, steps)) * min(len(runs) / 2, 1.5)
        other = np.where(bounded, start, (start + best) / 2) + spread * self.rng.standard_normal(len(start))
        scales = measure_scales(self.objective, other)
        return (other, scales.steps) if scales.is_possible else (start, steps)

    def _ranked(self, runs: list[Candidate]) -> list[Candidate]:
        """The highest first, by new values, since their noise may have been cut."""
        if all(run.is_clear and runs[0].holds(run.point) for run in runs):
            return runs
        values = self.objective.means(np.array([run.point for run in runs]), SETTINGS.replicates // 2)
        ranked = [runs[index]._replace(value=values[index]) for index in np.argsort(-values)]
        # A clear view of the same mode is the better guide.
        best = next((run for run in ranked if run.is_clear and run.holds(ranked[0].point)), ranked[0])
        return runs if values.max() == -math.inf else [best, *(run for run in ranked if run is not best)]

    def _with_relabelled(self, runs: list[Candidate]) -> list[Candidate]:
        """The same runs, and one from a relabelling of the best if that is about as high."""
        objective, best = self.objective, runs[0]
        points = list(objective.relabellings(best.point)) if best.is_clear else []
        new = [point for point in points if not any(run.is_clear and run.holds(point) for run in runs)]
        if not new or (values := objective.means(np.array(new))).max() < best.value - 2 * SETTINGS.close_call:
            return runs
        point = new[values.argmax()]
        return self._ranked([*runs, self._run(point, measure_scales(objective, point).errors, best)])

    def _best_of(self, runs: list[Candidate], start: np.ndarray) -> Candidate:
        """The highest mode. Up to three that are too close to call are first located precisely."""
        modes = runs[:1]
        for run in runs:
            is_close = run.value > runs[0].value - SETTINGS.close_call - runs[0].noise
            if is_close and run.is_clear and not any(mode.holds(run.point) for mode in modes):
                modes.append(run)
        if len(modes) == 1:
            return modes[0]
        tops = []
        try:
            for mode in modes[:3]:
                self.restart(mode.point, mode.axes)
                self.finish(needs_errors=False)
                tops.append(mode._replace(point=self.mode.point))
            values = self.objective.means(np.array([top.point for top in tops]), 4 * SETTINGS.replicates)
        finally:
            # If the search stops here, a lower mode must not pass for its answer.
            self.restart(modes[0].point, modes[0].axes)
        # Of modes that are level, the one whose labels are those of the start.
        level = [tops[index] for index in np.flatnonzero(values >= values.max() - 2 * SETTINGS.accepted_loss)]
        lengths = np.max([np.linalg.norm(top.axes, axis=1) for top in level], axis=0)
        return min(level, key=lambda top: float(np.linalg.norm((top.point - start) / lengths)))

    def _polish(self, released: np.ndarray, next_look: np.ndarray, aim: Callable[[float], Aim]) -> int | None:
        """Run a response surface until it ends, or until it gives a coordinate to hold on its boundary."""
        objective, mode = self.objective, self.mode
        if not mode.axes.size:
            blank, every = Mode.unmeasured(mode.point, mode.axes), np.ones(len(mode.point), bool)
            self.mode = blank._replace(on_boundary=every, loss=0.0, relative_error=0.0, noise=mode.noise)
            return None
        surface: ResponseSurface | ScoreSurface | None = None
        is_over = False
        while True:
            is_due = (is_over | (next_look <= len(objective.path))) & ~released
            # On a short budget, such a coordinate is only said to be undetermined.
            is_due &= objective.values_left > 2 * SETTINGS.max_points
            for axis in np.flatnonzero(boundaries.may_reach_boundary(mode, objective.space.bounded) & is_due):
                next_look[axis] = len(objective.path) + 4
                noise = mode.noise if mode.noise < math.inf else objective.noise_at(mode.point)
                point = (
                    boundaries.on_boundary(objective, mode, int(axis), noise) if noise < math.inf else None
                )
                if point is not None:
                    self.mode = mode._replace(point=point, loss=math.inf, noise=noise)
                    return int(axis)
            if is_over:
                return None
            # The preference changes only with the filter, when a response surface forgets its values anyway.
            if not isinstance(surface, ScoreSurface) and self._prefers_scores(mode.axes.shape[1]):
                surface = ScoreSurface(objective, mode)
            surface = surface or self.surface(objective, self.rng, mode)
            is_over = surface.advance(aim)
            self.mode = mode = surface.mode

    def _prefers_scores(self, size: int) -> bool:
        """A response surface takes values as the coordinates squared, in each of several rounds."""
        objective = self.objective
        is_slow = self.surface.min_points(size) * objective.effort > SETTINGS.surface_effort
        is_plain = self.surface is ResponseSurface and not objective.suits_bfgs
        return is_slow and is_plain and can_score(objective, size)

    def _aim(self, work: float, needs_errors: bool) -> Aim:
        """The tolerance while that is cheap. As the work mounts, up to four times it, and at last six."""
        temper = self.objective.temper
        slack = float(np.clip(math.sqrt(work / self.objective.share / SETTINGS.patience[0]), 1, 4))
        is_late = work > SETTINGS.patience[1]
        slack *= 1.5 if is_late else 1
        # So many coordinates, each with the aimed error, lose this much together.
        loss = max(SETTINGS.aimed_loss, len(self.mode.point) * (self.tolerance * slack) ** 2 / 3)
        loss = min(loss, accepted_loss(len(self.mode.point)))
        noise = SETTINGS.max_noise * max(slack / 3, 1) ** 0.5
        if not needs_errors:
            return Aim(math.inf, math.inf, SETTINGS.aimed_loss * slack / temper, noise, is_late)
        error, relative_error = self.tolerance * slack, SETTINGS.aimed_relative_error * slack**0.9
        return Aim(error / temper**0.5, relative_error, max(loss, self.tolerance**2) / temper, noise, is_late)


def _without(axes: np.ndarray, axis: int) -> np.ndarray:
    """One axis fewer: those that are left when a coordinate is held still."""
    others = np.linalg.svd(axes[[axis]])[2][1:]
    return np.where(np.arange(len(axes))[:, None] == axis, 0, axes @ others.T)
