"""Long and wide tables are recognised, and `where` picks a series from them."""

import ast
import io
import re

import pytest

import jaxpf as pf
from jaxpf.io.reader import read_rows
from tests.io.support import lines, read, times_of

LONG = lines("date,location,y / 2024-01-06,01,1 / 2024-01-06,02,5 / 2024-01-13,01,2 / 2024-01-13,02,6")
WIDE = lines("Country,Code,2019,2020 / Aland,AL,1,2 / Borduria,BO,5,6")
DAYS = "2024-01-06 2024-01-13"


@pytest.mark.parametrize(
    ("text", "names", "times"),
    [
        (LONG, ["location"], DAYS),
        (
            "Entity,Code,Year,y / Aland,AL,2019,1 / Aland,AL,2020,2 / B,,2019,5 / B,,2020,6",
            ["Entity"],
            "2019 2020",
        ),
        ("t,a,k,y / 1,u,p,1 / 1,v,q,7 / 2,v,p,2 / 2,u,q,8", ["k"], "1 2"),
        ("k,t,y / 1,1,1 / 1,2,2 / 2,1,7 / 2,2,8", ["k"], "1 2"),
        (",t,g,y / 0,1,a,1 / 1,1,b,5 / 2,2,a,2 / 3,2,b,6", ["g"], "1 2"),
        (
            "t,sex,age,y / 1,F,old,1 / 1,F,new,7 / 1,M,old,7 / 1,M,new,7 / "
            "2,F,old,2 / 2,F,new,7 / 2,M,old,7 / 2,M,new,7",
            ["sex", "age"],
            "1 2",
        ),
        ("t,sensor,y / 0,a,1 / 1,b,7 / 2,a,2 / 3,b,8", ["sensor"], "0 2"),
        ("t,kind,y / 0,a,1 / 2,a,2 / 1,b,7 / 3,b,8", ["kind"], "0 2"),
        ("subject,y / a,1 / a,2 / b,7 / b,8", ["subject"], "1 2"),
        (WIDE, ["Country"], "2019 2020"),
        ("Part,Land,Lat,1/6/24,1/13/24 / ,A,3.5,1,2 / ,B,4.5,7,8 / N,B,5.5,7,8", ["Part", "Land"], DAYS),
        (",2024-01-13,2024-01-06 / a,2,1 / b,8,7", [0], DAYS),
        ("Source,Us /  / name,X2019,X2020 / a,1,2 / b,7,8", ["name"], "2019 2020"),
        ("geo,2019Q4,2020Q1 / a,1,2 / b,7,8", ["geo"], "2019-10-01 2020-01-01"),
    ],
)
def test_the_message_gives_a_where_that_works(text, names, times):
    with pytest.raises(pf.DataError, match=r"series in (long|wide) form.*read them all") as error:
        read(lines(text))
    assert "sum" not in str(error.value)
    where = ast.literal_eval(re.search(r"where=(\{.*\})", str(error.value))[1])
    series = read(lines(text), where=where)
    assert (list(where), series.values.tolist(), times_of(series)) == (names, [1, 2], times)


@pytest.mark.parametrize(
    ("text", "where"),
    [(LONG, {"location": "02"}), (LONG, {"LOCATION": 2}), (LONG, {1: " 02"}), (WIDE, {"code": "bo"})],
)
def test_ways_of_naming_a_series(text, where):
    assert read(text, where=where).values.tolist() == [5, 6]


def test_runs_with_uneven_times_are_not_joined_end_to_end():
    rows = "".join(f"{run},{step**2 + run},1\n" for run in (1, 2) for step in range(1, 12))
    with pytest.raises(pf.DataError, match="'run'"):
        read("run,elapsed_days,y\n" + rows, columns="y")


def test_a_series_called_total_is_no_footer():
    rows = "".join(f"{place},{t},{t}\n" for place in ("North", "Total") for t in range(400))
    assert len(read("place,t,y\n" + rows, where={"place": "Total"})) == 400


def test_a_where_that_cannot_be_met():
    with pytest.raises(pf.DataError, match=r"No row has 'Alland'.*Did you mean 'Aland'"):
        read(WIDE, where={"Country": "Alland"})
    with pytest.raises(pf.DataError, match="no column 'place'"):
        read(LONG, where={"place": "01"})
    for where in ("location=01", {"location": ["01", "02"]}):
        with pytest.raises(TypeError, match="`where`"):
            read(LONG, where=where)


def test_naming_the_time_does_not_mix_the_series():
    with pytest.raises(pf.DataError, match="'location'"):
        read(LONG, time="date", columns="y")
    with pytest.raises(pf.DataError, match="wide table"):
        read(WIDE, columns="2019")


def test_the_callers_word_on_repeats_is_followed():
    assert read(LONG, columns="y", repeats="sum").values.tolist() == [6, 8]
    with pytest.warns(pf.DataWarning, match="'place'.*`where`"):
        read(lines("t,place,y / 1,a,1 / 1,b,5 / 2,a,2 / 2,b,6"), repeats="keep")


@pytest.mark.parametrize("name", ["quality_code", "state", "weekday name", "status"])
def test_a_column_that_describes_the_rows_of_one_series_is_no_label(name):
    assert len(read(lines(f"t,{name},y / 1,a,1 / 2,b,2 / 3,a,3 / 4,b,4"))) == 4


def test_a_corrected_row_is_a_repeat_and_no_other_series():
    with pytest.raises(pf.DataError, match=r"Lines 3 and 4.*`repeats`"):
        read(lines("t,note,y / 1,,1 / 2,,2 / 2,revised,5 / 3,,3"))


def test_one_series_across_a_table():
    assert times_of(read(lines("date,2024-01-06,2024-01-13 / cases,1,2"))) == DAYS
    assert times_of(read(lines("name,week 1,week 2,week 3 / cases,1,2,3"))) == "1 2 3"
    assert times_of(read(lines("name,n_2018,n_2019,n_2020 / cases,1,2,3"))) == "2018 2019 2020"
    months = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Annual\n"
    months += "".join(f"{2019 + n},{','.join(map(str, range(12 * n, 12 * n + 12)))},99\n" for n in (0, 1))
    series = read(months)
    assert (series.values.tolist(), series.unit) == (list(range(24)), "month")
    assert read(months, columns="Feb").values.tolist() == [1, 13]


def test_years_as_the_names_of_series_are_not_turned():
    assert read(lines("week,2018,2019,2020 / 1,1,2,3 / 2,4,5,6"), columns="2019").values.tolist() == [2, 5]


def test_a_stream_picks_its_rows():
    assert [row.y for row in read_rows(io.BytesIO(LONG.encode()), where={"location": "02"})] == [5, 6]
    with pytest.raises(pf.DataError, match="`where`"):
        list(read_rows(io.BytesIO(LONG.encode()), where={"location": "03"}))
