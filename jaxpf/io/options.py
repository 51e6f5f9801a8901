"""What a caller has said about a file."""

import types
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from jaxpf.base.checks import require_choice
from jaxpf.base.errors import DataError, option
from jaxpf.series.covariates import INTERPOLATIONS

ColumnNames: TypeAlias = str | int | Sequence[str | int]
ColumnChoice: TypeAlias = ColumnNames | Mapping[str, ColumnNames]
RowChoice: TypeAlias = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object]

CHOICES = {
    "interpolation": INTERPOLATIONS,
    "decimal": (".", ","),
    "day_first": (True, False),
    "weeks": ("iso", "mmwr"),
    "repeats": ("keep", "sum", "mean", "first", "last"),
    "empty_rows": ("skip", "missing"),
}
_SEPARATORS: dict[str | None, str] = {"\\t": "\t", "tab": "\t", "space": " "}


class Options(types.SimpleNamespace):
    """All the arguments of `read_series` but the path. Its signature has their types and defaults."""

    def __init__(self, **given: object) -> None:
        super().__init__(**given)
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None:
                require_choice(value, name, choices)
        if not isinstance(self.where, Mapping | None):
            raise TypeError(f"`where` must map a column's name to a value, and cannot be {self.where!r}.")
        vars(self).update(covariates=as_tuple(self.covariates), missing=as_tuple(self.missing))
        if self.interpolation and not self.covariates:
            raise ValueError(f"{option('interpolation')} needs {option('covariates')}, and none is named.")
        vars(self)["separator"] = mark = _SEPARATORS.get(self.separator, self.separator)
        if mark is not None and len(mark) != 1:
            raise DataError(f"{option('separator')} must be one character, 'tab' or 'space', not {mark!r}.")

    def replace(self, **changes: object) -> "Options":
        """A copy with other values of some options."""
        return Options(**vars(self) | changes)


def as_tuple(given: Iterable | float | None) -> tuple:
    """One name or mark may be given alone, and an iterator can be read only once."""
    return (given,) if isinstance(given, str | int | float) else tuple(() if given is None else given)


def or_as_they_come() -> str:
    """The end of every question about the time."""
    return f"or give {option('time', False)} to take the rows as they come."
