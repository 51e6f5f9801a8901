"""Making sense of what a caller hands to an online filter: observations, times, covariates and corrections.

Every observation is given the shapes and types of the first, so that one compiled step takes all.
"""

from collections.abc import Callable, Mapping

import jax
import numpy as np
import numpy.typing as npt

from jaxpf.base.checks import layout
from jaxpf.base.display import describe
from jaxpf.base.errors import DataWarning, ModelError, option, warn
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree, length_of, rows, structure
from jaxpf.checks.findings import report
from jaxpf.checks.model import model_findings
from jaxpf.online.storage import Progress
from jaxpf.series import matching
from jaxpf.series.calendar import Times, as_dates, rounding_error, spell
from jaxpf.series.clock import Clock
from jaxpf.series.covariates import Covariates, covariate_headers, extended, with_headers
from jaxpf.series.grid import Accumulators
from jaxpf.series.labels import Labels
from jaxpf.series.long_intervals import MIN_GAPS, long_gaps, unscheduled, warn_of_interval
from jaxpf.series.series import Series, as_observations
from jaxpf.series.skips import UNEVEN, find_skip
from jaxpf.statespace.model import Context, Model


def matched_rows(
    now: Progress, y: PyTree, headers: matching.Headers, is_batch: bool | None
) -> tuple[Progress, list[PyTree]]:
    """The filter with any names that are new to it, and `_as_rows` in the order of those it knew."""
    if not headers:
        return now, _as_rows(y, now.like, is_batch)
    orders = {}
    for place, header in headers.items():
        orders[place] = matching.column_order(now.headers.get(place, ()), header, f"y{place}")
    batch = [matching.reordered(row, orders) for row in _as_rows(y, now.like, is_batch)]
    return now._replace(headers=matching.remembered(now.headers, headers)), batch


def _as_rows(y: PyTree, like: PyTree, is_batch: bool | None) -> list[PyTree]:
    """One observation or several, each shaped and typed like ``like``. Absent components become NaN."""
    # The general path would double the cost of a small filter's update.
    is_number = isinstance(y, int | float | np.floating) and not is_batch and not abs(float(y)) > 1e38
    if is_number and getattr(like, "shape", None) == () and like.dtype.kind == "f":
        return [np.asarray(y, like.dtype)]
    if y is None:
        return [jax.tree.map(_missing, like)]
    absent = {}
    if isinstance(y, Mapping) and isinstance(like, dict):
        if unknown := [name for name in y if name not in like]:
            advice = suggestion(unknown[0], like)
            raise ValueError(f"The observations have no component {unknown[0]!r}. {advice}")
        absent = {name: jax.tree.map(_missing, like[name]) for name in like if y.get(name) is None}
        y, like = ({name: tree[name] for name in like if name not in absent} for tree in (y, like))
        if not y:
            return [absent]
    given = _as_numbers(y)
    if is_batch is not True and _is_like(given, like):
        batch = [given]
    elif is_batch is not False and _is_like(given, like, 1):
        batch = [rows(given, index) for index in range(length_of(as_observations(given)))]
    else:
        wanted = "one for each time" if is_batch else "one" if is_batch is False else "one or a batch"
        raise ValueError(
            f"An observation is {describe(like)}, and {describe(layout(given))} is not {wanted} of those."
        )
    batch = [jax.tree.map(_typed, row, like) for row in batch]
    return [row | absent for row in batch] if absent else batch


def _as_numbers(y: PyTree) -> PyTree:
    """Checked numbers, with or without a time axis."""
    if isinstance(y, Mapping):
        # Any other index may be that of one observation's entries.
        dated = {name: part for name, part in y.items() if _is_dated(part)}
        aligned = {**y, **matching.on_same_rows(dated, "components")}
        return {name: _as_numbers(part) for name, part in aligned.items()}
    if isinstance(y, tuple):
        return type(y)(*map(_as_numbers, y)) if hasattr(y, "_fields") else tuple(map(_as_numbers, y))
    is_single = not isinstance(y, list) and np.ndim(y) == 0
    checked = as_observations([np.nan if y is None else y] if is_single else y)
    return np.asarray(checked).reshape(np.shape(y))


def drawn_layout(model: Model, params: PyTree, ctx: Context) -> PyTree:
    """The shapes of a simulated observation; None if the model has no sampler."""
    if (sample := model.sample_observation) is None:
        return None
    report(model_findings(model, params, ctx, None))
    key = jax.random.key(0)
    return layout(jax.eval_shape(lambda: sample(key, model.initial(key, params, ctx), params, ctx)))


def first_layout(model: Model, params: PyTree, ctx: Context, y: PyTree, is_batch: bool | None) -> PyTree:
    """What an observation is: as the model draws it, or else as the first one shows."""

    def check(y: PyTree) -> None:
        report(model_findings(model, params, ctx, y))

    like = drawn_layout(model, params, ctx)
    if like is None:
        if y is None:
            raise ValueError("Give the first observation, with NaN if it is missing: it sets their shape.")
        like = _shown_layout(_as_numbers(y), is_batch, check)
    # Floats can hold a later NaN without another compilation.
    real = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.numpy.result_type(float)), like)
    if _passes(check, real):
        return real
    if model.sample_observation is None:
        try:
            check(like)
        except ModelError as error:
            advice = "The first observation must show every component, if only as NaN."
            raise ModelError(f"{error}\n{advice}") from error
    return like


def _shown_layout(given: PyTree, is_batch: bool | None, check: Callable[[PyTree], object]) -> PyTree:
    whole = layout(given)
    if is_batch is False or not all(leaf.ndim for leaf in jax.tree.leaves(whole)):
        return whole
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), whole)
    if is_batch or not _passes(check, whole):
        return one
    if _passes(check, one):
        raise ValueError(
            f"{describe(whole)} could be one observation or a batch, and the model has no "
            "`sample_observation` to tell by. Give one `time`, or a pf.Series."
        )
    return whole


def _passes(check: Callable[[PyTree], object], candidate: PyTree) -> bool:
    try:
        check(candidate)
    except ModelError:
        return False
    return True


def joined(now: Progress, clock: Clock) -> tuple[Progress, np.ndarray]:
    """A filter with what a series tells it, and the series' times on the filter's own scale."""
    given = clock.labels
    known = given.calendar if now.time is None else now.labels.calendar
    start = clock.t0 if now.time is None else now.time
    first = Labels(
        known, None, given.time_name, given.columns, period=given.period, are_counts=given.are_counts
    )
    labels = now.labels if now.taken else first
    times = clock.times
    table = clock.covariates
    if known and clock.index.dtype.kind == "M" and known != given.calendar:
        # Each file counts time from its own first date.
        times = known.times_of(clock.index)
        table = table and Covariates(known.times_of(given.at(table.times)), table.values, table.interpolation)
    elif given.rows:
        times = start + times
        table = table and Covariates(start + table.times, table.values, table.interpolation)
    # A file's first row is held back to its t0, where the filter knows better.
    is_held_back = given.notes and table and table.times[0] <= start
    if table and now.covariates and is_held_back and table.times[0] < times[0] <= table.times[-1]:
        later = table.times >= times[0]
        columns = {name: column[later] for name, column in table.values.items()}
        table = Covariates(table.times[later], columns, table.interpolation)
    if table and clock.covariates:
        table = with_headers(table, covariate_headers(clock.covariates))
    return with_covariates(now._replace(time=start, labels=labels), table, times), times


def following_on(now: Progress, y: PyTree) -> Progress:
    """Warn if a frame's dates show that its rows are not the next steps, which they are taken for."""
    if not _is_dated(y) or y.index.hasnans:
        return now._replace(dates=()) if now.dates else now
    dates = np.concatenate([np.array(now.dates, "datetime64[us]"), as_dates(y.index)])
    if (backwards := np.flatnonzero(dates[1:] <= dates[:-1])).size:
        oddity = f"go from {spell(dates[backwards[0]])} to {spell(dates[backwards[0] + 1])}"
    else:
        skip = len(dates) > 2 and find_skip(np.arange(1.0, len(dates) + 1), Labels().with_rows(dates))
        oddity = skip.where if skip else ""
    if oddity:
        warn(
            f"The dates {oddity}, but without `time` each row is taken for the next step. Give a pf.Series "
            f"with a {option('unit')} to go by the dates, or an array to go by the rows.",
            DataWarning,
        )
    # Two show the usual gap. After a warning, they would give it again.
    return now._replace(dates=tuple(map(str, dates[-1 if oddity else -2 :])))


def check_intervals(now: Progress, accumulators: Accumulators) -> None:
    """Judge the latest gap. The first few are judged together, once there are enough to compare."""
    if max(now.gaps) <= UNEVEN * min(now.gaps) or not unscheduled(accumulators):
        return
    gaps = np.array(now.gaps)
    judged = min(len(now.reported), MIN_GAPS if len(gaps) == MIN_GAPS else 1)
    is_long = long_gaps(gaps)
    for row in range(-judged, 0):
        if is_long[row] and now.reported[row]:
            end = now.labels.at(np.array([now.time - gaps[row:][1:].sum()]))[0]
            fill = option("gaps", "fill")
            remedy = f"Give None for each period without a report, or to `jaxpf stream` {fill}."
            warn_of_interval(accumulators, gaps, row, spell(end), remedy)


def with_covariates(now: Progress, given: object, times: npt.ArrayLike, between: str = "linear") -> Progress:
    """A filter with a later table of covariates, or with a dict of their values at ``times``.

    If the dict makes the filter's first table, that starts with its first values, and ``between`` is its
    interpolation.
    """
    table = now.covariates
    if isinstance(given, Mapping):
        columns = given if np.ndim(times) else {name: [value] for name, value in given.items()}
        given = Covariates(np.atleast_1d(times), columns, between if table is None else table.interpolation)
        if table is None and now.time is not None and now.time < given.times[0]:
            table = Covariates([now.time], rows(dict(given.values), np.s_[:1]), between)
    if given is None:
        return now
    if not isinstance(given, Covariates):
        raise TypeError(f"`covariates` must be a pf.Covariates or a dict of values, not {given!r}.")
    # A revision may still read the covariates of the recent observations.
    needed_since = now.recent[0].time if now.recent else now.time
    return now._replace(covariates=given if table is None else extended(table, given, needed_since))


def corrected_rows(now: Progress, y: PyTree, time: Times | None) -> tuple[int, list[PyTree]]:
    """The first of the recent observations that a caller corrects, and the corrected rows from it on."""
    if isinstance(y, Series):
        raise TypeError("`revise` takes values and their `time`, not a pf.Series.")
    if not now.recent:
        raise ValueError(
            "No observation can be revised. Make the filter with `revisable`, and update it first."
        )
    parts = y.values() if isinstance(y, Mapping) else [y]
    if time is None and (dated := [part for part in parts if _is_dated(part)]):
        # Several dated components are paired in the order of their dates.
        is_alike = all(part.index.equals(dated[0].index) for part in dated)
        time = dated[0].index if is_alike else dated[0].index.sort_values()
    is_batch = None if time is None else np.asarray(time).ndim > 0
    _, rows = matched_rows(now, y, matching.headers_of(y, now.like), is_batch)
    ends = np.array([each.end for each in now.recent])
    places = np.arange(len(ends) - len(rows), len(ends))
    if time is not None:
        asked = np.atleast_1d(now.labels.times_of(time)).astype(float)
        matches = np.abs(asked[:, None] - ends) <= rounding_error(ends)
        places = np.where(matches.sum(axis=1) == 1, matches.argmax(axis=1), -1)
    if len(set(places)) != len(rows) or (places < 0).any():
        known = ", ".join(map(spell, now.labels.at(ends)))
        raise ValueError(f"Only the observations at {known} can be revised, each by one value at its time.")
    held = [structure(now.like).unflatten(each.leaves) for each in now.recent]
    is_by_name = isinstance(y, Mapping) and isinstance(now.like, dict)
    for place, row in zip(places, rows, strict=True):
        held[place] = held[place] | {name: row[name] for name in y} if is_by_name else row
    first = int(places.min())
    return first, held[first:]


def _is_like(given: PyTree, like: PyTree, leading: int = 0) -> bool:
    """Whether two pytrees have the same shapes, after so many leading axes of the first."""
    pairs = zip(jax.tree.leaves(given), jax.tree.leaves(like), strict=False)
    return structure(given) == structure(like) and all(
        leaf.ndim >= leading and leaf.shape[leading:] == wanted.shape for leaf, wanted in pairs
    )


def _is_dated(value: object) -> bool:
    return matching.is_pandas(value) and matching.has_dates(value)


def _missing(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan, jax.numpy.result_type(float))


def _typed(value: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """In the usual type, unless that would change a NaN or a fraction into a whole number."""
    if like.dtype.kind != "f" and not np.array_equal(value, np.round(np.nan_to_num(value + 0.0))):
        return np.array(value, jax.numpy.result_type(float))
    return np.array(value, like.dtype)
