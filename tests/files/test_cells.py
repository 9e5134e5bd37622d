import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil_controller.files.cells import split_cells
from hil_controller.files.numbers import parse_numbers

CELL = st.text("0123456789.,- €ä", max_size=5)
TABLES = st.integers(1, 4).flatmap(
    lambda width: st.lists(st.lists(CELL, min_size=width, max_size=width), min_size=1, max_size=6)
)


def split(rows):
    return split_cells("".join(";".join(row) + "\n" for row in rows).encode(), ";", len(rows[0]))


@given(TABLES, st.slices(6))
def test_a_column_gives_the_same_cells_as_a_list_would(rows, some):
    for cells, expected in zip(split(rows), map(list, zip(*rows, strict=True)), strict=True):
        assert list(cells) == [cells[row] for row in range(len(cells))] == expected
        assert (cells[-1], cells[some]) == (expected[-1], expected[some])
        assert cells.joined_by_commas() == ",".join(expected)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([""], [np.nan]),
        (["1,5", ""], [1.5, np.nan]),
        (["", "1,5"], [np.nan, 1.5]),
        (["1,5", "2"], [1.5, 2.0]),
    ],
)
def test_a_decimal_comma_never_fills_the_blank_beside_it(column, expected):
    _, cells = split([["0", cell] for cell in column])
    np.testing.assert_array_equal(parse_numbers(cells, range(len(cells)), "\t", None), expected)
