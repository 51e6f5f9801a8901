import io

import numpy as np
import pandas as pd

import jaxpf as pf
from jaxpf.series.calendar import spell


def read(text, **options):
    return pf.read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def lines(text):
    """A file from one string, in which a spaced slash ends a line."""
    return text.replace(" / ", "\n")


def times_of(series):
    """Its dates or times, as briefly as they can be written."""
    return " ".join(map(spell, series.times if series.dates is None else series.dates))


def read_with_answers(data, answers, **options):
    """Read as a user would who knows the file: give an option only when an error names it."""
    while True:
        try:
            return read(data, **options), options
        except pf.DataError as error:
            named = [name for name in answers if f"`{name}`" in str(error) and name not in options]
            if not named:
                raise
            options[named[0]] = answers[named[0]]


def assert_is(series, expected):
    """``expected`` is a pandas series."""
    table = series.to_dataframe()
    np.testing.assert_allclose(table.to_numpy().ravel(), expected.to_numpy(), rtol=1e-12)
    if isinstance(expected.index, pd.DatetimeIndex):
        np.testing.assert_array_equal(series.dates, expected.index.to_numpy())
    else:
        np.testing.assert_allclose(series.times, expected.index.to_numpy(float), rtol=1e-12)
