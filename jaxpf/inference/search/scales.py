"""Each coordinate's natural length, measured from the log-likelihood and so free of the parameter's units."""

import numpy as np

from jaxpf.inference.search.objective import Objective, as_stored, noise_of, or_lowest

_RATIO = 4.0
# Enough to find a length of 1e-12 or 1e12 from a first guess of 0.1.
_MOST_ROUNDS = 22
_AIMED_BEND = 8.0
_LONGEST_BOUNDED = 1.0
_CENTRE_RUNS = 8


def measure_scales(objective: Objective, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Ladder.scales` at a point."""
    return Ladder(objective, point).scales()


class Ladder:
    """The values at a point, and a step away on both sides. A step is a coordinate and a length.

    Where there is room in a call, it also takes the longer and shorter steps that may be asked for next.

    Attributes:
        centre: Some values at the point itself.
    """

    def __init__(self, objective: Objective, point: np.ndarray) -> None:
        self._objective = objective
        self._point = point
        self._first = 0.1 * objective.space.units(point).astype(float)
        self._longest = np.where(objective.space.transform.bounded, _LONGEST_BOUNDED, np.inf)
        self._known: dict[tuple[int, float], np.ndarray] = {}
        self.centre = self._measure(list(enumerate(self._first)), _CENTRE_RUNS)

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, a step that the search can afford, and a standard error with the others held.

        The step is the longest over which the log-likelihood bends by little, beside its slope and its
        noise. Where that cannot be told, both are a tenth of the starting value's size.
        """
        point, first, longest = self._point, self._first, self._longest
        centre = self.centre[np.isfinite(self.centre)]
        if len(centre) < 2:
            return first, first
        noise = noise_of(centre)
        allowed = max(_AIMED_BEND, 12 * noise)
        trial = first.copy()
        steps = np.zeros(len(point))
        bends = np.zeros(len(point))
        changes = np.zeros(len(point))
        refused = np.zeros(len(point), bool)
        open_ = np.arange(len(point))
        for _ in range(_MOST_ROUNDS):
            values = self._sides([(int(axis), trial[axis]) for axis in open_]) - centre.mean()
            unfinished = []
            for axis, (above, below) in zip(open_, values, strict=True):
                bend = abs(above + below)
                change = max(abs(above), abs(below))
                if not (bend < np.inf and bend <= max(allowed, abs(above - below) / 4)):
                    refused[axis] = True
                    trial[axis] /= _RATIO
                    unfinished += [axis] * int(steps[axis] == 0)
                # An effect that has stopped growing is a plateau, on which any step would pass.
                elif not allowed / 2 < changes[axis] > change / 1.5:
                    steps[axis], bends[axis], changes[axis] = trial[axis], bend, change
                    trial[axis] = min(_RATIO * trial[axis], longest[axis])
                    unfinished += [axis] * int(not refused[axis] and trial[axis] > steps[axis])
            if not unfinished:
                break
            open_ = np.array(unfinished)
        else:
            steps[open_] = 0
        # At the very edge of a dead region, only a step that rounding undoes would pass.
        is_unknown = (as_stored(point + np.array([steps, -steps])) == as_stored(point)).any(axis=0)
        errors = steps / np.sqrt(np.maximum(bends, allowed / _RATIO**2))
        return np.where(is_unknown, first, steps), np.where(is_unknown, first, errors)

    def _sides(self, steps: list[tuple[int, float]]) -> np.ndarray:
        """With axes (step, side)."""
        if unknown := [step for step in steps if step not in self._known]:
            self._measure(unknown)
        return np.array([self._known[step] for step in steps])

    def _measure(self, steps: list[tuple[int, float]], centre_runs: int = 0) -> np.ndarray:
        """Remember the values at these steps, and give so many at the point itself."""
        rungs = min((self._objective.width - centre_runs) // (2 * len(steps)), _MOST_ROUNDS)
        powers = [(-1) ** rung * (rung // 2) for rung in range(2, rungs + 1)]
        others = (
            (axis, min(length * _RATIO**power, self._longest[axis]))
            for axis, length in steps
            for power in powers
        )
        wanted = list(dict.fromkeys([*steps, *others]))
        offsets = np.array([length * np.eye(len(self._point))[axis] for axis, length in wanted])
        still = np.zeros((centre_runs, len(self._point)))
        values = self._objective(self._point + np.concatenate([still, offsets, -offsets])).total
        self._known |= zip(wanted, or_lowest(values[centre_runs:]).reshape(2, -1).T, strict=True)
        return values[:centre_runs]
