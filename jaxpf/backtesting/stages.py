"""Cutting a backtest into stages: runs of origins that share their data and their parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf.base.checks import has_same_shapes
from jaxpf.base.records import PyTree, rows
from jaxpf.series.calendar import Times, are_dates, as_dates, spell
from jaxpf.series.members import listed
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series, clock_of, reclocked
from jaxpf.series.times import rounding_error
from jaxpf.series.values import spread_over


class Window(NamedTuple):
    """One series in one stage."""

    values: PyTree
    """As they stood, on the rows of the final data. The last origin is the last of them."""
    first: int
    """The row of the first origin."""


class BacktestStage(NamedTuple):
    """Some origins."""

    windows: dict[Any, Window]
    """By member; a member with no origin here is left out."""
    known: dict[Any, Series]
    """The data at the first origin."""
    is_refitted: bool


def members_of(data: Series | Panel) -> Mapping[Any, Series]:
    """A panel's, or one that is called None."""
    return data if isinstance(data, Panel) else {None: data}


def from_final_data(
    members: Mapping[Any, Series], start: Times | None, refit_every: int | None
) -> list[BacktestStage]:
    """Every observation from ``start`` on, but the last, is an origin."""
    firsts = {name: _first_row(series, start) for name, series in members.items()}
    moments = {name: clock_of(series).index for name, series in members.items()}
    origins = np.unique(np.concatenate([moments[name][firsts[name] : -1] for name in members]))
    cuts = origins[:: refit_every or max(len(origins), 1)]
    stages = []
    for number, cut in enumerate(cuts):
        windows, known = {}, {}
        for name, series in members.items():
            first = max(int(np.searchsorted(moments[name], cut)), firsts[name])
            stop = (
                int(np.searchsorted(moments[name][:-1], cuts[number + 1]))
                if number + 1 < len(cuts)
                else len(series) - 1
            )
            if first < stop:
                windows[name] = Window(rows(series.values, slice(stop)), first)
            if count := int(np.searchsorted(moments[name], cut, "right")):
                known[name] = _head(series, rows(series.values, slice(count)))
        stages.append(BacktestStage(windows, known, refit_every is not None))
    return stages


def from_releases(
    data: Series | Panel, releases: Any, start: Times | None, refit_every: int | None
) -> list[BacktestStage]:
    """Each release's last time is an origin."""
    if isinstance(releases, Series | Panel | np.ndarray) or not isinstance(releases, Iterable):
        raise TypeError(
            "`releases` must be a list or a dict of the data as they stood, as pf.read_releases gives."
        )
    members = members_of(data)
    stages: list[BacktestStage] = []
    latest = dict.fromkeys(map(str, members), -1)
    for label, release in releases.items() if isinstance(releases, Mapping) else enumerate(releases):
        if isinstance(release, Panel) != isinstance(data, Panel):
            raise TypeError(f"The release {label} and the data must both be panels, or both be series.")
        own = members_of(release if isinstance(release, Panel) else as_series(release))
        if strangers := [name for name in own if name not in members]:
            raise ValueError(f"The release {label} has {listed(strangers)}, which the data lack.")
        windows, known = {}, {}
        for name in (name for name in members if name in own):
            values = _on_rows_of(
                members[name], own[name], f"The release {label}" + f" of {name!r}" * (name is not None)
            )
            known[name] = _head(members[name], values)
            if (origin := len(known[name]) - 1) < latest[str(name)]:
                raise ValueError(f"The release {label} ends before the one before it. Give them in order.")
            if (
                latest[str(name)] < origin
                and _first_row(members[name], start) <= origin < len(members[name]) - 1
            ):
                windows[name] = Window(values, origin)
            latest[str(name)] = origin
        if windows:
            stages.append(
                BacktestStage(windows, known, refit_every is not None and len(stages) % refit_every == 0)
            )
    return stages


def _first_row(series: Series, start: Times | None) -> int:
    if start is None:
        return 0
    if are_dates(start) and series.dates is not None:
        return int(np.searchsorted(series.dates, as_dates(start)))
    return int(
        np.searchsorted(series.times, clock_of(series).labels.times_of(start) - rounding_error(series.times))
    )


def _head(series: Series, values: PyTree) -> Series:
    """These values at a series' first times."""
    count = len(jax.tree.leaves(values)[0])
    return reclocked(series, values, times=series.times[:count])


def _on_rows_of(final: Series, release: Series, subject: str) -> PyTree:
    """A release's values, with NaN at the rows that it lacks. Any after the data's are cut."""
    if not has_same_shapes(*(rows(series.values, 0) for series in (final, release))):
        raise ValueError(f"{subject} has observations of another shape than the data's.")
    names = [clock_of(series).columns for series in (final, release)]
    if None not in names and len(names[0] or ()) > 1 and names[0] != names[1]:
        raise ValueError(f"{subject} has other columns than the data, or has them in another order.")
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
