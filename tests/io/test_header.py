"""A first observation with gaps or faults is neither a header nor a title."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch.io import read_table

NAMES = ["a", "b", "c"]
BODY = ["1.5,2.5,3.25", "2.5,0.5,3.75", "1.25,2.25,3.5", "1.75,2.75,0.5"]
INDEXES = [pd.date_range("2024-03-01", periods=260), [f"run {k}" for k in range(260)], range(260)]
MARKED = [
    "(1.2),(3.4),(5.6)",
    "(120),(340),5.6",
    "1.2-,3.4-,5.6-",
    "<0.1,<2,>50",
    "#DIV/0!,#REF!,5.6",
    "#DIV/0!,3.4,",
]


def read(first, *, named, dated, **options):
    rows = [f"2024-03-{day:02}," * dated + row for day, row in enumerate([first, *BODY], 1)]
    text = "\n".join(["date," * dated + "a,b,c"] * named + rows)
    return read_table(io.BytesIO(text.encode()), **options)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("periods", [1, 3, 150, 252])
@pytest.mark.parametrize("index", INDEXES)
def test_returns_as_pandas_saves_them(tmp_path, suffix, periods, index):
    prices = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (260, 3)), index, NAMES)
    returns = prices.pct_change(periods)
    path = tmp_path / f"returns{suffix}"
    (returns.to_csv if suffix == ".csv" else returns.to_excel)(path)
    table = read_table(path)
    assert table.names == NAMES
    np.testing.assert_allclose(table.x.T, returns[periods:], rtol=1e-14)


@settings(max_examples=150)
@given(
    cells=st.lists(st.sampled_from(["", "NA", "-", "n/a", "7.5"]), min_size=3, max_size=3),
    named=st.booleans(),
    dated=st.booleans(),
)
def test_gaps_in_the_first_observation_lose_nothing(cells, named, dated):
    table = read(",".join(cells), named=named, dated=dated)
    first = [7.5 if cell == "7.5" else np.nan for cell in cells]
    rest = [list(map(float, row.split(","))) for row in BODY]
    assert table.names == (NAMES if named else ["0", "1", "2"])
    np.testing.assert_array_equal(table.x.T, [first] * ("7.5" in cells) + rest)


@pytest.mark.parametrize("first", MARKED)
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_a_marked_first_observation_is_refused(first, named, dated):
    message = r"row 2, column \d \('a'\) holds" if named else "row 1(, column . holds| may hold)"
    with pytest.raises(ValueError, match=message):
        read(first, named=named, dated=dated)


@pytest.mark.parametrize("named", [False, True])
def test_words_after_a_date_are_no_names(named):
    with pytest.raises(ValueError, match=f"row {1 + named}"):
        read("off,1.2 kg,low", named=named, dated=True)


def test_a_row_of_spreadsheet_errors_gives_no_names():
    assert read("#DIV/0!,#REF!,#NUM!", named=False, dated=False).names == ["0", "1", "2"]


@pytest.mark.parametrize("names", ["(1),(2),(3)", "5%,50%,95%", "<1,1-5,>5", "0.5 mm,1 mm,2 mm"])
def test_names_with_figures_are_names(names):
    assert read(names, named=False, dated=False).names == names.split(",")


def test_header_settles_names_that_look_like_data():
    assert read("<1,<2,<5", named=False, dated=False, header=True).names == ["<1", "<2", "<5"]


def test_a_first_node_that_ends_in_a_gap_is_kept():
    text = b"a,1.5,2.5,0.5,\nb,2.5,0.5,1.5,3.5\nc,0.5,1.5,4.5,2.5"
    assert read_table(io.BytesIO(text), nodes_in="rows").names == NAMES


@pytest.mark.parametrize(
    "title",
    ["Rate,100,", "Site,Brest,\nDaily means,,", "Site,Brest,\n2024-03-01,,", "2024-03-01,7,"],
)
def test_padded_titles_are_still_skipped(title):
    table = read_table(io.BytesIO("\n".join([title, "a,b,c", *BODY]).encode()))
    assert (table.names, table.x.shape) == (NAMES, (3, 4))


@pytest.mark.parametrize("gap", ["", "NA"])
@pytest.mark.parametrize("blank", [1, 252, 399, 500])
def test_long_text_that_begins_with_gaps(gap, blank):
    values = np.random.default_rng(0).standard_normal((15_000, 4))
    values[:blank] = np.nan
    frame = pd.DataFrame(values, pd.date_range("1980-01-01", periods=15_000), list("abcd"))
    table = read_table(io.BytesIO(frame.to_csv(na_rep=gap).encode()))
    assert table.names == list("abcd")
    np.testing.assert_array_equal(table.x.T, values[blank:])
