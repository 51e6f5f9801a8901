"""A panel's results. One unit's failure is named, and spoils no other."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxpf.base.display import describe, html_table
from jaxpf.base.errors import warn
from jaxpf.base.records import PyTree, is_traced, rows
from jaxpf.series import frames
from jaxpf.series.by_name import ByName, listed
from jaxpf.series.series import Series, clock_of
from jaxpf.statespace.panels.each import Each

_UNTIMED = ("log_likelihood", "log_probability", "status", "failed_step")


class ByMember(ByName[Any]):
    """The results of a `Panel`'s units, read like a dict.

    A field of theirs is also one of this, as an `Each`: ``result.mean["London"]`` is
    ``result["London"].mean``.

    Attributes:
        failures: ``{unit: cause}``. A unit that failed is left out, unless its result has a ``status``
            or a NaN to show it.

    >>> import jaxpf as pf
    >>> exact = pf.exact.kalman_filter(pf.models.ar1(), {"phi": 0.6}, pf.Panel({"a": [1.0], "b": [0.0, 2.0]}))
    >>> round(float(exact["a"].mean[0]), 2), round(float(exact.log_likelihood), 2)
    (0.5, -5.01)
    """

    def __init__(self, results: Mapping[Any, Any], failures: Mapping[Any, str] | None = None) -> None:
        super().__init__(results)
        self.failures = dict(failures or {})

    @property
    def log_likelihood(self) -> Array:
        """The sum of the units' log-likelihoods; NaN if a unit that failed was left out."""
        terms = [result.log_likelihood for result in self.values()]
        if is_traced(terms):
            return functools.reduce(operator.add, terms)
        is_whole = all(name in self for name in self.failures)
        return jax.device_put(np.asarray(np.sum(terms, dtype=float) if is_whole else np.nan, terms[0].dtype))

    def to_dataframe(self) -> frames.DataFrame:
        """Put the units' pandas tables one under another.

        Returns:
            A table whose index has the unit's name as its first level, ``member``.
        """
        return frames.by_member({name: result.to_dataframe() for name, result in self.items()})

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self and name in self.failures:
            raise KeyError(f"The unit {name!r} failed. {self.failures[name]}")
        return super().__getitem__(name)

    def __getattr__(self, field: str) -> Any:
        if field.startswith("_"):
            raise AttributeError(field)
        own = {name: getattr(result, field) for name, result in self.items()}
        if callable(first := next(iter(own.values()))):
            raise AttributeError(f"`{field}` belongs to one unit's result: call result[name].{field}().")
        return None if first is None else Each(own)

    def _repr_html_(self) -> str | None:
        failures = tuple(f"{name}: {cause}" for name, cause in self.failures.items())
        return html_table(self, log_likelihood=getattr(self, "log_likelihood", None), failures=failures)

    def __repr__(self) -> str:
        first = next(iter(self.values()))
        facts = [f"{type(first).__name__} for {listed(self._names)}"]
        if hasattr(first, "log_likelihood"):
            facts.append(f"log_likelihood={describe(self.log_likelihood)}")
        facts += [f"failed: {listed(list(self.failures))}"] if self.failures else []
        return f"ByMember({', '.join(facts)})"

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """The results, and the names and failures, for JAX."""
        return list(self._items.values()), (self._names, tuple(self.failures.items()))

    @classmethod
    def tree_unflatten(cls, rest: Any, items: Sequence[Any]) -> Self:
        """The inverse of `tree_flatten`."""
        rebuilt = super().tree_unflatten(rest[0], items)
        rebuilt.failures = dict(rest[1])
        return rebuilt


def gather(
    units: Mapping[Any, Any],
    result_of: Callable[[int, Any], PyTree],
    judge: Callable[[int, Any, PyTree], object] = lambda *_: None,
) -> ByMember:
    """Each unit's result, from its number and its data. ``judge`` may then raise or warn of it.

    What they say is passed on with the units' names. Only if all fail is it an error.
    """
    results = {}
    errors: dict[Any, ValueError] = {}
    said: dict[tuple[type[Warning], str], list[Any]] = {}
    for number, (name, data) in enumerate(units.items()):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                results[name] = result_of(number, data)
                judge(number, data, results[name])
            except ValueError as error:
                errors[name] = error
        for warning in caught:
            said.setdefault((warning.category, str(warning.message)), []).append(name)
    if errors:
        name, first = next(iter(errors.items()))
        if len(errors) == len(units):
            raise type(first)(f"Every unit failed. In {name!r}: {first}") from None
        message = f"{_units(list(errors))} failed, which spoils no other. In {name!r}: {first}"
        warn(f"The {message}", RuntimeWarning)
    for (category, text), names in said.items():
        warn(f"In the {_units(names)}: {text}", category)
    return ByMember(results, {name: str(error) for name, error in errors.items()})


def _units(names: list[Any]) -> str:
    return f"unit{'s' * (len(names) > 1)} {listed(names)}"


def unpadded(results: PyTree, number: int, series: Series, untimed: Collection[str] = ()) -> PyTree:
    """One unit's record out of a batch, cut to its length along time and given its clock."""
    result = rows(results, number)
    fields = vars(result).keys() - {*_UNTIMED, *untimed}
    timed = {name: value for name in fields if jax.tree.leaves(value := getattr(result, name))}
    timed = {name: value for name, value in timed.items() if not isinstance(value, bool | str)}
    result = dataclasses.replace(result, **rows(timed, slice(len(series))), _clock=clock_of(series))
    return result if is_traced(result) else jax.device_put(result)


def on_host(results: PyTree) -> PyTree:
    """A batch's results where they can be cut up without compiling anything."""
    return results if is_traced(results) else jax.device_get(results)
