"""Series with skipped times, which a model of one step a row would take for consecutive."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxpf.engine.records import PyTree
from jaxpf.statespace.calendar import make_calendar, spell
from jaxpf.statespace.labels import Labels
from jaxpf.statespace.model import Context, Model

# Months differ by a tenth, and rounded decimal years by a little more.
UNEVEN = 1.3
_OFF_GRID = 0.2
_MOST_FILLED_ROWS = 10**7
REMEDY = (
    "Read or build the series with gaps='fill', to make the skipped times missing values, or with "
    "gaps='steps', to count each row as one step, as for trading days."
)


class DataWarning(RuntimeWarning):
    """The data may not mean what the model takes them to."""


class Skip(NamedTuple):
    """A series' first long gap, in words."""

    where: str
    is_error: bool


def find_skip(times: np.ndarray, labels: Labels | None) -> Skip | None:
    """A series from a table must settle its gaps. One whose times were given as numbers is only warned."""
    shown = times if labels is None else labels.at(times)
    if labels is not None and labels.own_rows is not None:
        if labels.are_gaps_settled:
            return None
        times = make_calendar(shown, None).times_of(shown)
    gaps = np.diff(times)
    if not gaps.any() or not (long := gaps > UNEVEN * gaps[gaps > 0].min()).any():
        return None
    if labels is None or not (labels.notes or labels.rows):
        # Without the place, so that such series share compiled programs.
        return Skip("are uneven", False)
    return Skip(f"skip from {spell(shown[long.argmax()])} to {spell(shown[long.argmax() + 1])}", True)


def check_skip(skip: Skip | None, model: Model, params: PyTree, ctx: Context, remedy: str = REMEDY) -> None:
    """Refuse, or warn of, a skip that the model would not notice."""
    if skip is None or notices_gaps(model, params, ctx):
        return
    message = f"The times {skip.where}, but the model takes one step for a gap of any length. {remedy}"
    if skip.is_error:
        raise ValueError(message)
    warnings.warn(message, DataWarning, stacklevel=2)


def notices_gaps(model: Model, params: PyTree, ctx: Context) -> bool:
    """Whether the model has sub-steps, or its transition reads ``ctx.dt``."""
    if model.max_dt is not None:
        return True
    key = jax.random.key(0)

    def step(dt: jax.Array) -> PyTree:
        return model.transition(key, model.initial(key, params, ctx), params, dataclasses.replace(ctx, dt=dt))

    jaxpr = jax.make_jaxpr(step)(ctx.dt).jaxpr
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return any(atom is jaxpr.invars[0] for atom in used)


def fill_skips(values: PyTree, times: np.ndarray, labels: Labels) -> tuple[PyTree, np.ndarray, Labels]:
    """The series on a regular grid, NaN where it had no row."""
    gaps = np.diff(times)
    if not gaps.any():
        return values, times, labels
    step = _grid_step(gaps[gaps > 0])
    counts = np.maximum(np.round(gaps / step), 1)
    if (
        off := (gaps > 0) & (np.abs(gaps / step - counts) > _OFF_GRID)
    ).any() or counts.sum() > _MOST_FILLED_ROWS:
        ends = labels.at(times[[row := int(off.argmax() if off.any() else gaps.argmax()), row + 1]])
        raise ValueError(
            f"The gaps cannot be filled: that from {spell(ends[0])} to {spell(ends[1])} is "
            f"{gaps[row] / step:.4g} times the shortest. Use gaps='steps', or a model that reads ctx.dt."
        )
    rows = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    if not (added := rows[-1] + 1 - len(times)):
        return values, times, labels

    def spread(stream: np.ndarray) -> np.ndarray:
        full = np.full((rows[-1] + 1, *stream.shape[1:]), np.nan)
        full[rows] = stream
        full.flags.writeable = False
        return full

    grid = np.interp(np.arange(rows[-1] + 1), rows, times)
    return (
        jax.tree.map(spread, values),
        grid,
        labels.noting(f"Filled {added:,} skipped times with missing values."),
    )


def _grid_step(gaps: np.ndarray) -> float:
    if (gaps == np.round(gaps)).all():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(gaps[gaps <= UNEVEN * gaps.min()].mean())
