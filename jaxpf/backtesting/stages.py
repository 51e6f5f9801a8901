"""Cutting a backtest into stages: runs of origins that share their data and their parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpf.base.checks import has_same_shapes
from jaxpf.base.records import PyTree, length_of, rows
from jaxpf.series.by_name import by_unit, listed
from jaxpf.series.calendar import Times, are_dates, as_dates, rounding_error, spell
from jaxpf.series.panel import Panel, ordered_like
from jaxpf.series.series import Series, as_series, clock_of, reclocked, spread_over


class Window(NamedTuple):
    """One series in one stage."""

    values: PyTree
    """The values as they stood, on the rows of the final data. The last origin is the last of them."""
    first: int
    """The row of the first origin."""

    @property
    def stop(self) -> int:
        """The row after the last origin."""
        return length_of(self.values)


class BacktestStage(NamedTuple):
    """A run of origins that share their data and their parameters."""

    windows: dict[Any, Window]
    """By unit; a unit with no origin here is left out."""
    known: dict[Any, Series]
    """The data at the first origin."""
    is_refitted: bool


def from_final_data(
    data: Series | Panel, start: Times | None, refit_every: int | None
) -> list[BacktestStage]:
    """Every observation from ``start`` on, but the last, is an origin."""
    units = by_unit(data)
    origins = [clock_of(series).index[_first_row(series, start) : -1] for series in units.values()]
    distinct = np.unique(np.concatenate(origins))
    cuts = distinct[:: refit_every or max(len(distinct), 1)]
    stages = [BacktestStage({}, {}, refit_every is not None) for _ in cuts]
    for name, series in units.items():
        times = clock_of(series).index
        firsts = np.maximum(np.searchsorted(times, cuts), _first_row(series, start)).tolist()
        stops = [*np.searchsorted(times[:-1], cuts[1:]), len(series) - 1]
        for stage, cut, first, stop in zip(stages, cuts, firsts, stops, strict=False):
            if first < stop:
                stage.windows[name] = Window(rows(series.values, slice(stop)), first)
            if count := np.searchsorted(times, cut, "right"):
                stage.known[name] = _head(series, rows(series.values, slice(count)))
    return stages


def from_releases(
    data: Series | Panel, releases: Any, start: Times | None, every: int | None
) -> list[BacktestStage]:
    """Each release's last time is an origin. One stage in ``every`` is refitted."""
    if isinstance(releases, Series | Panel | np.ndarray) or not isinstance(releases, Iterable):
        raise TypeError(
            "`releases` must be a list or a dict of the data as they stood, as pf.read_releases gives."
        )
    units = by_unit(data)
    stages: list[BacktestStage] = []
    latest = dict.fromkeys(units, -1)
    for label, release in releases.items() if isinstance(releases, Mapping) else enumerate(releases):
        if isinstance(release, Panel) != isinstance(data, Panel):
            raise TypeError(f"The release {label} and the data must both be panels, or both be series.")
        own = by_unit(release if isinstance(release, Panel) else as_series(release))
        if unknown := [name for name in own if name not in units]:
            raise ValueError(f"The release {label} has {listed(unknown)}, which the data lack.")
        windows, known = {}, {}
        for name, final in (item for item in units.items() if item[0] in own):
            subject = f"The release {label}" + f" of {name!r}" * (name is not None)
            known[name] = _head(final, _on_rows_of(final, own[name], subject))
            if (origin := len(known[name]) - 1) < latest[name]:
                raise ValueError(f"The release {label} ends before the one before it. Give them in order.")
            if latest[name] < origin and _first_row(final, start) <= origin < len(final) - 1:
                windows[name] = Window(known[name].values, origin)
            latest[name] = origin
        if windows:
            stages.append(BacktestStage(windows, known, every is not None and len(stages) % every == 0))
    return stages


def _first_row(series: Series, start: Times | None) -> int:
    if start is None:
        return 0
    if are_dates(start) and series.dates is not None:
        return int(np.searchsorted(series.dates, as_dates(start)))
    time = clock_of(series).labels.times_of(start)
    return int(np.searchsorted(series.times, time - rounding_error(series.times)))


def _head(series: Series, values: PyTree) -> Series:
    """A series of these values, at the first times of another."""
    return reclocked(series, values, times=series.times[: length_of(values)])


def _on_rows_of(final: Series, release: Series, subject: str) -> PyTree:
    """A release's values, with NaN at the rows that it lacks. Any after the data's are cut."""
    if not has_same_shapes(*(rows(series.values, 0) for series in (final, release))):
        raise ValueError(f"{subject} has observations of another shape than the data's.")
    release = ordered_like(final, release, subject[0].lower() + subject[1:])
    names = [clock_of(series).columns for series in (final, release)]
    if None not in names and len(names[0] or ()) > 1 and names[0] != names[1]:
        raise ValueError(f"{subject} has other columns than the data.")
    own, theirs = clock_of(release).index, clock_of(final).index
    if own.dtype.kind != theirs.dtype.kind:
        raise ValueError(f"{subject} and the data must both have dates, or both have numbers for times.")
    own = own[own <= theirs[-1]]
    places = np.arange(len(own)) if np.array_equal(own, theirs[: len(own)]) else np.searchsorted(theirs, own)
    if not len(own) or (theirs[places] != own).any():
        time = clock_of(release).index[0] if not len(own) else own[theirs[places] != own][0]
        raise ValueError(f"{subject} has the time {spell(time)}, which the data lack.")
    if release.covariates is not None:
        theirs_then = final.covariates.at(final.times[places]) if final.covariates else {}
        for name, column in release.covariates.at(release.times[: len(own)]).items():
            if name not in theirs_then or not np.allclose(column, theirs_then[name], atol=0):
                raise ValueError(
                    f"{subject} has other values of the covariate {name!r} than the data. A backtest takes "
                    "the data's covariates as known: to accept that, give releases without any."
                )
    return spread_over(rows(release.values, slice(len(own))), places)
