"""Checking times, which stay on the host in float64."""

import numpy as np

from jaxpf.base.records import is_traced


def as_times(times: object, name: str) -> np.ndarray:
    """A read-only vector of finite times in increasing order, ties allowed."""
    if is_traced(times):
        raise TypeError(f"{name} must be known before the run: build the series outside jit.")
    given = np.asarray(times)
    if given.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numbers in the model's time unit, not {given.dtype}.")
    if given.ndim != 1 or given.size == 0:
        raise ValueError(f"{name} must be a vector with at least one entry, not of shape {given.shape}.")
    values = given.astype(np.float64)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise ValueError(f"{name} must be finite, but entry {row} is {values[row]}.")
    if (np.diff(values) < 0).any():
        row = np.argmax(np.diff(values) < 0) + 1
        fault = f"entry {row} ({values[row]:.15g}) comes after {values[row - 1]:.15g}"
        raise ValueError(f"{name} must be sorted in increasing order, but {fault}.")
    values.flags.writeable = False
    return values


def typical_gap(times: np.ndarray) -> float:
    """The median time between distinct times; 1 if there is only one."""
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def rounding_error(times: np.ndarray) -> float:
    """How far sorted times of this size may be off after being written with 15 digits."""
    return 1e-14 * float(max(abs(times[0]), abs(times[-1])))


def written_precision(times: np.ndarray) -> float:
    """How far off a gap may be, if the times look cut to float32 or to 8 or more digits."""
    largest = float(np.abs(times).max())
    if (times == np.round(times)).all():
        return rounding_error(times)
    if (times == times.astype(np.float32)).all():
        return 2 * float(np.spacing(np.float32(largest)))
    whole_digits = int(np.log10(max(largest, 1))) + 1
    for decimals in range(max(8 - whole_digits, 4), 15 - whole_digits):
        if np.abs(times - np.round(times, decimals)).max() <= np.spacing(largest):
            return 1.01 * 10.0**-decimals
    return rounding_error(times)
