import io

import numpy as np
import pytest

import jaxpf as pf


def read(text, *arguments, **options):
    return pf.read_panel(io.StringIO(text), *arguments, **options)


def values(panel):
    return {name: series.to_dataframe().iloc[:, 0].dropna().to_dict() for name, series in panel.items()}


@pytest.mark.parametrize(
    ("text", "by"),
    [
        ("site,year,n\n01,2001,1\n01,2002,2\nNA,2002,3\nNA,2003,4", "site"),
        ("year,n,site\n2002,2,01\n2003,4,NA\n2002,3,NA\n2001,1,01", "site"),
        ("site,year,n\n01,2001,1\n01,2002,2\n\nsite,year,n\nNA,2002,3\nNA,2003,4", "site"),
        ("year,01,NA\n2001,1,\n2002,2,3\n2003,,4", None),
        ("site,2001,2002,2003\n01,1,2,\nNA,,3,4", None),
        ("site,2001,2002,2003\n01,1,2,\nNA,,3,4", "site"),
    ],
)
def test_long_and_wide_forms_read_alike(text, by):
    assert values(read(text, by)) == {"01": {2001: 1, 2002: 2}, "NA": {2002: 3, 2003: 4}}


def test_one_unit_settles_the_dates_the_decimals_and_the_unit_of_time_for_all():
    panel = read(
        "ort;datum;wert;regen\na;01.02.2020;1,250;0\nb;18.01.2020;2,5;1\nb;25.01.2020;3;2",
        "ort",
        columns="wert",
        covariates=["regen"],
    )
    assert (panel["a"].times.tolist(), panel["a"].values.tolist(), panel["a"].unit) == ([2], [1.25], "week")
    assert panel["b"].covariates.at([1])["regen"] == 2
    assert panel["a"].dates == np.datetime64("2020-02-01")


def test_several_columns_name_a_unit_and_rows_may_be_steps():
    panel = read("arm,patient,y\nx,1,0.5\nx,1,0.7\nz,1,0.1\nx,2,0.3", ["arm", "patient"])
    assert values(panel) == {"x, 1": {1: 0.5, 2: 0.7}, "z, 1": {1: 0.1}, "x, 2": {1: 0.3}}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("town,year,n\na,2001,1\na,2002,2\nb,2001,3\nb,2002,4", {}, "'town' seems to name the units"),
        ("town,year,n\na,2001,1\n,2002,2", {"by": "town"}, "Line 3 has no unit's name"),
        (
            "town,year,n\na,2001,1\nb,2001,2\nb,2001,3",
            {"by": "town"},
            "unit 'b': Lines 3 and 4 have the same",
        ),
        ("town,year,n\na,2001,1", {"by": "twon"}, "Did you mean 'town'"),
        ("town,year,n\na,2001,1", {"by": "town", "colums": "n"}, "Did you mean 'columns'"),
    ],
)
def test_what_is_left_open_is_asked(text, options, cause):
    with pytest.raises((TypeError, pf.DataError), match=cause):
        read(text, **options)


def test_units_that_start_unlike_times_before_their_first_rows_are_noted():
    text = "subject,hour,level\na,1,5\na,2,4\na,3,3\nb,1,6\nb,4,2\nb,7,1"
    panel = pf.read_panel(io.StringIO(text), by="subject", time="hour")
    assert [series.t0 for series in panel.values()] == [0, -2]
    assert "from 1 to 3. Give `t0`" in panel.notes[-1]
    assert "t0" not in str(pf.read_panel(io.StringIO(text), by="subject", time="hour", t0=0).notes)
