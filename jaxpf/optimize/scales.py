"""Each coordinate's natural length, measured from the log-likelihood and so free of the parameter's units."""

from typing import NamedTuple

import numpy as np

from jaxpf.optimize.objective import Objective
from jaxpf.optimize.settings import SETTINGS

# Enough to find a length of 1e-12 or 1e12 from a first guess of 0.1.
_ROUNDS = 22


class Scales(NamedTuple):
    """A length for each coordinate. Where none can be told, it is a tenth of the starting value's size."""

    steps: np.ndarray
    """The longest over which the log-likelihood curves by little, beside its gradient and its noise."""
    errors: np.ndarray
    """Standard errors with the other coordinates held."""
    is_possible: bool = True
    """Whether the likelihood is positive at the point itself."""


def measure_scales(objective: Objective, point: np.ndarray) -> Scales:
    """Lengthen or shorten a step to both sides along each coordinate, until its second difference suits."""
    ratio, longest = SETTINGS.max_stretch, objective.longest / 2
    first = 0.1 * objective.space.units(point).astype(float)
    known: dict[tuple[int, float], np.ndarray] = {}

    def measure(wanted: list[tuple[int, float]], replicates: int = 0) -> np.ndarray:
        """Remember the values a step away, and give so many at the point. Spare room takes the next steps."""
        spare = min((objective.width - replicates) // (2 * len(wanted)), _ROUNDS)
        factors = [ratio ** ((-1) ** rung * (rung // 2)) for rung in range(1, max(spare, 1) + 1)]
        tried = list({(axis, min(size * by, longest[axis])): 0 for by in factors for axis, size in wanted})
        offsets = np.array([size * np.eye(len(point))[axis] for axis, size in tried])
        values = objective(point + np.vstack([np.zeros((replicates, len(point))), offsets, -offsets])).total
        known.update(zip(tried, values[replicates:].reshape(2, -1).T, strict=True))
        return values[:replicates][np.isfinite(values[:replicates])]

    centre = measure(list(enumerate(first)), SETTINGS.replicates)
    if len(centre) < 2:
        return Scales(first, first, is_possible=False)
    allowed = SETTINGS.scale_fall * max(1, 1.5 * objective.noise_of(centre))
    steps, curvatures, changes = np.zeros((3, len(point)))
    trial, is_open, was_refused = first.copy(), np.ones(len(point), bool), np.zeros(len(point), bool)
    for _ in range(_ROUNDS):
        wanted = [(int(axis), trial[axis]) for axis in np.flatnonzero(is_open)]
        if unknown := [step for step in wanted if step not in known]:
            measure(unknown)
        for axis, size in wanted:
            above, below = known[axis, size] - centre.mean()
            curvature, change = abs(above + below), max(abs(above), abs(below))
            if not (curvature < np.inf and curvature <= max(allowed, abs(above - below) / 4)):
                was_refused[axis], trial[axis], is_open[axis] = True, size / ratio, steps[axis] == 0
            # An effect that has stopped growing is a plateau, on which any step would pass.
            elif allowed / 2 < changes[axis] > change / 1.5:
                is_open[axis] = False
            else:
                steps[axis], curvatures[axis], changes[axis] = size, curvature, change
                trial[axis] = min(ratio * size, longest[axis])
                is_open[axis] = not was_refused[axis] and trial[axis] > size
    # At the very edge of a dead region, only a step that rounding undoes would pass.
    is_lost = objective.rounded(point + np.array([steps, -steps])) == objective.rounded(point)
    errors = steps / np.sqrt(np.maximum(curvatures, allowed / ratio**2))
    return Scales(*np.where(is_open | is_lost.any(axis=0), first, [steps, errors]))
