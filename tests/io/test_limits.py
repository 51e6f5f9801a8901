import io

import openpyxl
import pytest

import jaxpf as pf
from tests.io.support import read


def workbook(cells):
    book = openpyxl.Workbook()
    for (row, column), value in cells.items():
        book.active.cell(row, column, value).number_format = "0"
    book.save(data := io.BytesIO())
    return data.getvalue()


ROWS = {(row, column): row for row in range(1, 201) for column in (1, 2)}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: "t,y\n1,2\n2," + "7" * 2**20 + "\n3,4", "limit of 1,048,576 characters"),
        (lambda: "1," * 50_000 + "1", "limit of 50,000 columns"),
        (lambda: "t,y\n1,2" + "," * 40_000 + "\n" + "1,2\n" * 100, "101 rows by 40,002 columns"),
        (lambda: workbook(ROWS | {(1, 16_384): "note"}), "16,384 columns.*stray"),
        (lambda: "t,y\n1,2\n2," + "7" * 200_000 + "x\n3,4", "line 3"),
        (lambda: "t," + "long" * 999 + "," + "name" * 999 + "\n1,2,3\n2,3,4", "could be any.*`columns`"),
    ],
)
def test_a_refusal_is_short_and_names_its_cause(data, cause):
    with pytest.raises(pf.DataError, match=cause) as caught:
        read(data())
    assert len(str(caught.value)) < 600


def test_formatting_does_not_widen_a_sheet():
    formatted = workbook(ROWS | {(row, 16_384): None for row in range(1, 201)})
    assert read(formatted, time=0).values.tolist() == list(range(1, 201))


def test_a_long_remark_is_read_past():
    assert read("t,y,remark\n1,2,ok\n2,3," + "x" * 200_000 + "\n3,4,ok").values.tolist() == [2, 3, 4]
