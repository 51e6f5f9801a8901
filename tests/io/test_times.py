"""Which column is the time, what it says, and when rows may change their order."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from jaxpf.io.reader import read_rows
from tests.io.support import lines, read, times_of

NEW_YEAR = "2019-12-31 2020-01-01 2020-01-02"
MONTHS = "2019-11-01 2019-12-01 2020-01-01"
WEEKS = "2019-12-16 2019-12-23 2019-12-30"
QUARTERS = "2019-07-01 2019-10-01 2020-01-01"
HALF_HOURS = "2020-01-13T23:30 2020-01-14 2020-01-14T00:30"
MIDNIGHT = "2020-01-13T23:00 2020-01-14 2020-01-14T01:00"


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("WeekEnding,y / 20200118,3 / 20200111,2 / 20200104,1", "2020-01-04 2020-01-11 2020-01-18"),
        ("20200102,3 / 20200101,2 / 20191231,1", NEW_YEAR),
        ("id;MESS_DATUM;y / a;2020011323;1 / a;2020011400;2 / a;2020011401;3", MIDNIGHT),
        ("date,y / 20200113T2300,1 / 20200114T0000,2 / 20200114T0100,3", MIDNIGHT),
        ("date,y / 2019365,1 / 2020001,2 / 2020002,3", NEW_YEAR),
        (",y / 201911,1 / 201912,2 / 202001,3", MONTHS),
        ("Date,y / 2019.11,1 / 2019.12,2 / 2020.01,3", MONTHS),
        ("month,y / 1901.09,1 / 1901.1,2 / 1901.11,3", "1901-09-01 1901-10-01 1901-11-01"),
        ("month,y / 1901.9,1 / 1901.10,2 / 1901.11,3", "1901-09-01 1901-10-01 1901-11-01"),
        ("time,y / 2019.3,1 / 2019.4,2 / 2020.1,3", QUARTERS),
        ("quarter,y / 20193,1 / 20194,2 / 20201,3", QUARTERS),
        ("quarter,y / 2019-07,1 / 2019-10,2 / 2020-01,3", QUARTERS),
        ("time,y / 1990.9,1 / 1991.0,2 / 1991.1,3", "1990.9 1991 1991.1"),
        ("time,y / 1950.01,1 / 1950.03,2 / 1950.05,3", "1950.01 1950.03 1950.05"),
        ("year_week,y / 2020-01,1 / 2020-02,2 / 2020-03,3", "2019-12-30 2020-01-06 2020-01-13"),
        ("period,y / 2019-51,1 / 2019-52,2 / 2020-01,3", WEEKS),
        ("KW;y / 51/2019;1 / 52/2019;2 / 01/2020;3", WEEKS),
        ("when,y / Week 51 2019,1 / Week 52 2019,2 / Week 1 2020,3", WEEKS),
        ("year,y / 2005/06,1 / 2006/07,2 / 2007/08,3", "2005 2006 2007"),
        ("year,y / 200506,1 / 200607,2 / 200708,3", "2005 2006 2007"),
        ("season,y / 1998-99,1 / 1999-00,2 / 2000-01,3", "1998 1999 2000"),
        ("period,y / 1950-1955,1 / 1955-1960,2 / 1960-1965,3", "1950 1955 1960"),
        ("date,y / 2005-06,1 / 2006-06,2 / 2007-06,3", "2005-06-01 2006-06-01 2007-06-01"),
        ("Date,Time,y / 1/13/2020,11:00 PM,1 / 1/14/2020,12:00 AM,2 / 1/14/2020,1:00 AM,3", MIDNIGHT),
        ("Datum;Zeit;y / 13.01.2020;23:00;1 / 13.01.2020;24:00;2 / 14.01.2020;01:00;3", MIDNIGHT),
        ("Date;Time;y / 13/01/2020;23.00.00;1 / 14/01/2020;00.00.00;2 / 14/01/2020;01.00.00;3", MIDNIGHT),
        ("date,time,y / 2020-01-14,00:00+01:00,1 / 2020-01-14,00:00Z,2 / 2020-01-13,20:00-05,3", MIDNIGHT),
        ("date,time,y / 20200113,2300,1 / 20200114,0,2 / 20200114,100,3", MIDNIGHT),
        ("date,hour,y / 2020-01-13,23,1 / 2020-01-13,24,2 / 2020-01-14,1,3", MIDNIGHT),
        ("YEAR,MO,DY,HR,y / 2020,1,13,23,1 / 2020,1,14,0,2 / 2020,1,14,1,3", MIDNIGHT),
        ("#YY MM DD hh y / #yr mo dy hr m/s / 20 01 13 23 1 / 20 01 14 00 2 / 20 01 14 01 3", MIDNIGHT),
        ("year,doy,hour,y / 2020,13,23.5,1 / 2020,14,0,2 / 2020,14,0.5,3", HALF_HOURS),
        ("year,doy,y / 2019,365,1 / 2020,1,2 / 2020,2,3", NEW_YEAR),
        ("Year,Period,y / 2019,M11,1 / 2019,M12,2 / 2020,M01,3", MONTHS),
        ("Year,Quarter,y / 2019,Q3,1 / 2019,Q4,2 / 2020,Q1,3", QUARTERS),
        ("year,month,mm / 2019,11,1 / 2019,12,2 / 2020,1,3", MONTHS),
        ("year,doy,y / 2018,104,1 / 2019,99,2 / 2020,101,3", "2018 2019 2020"),
        ("date,sunrise,y / 2019-12-31,08:01,1 / 2020-01-01,08:00,2 / 2020-01-02,07:59,3", NEW_YEAR),
        (
            "date,season,y / 2019-12-31,2019/2020,1 / 2020-01-01,2019/2020,2 / 2020-01-02,2019/2020,3",
            NEW_YEAR,
        ),
        ("y,time_s / 3,0.9 / 2,0.4 / 1,0.3", "0.3 0.4 0.9"),
        ("T,Y / 1,1 / 2,2 / 4,3", "1 2 4"),
        ("t,T / 0,1 / 5,2 / 6,3", "0 5 6"),
        ("week,y / 52,1 / 53,2 / 1,3", "52 53 54"),
        ("week,y / 2,3 / 1,2 / 52,1", "52 53 54"),
        ("season,week,y / 2019-20,52,1 / 2019-20,1,2 / 2019-20,2,3", "52 53 54"),
        ("month,y / Nov,1 / Dec,2 / Jan,3", "11 12 13"),
        ("hour,y / 23,1 / 0,2 / 1,3", "23 24 25"),
        ("week,y / Week 4,1 / Week 5,2 / Week 6,3", "4 5 6"),
        ("t,y / 3,3 / 1,1 / 2,2", "1 2 3"),
        ("date,y / 2020-01-01,2 / 2020-01-02,3 / 2019-12-31,1", NEW_YEAR),
    ],
)
def test_times_that_need_no_option(text, times):
    series = read(lines(text))
    assert (series.values.tolist(), times_of(series)) == ([1, 2, 3], times)


@pytest.mark.parametrize(
    ("text", "cause", "option", "times"),
    [
        ("id,T,y / 1,15.2,1 / 2,14.1,2 / 3,17.3,3", "'T' might be.*`time`", {"time": False}, "1 2 3"),
        ("id,T,y / 1,17.3,1 / 2,15.2,2 / 3,12.0,3", "'T' might be.*`time`", {"time": "id"}, "1 2 3"),
        ("id,t,y / 1,17.3,1 / 2,15.2,2 / 3,12.0,3", "'t' might be", {"time": False}, "1 2 3"),
        ("id,hours,y / 1,8,1 / 2,6,2 / 3,7,3", "line 3.*out of order.*time=False", {"time": False}, "1 2 3"),
        ("time,y / 9.5,2 / 14,3 / 2,1", "line 4.*`time`: 'time'", {"time": "time"}, "2 9.5 14"),
        ("key,y / 20200102,3 / 20200101,2 / 20191231,1", "'key' might be", {"time": "key"}, NEW_YEAR),
        ("x,y / 2021,3 / 2020,2 / 2019,1", "'x' might be", {"time": "x"}, "2019 2020 2021"),
        (
            "when,y / 4. Januar 2020,1 / 5. Januar 2020,2 / 6. Januar 2020,3",
            "'when'",
            {"time": False},
            "1 2 3",
        ),
        (
            "born,y / 1980-05-01,1 / 1975-02-11,2 / 1991-07-21,3",
            "out of order.*`time`",
            {"time": False},
            "1 2 3",
        ),
        ("week,y / 49,1 / 50,2 / 2,3", "line 4.*starts the count again", {"time": False}, "1 2 3"),
        ("date,y / 191231,1 / 200101,2 / 200102,3", "`date_format`", {"date_format": "%y%m%d"}, NEW_YEAR),
        ("date,y / 31122019,1 / 1012020,2 / 2012020,3", "'%d%m%Y'", {"date_format": "%d%m%Y"}, NEW_YEAR),
        (
            "Date,y / 1901.09,1 / 1901.1,2 / 1901.11,3",
            "month or a decimal year.*'%Y.%m'",
            {"date_format": "%Y.%m"},
            "1901-09-01 1901-10-01 1901-11-01",
        ),
        (
            "period,y / 2020-11,1 / 2020-12,2 / 2020-13,3",
            "line 4.*`weeks`",
            {"weeks": "iso"},
            "2020-03-09 2020-03-16 2020-03-23",
        ),
        (
            "Date,y / 1901.1,1 / 1901.11,2 / 1902.01,3",
            "month or a decimal year",
            {"date_format": "%Y.%m"},
            "1901-10-01 1901-11-01 1902-01-01",
        ),
        ("2019 11 1 / 2019 12 2 / 2020 1 3", "`time`", {"time": [0, 1]}, MONTHS),
    ],
)
def test_times_that_are_asked_about(text, cause, option, times):
    column = "y" if ",y" in text else 2
    with pytest.raises(pf.DataError, match=cause):
        read(lines(text), columns=column)
    series = read(lines(text), columns=column, **option)
    assert (series.values.tolist(), times_of(series)) == ([1, 2, 3], times)


@pytest.mark.parametrize("name", ["response_time", "cases_per_day", "day_of_week", "waiting"])
def test_a_measurement_is_not_taken_for_the_time(name):
    series = read(lines(f"id,{name},y / 1,5,1 / 2,3,2 / 3,7,3"), columns="y")
    assert (series.values.tolist(), times_of(series)) == ([1, 2, 3], "1 2 3")


def test_a_temperature_is_not_passed_over_as_a_spare_time():
    with pytest.raises(pf.DataError, match=r"\['T', 'RH'\]"):
        read(lines("date,T,RH / 2020-01-01,12,60 / 2020-01-02,15,65 / 2020-01-03,11,50"))


@pytest.mark.parametrize("typo", ["2002-01-20", "2020-02-20", "2020-01-02"])
def test_a_mistyped_date_is_not_sorted_into_place(typo):
    dates = pd.date_range("2020-01-06", periods=10, freq="7D").strftime("%Y-%m-%d").tolist()
    dates[2] = typo
    with pytest.raises(pf.DataError, match="out of order"):
        read("date,y\n" + "".join(f"{date},1\n" for date in dates))


def test_shuffled_trading_days_are_sorted():
    table = pd.DataFrame({"date": pd.bdate_range("2020-01-01", periods=40), "y": range(40)})
    assert read(table.sample(frac=1, random_state=0).to_csv(index=False)).values.tolist() == list(range(40))


def test_the_months_of_a_fiscal_year_are_not_sorted_in_silence():
    text = "year,month,y\n" + "".join(f"2020,{month % 12 + 1},{month}\n" for month in range(6, 18))
    with pytest.raises(pf.DataError, match=r"line 8.*started again"):
        read(text)
    with pytest.warns(pf.DataWarning, match=r"line 8.*sorted"):
        read(text, time=["year", "month"])


def test_parts_that_are_named_by_the_caller_may_have_any_names():
    text = lines("a,b,c,d,y / 2020,1,13,23,1 / 2020,1,14,0,2 / 2020,1,14,1,3")
    assert times_of(read(text, time=["a", "b", "c", "d"])) == MIDNIGHT


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        ("0:30 am, 12:30 pm, 24:00", "2020-01-14T00:30 2020-01-14T12:30 2020-01-15"),
        ("9h30, 22.00.00, 23:59:60", "2020-01-14T09:30 2020-01-14T22:00 2020-01-15"),
    ],
)
def test_clocks_that_strptime_would_refuse(cells, times):
    rows = "".join(f"2020-01-14,{cell},1\n" for cell in cells.split(", "))
    assert times_of(read("date,time,y\n" + rows)) == times


def test_a_spreadsheets_days_with_hours():
    text = "time,y\n" + "".join(f"{43843 + hour / 24},1\n" for hour in range(22, 26))
    assert times_of(read(text)) == f"2020-01-13T22:00 {MIDNIGHT}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("year,doy,y / 2019,365,1 / 2019,366,2", "line 3, '366'.*year"),
        ("date,time,y / 2020-01-01,10:00,1 / 2020-01-01,25:00,2", "line 3, '25:00'.*time of day"),
        ("year,y / 2005-06,1 / 2006-07,2 / 2007-07,3 / 2008-09,4", "line 4, '2007-07'.*span"),
        ("date,y / 20200130,1 / 20200131,2 / 20201301,3", "line 4, '20201301'"),
        ("week,y / 2020-W01,1 / 2020-W02,2 / soon,3 / 2020-W04,4", "line 4, 'soon'"),
    ],
)
def test_a_bad_time_is_named_with_its_line(text, cause):
    with pytest.raises(pf.DataError, match=cause):
        read(lines(text))


@pytest.mark.parametrize("unit", [None, "week"])
def test_filling_keeps_a_weekly_series_weekly(unit):
    def filled(*days):
        dates = np.datetime64("1950-12-08") + np.array(days).astype("timedelta64[D]")
        return read("date,y\n" + "".join(f"{date},1\n" for date in dates), gaps="fill", unit=unit).values

    np.testing.assert_array_equal(filled(0, 7, 14, 22, 36), [1, 1, 1, 1, np.nan, 1])
    np.testing.assert_array_equal(filled(0, 2, 3), [1, np.nan, 1, 1])
    with pytest.raises(pf.DataError, match="gaps='steps'"):
        filled(0, 7, 14, 15, 22)


def zoned(zones, name="tz_cd"):
    """Three hours in New York, across the end of summer time."""
    rows = zip(["00:30", "01:30", "01:30"], zones.split(), strict=True)
    return f"when,{name},y\n" + "".join(f"2023-11-05 {clock},{zone},1\n" for clock, zone in rows)


@pytest.mark.parametrize(
    ("zones", "name"),
    [
        ("EDT EDT EST", "code"),
        ("-4 -4 -5", "utc_offset"),
        ("-0400 -04:00 UTC-5", "tz"),
        ("America/New_York " * 3, "area"),
    ],
)
def test_a_changing_zone_is_asked_about_and_used(zones, name):
    text = zoned(zones, name)
    with pytest.raises(pf.DataError, match=rf"`time`: \['when', '{name}'\]"):
        read(text, columns="y")
    with pytest.raises(pf.DataError, match="`time`"):
        list(read_rows(io.BytesIO(zoned("EDT EDT EST").encode()), columns="y"))
    with pytest.warns(pf.DataWarning, match="clock changes"):
        read(text, time="when", columns="y", repeats="last")
    found = times_of(read(text, time=["when", name], columns="y"))
    assert found == "2023-11-05T04:30 2023-11-05T05:30 2023-11-05T06:30"


def test_a_zone_that_does_not_matter_is_left_alone():
    assert times_of(read(zoned("EDT EDT EDT"), repeats="last")) == "2023-11-05T00:30 2023-11-05T01:30"
    assert times_of(read(lines("day,tz,y / 2023-11-04,EDT,1 / 2023-11-05,EST,2"))) == "2023-11-04 2023-11-05"


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (zoned("IDT IDT IST"), {"time": ["when", "tz_cd"]}, "line 2, 'IDT'.*offset"),
        ("season,week,y / 2020-21,53,1 / 2020-21,1,2", {"time": ["season", "week"]}, "'2020-21'.*`time`"),
        (
            "2018 12 16 3.5 7 / 2018 12 23 3.1 7 / 2018 12 30 3.2 6 / 2019 1 6 3.3 7 / 2019 1 13 3.4 6",
            {"columns": "4"},
            "`time`",
        ),
    ],
)
def test_a_refusal_says_how_to_give_the_time(text, options, cause):
    with pytest.raises(pf.DataError, match=cause):
        read(lines(text), **options)
