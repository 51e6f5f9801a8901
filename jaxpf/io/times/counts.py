"""A column that counts one part of a time, such as its month or its hour."""

import re

import numpy as np
import pandas as pd

from jaxpf.base.errors import DataError, option
from jaxpf.io.spellings import month_number
from jaxpf.io.tables.table import Table
from jaxpf.io.times.dates import bad_time

# As in Q1, M01 and W05.
LETTERS = {"quarter": "q|qtr ?|t", "month": "m", "week": "w|wk ?|week ?|kw ?"}


def number_in(cell: str, part: str) -> float:
    """NaN if the cell is no such count."""
    text = month_number(cell.strip()) if part == "month" else cell.strip()
    found = re.fullmatch(rf"(?:{LETTERS.get(part, '')})?(\d{{1,6}})(?:\.0*)?", text, re.IGNORECASE)
    return float(found[1]) if found else np.nan


def whole_numbers(table: Table, column: int, part: str) -> np.ndarray:
    """The count in every row."""
    rows, cells = pd.factorize(table.grid[:, column])
    numbers = np.array([number_in(cell, part) for cell in cells])[rows]
    if np.isnan(numbers).any():
        raise not_a_part(table, np.isnan(numbers).argmax(), column, part)
    return numbers.astype(np.int64)


def not_a_part(table: Table, row: np.integer, column: int, part: str) -> DataError:
    """The error for a cell that is none."""
    return bad_time(
        table, row, column, f"is no {part}. Correct it, or name the time's columns with {option('time')}."
    )
