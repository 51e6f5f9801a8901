"""Signs beside numbers, and marks that could group thousands."""

import pytest

import jaxpf as pf
from tests.io.support import lines, read


def column(cells, **options):
    rows = "".join(f'{row},"{cell}"\n' for row, cell in enumerate(cells.split("|"), 1))
    return read("t,y\n" + rows, **options)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("$1,234.50|($2.00)|-$3|$-4| $ (5.00) |6", [1234.5, -2, -3, -4, -5, 6]),
        ("1.234,50 €|-2,00 €", [1234.5, -2]),
        ("$1,234|$987", [1234, 987]),
        ("CHF 1'234.50|CHF 2", [1234.5, 2]),
        ("₹1,23,456.50|₹2", [123456.5, 2]),
        ("1.5%|-2 %|0", [1.5, -2, 0]),
        ("12.345|13|14.567", [12.345, 13, 14.567]),
        ("250|249.875|251", [250, 249.875, 251]),
        ("0|1.200|-999|2.500", [0, 1.2, -999, 2.5]),
        ("987|1.204|0.125", [987, 1.204, 0.125]),
    ],
)
def test_numbers_that_need_no_option(cells, values):
    assert column(cells).values.tolist() == values


def test_a_dropped_sign_is_noted():
    assert "The numbers in 'y' were read as they stand, without their %." in column("1%|2%").notes


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        ("987|1.204|1.531|850", ",", [987, 1204, 1531, 850]),
        ("5|40|900|1.204|15.301|120.401", ",", [5, 40, 900, 1204, 15301, 120401]),
        ("12|14|25.300", ",", [12, 14, 25300]),
        ("987|1.204|1.531|850", ".", [987, 1.204, 1.531, 850]),
        ("987|1.204|1.53|850", ".", [987, 1.204, 1.53, 850]),
    ],
)
def test_counts_that_fall_a_thousandfold_are_asked_about(cells, decimal, values):
    with pytest.raises(pf.DataError, match=r"could be.*`decimal`"):
        column(cells)
    assert column(cells, decimal=decimal).values.tolist() == values


@pytest.mark.parametrize("cells", ["$1|€2", "1.5%|0.02", "$1|2$3", "1|(2)"])
def test_a_column_of_mixed_meanings_is_refused(cells):
    with pytest.raises(pf.DataError, match="line 3"):
        column(cells)


def test_a_price_is_not_passed_over_for_the_volume():
    with pytest.raises(pf.DataError, match=r"\['price', 'volume'\]"):
        read(lines("t,price,volume / 1,$2.50,100"))
    assert read(lines("t,cases,share / 1,7,5%")).values.tolist() == [7]
