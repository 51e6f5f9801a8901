"""Times as numbers, which stay on the host in float64; and dates as numbers in a unit of time, and back."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from jaxpf.base.names import suggestion
from jaxpf.base.records import is_traced

# One or many: numbers, dates of any library, or ISO 8601 text.
Times: TypeAlias = npt.ArrayLike | datetime.date | Sequence[datetime.date]

_DAY = 86_400
SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": _DAY, "week": 7 * _DAY}
SECONDS |= {"month": 2_629_800, "quarter": 3 * 2_629_800, "year": 12 * 2_629_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DATE = "datetime64[us]"
_ONE_DAY = np.timedelta64(1, "D")
_ONE_SECOND = np.timedelta64(1, "s")
NO_DATE = np.datetime64("NaT", "us")
# 1970-01-01 was a Thursday. ISO weeks start on Monday, and the CDC's MMWR weeks on Sunday.
DAYS_SINCE_WEEK_START = {"iso": 3, "mmwr": 4}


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


def are_dates(values: object) -> bool:
    """Whether these are dates, or text that may be, and not numbers."""
    if isinstance(values, int | float) or values is None:
        return False
    array = np.asarray(values)
    first = array.flat[0] if array.size else None
    return array.dtype.kind in "MU" or isinstance(first, datetime.date | str) or hasattr(first, "start_time")


def as_dates(values: Times) -> np.ndarray:
    """NumPy dates, from those of any library or from ISO 8601 text."""
    is_numpy = isinstance(values, np.ndarray | np.generic) and values.dtype.kind == "M"
    dates = np.asarray(values if is_numpy else _from_objects(values), _DATE)
    if np.isnat(dates).any():
        raise ValueError(f"Date {np.isnat(dates).argmax()} is missing.")
    return dates


def period_of(values: object) -> str | None:
    """The frequency of pandas periods, such as "W-SAT"; None for anything else."""
    first = np.asarray(values).flat[0] if not is_traced(values) and are_dates(values) else None
    return getattr(first, "freqstr", None) if hasattr(first, "start_time") else None


def sorted_dates(given: Times) -> np.ndarray:
    """A series' dates, checked."""
    dates = as_dates(given)
    if dates.ndim != 1:
        raise ValueError(f"The series' dates must be a vector, not of shape {dates.shape}.")
    if (backwards := dates[1:] < dates[:-1]).any():
        row = backwards.argmax()
        fault = f"{spell(dates[row + 1])} comes after {spell(dates[row])}"
        raise ValueError(f"The series' dates must be sorted in increasing order, but {fault}.")
    return dates


def _from_objects(values: Any) -> np.ndarray:
    # Imported here because it is slow to load.
    import pandas as pd

    index = pd.Index(values if np.ndim(values) else [values])
    is_periods = isinstance(index, pd.PeriodIndex)
    try:
        dates = index.to_timestamp() if is_periods else pd.to_datetime(index, format="ISO8601")
    except ValueError as error:
        message = f"Times must be numbers, dates, or text such as 2020-01-31, not {index[0]!r}."
        raise TypeError(message) from error
    if dates.tz is not None:
        # Daily data stay a day apart when the clocks change; finer data go by elapsed time.
        wall = dates.tz_localize(None)
        dates = wall if (wall - wall.normalize()).nunique() == 1 else dates.tz_convert(None)
    return dates.to_numpy().reshape(np.shape(values))


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Time counts units from ``epoch``; in years, it is the decimal year.

    Attributes:
        epoch: The date of time 0, in ISO 8601.
        anchor: ``"day"`` or ``"end"`` if months are whole units from one day of the month, or from its
            end; None if they have the average length.
    """

    unit: str
    epoch: str
    anchor: str | None

    def times_of(self, dates: Times) -> np.ndarray:
        """The times of dates."""
        return self._position(as_dates(dates)) - self._offset

    def dates_of(self, times: npt.ArrayLike) -> np.ndarray:
        """The dates of times, to the millisecond."""
        position = np.asarray(times, float) + self._offset
        if self.anchor is None:
            return np.datetime64(self.epoch, "us") + _span(position * SECONDS[self.unit])
        months = position * _MONTHS[self.unit]
        whole = np.floor(months + 1e-6)
        first = whole.astype(np.int64).astype("datetime64[M]")
        dates = first + _span(np.round((months - whole) * 31 * _DAY))
        following = (first + np.timedelta64(1, "M")).astype(_DATE)
        return np.minimum(dates, following) - (self.anchor == "end") * _ONE_DAY

    @property
    def _offset(self) -> float:
        epoch = np.datetime64(self.epoch, "us")
        if self.unit != "year":
            return float(self._position(epoch))
        if self.anchor is not None:
            return -1970.0
        year = epoch.astype("datetime64[Y]")
        return -(1970.0 + year.astype(int) + (epoch - year) / _ONE_SECOND / SECONDS["year"])

    def _position(self, dates: Any) -> Any:
        if self.anchor is None:
            return (dates - np.datetime64(self.epoch, "us")) / _ONE_SECOND / SECONDS[self.unit]
        months, within = _split_months(dates + (self.anchor == "end") * _ONE_DAY)
        return (months + within / _ONE_DAY / 31) / _MONTHS[self.unit]


def make_calendar(dates: np.ndarray, unit: str | None, epoch: Times | None = None) -> Calendar:
    """The calendar for sorted dates. Without a unit, it takes the one that their spacing suggests."""
    anchor = _anchor(dates)
    unit = _spacing(dates, anchor) if unit is None else as_unit(unit)
    start = dates[0] if epoch is None else as_dates(epoch)[()]
    return Calendar(unit, str(start), anchor if unit in _MONTHS else None)


def as_unit(unit: str) -> str:
    """A unit's name, from the singular or the plural."""
    if (name := str(unit).lower().removesuffix("s")) not in SECONDS:
        raise ValueError(f"There is no time unit {unit!r}. {suggestion(unit, SECONDS)}")
    return name


def spell(value: Any) -> str:
    """A date or a time, as briefly as it can be written."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:.12g}"


def _anchor(dates: np.ndarray) -> str | None:
    for name, shift in (("end", 1), ("day", 0)):
        within = _split_months(dates + shift * _ONE_DAY)[1]
        if (within == within[0]).all() and (name == "day" or within[0] < _ONE_DAY):
            return name
    return None


def _spacing(dates: np.ndarray, anchor: str | None) -> str:
    gaps = np.diff(dates) / _ONE_SECOND
    if not gaps.any():
        return "day"
    if anchor is not None:
        months = np.gcd.reduce(np.diff(dates.astype("datetime64[M]").astype(np.int64)))
        return next(unit for unit, size in reversed(_MONTHS.items()) if months % size == 0)
    fitting = (unit for unit in ("week", "day", "hour", "minute") if not (gaps % SECONDS[unit]).any())
    return next(fitting, "second")


def _split_months(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    months = dates.astype("datetime64[M]")
    return months.astype(np.int64), dates - months


def _span(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e3).astype(np.int64).astype("timedelta64[ms]")


def assembled(years: np.ndarray, months: np.ndarray | int, days: np.ndarray | int) -> np.ndarray:
    """Dates from whole numbers, NaT where there is none. pandas 2 has no dates before 1677."""
    first = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = first + (np.asarray(days) - 1).astype("timedelta64[D]")
    return np.where((months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == first), dates, NO_DATE)


def week_starts(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    """The first day of each week, or NaT. In both systems, a year's first week holds 4 January."""
    fourths = assembled(np.stack([years, years + 1]), 1, 4).astype("datetime64[D]").astype(np.int64)
    first, following = fourths - (fourths + DAYS_SINCE_WEEK_START[system]) % 7
    days = first + 7 * (weeks - 1)
    return np.where((weeks >= 1) & (days < following), days.astype("datetime64[D]"), NO_DATE)
