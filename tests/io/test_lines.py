"""Every line is a row, a header, a comment or a footer that cannot be data, or the caller hears of it."""

import io

import numpy as np
import pytest

import jaxpf as pf
from jaxpf.io.reader import read_rows
from tests.io.support import lines, read

ROWS = "2020-01-06,1 / 2020-01-13,2"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"date,y / ########,7 / {ROWS}", 2),
        (f"date,y / {ROWS} / ########,7", 4),
        (f"########,7 / {ROWS}", 1),
        ("date,y / ########,1 / ########,2", 2),
        ("date y / 2020-01-06 1 / ######## 2 / 2020-01-20 3", 3),
        ("date,y / 2020-01-06,1 / 2020-01-13,#####", 3),
        ("y / 1 / ######## / 3", 3),
    ],
)
def test_a_column_that_was_too_narrow_is_no_comment(text, line):
    with pytest.raises(pf.DataError, match=f"line {line}, '#+'.*narrow"):
        read(lines(text))


@pytest.mark.parametrize(
    "text",
    [
        f"date,y / {ROWS} /  / Notes / 1. Provisional, see the 2021 report",
        f"date,y / {ROWS} / Total,3 / Max,2 / Last updated,2021-03-01 / Source: the office, 2021",
        f"date,y / {ROWS} /  / Symbol,Meaning / E,estimate / P,provisional",
        f"Station,1234 / Latitude,52.5 / Longitude,13.4 /  / date,y / {ROWS}",
        "date,y / 2020-01-06,1 / #2020-01-09,7 / ########## / 2020-01-13,2",
        "######## / # notes / ######## / y / 1 / 2 / ######## / # end",
        "date,y / ,kg / 2020-01-06,1 / date,y / ,kg / 2020-01-13,2",
        "shop,y / #1,1 / Main,2",
        *(f"date,y / ,{unit} / {ROWS}" for unit in ("%", "°C", "(000s)", "-", "<5 years", "2015=100")),
        f"date,y /  / ,kg /  / {ROWS}",
        "t,y / -,- / 1,1 / 2,2",
    ],
)
def test_lines_that_cannot_be_data_are_passed_over_without_a_warning(text):
    assert read(lines(text)).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"date,y / {ROWS} / 2020-01-20 (provisional),3", 4),
        ("year,y / 2018,1 / 2019,2 / 2020 est.,3 / Source: the office", 4),
        ("place,y / North,1 / South,2 / West,", 4),
        ("y / 1 / 2 / about 3", 4),
        ("2017 (r),9 / 2018,1 / 2019,2", 1),
        ('t,y,note / 1,1,"open / 2,7, / 3,8,shut" / 4,2,', 3),
    ],
)
def test_a_line_that_might_be_a_row_is_warned_of(text, line):
    with pytest.warns(pf.DataWarning, match=f"Line {line}\\b") as seen:
        series = read(lines(text), columns=1 if "," in text else 0)
    assert series.values.tolist() == [1, 2]
    assert [warning.filename.endswith("support.py") for warning in seen] == [True]


def test_a_stream_accounts_for_its_lines_too():
    with pytest.warns(pf.DataWarning, match="Line 4"):
        assert len(list(read_rows(io.BytesIO(lines(f"date,y / {ROWS} / week 3,3").encode())))) == 2
    with pytest.raises(pf.DataError, match=r"line 4.*narrow"):
        list(read_rows(io.BytesIO(lines(f"date,y / {ROWS} / ########,3").encode())))


def test_a_first_row_without_a_value_is_no_row_of_units():
    np.testing.assert_array_equal(read(lines("place,y / North,NA / South,2")).values, [np.nan, 2])


def test_lines_keep_their_numbers_after_a_cell_of_two_lines():
    with pytest.raises(pf.DataError, match="line 5, 'x1'"):
        read(lines('t,y,note / 1,1,"two / lines" / 2,2, / 3,x1,'))


@pytest.mark.parametrize(
    ("text", "first", "second"),
    [
        (f"date,y / {ROWS} /  / date,y / 2020-01-06,5 / 2020-01-13,6", 1, 5),
        (f"North / date,y / {ROWS} /  / South / date,y / 2020-01-20,5 / 2020-01-27,6", 2, 7),
        (f"date,y / {ROWS} /  / year,place,total / 2019,a,5 / 2020,a,6", 1, 5),
        (f"date,y / {ROWS} /  / place,total / North,5 / South,6", 1, 5),
        (",y / 200112,1 / 200201,2 / , / Annual, / ,y / 2001,5 / 2002,6", 1, 6),
        ("kind,y / a,1 / b,2 /  / kind,y / c,5 / d,6", 1, 5),
    ],
)
def test_a_second_table_is_an_error_and_header_picks_either(text, first, second):
    with pytest.raises(pf.DataError, match=f"Line {second} starts a second table.*`header`: {first} for"):
        read(lines(text))
    with pytest.warns(pf.DataWarning, match=f"Line {second} starts another table"):
        assert read(lines(text), header=first).values.tolist() == [1, 2]
    assert read(
        lines(text), header=second, columns=text.split(" / ")[second - 1].split(",")[-1]
    ).values.tolist() == [5, 6]


def test_a_small_table_above_is_not_taken_for_titles():
    rows = "".join(f"2020-01-{day},5,6\n" for day in range(10, 20))
    with pytest.raises(pf.DataError, match="Line 5 starts a second table"):
        read(lines(f"date,y / {ROWS} /  / date,a,b / ") + rows, columns=1)


def test_times_that_start_again_after_a_break_are_a_second_table():
    with pytest.raises(pf.DataError, match=r"Line 5.*second table"):
        read(lines("t,y / 1,1 / 2,2 /  / 1,5 / 2,6"))


@pytest.mark.parametrize(
    ("header", "column", "time_name"),
    [
        ("Price,Open,Close / Ticker,ABC,ABC / Date,,", "Close", "Date"),
        ("Price,Open,Close / Ticker,7203,7203 / Date,,", "Close", "Date"),
        ("Price,Close,Close / Ticker,A,B / Date,,", "Close B", "Date"),
        (",North,South / date,cases,cases", "South cases", "date"),
        (",North,South / date,cases,cases", "south", "date"),
        ("TIMESTAMP,RECORD,AirT / TS,RN,Deg C / ,,Avg", "AirT", "TIMESTAMP"),
    ],
)
def test_headers_of_several_rows(header, column, time_name):
    table = read(lines(f"{header} / 2024-01-02,8,1 / 2024-01-03,9,2"), columns=column).to_dataframe()
    assert (table.to_numpy().ravel().tolist(), table.index.name) == ([1, 2], time_name)


def test_a_group_covers_the_columns_under_its_merged_cell():
    text = lines(",North,,South, / date,cases,deaths,cases,deaths / 2024-01-02,1,2,3,4")
    with pytest.raises(pf.DataError, match=r"\['North deaths', 'South deaths'\]"):
        read(text, columns="deaths")
    assert read(text, columns="South deaths").values.tolist() == [4]
