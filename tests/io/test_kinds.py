"""Tables in the layouts of public files. Each kind is generated in many forms."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch.io import read_table

NAMES = ["alder", "birch", "cedar", "elm"]
CLEAN = pd.DataFrame(np.random.default_rng(0).normal(40, 6, (60, 4)).round(2), columns=NAMES)
TEXT = CLEAN.to_csv(index=False)
SEPARATORS = st.sampled_from(",;\t")
DAYS = pd.date_range("2021-01-04", periods=60)


def read(content, separator=",", **options):
    text = content if isinstance(content, str) else content.to_csv(index=False, sep=separator)
    return read_table(io.StringIO(text), **options)


def assert_is(table, expected=CLEAN):
    assert table.names == list(expected)
    np.testing.assert_array_equal(table.x.T, expected)


def with_columns(place, columns):
    return pd.concat([CLEAN.iloc[:, :place], pd.DataFrame(columns), CLEAN.iloc[:, place:]], axis=1)


CODES = [-9999, -999, -999.9, -99.9, -200, 9999, 999.9, 1e20, -32768, -999.25, 9.96921e36]


@given(st.lists(st.sampled_from(CODES), min_size=1, max_size=3), st.integers(1, 25), SEPARATORS)
def test_gap_codes(codes, count, separator):
    coded = CLEAN.to_numpy().copy()
    rng = np.random.default_rng(count)
    for code in codes:
        coded.flat[rng.permutation(len(coded))[:count] * 4 + rng.integers(3, size=count)] = code
    frame = pd.DataFrame(coded, columns=NAMES)
    assert_is(table := read(frame, separator), CLEAN.where(coded == CLEAN))
    assert "for a gap" in table.notes[0]
    assert "`missing`" in table.notes[0]
    assert_is(read(frame, separator, missing="none"), frame)


@pytest.mark.parametrize(
    "column",
    [
        np.where(np.arange(60) % 7, CLEAN.elm, 0),  # zeros
        np.where(np.arange(60) % 29, 0, 999),  # rare events
        np.where(np.arange(60) % 29, 0, -100),
        (CLEAN.elm + 55).clip(upper=99.9),  # a sensor at its top
        np.where(np.arange(60) % 9, CLEAN.elm, 4095),
        (CLEAN.elm - 240).round(),  # -200 among its like
    ],
)
def test_real_values_that_look_like_codes(column):
    assert_is(read(frame := CLEAN.assign(elm=column)), frame)


def test_a_code_that_one_node_shows_holds_for_a_node_of_wide_range():
    frame = CLEAN.assign(elm=CLEAN.elm**3 / 50)
    coded = frame.mask(np.eye(60, 4, dtype=bool), -200)
    assert read(coded).num_missing == 4


def test_given_codes():
    text = TEXT.replace(str(CLEAN.elm[3]), "M").replace(str(CLEAN.birch[5]), "-1")
    assert read(text, missing=[-1, "M"]).num_missing == 2


def clocks(start, step, jitter):
    t = pd.date_range(start, periods=60, freq=step)
    count = np.arange(60)
    parts = [t.year, t.month, t.day, t.hour][: 4 if step == "h" else 3]
    return [
        *(
            dict(zip(names.split(), parts, strict=False))
            for names in ("YY MM DD hh", "Jahr Monat Tag Stunde", "vuosi kk pv tunti")
        ),
        dict(zip(["p", "q", "r", "s"], parts[::-1], strict=False)),
        {"aika": t.strftime("%Y%m%d%H" if step == "h" else "%Y%m%d")},
        {"aika": (t - pd.Timestamp(0)) // pd.Timedelta(seconds=1)} if step != "B" else {"n": count},
        {"päivä": t.strftime("%d. tammikuuta %Y %H")},
        {"kuva": 310 + 2 * count},
        {"elapsed": count / 50 + jitter},
        {"frame": np.delete(np.arange(63), [5, 20, 21])},
    ]


@given(
    st.sampled_from(["2021-03-30 18:00", "1999-12-30 05:00", "2020-02-10"]),
    st.sampled_from("hDB"),
    st.integers(0, 9),
    st.integers(0, 4),
    SEPARATORS,
)
@pytest.mark.filterwarnings("error")
def test_clocks_and_counters(start, step, kind, place, separator):
    jitter = np.random.default_rng(0).uniform(0, 0.004, 60)
    table = read(with_columns(place, clocks(start, step, jitter)[kind]), separator)
    assert_is(table)
    assert "`select`" in table.notes[0]


@given(st.integers(1, 4), st.sampled_from(["DAY", "Index", "ROW", "second"]), st.integers(0, 99))
def test_a_counter_s_name_is_not_enough(place, name, seed):
    rng = np.random.default_rng(seed)
    signal = rng.lognormal(7, 1, 60).round(seed % 3)
    assert_is(read(frame := with_columns(place, {name: signal})), frame)
    assert_is(read(with_columns(place, {name: rng.permutation(70)[:60]})))


def test_a_jittered_clock_with_an_unknown_name():
    times = np.arange(60) / 50 + np.random.default_rng(0).uniform(0, 0.002, 60)
    assert_is(read(with_columns(4, {"kello": times})))


@given(st.integers(0, 4), st.integers(0, 99), st.sampled_from(["total", "counts", "steps"]))
def test_a_signal_that_only_rises_is_a_node(place, seed, kind):
    rng = np.random.default_rng(seed)
    steps = {
        "total": rng.normal(4, 0.5, 60),
        "counts": 1 + rng.poisson(9, 60),
        "steps": rng.random(60) < 0.2,
    }
    assert_is(read(frame := with_columns(place, {"fir": steps[kind].cumsum().round(2)})), frame)


@given(
    st.permutations(range(3)),
    st.sampled_from([DAYS, DAYS.strftime("%d.%m.%Y"), np.arange(60), np.arange(60) / 4]),
    st.sampled_from(["by node", "by time", "shuffled"]),
    st.sampled_from([["when", "where", "level"], ["time", "sensor", "value"]]),
    st.booleans(),
)
def test_long_tables(order, times, rows, names, numbered):
    wide = CLEAN.set_axis(["101", "102", "107", "230"], axis=1) if numbered else CLEAN
    long = wide.assign(t=times).melt("t").set_axis(names, axis=1).drop(index=70)
    if rows != "by node":
        long = (
            long.sample(frac=1, random_state=0)
            if rows == "shuffled"
            else long.iloc[np.argsort(long.index % 60, kind="stable")]
        )
    table = read(long.iloc[:, list(order)])
    assert sorted(table.names) == list(wide)
    np.testing.assert_array_equal(
        table.x.T, wide.mask(np.arange(240).reshape(4, 60).T == 70)[table.names]
    )


LONG = CLEAN.assign(date=DAYS).melt("date", var_name="station", value_name="level")


def test_a_long_table_with_more_columns():
    more = LONG.assign(wind=LONG.level * 2, height=LONG.station.str.len(), flag="ok")
    with pytest.raises(ValueError, match="measures 'level', 'wind'; pick one with `value`"):
        read(more)
    for options in (
        {"value": "level"},
        {"drop": "wind"},
        {"long": ("date", "station"), "value": "level"},
    ):
        assert_is(read(more, **options))
    assert read(more, long=False).names == ["level", "wind", "height"]
    assert_is(read_table(LONG.set_index(["date", "station"])))


def test_repeated_keys():
    with pytest.raises(ValueError, match=r"rows 5 and 242 have the same .* `repeats`"):
        read(twice := pd.concat([LONG, LONG[3:4]]))
    assert_is(read(twice, repeats="mean"))


def test_months_and_notes_do_not_make_a_table_long():
    months = pd.date_range("2001-01-01", periods=60, freq="MS")
    assert_is(read(with_columns(0, {"year": months.year, "name of month": months.strftime("%b")})))
    assert_is(read(with_columns(0, {"year": months.year, "state": ["ok", "wet"] * 30})))


@given(
    st.lists(
        st.sampled_from(["Latitude,51.3,51.4,51,52", "Höhe,1,2,3,4", "Owner,a,b,a,b"]), max_size=3
    ),
    st.sampled_from([DAYS.strftime("%Y-%m-%d"), DAYS.strftime("%d %b %Y"), range(1950, 2010)]),
    st.sampled_from(["", "Mean,1,2,3,4\n", "Source: made up\n"]),
)
def test_facts_above_and_below_the_observations(facts, labels, footer):
    head, body = with_columns(0, {"Station": labels}).to_csv(index=False).split("\n", 1)
    assert_is(read("\n".join([head, *facts, body]) + footer))


@given(
    st.sampled_from(["", "Close,Close,Close,Close\n", "Site 1,,,\n"]),
    st.sampled_from(
        ["", "degC,hPa,m/s,mm\n", "[a],[b],[c],[d]\n", "V,V,V,V\n", "float,float,int,int\n"]
    ),
    st.sampled_from(["", "#"]),
)
def test_several_header_rows(above, below, mark):
    head, body = TEXT.split("\n", 1)
    head = ",".join(mark + name for name in head.split(","))
    assert_is(read(above * (not mark) + head + "\n" + (below and mark + below) + body))


def test_two_header_rows_that_name_the_nodes_together():
    table = read("Open,Open,Close,Close\na,b,a,b\n" + TEXT.split("\n", 1)[1])
    assert table.names == ["Open a", "Open b", "Close a", "Close b"]


def test_options_choose_the_rows():
    text = "w,x,y,z\n" + TEXT + "\nsensor,offset\nelm,0.1\n"
    with pytest.raises(ValueError, match=r"row 64 has 2 cell.* `rows` if a second table"):
        read(text)
    assert_is(read(text, rows=(3, 62)))
    assert read(text, rows=(5, 62), header_row=1).names == list("wxyz")


@pytest.mark.parametrize("corner", ["Entrez", "ID_REF", "gene"])
def test_numeric_identifiers_and_descriptions_in_rows(corner):
    rows = CLEAN.T.add_prefix("S")
    rows.insert(0, "Description", ["a tree", "na", "tall", "a tree"])
    rows.insert(0, corner, [93, 12, 36, 47])
    table = read("#1.2\n4\t60\n" + rows.to_csv(index=False, sep="\t"), nodes_in="rows")
    assert_is(table, CLEAN.set_axis(["93", "12", "36", "47"], axis=1))


def test_arff():
    head = "% made up\n@RELATION t\n" + "".join(f"@attribute '{name}' real\n" for name in NAMES)
    body = CLEAN.assign(kind=np.arange(60) % 3 % 2, note="'a, b'").to_csv(index=False, header=False)
    assert_is(
        read(head + "@attribute k {0,1}\n@attribute n string\n@data\n" + body.replace('"', ""))
    )


@given(
    st.sampled_from(["${}", "€ {}", "{} €", "{}%", "{} %", "US${}", "£{}"]),
    st.integers(0, 3),
    st.booleans(),
)
def test_currency_and_percent_signs(form, column, comma):
    cells = CLEAN.map(lambda value: str(value).replace(".", "," if comma else "."))
    cells[NAMES[column]] = cells[NAMES[column]].map(form.format)
    assert_is(read(cells, ";"))


def test_percent_beside_plain_numbers_is_refused():
    with pytest.raises(ValueError, match=r"row 3, column 2 .* no percent sign"):
        read("a,b\n1,20%\n2,0.3\n5,25%\n")


@given(
    st.integers(0, 4),
    SEPARATORS,
    st.sampled_from([["ok"], ["", "", "door, open"], ["a b", "7", "x", "y", "z", "w"]]),
)
def test_a_column_of_notes_is_skipped_and_named(place, separator, notes):
    table = read(with_columns(place, {"seen": np.resize(notes, 60)}), separator)
    assert_is(table)
    assert "('seen')" in table.notes[0]


@pytest.mark.parametrize("cells", [["1.5"] * 9 + ["oops"], ["12 kg"], ["<0.1", "<0.1", "3"]])
def test_faulty_numbers_are_no_notes(cells):
    with pytest.raises(ValueError, match=r"column 3 \('fir'\) holds"):
        read(with_columns(2, {"fir": np.resize(cells, 60)}))


def test_a_long_table_with_decimal_commas():
    assert_is(read(LONG.to_csv(index=False, sep=";", decimal=",")))


def test_one_node_in_two_spellings_is_refused():
    with pytest.raises(ValueError, match="'ALDER' and 'alder' seem to be one node"):
        read(LONG.to_csv(index=False).replace("alder", "ALDER", 1))
