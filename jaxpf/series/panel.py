"""Several independent series of one model."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpf.base.checks import layout
from jaxpf.base.columns import one_particle
from jaxpf.base.display import describe, html_table
from jaxpf.base.errors import option
from jaxpf.base.records import PyTree, structure
from jaxpf.series import frames
from jaxpf.series.by_name import ByName, listed
from jaxpf.series.covariates import Covariates, in_order_of, require_coverage, with_headers
from jaxpf.series.matching import Headers, column_order, reordered, shared_out
from jaxpf.series.series import Series, as_series, clock_of, reclocked


class Panel(ByName[Series]):
    """Independent series of one model, by name. It goes where ``data`` goes, and is read like a dict.

    Its units, or members, may differ in length, times and covariates. Their log-likelihoods add up, and other
    results come as a `ByMember`. A parameter is shared unless it is given as an `Each`.

    Args:
        members: ``{name: data}``, each being a `Series` or an array. Columns are matched by name.

    References:
        Breto, Ionides and King (2020), Panel data analysis via mechanistic models, Journal of the American
        Statistical Association 115.

    >>> Panel({"a": [1.0, 2.0, 3.0], "b": [0.5]})
    Panel(2 members of 1 to 3 observations: 'a', 'b')
    """

    def __init__(self, members: Mapping[Any, PyTree]) -> None:
        super().__init__(members)
        for name, data in self._items.items():
            try:
                self._items[name] = as_series(data)
            except (TypeError, ValueError) as error:
                raise type(error)(f"In the unit {name!r}: {error}") from None
        first, *others = self
        for name in others:
            for what, form in {"observations": _observation_form, "covariates": _covariate_form}.items():
                if (own := form(self[name])) != (usual := form(self[first])):
                    raise ValueError(
                        f"One model serves all the units, so their {what} must be alike. {first!r} has "
                        f"{usual}, and {name!r} has {own}."
                    )
            if None not in (units := (self[first].unit, self[name].unit)) and units[0] != units[1]:
                fault = f"{first!r} has its times in {units[0]}s, and {name!r} in {units[1]}s."
                raise ValueError(f"{fault} Give them one {option('unit')}.")
            self._items[name] = ordered_like(self[first], self[name], f"the unit {name!r}")

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data on the way in. A note that is not every unit's names its own."""
        owners: dict[str, list[Any]] = {}
        for name, series in self.items():
            for note in series.notes:
                owners.setdefault(note, []).append(name)
        return tuple(f"{listed(names)}: " * (len(names) < len(self)) + note for note, names in owners.items())

    def select(self, names: Iterable[Any]) -> "Panel":
        """The panel of some of the units.

        Args:
            names: The units' names, in the order wanted.

        Returns:
            A new `Panel`.
        """
        return Panel({name: self[name] for name in names})

    def with_covariates(self, covariates: Mapping[Any, Covariates]) -> "Panel":
        """A copy of the panel with other covariates, such as those of a second file.

        Args:
            covariates: ``{unit: Covariates}``, in the units' own times.

        Returns:
            A new `Panel`.
        """
        tables = {str(name): table for name, table in covariates.items()}
        if absent := [name for name in self if not isinstance(tables.get(str(name)), Covariates)]:
            raise ValueError(f"`covariates` has no pf.Covariates for {listed(absent)}.")
        for name, series in self.items():
            user = f"the unit {name!r}"
            require_coverage(tables[str(name)], series.t0, series.times[-1], user, "Extend them.")
        return Panel({name: reclocked(series, covariates=tables[str(name)]) for name, series in self.items()})

    def side_by_side(self) -> Series:
        """One series with a leading axis of places, for a model in which the units are coupled.

        Its times are all the units', and a unit is missing at those that it lacks. Each covariate
        becomes a vector too.

        >>> Panel({"a": [1.0, 2.0], "b": [3.0]}).side_by_side().values
        array([[ 1.,  3.],
               [ 2., nan]])
        """
        clocks = [clock_of(series) for series in self.values()]
        if len({(clock.labels.calendar, clock.labels.rows) for clock in clocks}) > 1:
            remedy = f"Give them one {option('epoch')}."
            raise ValueError(f"The units count their times from different dates. {remedy}")
        if any((np.diff(clock.times) == 0).any() for clock in clocks):
            raise ValueError("A unit has two observations at one time, so the units cannot be lined up.")
        times = functools.reduce(np.union1d, (clock.times for clock in clocks))

        def beside(*components: np.ndarray) -> np.ndarray:
            if all(len(component) == len(times) for component in components):
                return np.stack(components, axis=1)
            table = np.full((len(times), len(self), *components[0].shape[1:]), np.nan)
            for place, (clock, component) in enumerate(zip(clocks, components, strict=True)):
                table[np.searchsorted(times, clock.times), place] = component
            return table

        values = jax.tree.map(beside, *(series.values for series in self.values()))
        names = tuple(map(str, self))
        tables = [clock.covariates for clock in clocks if clock.covariates]
        joint = Series(
            values, times, min(clock.t0 for clock in clocks), _joint(tables, names) if tables else None
        )
        columns = names if getattr(values, "ndim", 0) == 2 else None
        labels = dataclasses.replace(clocks[0].labels, columns=columns, headers=(), notes=self.notes)
        return reclocked(joint, labels=labels.noting(are_counts=clock_of(joint).labels.are_counts))

    def to_dataframe(self) -> frames.DataFrame:
        """The observations as a long pandas table, by unit and time."""
        return frames.by_member({name: series.to_dataframe() for name, series in self.items()})

    def _repr_html_(self) -> str | None:
        return html_table(self, members=len(self), notes=self.notes)

    def __repr__(self) -> str:
        lengths = sorted({min(map(len, self.values())), max(map(len, self.values()))})
        span = " to ".join(map(str, lengths))
        return f"Panel({len(self)} members of {span} observations: {listed(self._names)})"


def ordered_like(first: Series, series: Series, what: str) -> Series:
    """A series, with its columns where the first has those of the same names."""
    clock = clock_of(series)
    known = _headers(first)
    orders = {
        place: column_order(known[place], header, what)
        for place, header in _headers(series).items()
        # Columns may well be named after their unit.
        if set(header) & set(known.get(place, ()))
    }
    table = clock.covariates and first.covariates and in_order_of(first.covariates, clock.covariates)
    labels = clock.labels
    if any(orders.values()):
        labels = labels.noting(columns=clock_of(first).columns, headers=clock_of(first).labels.headers)
    elif table is clock.covariates:
        return series
    return reclocked(series, reordered(series.values, orders), covariates=table, labels=labels)


def _headers(series: Series) -> Headers:
    labels = clock_of(series).labels
    return dict(labels.headers) or shared_out(labels.columns, one_particle(layout(series.values)))


def _observation_form(series: Series) -> str:
    shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], np.float32) for leaf in jax.tree.leaves(series.values)]
    return describe(structure(series.values).unflatten(shapes)).replace("float32", "shape ")


def _covariate_form(series: Series) -> dict[str, tuple[int, ...]]:
    columns = series.covariates.values if series.covariates else {}
    return {name: column.shape[1:] for name, column in columns.items()}


def _joint(tables: list[Covariates], units: tuple[str, ...]) -> Covariates:
    """Each covariate as a vector, over the times that all the tables cover."""
    if len({table.interpolation for table in tables}) > 1:
        raise ValueError("The units' covariates must be interpolated in one way.")
    times = functools.reduce(np.union1d, (table.times for table in tables))
    times = times[(times >= max(t.times[0] for t in tables)) & (times <= min(t.times[-1] for t in tables))]
    columns = jax.tree.map(lambda *own: np.stack(own, axis=1), *(table.at(times) for table in tables))
    headers = {name: units for name, column in columns.items() if column.ndim == 2}
    return with_headers(Covariates(times, columns, tables[0].interpolation), headers)
