"""Long text, parsed in bulk, gives the table or the error that the slow way gives."""

import io
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch.io import read_table
from glopss_torch.io._text import bulk

ODD_CELLS = [
    "",
    " ",
    "NA",
    "n/A",
    " 1 ",
    "inf",
    "1e400",
    "x",
    "True",
    "1,5",
    "1.5",
    "1.234,5",
    '"7"',
    '"a\nb"',
    '"',
    "#1",
    "0x1",
    "1\r2",
    "Total",
    "é",
]
ODD_ROWS = ["", " ", "# note", "1", ",,,", ";;;", "\t\t\t", "1,2,3,4,5,6"]


def cells(decimal, dated):
    values = np.random.default_rng(0).normal(0, 50, (600, 3))
    rows = [[repr(value).replace(".", decimal) for value in row] for row in values.tolist()]
    dates = np.datetime64("2020-01-01") + np.arange(600)
    rows = [[str(date)] * dated + row for date, row in zip(dates, rows, strict=True)]
    return [["Date"] * dated + ["a", "b", "é"], *rows], values


def outcome(content, piece):
    with mock.patch.multiple(bulk, _LONG=piece, _PIECE=piece):
        try:
            table = read_table(io.BytesIO(content))
        except ValueError as error:
            return str(error)
    return table.names, table.notes, repr(table.x.tolist())


@pytest.mark.parametrize(
    ("delimiter", "decimal", "dated", "ending"),
    [
        (",", ".", True, "\n"),
        (";", ",", True, ";\r\n"),
        ("\t", ".", False, "\n"),
        (" ", ".", False, "\n"),
    ],
)
def test_ordinary_text_is_parsed_in_bulk(delimiter, decimal, dated, ending):
    rows, values = cells(decimal, dated)
    rows[500][-1] = "NA"
    values[499, -1] = np.nan
    content = "".join(delimiter.join(row) + ending for row in rows).encode()
    with (
        mock.patch.multiple(bulk, _LONG=0, _PIECE=2000),
        mock.patch.object(bulk, "make_grid", wraps=bulk.make_grid) as slow,
    ):
        np.testing.assert_array_equal(read_table(io.BytesIO(content)).x.T, values)
    assert max(len(call.args[0]) for call in slow.call_args_list) == 400


@settings(max_examples=60)
@given(
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    dated=st.booleans(),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "cp1252"]),
    row=st.sampled_from([5, 399, 400, 401, 555, 600]),
    column=st.sampled_from([0, 1, -1]),
    odd=st.sampled_from([("cell", c) for c in ODD_CELLS] + [("row", r) for r in ODD_ROWS]),
)
def test_one_odd_cell_or_row_is_read_as_the_slow_way_reads_it(
    dialect, dated, ending, encoding, row, column, odd
):
    rows, _ = cells(dialect[1], dated)
    if odd[0] == "cell":
        rows[row][column] = odd[1]
    else:
        rows[row] = [odd[1]]
    content = "".join(dialect[0].join(row) + ending for row in rows).encode(encoding)
    assert outcome(content, 2000) == outcome(content, 10**9)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_letter_that_tells_the_encoding_may_stand_in_any_piece(encoding):
    rows, _ = cells(".", True)
    rows[0][-1] = "c"
    rows[555][1] = "né"
    content = "\n".join(map(",".join, rows)).encode(encoding) + b"\n\n"
    assert "row 556, column 2 ('a') holds 'né'" in outcome(content, 2000)


def test_an_open_file_is_read_from_where_it_stands(tmp_path):
    (path := tmp_path / "table.csv").write_text("p,q\n7,9\nx,y\n1.5,2\n3,4.5\n")
    with path.open("rb") as file:
        file.seek(8)
        assert read_table(file).names == ["x", "y"]
