"""What a caller has said about a file."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxpf.base.errors import DataError, option
from jaxpf.series.covariates import INTERPOLATIONS

ColumnNames: TypeAlias = str | int | Sequence[str | int]
ColumnChoice: TypeAlias = ColumnNames | Mapping[str, ColumnNames]
RowChoice: TypeAlias = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object]

MAX_BYTES = 256 * 2**20
CHOICES = {
    "interpolation": INTERPOLATIONS,
    "decimal": (".", ","),
    "day_first": (True, False),
    "weeks": ("iso", "mmwr"),
    "repeats": ("keep", "sum", "mean", "first", "last"),
    "empty_rows": ("skip", "missing"),
}
_SEPARATORS: dict[str | None, str] = {"\\t": "\t", "tab": "\t", "space": " "}


@dataclasses.dataclass
class Options:
    """The arguments of `read_series`, which describes them."""

    time: ColumnNames | None = None
    columns: ColumnChoice | None = None
    where: RowChoice | None = None
    covariates: Sequence[str] = ()
    interpolation: str | None = None
    unit: str | None = None
    epoch: str | datetime.date | np.datetime64 | None = None
    t0: float | str | datetime.date | np.datetime64 | None = None
    gaps: str | None = None
    repeats: str | None = None
    empty_rows: str | None = None
    missing: Iterable[str | float] = ()
    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    weeks: str | None = None
    separator: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_bytes: float = MAX_BYTES

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise ValueError(f"{option(name)} must be one of {list(choices)}, not {value!r}.")
        if not isinstance(self.where, Mapping | None):
            raise TypeError(f"`where` must map a column's name to a value, and cannot be {self.where!r}.")
        self.covariates, self.missing = as_tuple(self.covariates), as_tuple(self.missing)
        if self.interpolation and not self.covariates:
            raise ValueError(f"{option('interpolation')} needs {option('covariates')}, and none is named.")
        self.separator = given = _SEPARATORS.get(self.separator, self.separator)
        if given is not None and len(given) != 1:
            raise DataError(f"{option('separator')} must be one character, 'tab' or 'space', not {given!r}.")


def as_tuple(given: Iterable | float | None) -> tuple:
    """One name or mark may be given alone, and an iterator can be read only once."""
    return (given,) if isinstance(given, str | int | float) else tuple(() if given is None else given)


def or_as_they_come() -> str:
    """The end of every question about the time."""
    return f"or give {option('time', False)} to take the rows as they come."
