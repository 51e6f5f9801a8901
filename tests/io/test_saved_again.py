"""A dated, a numbered and an xlsx sample, saved again in every ordinary way."""

import csv
import io
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.io.support import assert_is, read, read_with_answers

VALUES = [1204.5, 987.25, np.nan, -3.75, 15300.0, 12.0]
DATED = pd.Series(VALUES, pd.date_range("2023-12-25", periods=len(VALUES), freq="7D"))
NUMBERED = pd.Series(VALUES, np.arange(1, len(VALUES) + 1))
SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d"]
SPELLINGS += ["%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%G-W%V"]
MARKS = [("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ","), ("'", ".")]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]
# The rows above the names, between them and the data, and below the data.
SURROUNDINGS = {
    "bare": ([], [], []),
    "title": ([["Weekly report, 2024"], []], [], []),
    "details": ([["Exported", "2024-02-01"], ["Rows", "6"], []], [], []),
    "groups": ([["", "Measured"]], [], []),
    "units": ([], [["", "%"]], []),
    "total": ([], [], [["Total", "17500"]]),
    "source": ([], [], [["", ""], ["Source: the office", ""]]),
}


def surrounded(names, rows, surrounding):
    above, between, below = SURROUNDINGS[surrounding]
    return [*above, names, *between, *rows, *below]


@pytest.mark.parametrize("surrounding", SURROUNDINGS)
@pytest.mark.parametrize("spelling", [None, *SPELLINGS])
def test_text(spelling, surrounding):
    sample = NUMBERED if spelling is None else DATED
    times = sample.index.astype(str) if spelling is None else sample.index.strftime(spelling)
    # The marks, encodings and line ends turn at different rates, so that they meet in many pairs.
    turn = [None, *SPELLINGS].index(spelling) + list(SURROUNDINGS).index(surrounding)
    for step, separator in enumerate(",;\t|"):
        group, decimal = MARKS[(turn + step) % len(MARKS)]
        encoding = ENCODINGS[(turn // 2 + step) % len(ENCODINGS)]
        cells = ["" if np.isnan(y) else f"{y:,.2f}".translate({44: group, 46: decimal}) for y in sample]
        rows = surrounded(["date" if spelling else "t", "Fälle"], zip(times, cells, strict=True), surrounding)
        text = io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator=["\n", "\r\n", "\r"][turn % 3]).writerows(rows)
        options = {"encoding": encoding} if encoding == "mac-roman" else {}
        assert_is(read(text.getvalue().encode(encoding), **options), sample)


@pytest.mark.parametrize(
    ("surrounding", "spelling"), list(itertools.product(SURROUNDINGS, [None, "%d/%m/%Y", "serial"]))
)
def test_workbooks(surrounding, spelling):
    if spelling == "serial":
        times = (DATED.index - pd.Timestamp("1899-12-30")).days
    else:
        times = DATED.index.strftime(spelling) if spelling else DATED.index.to_pydatetime()
    book = openpyxl.Workbook()
    book.active.append(["These figures are provisional."])
    sheet = book.create_sheet("data")
    cells = [None if np.isnan(y) else y for y in DATED]
    for row in surrounded(["date", "cases"], zip(times, cells, strict=True), surrounding):
        sheet.append(row)
    book.save(data := io.BytesIO())
    assert_is(read(data.getvalue()), DATED)


def test_a_workbook_with_a_date_and_a_time_of_day():
    sample = pd.Series(VALUES, pd.date_range("2024-01-01 20:00", periods=len(VALUES), freq="90min"))
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "level", "flow"])
    for moment, value in sample.items():
        book.active.append([moment.date(), moment.time(), None if np.isnan(value) else value, 1])
    book.save(data := io.BytesIO())
    assert_is(read_with_answers(data.getvalue(), {"columns": "level"})[0], sample)
