"""Text as people save it gives the clean table, or an error that says where."""

import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch.io import read_table

NAMES = ["Brest", "Lorient", "Nantes"]
VALUES = [[1.5, -2.25, 1030.0], [4.125, 0.5, 2.0], [3.0, 7.75, -1.5], [2.5, 1.25, 6.5]]
CLEAN = "Brest,Lorient,Nantes\n1.5,-2.25,1030\n4.125,0.5,2\n3,7.75,-1.5\n2.5,1.25,6.5\n"
HEAD, *BODY = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def with_column(name, cells):
    return "\n".join(
        f"{cell},{line}" for cell, line in zip([name, *cells], [HEAD, *BODY], strict=True)
    )


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": " " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "semicolons and points": CLEAN.replace(",", ";"),
    "thousands by comma": CLEAN.replace("1030", '"1,030.0"'),
    "thousands by point": EUROPEAN.replace("1030", "1.030"),
    "thousands by space": EUROPEAN.replace("1030", "1\u202f030,0"),
    "minus sign": CLEAN.replace("-", "−"),
    "title": "Temperatures, in °C\n\n" + CLEAN,
    "title from a spreadsheet": "Temperatures;;\n;;\n" + EUROPEAN,
    "title as wide as the table": "Some daily means\n" + CLEAN.replace(",", " "),
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "comments": "# made today\n# 1,2,3\n" + CLEAN + "# the end\n",
    "header in a comment": "# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below": HEAD + "\n" + ",\n".join(BODY),
    "dates": with_column("when", ["2020-01-03", "2020-01-04 10:00", "5/1/2020", "6 Jan 2020"]),
    "totals": with_column("day", range(1, 5)) + "\nTotal,11,7,1037\nMean:,2.8,1.8,259",
    "times": with_column("at", ["09:00", "09:30", "10:00", "10:30"]),
    "seconds": with_column("Time (s)", [0.5, 0.7, 1.5, 4]),
    "years": with_column("year", [1990, 1990, 1991, 1991]),
    "pandas' index": with_column("", range(4)),
    "row numbers": with_column("k", range(1, 5)),
    "row labels": with_column("run", "wxyz"),
    "R's row names": with_column("", ['"1"', '"2"', '"3"', '"4"'])[1:].replace(",", " "),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form):
    table = read(FORMS[form])
    assert (table.names, table.x.T.tolist()) == (NAMES, VALUES)


def test_what_is_skipped_is_noted():
    notes = read("A title\n" + FORMS["times"] + "\n11:00,NA,NA,NA").notes
    assert notes == [
        "skipped 1 row(s) of title or comments; see `header_row` and `rows`",
        "skipped column 1 ('at'), which holds dates or times; see `select`",
        "skipped 1 observation(s) with no value",
    ]


@pytest.mark.parametrize("first", [[], ["2020-01-01"]])
def test_no_header(first):
    table = read("\n".join(",".join([*first, line]) for line in BODY))
    assert (table.names, table.x.T.tolist()) == (["0", "1", "2"], VALUES)


@pytest.mark.parametrize(
    "names", [["773869", "767541", "717447"], ["0", "1", "2"], ["12", "7b", "3a"]]
)
def test_numeric_names(names):
    table = read("\n".join([",".join(names), *BODY]))
    assert (table.names, table.x.T.tolist()) == (names, VALUES)


def test_accents_quotes_and_commas_in_names():
    table = read(
        'Besançon,"Roche\'s ""Point""","Brest, port"\n'.encode("cp1252") + "\n".join(BODY).encode()
    )
    assert table.names == ["Besançon", 'Roche\'s "Point"', "Brest, port"]


@pytest.mark.parametrize(
    "gap", ["", "NA", "N/A", "n/a", "NaN", "null", "None", "#N/A", "-", "?", " "]
)
def test_spellings_of_a_gap(gap):
    table = read(CLEAN.replace("4.125", gap))
    assert table.x.isnan().nonzero().tolist() == [[0, 1]]
    assert table.num_missing == 1


@pytest.mark.parametrize(
    "header", ["", "name,t1,t2,t3,t4\n", ",2020-01-01,2020-01-02,2020-01-03,2020-01-04\n"]
)
def test_nodes_in_rows(header):
    rows = (",".join(map(str, row)) for row in zip(NAMES, *VALUES, strict=True))
    table = read(header + "\n".join(rows), nodes_in="rows")
    assert (table.names, table.x.T.tolist()) == (NAMES, VALUES)


def test_a_total_is_no_observation():
    below = read(with_column("day", "abcd") + "\nTotal,11,7,1037")
    assert below.x.T.tolist() == VALUES
    assert "skipped row 6 ('Total'), which sums up the others; see `rows`" in below.notes
    for drop in ([], ["Total"]):
        beside = read("name,Jan,Feb,Total\na,1,2,3\nb,4,6,10", nodes_in="rows", drop=drop)
        assert beside.x.tolist() == [[1, 2], [4, 6]]


def test_select_and_drop():
    assert read(CLEAN, select=["Nantes", "Brest"]).x[:, 0].tolist() == [1030, 1.5]
    assert read(CLEAN.replace("0.5", "text"), drop="Lorient").names == ["Brest", "Nantes"]
    assert read(FORMS["years"], select=["year", "Brest"]).names == ["year", "Brest"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("7.75", "7.7.5x"), {}, r"row 4, column 2 \('Lorient'\) holds '7.7.5x'"),
        (CLEAN.replace("7.75", "inf"), {}, "row 4, column 2 .* no finite number"),
        (CLEAN.replace("-2.25", "inf"), {}, "row 2, column 2 .* no finite number"),
        ("\n".join(BODY).replace("-2.25", "oops"), {}, "row 1, column 2 holds 'oops'"),
        (CLEAN.replace("0.5,", ""), {}, "row 3 has 2 cell.* where the table has 3"),
        (CLEAN.replace("-2.25,", ""), {}, "row 2 has 2 cell"),
        (CLEAN.replace("0.5,", "0.5,9,"), {}, "row 3 has 4 cell"),
        (CLEAN.replace(",Nantes", ""), {}, "row 1 has 2 cell"),
        (CLEAN.replace("Nantes", "Brest"), {}, "column 1 and column 3 are both 'Brest'"),
        (CLEAN.replace("Lorient", ""), {}, "column 2 has no name"),
        (CLEAN.replace("Lorient", '"Lorient'), {}, "row 1 opens a quote"),
        (CLEAN.replace("4.125", "#DIV/0!"), {}, "row 3"),
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        (HEAD, {}, "a header and no data"),
        (b"\x00\x01\x02\x00\x00\x00\x07", {}, "not text"),
        (FORMS["gzip"][:30] + bytes(8), {}, "damaged"),
        ("a\tb\n1,234\t15\n2,500\t7\n", {}, "'1,234' in column 1 may be a decimal or thousands"),
        ("a;b\n1.234;15\n950;7\n", {}, "may be a decimal or thousands"),
        ("3,7,5\n1.5,2.5,3.5\n4.5,8.5,2.5\n", {}, "row 1 may hold numeric names or data"),
        (CLEAN, {"drop": ["Paris"]}, "nothing is called 'Paris'; the names are 'Brest'"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_errors_say_where(content, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_options_settle_what_is_ambiguous():
    assert read("a\tb\n1,234\t15\n2,500\t7\n", decimal=".").x[0].tolist() == [1234, 2500]
    assert read("3,7,5\n1.5,2.5,3.5\n", header=True).names == ["3", "7", "5"]
    assert read("3,7,5\n1.5,2.5,3.5\n", header=False).x.shape == (3, 2)
    assert read(CLEAN.replace(",", ":"), delimiter=":").x.T.tolist() == VALUES


NAME = st.from_regex(r"[A-Z][a-zé]{0,4}[ ,;\"'][a-zé]{1,4}Q", fullmatch=True)


@settings(max_examples=150)
@given(
    names=st.lists(NAME, min_size=2, max_size=6, unique=True),
    rows=st.integers(3, 30),
    seed=st.integers(0, 999),
    delimiter=st.sampled_from(",;\t| "),
    comma=st.booleans(),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Readings", "# saved by hand, twice"]),
    dated=st.booleans(),
    gap=st.sampled_from(["NA", "NaN", "null"]),
)
def test_random_dialects_round_trip(
    names, rows, seed, delimiter, comma, grouped, encoding, ending, quoting, title, dated, gap
):
    values = np.random.default_rng(seed).normal(0, 2000, (rows, len(names))).round(2)
    values[1, 0] = np.nan

    def cell(value):
        text = gap if np.isnan(value) else f"{value:{',' * grouped}.2f}"
        return text.translate(str.maketrans(".,", ",.")) if comma else text

    file = io.StringIO()
    file.write(title + ending)
    writer = csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerow(["Date"] * dated + names)
    for day, row in enumerate(values, 1):
        writer.writerow([f"2024-03-{day:02}"] * dated + [cell(value) for value in row])
    table = read(file.getvalue().encode(encoding))
    assert table.names == names
    np.testing.assert_array_equal(table.x.T, values)


@settings(max_examples=300)
@given(st.text('019.,;\t "\nae-#', max_size=40))
def test_any_text_gives_a_table_or_a_plain_error(text):
    try:
        table = read(text)
    except ValueError as error:
        table = str(error)
    assert (
        "damaged" not in table if isinstance(table, str) else len(table.names) == len(table.x) > 0
    )
