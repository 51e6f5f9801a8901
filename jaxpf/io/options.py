"""What a caller has said about a file."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxpf.base.errors import option
from jaxpf.io.tables.sources import MAX_BYTES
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


@dataclasses.dataclass(frozen=True)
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
                raise ValueError(f"`{name}` must be one of {list(choices)}, not {value!r}.")
        if not isinstance(self.where, Mapping | None):
            raise TypeError(
                f"{option('where')} must map a column's name to a value, and cannot be {self.where!r}."
            )
        if self.interpolation and not len(np.atleast_1d(self.covariates)):
            raise ValueError(
                f"{option('interpolation')} is that of {option('covariates')}, and none is named."
            )
        # One name or mark may be given alone, and an iterator can be read only once.
        for name in ("covariates", "missing"):
            given = getattr(self, name)
            vars(self)[name] = (given,) if isinstance(given, str | int | float) else tuple(given)
