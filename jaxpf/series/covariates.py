"""Known inputs that vary with time.

A model reads them from a `Covariates` table. People hold them as a frame or a dict of columns, beside the
data or with dates of its own, which `timed_columns` and `of_rows` turn into such a table.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.base.alignment import is_pandas
from jaxpf.base.checks import require_choice
from jaxpf.base.errors import DataError, DataWarning, warn
from jaxpf.base.records import is_traced
from jaxpf.series import matching
from jaxpf.series.calendar import are_dates, as_times, rounding_error, sorted_dates, spell
from jaxpf.series.labels import Labels
from jaxpf.series.matching import Headers, has_dates, header_of, on_same_rows

INTERPOLATIONS = ("linear", "constant", "backward")


class Covariates:
    """A table of covariates, read at the start of each step as ``ctx.covariates[name]``.

    Args:
        times: Strictly increasing times. They must cover a series from its ``t0`` to its end.
        values: ``{name: array}``, time being the first axis.
        interpolation: ``"linear"``, or ``"constant"`` to hold each value until the next time.
            The last constant value is held for one more gap of the table. With ``"backward"``, each holds
            over the interval that ends at its time, so a row's value acts on the step to that row.

    >>> Covariates([0, 10], {"pop": [100, 200]}).at([2.5])
    {'pop': array([125.])}
    """

    def __init__(
        self, times: ArrayLike, values: Mapping[str, ArrayLike], interpolation: str = "linear"
    ) -> None:
        require_choice(interpolation, "interpolation", INTERPOLATIONS)
        if not is_traced(times) and are_dates(times):
            remedy = "With dates, give a dated frame as `covariates`."
            raise TypeError(f"pf.Covariates takes numbers for times. {remedy}")
        self._times = as_times(times, "The covariates' times")
        if (np.diff(self._times) == 0).any():
            repeated = self._times[np.argmin(np.diff(self._times))]
            raise ValueError(f"The covariates' times must differ, but {repeated:.15g} is repeated.")
        if not hasattr(values, "items"):
            raise TypeError(f"Covariates are given as {{name: values}}, not as {type(values).__name__}.")
        columns = on_same_rows(dict(values.items()), "covariates")
        self._values = {name: self._column(name, column) for name, column in columns.items()}
        vectors = [name for name, column in self._values.items() if column.ndim > 1]
        self._headers: Headers = {name: header_of(columns[name]) for name in vectors}
        self._interpolation = interpolation
        # Whether its rows are a file's, and nobody has said how to read between them.
        self._is_assumed = False

    @property
    def times(self) -> np.ndarray:
        """The table's times."""
        return self._times

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The table's columns."""
        return dict(self._values)

    @property
    def interpolation(self) -> str:
        """How values between the times are found."""
        return self._interpolation

    def __repr__(self) -> str:
        return f"Covariates({list(self._values)}, from {self._times[0]:.10g} to {self._times[-1]:.10g})"

    def at(self, times: ArrayLike) -> dict[str, np.ndarray]:
        """Interpolate every covariate at some times.

        Args:
            times: A vector of times that the table covers.

        Returns:
            ``{name: array}`` in float64, with a row for each time.

        >>> Covariates([0, 10], {"lockdown": [0, 1]}, "constant").at([9.9, 10])
        {'lockdown': array([0., 1.])}
        """
        times = np.asarray(times, np.float64)
        if times.size:
            require_coverage(self, times.min(), times.max(), "this step", "Give their later values.")
        if self._interpolation == "backward":
            return self._rows_after(times - rounding_error(self._times))
        # A step that starts on a change of value must see the new one, rounding or not.
        nudged = times + rounding_error(self._times)
        left = np.maximum(np.searchsorted(self._times, nudged, side="right") - 1, 0)
        if self._interpolation == "constant":
            return {name: column[left] for name, column in self._values.items()}
        right = np.minimum(left + 1, self._times.size - 1)
        gap = self._times[right] - self._times[left]
        share = np.clip((times - self._times[left]) / np.where(gap > 0, gap, np.inf), 0, 1)
        return {name: y[left] + (share * (y[right] - y[left]).T).T for name, y in self._values.items()}

    def _content(self) -> tuple[object, ...]:
        """What decides whether two tables give the same compiled program."""
        columns = tuple((name, column.shape, column.tobytes()) for name, column in self._values.items())
        return self._times.tobytes(), self._interpolation, self._is_assumed, columns

    def _rows_after(self, times: np.ndarray) -> dict[str, np.ndarray]:
        rows = np.minimum(np.searchsorted(self._times, times), self._times.size - 1)
        return {name: column[rows] for name, column in self._values.items()}

    def _column(self, name: str, values: ArrayLike) -> np.ndarray:
        if is_traced(values):
            raise TypeError(f"The covariate {name!r} must be known before the run: build it outside jit.")
        column = np.array(matching.rows_in_one_order(values))
        if column.dtype.kind not in "biuf":
            raise TypeError(f"The covariate {name!r} must be numbers, not {column.dtype}.")
        if column.shape[:1] != self._times.shape:
            raise ValueError(
                f"The covariate {name!r} has shape {column.shape}, but there are {self._times.size} times."
            )
        column = column.astype(np.float64)
        if not np.isfinite(column).all():
            time = self._times[np.argwhere(~np.isfinite(column))[0, 0]]
            raise ValueError(f"The covariate {name!r} is missing or infinite at time {time:.15g}.")
        column.flags.writeable = False
        return column


def read_at(table: Covariates | None, times: np.ndarray, ending: bool) -> dict[str, np.ndarray]:
    """The covariates of the observations at these times if ``ending``, or else of the steps from them."""
    columns = {} if table is None else table.at(times)
    if table is None or ending or table.interpolation != "backward":
        return columns
    return table._rows_after(times + rounding_error(table.times))


def timed_columns(
    given: Any, labels: Labels, row_times: np.ndarray, rows: Any = None
) -> tuple[np.ndarray, dict[str, Any]]:
    """A caller's covariates' times and columns. Without dates on both sides, they are at ``row_times``.

    ``rows`` are the labels that the data have at those times, if any.
    """
    if is_pandas(given) and not hasattr(given, "columns"):
        if given.name is None:
            raise ValueError("A covariate needs a name: give {name: column}.")
        given = {given.name: given}
    if not hasattr(given, "items") or not (columns := dict(on_same_rows(dict(given.items()), "covariates"))):
        raise TypeError(
            "`covariates` must be a frame, a dict of columns, or a pf.Covariates(times, {name: values})."
        )
    dated = [column for column in columns.values() if is_pandas(column) and has_dates(column)]
    if dated and labels.at(row_times[:1]).dtype.kind == "M":
        index = dated[0].index
        if len(dated) == len(columns) and not index.is_monotonic_increasing:
            order = index.argsort(kind="stable")
            index, columns = index[order], {name: column.take(order) for name, column in columns.items()}
        return np.asarray(labels.times_of(sorted_dates(index)), float), columns
    for name, column in columns.items():
        if np.shape(column)[:1] != row_times.shape:
            raise ValueError(
                f"The covariate {name!r} has the shape {np.shape(column)}, where there are {len(row_times)} "
                "rows. For other times, give it dates, or make a pf.Covariates(times, {name: values})."
            )
    return row_times, columns if rows is None else dict(on_same_rows(columns, "covariate", rows))


def noting_filled(labels: Labels, table: Covariates, row_times: np.ndarray, times: np.ndarray) -> Labels:
    """The labels of a series whose skipped times were filled, and whose covariates came in its rows."""
    if len(times) <= len(row_times):
        return labels
    source = {"linear": "a line between the rows", "constant": "the row before", "backward": "the next row"}
    origin = source[table.interpolation]
    note = f"At the filled times, the covariates {list(table.values)} come from {origin}."
    if table.interpolation == "backward":
        effect = "An amount, such as a day's rain, then acts more than once."
        remedy = "To choose their values, add the skipped rows, with the observations missing."
        warn(f"{note} {effect} {remedy}", DataWarning)
    return labels.noting(note)


def of_rows(
    times: np.ndarray, columns: Mapping[str, ArrayLike], t0: float, interpolation: str | None, labels: Labels
) -> Covariates:
    """A table from the rows of a series. The first holds back to ``t0``, and stands for any tied with it."""
    for name, column in columns.items():
        array = np.asarray(None if is_traced(column) else column)
        if array.dtype.kind == "f" and array.shape[:1] == times.shape and not np.isfinite(array).all():
            time = labels.at(times)[np.argwhere(~np.isfinite(array))[0, 0]]
            raise DataError(
                f"The covariate {name!r} is missing or infinite at time {spell(time)}. The model needs it "
                "even where the observation is missing: fill it in."
            )
    # A backward value reaches over a gap by itself, where a row at t0 would replace an earlier table's last.
    is_reached = interpolation == "backward" and (not np.ptp(times) or times[0] - t0 <= np.diff(times).max())
    kept, rows = np.unique(np.append(times[0] if is_reached else min(t0, times[0]), times), return_index=True)
    given = Covariates(np.arange(len(times)), columns)
    values = {name: column[np.maximum(rows - 1, 0)] for name, column in given.values.items()}
    table = with_headers(Covariates(kept, values, interpolation or "linear"), given._headers)
    table._is_assumed = interpolation is None
    return table


def extended(table: Covariates, later: Covariates, since: float) -> Covariates:
    """A table as far as it matters from ``since``, with ``later`` taking over at its first time."""
    shapes = [{name: column.shape[1:] for name, column in each.values.items()} for each in (table, later)]
    if shapes[0] != shapes[1] or later.interpolation != table.interpolation:
        raise ValueError(
            f"New covariates must be like the earlier ones, {shapes[0]} with {table.interpolation} "
            f"interpolation, but are {shapes[1]} with {later.interpolation}."
        )
    later = in_order_of(table, later)
    kept = table.times[table.times < later.times[0]]
    # A row just before the change, so that lines up to there do not lean towards the new values.
    brink = later.times[0] - 100 * max(rounding_error(table.times), rounding_error(later.times))
    if table.interpolation == "linear" and kept.size and kept[-1] < brink < table.times[-1]:
        kept = np.append(kept, brink)
    kept = kept[max(np.searchsorted(kept, since, "right") - 2, 0) :]
    columns = {name: np.concatenate([column, later.values[name]]) for name, column in table.at(kept).items()}
    whole = Covariates(np.concatenate([kept, later.times]), columns, table.interpolation)
    return with_headers(whole, matching.remembered(table._headers, later._headers))


def in_order_of(table: Covariates, other: Covariates) -> Covariates:
    """Another table, in which each covariate that came as a frame has its columns as in the first."""
    return with_columns_as(table._headers, other)


def with_columns_as(known: Headers, table: Covariates) -> Covariates:
    """The table, with the columns of each covariate that came as a frame in the order that is known."""
    columns, headers = table.values, dict(table._headers)
    for name, header in table._headers.items():
        if order := matching.column_order(known.get(name, ()), header, f"the covariate {name!r}"):
            columns[name], headers[name] = columns[name][..., order], known[name]
    if headers == table._headers:
        return table
    return with_headers(Covariates(table.times, columns, table.interpolation), headers)


def covariate_headers(table: Covariates) -> Headers:
    """The columns' names in each covariate that is a vector."""
    return table._headers


def with_headers(table: Covariates, headers: Headers) -> Covariates:
    """A table that has just been made from arrays, with the names that those had."""
    table._headers = headers
    return table


def require_coverage(
    table: Covariates, start: float, end: float, user: str, remedy: str, labels: Labels | None = None
) -> None:
    """Refuse a span that the table does not cover. With ``labels``, the message has the owner's dates."""
    first, last = table.times[[0, -1]]
    if table.interpolation == "constant" and table.times.size > 1:
        last += last - table.times[-2]
    if table.interpolation == "backward":
        first -= np.diff(table.times).max() if table.times.size > 1 else np.inf
    slack = rounding_error(table.times)
    if start < first - slack or end > last + slack:
        ends = np.array([first if first > -np.inf else table.times[0], last, start, end])
        own = [spell(time) for time in (labels.at(ends) if labels and labels.calendar else ends)]
        raise ValueError(
            f"The covariates cover the times from {own[0]} to {own[1]}, but {user} needs them from {own[2]} "
            f"to {own[3]}. {remedy}"
        )
