"""A known series, written in random combinations of forms, is read rightly or after a question."""

import csv
import io
import random
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxpf as pf
from tests.io.support import assert_is, read_with_answers


class Time(NamedTuple):
    """``names`` and ``formats`` have an entry for each column."""

    names: list[str]
    formats: list[str]
    step: str
    answers: dict | None = None


DAY_FIRST, MONTH_FIRST, ISO = {"day_first": True}, {"day_first": False}, {"weeks": "iso"}
DATED = [
    Time(["date"], ["%Y-%m-%d"], "D"),
    Time(["when"], ["%d %b %Y"], "7D"),
    Time(["Datum"], ["%d.%m.%Y"], "7D"),
    Time(["Date"], ["%d/%m/%Y"], "D", DAY_FIRST),
    Time(["Date"], ["%m/%d/%Y"], "MS", MONTH_FIRST),
    Time(["week_ending"], ["%Y%m%d"], "7D"),
    Time(["key"], ["%Y%m%d"], "D"),
    Time(["date"], ["%y%m%d"], "7D", {"date_format": "%y%m%d"}),
    Time(["MESS_DATUM"], ["%Y%m%d%H"], "h"),
    Time(["month"], ["%Y%m"], "MS"),
    Time([""], ["%Y%m"], "MS", {"date_format": "%Y%m"}),
    Time(["month"], ["%Y-%m"], "MS"),
    Time(["Date"], ["%Y.%m"], "MS", {"date_format": "%Y.%m"}),
    Time(["year_week"], ["%G-%V"], "W-MON", ISO),
    Time(["YearWeek"], ["%G%V"], "W-MON", ISO),
    Time(["period"], ["%G-W%V"], "W-MON"),
    Time(["year", "week"], ["%G", "%V"], "W-MON", ISO),
    Time(["Year", "Month"], ["%Y", "%b"], "MS"),
    Time(["year", "doy"], ["%Y", "%j"], "D"),
    Time(["year", "month", "day"], ["%Y", "%m", "%d"], "7D"),
    Time(["year", "month", "day", "hour"], ["%Y", "%m", "%d", "%H"], "5h"),
    Time(["YYYY", "MM", "DD", "hh", "mm"], ["%Y", "%m", "%d", "%H", "%M"], "50min"),
    Time(["date", "time"], ["%Y-%m-%d", "%H:%M"], "25h"),
    Time(["Date", "Time"], ["%m/%d/%Y", "%I:%M:%S %p"], "7h", MONTH_FIRST),
    Time(["date", "hour"], ["%Y-%m-%d", "%H"], "h"),
]
NUMBERS = {
    "plain": (100, lambda value: f"{value:.2f}", "."),
    "decimal comma": (100, lambda value: f"{value:.2f}".replace(".", ","), ","),
    "dollars": (100, lambda value: f"${value:,.2f}", "."),
    "euros": (100, lambda value: f"{value:,.2f} €".translate({44: ".", 46: ","}), ","),
    "per cent": (100, lambda value: f"{value:.2f}%", "."),
    "counts with commas": (1, lambda value: f"{value:,.0f}", "."),
    "counts with points": (1, lambda value: f"{value:,.0f}".replace(",", "."), ","),
}


def some_times(rng, length):
    """The index, the names of the time's columns, their cells by row, and what the file's owner knows."""
    kind = rng.choice(["dates"] * 6 + ["spans", "seconds", "weeks"])
    if kind == "dates":
        form = rng.choice(DATED)
        start = pd.Timestamp("1990-01-01") + pd.Timedelta(days=rng.randrange(10_000))
        index = pd.date_range(start, periods=length, freq=form.step)
        cells = [[date.strftime(each) for each in form.formats] for date in index]
        return index, form.names, cells, form.answers or {}
    if kind == "spans":
        years = rng.randrange(1990, 2010) + np.arange(length)
        form = rng.choice(["{}-{:02}", "{}/{:02}", "FY{}-{:02}"])
        return years, ["year"], [[form.format(year, (year + 1) % 100)] for year in years], {}
    if kind == "seconds":
        seconds = np.cumsum([rng.randrange(1, 30) for _ in range(length)])
        return seconds, [rng.choice(["time_s", "Time (s)", "elapsed"])], [[str(t)] for t in seconds], {}
    weeks = rng.randrange(40, 53) + np.arange(length)
    return weeks, ["week"], [[str((week - 1) % 52 + 1)] for week in weeks], {}


def some_file(seed):
    """Its bytes, the series in it, and the options that its owner could give."""
    rng = random.Random(seed)
    length = rng.randrange(4, 30)
    index, time_names, time_cells, answers = some_times(rng, length)
    scale, write, decimal = NUMBERS[rng.choice(list(NUMBERS))]
    # Counts on both sides of a thousand, since 1.204 among its like cannot be told from a fraction.
    values = [rng.randrange(600, 1000) if row % 2 else rng.randrange(1000, 1600) for row in range(length)]
    values = np.array(values) + (scale > 1) * np.array([rng.randrange(100) for _ in values]) / 100
    values[2 : 2 + rng.randrange(2)] = np.nan
    mark = rng.choice(["", "NA", "-"])
    # Only what the file leaves open may be asked, so a reader that asks about everything fails.
    marks = {"decimal": decimal} if scale == 1 else {}
    named_time = {"time": [name or 0 for name in time_names]}
    answers = answers | marks | (named_time if time_names == ["key"] else {})

    def has(chance):
        return rng.random() < chance

    names = [*time_names, "level"]
    rows = [[*time, mark if np.isnan(y) else write(y)] for time, y in zip(time_cells, values, strict=True)]
    if has(0.3):
        names.append("T")
        answers["columns"] = "level"
        rows = [[*row, str(rng.randrange(5, 30))] for row in rows]
    if has(0.3):
        rows.reverse()
    elif has(0.15) and time_names != ["week"]:
        rng.shuffle(rows)
        answers |= named_time
    is_wide = len(names) == 2 and names[0] in ("date", "when", "Datum", "year") and has(0.5)
    is_wide &= not answers.get("date_format")
    if is_wide:
        names = ["place", *(row[0] for row in rows)]
        rows = [["South", *[write(700)] * length], ["North", *(row[1] for row in rows)]]
        answers = {"where": {"place": "North"}} | marks
    elif has(0.25):
        column = len(time_names)
        others = [[*row[:column], write(700), *row[column + 1 :], "South"] for row in rows]
        rows = [[*row, "North"] for row in rows]
        rows = others + rows if has(0.5) else [row for pair in zip(rows, others, strict=True) for row in pair]
        names.append("place")
        answers = {"where": {"place": "North"}} | answers
    blanks = [""] * len(time_names)
    rest = len(names) - len(blanks)
    top = [["Monthly report"], []] * has(0.3) + [["# revised"]] * has(0.2)
    top += [[*blanks, *["Measured"] * rest]] * (has(0.2) and not is_wide)
    header = len(top) + 1
    top += [names] + [[*blanks, *[rng.choice(["%", "(000s)", "kg"])] * rest]] * (has(0.3) and not is_wide)
    bottom = [[], ["Source: the office"]] * has(0.3)
    if has(0.15) and not is_wide:
        bottom = [[], ["Annual figures"], ["year", "sum"], ["2001", "5"], ["2002", "6"]]
        answers = {"header": header} | answers
    text = io.StringIO()
    dialect = {"delimiter": rng.choice(",;\t|"), "lineterminator": rng.choice(["\n", "\r\n"])}
    csv.writer(text, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **dialect).writerows(
        top + rows + bottom
    )
    data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return data, pd.Series(values, index), answers


@pytest.mark.parametrize("seeds", [range(400), pytest.param(range(400, 5000), marks=pytest.mark.slow)])
def test_each_reading_is_the_series_or_a_question_that_leads_to_it(seeds):
    for seed in seeds:
        data, expected, answers = some_file(seed)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*starts another table", pf.DataWarning)
                series, _ = read_with_answers(data, answers)
            assert_is(series, expected)
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise
