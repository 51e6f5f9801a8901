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
    """For each coordinate, a step that the search can afford, and a standard error with the others held.

    The step is the longest over which the log-likelihood bends by little, beside its slope and its
    noise. Where that cannot be told, both are a tenth of the starting value's size.
    """
    first = 0.1 * objective.space.units(point).astype(float)
    centre = objective(np.tile(point, (_CENTRE_RUNS, 1))).total
    centre = centre[np.isfinite(centre)]
    if len(centre) < 2:
        return first, first
    noise = noise_of(centre)
    allowed = max(_AIMED_BEND, 12 * noise)
    longest = np.where(objective.space.transform.bounded, _LONGEST_BOUNDED, np.inf)
    trial = first.copy()
    steps = np.zeros(len(point))
    bends = np.zeros(len(point))
    changes = np.zeros(len(point))
    refused = np.zeros(len(point), bool)
    open_ = np.arange(len(point))
    for _ in range(_MOST_ROUNDS):
        offsets = np.diag(trial)[open_]
        values = or_lowest(objective(point + np.concatenate([offsets, -offsets])).total) - centre.mean()
        unfinished = []
        for axis, above, below in zip(open_, *np.split(values, 2), strict=True):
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
