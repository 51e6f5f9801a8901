import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxpf as pf
from jaxpf.io.reader import read_rows
from tests.io.support import read
from validation.data import MissingDataError, reference_file

SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y%m%d", "%G-W%V-%u"]
SPACED = ["%B %d, %Y", "%a %d %b %Y", "%d.%m.%Y 00:00:00", "%m/%d/%Y 12:00 AM"]


@settings(max_examples=300)
@given(
    values=st.lists(st.none() | st.integers(-(10**9), 10**9), min_size=1, max_size=30),
    start=st.dates(pd.Timestamp("1900-01-01").date(), pd.Timestamp("2050-01-01").date()),
    days=st.sampled_from([1, 7]),
    spelling=st.sampled_from(SPELLINGS + SPACED),
    separator=st.sampled_from(",;\t| "),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("'", "."), ("\u00a0", ",")]),
    missing=st.sampled_from(["", "NA", "N/A", ".", "-", "X", "#N/A"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "comment", "footer", "empty", "reversed", "padded"])),
)
def test_every_dialect_reads_back(
    values, start, days, spelling, separator, marks, missing, encoding, newline, extras
):
    assume(separator != " " or (missing and spelling in SPELLINGS))
    assume(any(value is not None for value in values))
    dates = pd.date_range(start, periods=len(values), freq=f"{days}D")

    def line(*cells):
        pad = " " * ("padded" in extras)
        return separator.join(f'"{cell}"' if separator in cell else pad + cell + pad for cell in cells)

    def written(value):
        return missing if value is None else f"{value / 100:,.2f}".translate({44: marks[0], 46: marks[1]})

    rows = [line(date.strftime(spelling), written(value)) for date, value in zip(dates, values, strict=True)]
    rows = rows[::-1] if "reversed" in extras else rows
    rows[1:1] = ["# revised, see notes"] * ("comment" in extras) + [""] * ("empty" in extras)
    lines = ["Weekly report, 2020", ""] * ("title" in extras) + [line("DATE", "Fälle"), *rows]
    lines += ["", "Source: the office, 2021"] * ("footer" in extras)
    order = {"day_first": spelling[1] == "d"} if "/%Y" in spelling and max(dates.day) <= 12 else {}
    series = read(newline.join(lines).encode(encoding), columns="fälle", **order)
    np.testing.assert_array_equal(
        series.values, [np.nan if value is None else value / 100 for value in values]
    )
    np.testing.assert_array_equal(series.dates, dates)


@pytest.mark.parametrize(
    ("text", "times", "first"),
    [
        ("year,month,y\n2019,Dec,1\n2020,Jan,2\n2020,Feb,3", [0, 1, 2], "2019-12-01"),
        ("month,y\n201911,1\n201912,2\n202001,3", [0, 1, 2], "2019-11-01"),
        ("month;y\n09.2019;1\n10.2019;2\n11.2019;3", [0, 1, 2], "2019-09-01"),
        ("when,y\nJan-99,1\nFeb-99,2\nApr-99,3", [0, 1, 3], "1999-01-01"),
        ("date,y\n2020-01-31,1\n2020-02-29,2\n2020-03-31,3", [0, 1, 2], "2020-01-31"),
        ("date,y\n43843,1\n43844,2\n43845,3", [0, 1, 2], "2020-01-13"),
        ("date,y\n2019Q4,1\n2020Q1,2\n2020Q2,3", [0, 1, 2], "2019-10-01"),
        ("date,y\n13/01/20,1\n14/01/20,2\n15/01/20,3", [0, 1, 2], "2020-01-13"),
        ("YEAR,WEEK,y\n2014,52,1\n2014,53,2\n2015,1,3", [0, 1, 2], "2014-12-21"),
        ("year,week,y\n2015,52,1\n2015,53,2\n2016,1,3", [0, 1, 2], "2015-12-21"),
        (
            "t,y\n2020-03-29T01:00+01:00,1\n2020-03-29T03:00+02:00,2\n2020-03-29T02:00Z,3",
            [0, 1, 2],
            "2020-03-29",
        ),
        ("2020-01-01 1\n2021-01-01 2\n2022-01-01 3", [2020, 2021, 2022], "2020-01-01"),
        ("time;y\n1950,25;1\n1950,5;2\n1950,75;3", [1950.25, 1950.5, 1950.75], None),
        ("# t y\n1.0e+00 1\n2.0e+00 2\n3.0e+00 3", [1, 2, 3], None),
        (",y\n0,1\n1,2\n2,3", [1, 2, 3], None),
        ('"x"\n"1",1\n"2",2\n"3",3', [1, 2, 3], None),
        ("1\n2\n3\n", [1, 2, 3], None),
        ("group,t,y\nAll,1,1\nAll,2,2\nAll,3,3", [1, 2, 3], None),
        ("t\ty\n1\t10\t1\n2\t20\t2\n3\t30\t3", [10, 20, 30], None),
        (",0\n2020-01-01,1\n2020-01-02,2\n2020-01-03,3", [0, 1, 2], "2020-01-01"),
        (
            "t,y\n2020-03-29T00:00+01:00,1\n2020-03-30T00:00+02:00,2\n2020-03-31T00:00+02:00,3",
            [0, 1, 2],
            "2020-03-29",
        ),
        ("t,y,remark\n1,1\n2,2,late\n3,3", [1, 2, 3], None),
        ("t,y,\nyears,cases,\n1,1,\n2,2,\n3,3,\nTotal,6,", [1, 2, 3], None),
    ],
)
def test_ways_of_telling_the_time(text, times, first):
    series = read(text)
    assert (series.values.tolist(), series.times.tolist()) == ([1, 2, 3], times)
    assert series.dates is None if first is None else series.dates[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("text", "cause", "option", "values"),
    [
        (
            "date,y\n1/2/2020,1\n2/1/2020,2",
            "line 2.*2020-02-01 or 2020-01-02.*`day_first`",
            {"day_first": True},
            [2, 1],
        ),
        ('t,y\n1,5\n2,"1,234"', "line 3.*1234 or 1.234.*`decimal`", {"decimal": "."}, [5, 1234]),
        ("t;y\n1;987\n2;1.234", "line 3.*`decimal`", {"decimal": ","}, [987, 1234]),
        (
            "date time a b\n2020-01-01 10:00 5 80\n2020-01-01 11:00 6 82",
            "`columns`",
            {"columns": "a"},
            [5, 6],
        ),
        ("date,a,b\nISO,m3/s,kg\n2020-01-01,1 234,5", "`columns`", {"columns": "a"}, [1234]),
        ("t;a;b\n1;1 234,567;1", "`columns`", {"columns": "a"}, [1234.567]),
        ("t,y\n19-11-01,1\n19-12-01,2\n20-01-01,3", "`date_format`", {"date_format": "%y-%m-%d"}, [1, 2, 3]),
        ("t,a,b\n1,2,3", r"\['a', 'b'\].*`columns`", {"columns": " B"}, [3]),
        ("day,week,y\n1,1,3\n8,2,4", r"\['day', 'week'\].*`time`", {"time": "week"}, [3, 4]),
        ("t,y\n1,2\n\n1,3", "Lines 2 and 4.*`repeats`", {"repeats": "sum"}, [5]),
        ("t,y\n1,<5\n2,7\n3,8", "line 2, '<5'.*`missing`", {"missing": "<5"}, [np.nan, 7, 8]),
        ("y\n<5\n7\n8", "line 2, '<5'", {"missing": ["<5", 8.0]}, [np.nan, 7, np.nan]),
        ("y\n7\n8\npending", "line 4", {"missing": "pending"}, [7, 8, np.nan]),
        ("x\n1,5\n2,0", "Line 2.*`separator`", {"separator": ","}, [5, 0]),
        ("x\n1,5\n2,0", "Line 2.*`separator`", {"separator": ";"}, [1.5, 2]),
        ("y\n1\n\n2", "Line 3.*`empty_rows`", {"empty_rows": "missing"}, [1, np.nan, 2]),
        ("year,week,y\n2014,50,1\n2015,2,2", "line 3.*`weeks`", {"weeks": "mmwr"}, [1, 2]),
    ],
)
def test_an_open_question_names_the_option_that_settles_it(text, cause, option, values):
    with pytest.raises(pf.DataError, match=cause):
        read(text)
    np.testing.assert_array_equal(read(text, **option).values, values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("t,y\n1,2\n2,1,234\n3,4\n4,5", "Line 3 has more"),
        ('t,y\n1,2\n2,"3\n3,4', "line 3, and never closes"),
        ("t y z\n1 2 3\n2 4\n3 5 6\n4 5 6", "Line 3 has too few"),
        ("date,y\n2021-02-28,1\n2021-02-30,2\n2021-03-01,3", "line 3, '2021-02-30'"),
        ("date,y\n13/1/2020,1\n1/14/2020,2", "does not read as a date"),
        ("t,y\n1,2\n,3\n3,4", "line 3.*gives no time"),
        ("t;y\n1;2,5\n2;3.5", "not a number like the others"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
    ],
)
def test_broken_files(text, cause):
    with pytest.raises(pf.DataError, match=cause):
        read(text)


def test_decimal_commas_are_not_taken_for_row_numbers():
    assert read("x\n1,5\n7\n2,25").values.tolist() == [1.5, 7, 2.25]


def test_a_stream_answers_its_first_row_without_waiting_or_guessing():
    class OneRow(io.BytesIO):
        def readline(self, size):
            return super().readline(size) or pytest.fail("it waited for another row")

    for text in (b"t,y\n1,2.5,\n", b"2020-01-01,North,2.5\n", b"Cases, 2020\n\nplace,t,y\nAll,1,2.5\n"):
        assert next(read_rows(OneRow(text))).y == 2.5
    with pytest.raises(pf.DataError, match="`columns`"):
        next(read_rows(OneRow(b"t,a,b\n1,,0\n")))
    with pytest.raises(pf.DataError, match="`empty_rows`"):
        list(read_rows(io.BytesIO(b"y\n1\n\n3\n")))
    assert [row.y for row in read_rows(io.BytesIO(b"y\n1\n\n3\n\n"), empty_rows="missing")] == [1, None, 3]


def test_workbooks_streams_and_covariates(tmp_path):
    path, dates = tmp_path / "book.xlsx", pd.date_range("2020-01-06", periods=3, freq="7D")
    table = pd.DataFrame({"Week of": dates, "a": [1.234, None, 3], "b": [4, 5, 6], "rain": [0, 1, 2]})
    with pd.ExcelWriter(path) as writer:
        table.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        table.to_excel(writer, sheet_name="old")
    with pytest.raises(pf.DataError, match="`sheet`"):
        pf.read_series(path)
    series = pf.read_series(
        path, columns={"z": "a", "all": ["b", "a"]}, covariates="rain", sheet="Data", unit="days"
    )
    np.testing.assert_array_equal(series.values["z"], [1.234, np.nan, 3])
    assert list(series.to_dataframe()) == ["b", "a"]
    assert series.covariates.at([-7, 10.5])["rain"].tolist() == [0, 1.5]
    assert "2 of 9 values are missing." in series.notes
    # Packed, it is smaller than the limit.
    with pytest.raises(pf.DataError, match="`max_bytes`"):
        pf.read_series(path, sheet="data", max_bytes=path.stat().st_size + 1)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, encoding) for name in ("y", "°C", "€") for encoding in ("utf-8", "cp1252", "utf-16")),
        *(("случаи", encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("°C", "utf-16-le"),
        ("°C", "utf-16-be"),
    ],
)
def test_short_files_and_streams_in_every_encoding(name, encoding, newline):
    data = newline.join([f"t,{name}", "1,-2.5", "2,4", ""]).encode(encoding)
    assert read(data).to_dataframe().to_dict("list") == {name: [-2.5, 4]}
    rows = [(row.line, row.y, row.columns) for row in read_rows(io.BytesIO(data))]
    assert rows == [(2, -2.5, (name,)), (3, 4, (name,))]


def test_a_comment_does_not_set_the_encoding():
    assert list(read("# charset=latin1\nt,Fälle\n1,2").to_dataframe()) == ["Fälle"]


def test_a_workbooks_errors_and_empty_rows():
    def saved(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(data := io.BytesIO())
        return data.getvalue()

    series = read(saved(["y", "site"], ["#DIV/0!", "a"], [], [2, "b"]))
    np.testing.assert_array_equal(series.values, [np.nan, 2])
    assert any("#DIV/0!" in note for note in series.notes)
    # That is how pandas writes a missing value.
    np.testing.assert_array_equal(read(saved(["y"], [1], [""], [3])).values, [1, np.nan, 3])
    with pytest.raises(pf.DataError, match=r"Line 3.*`empty_rows`"):
        read(saved(["y"], [1], [], [3]))


def test_too_much_input_is_refused_without_reading_it(tmp_path):
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"1\n" * (size // 2)

    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**34)
    for source, limit in ((path, {}), (Endless(), {"max_bytes": 10**7})):
        with pytest.raises(pf.DataError, match="over the limit"):
            pf.read_series(source, **limit)


@pytest.mark.parametrize(
    ("name", "column", "rows", "unit", "last"),
    [
        ("ages_CovidFaelleDelta.csv", "DeltaAnzahlVortag", 312, "day", "2021-01-02"),
        ("cdc_ILINet.csv", "% weighted ili", 1168, "week", "2020-02-09"),
        ("ebola_country_timeseries.csv", "Cases_Guinea", 122, "day", "2015-01-05"),
        ("iidda_meas_ca_on__1904-89_mn.csv", None, 1032, "month", "1989-12-01"),
        ("pacific_GBP_vs_USD_9798.txt", "GBP/USD", 751, "day", "1999-12-31"),
    ],
)
def test_files_as_published(name, column, rows, unit, last):
    try:
        path = reference_file(f"as-published/{name}")
    except MissingDataError as reason:
        pytest.skip(str(reason))
    series = pf.read_series(path, columns=column)
    assert (len(series), series.unit, series.dates[-1]) == (rows, unit, np.datetime64(last))
