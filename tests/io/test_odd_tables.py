"""Tables that are not what they seem, or have more around them. Each kind comes in many forms."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch import diagnose
from glopss_torch.io import read_table
from tests.io.test_kinds import CLEAN, DAYS, NAMES, SEPARATORS, TEXT, assert_is, read, with_columns

ANSWERS = pd.DataFrame(np.random.default_rng(1).integers(1, 6, (60, 4)), columns=NAMES)


def cells(count, seed=0):
    """`count` cells of each of three columns."""
    ranks = np.random.default_rng(seed).random((60, 4)).argsort(0)
    return (ranks < count) & (np.arange(4) < 3)


def said(table):
    return " ".join(table.notes)


@given(
    st.sampled_from([-7999, -6999, 8888, -777.7, 77777, -1234.5]), st.integers(2, 20), SEPARATORS
)
def test_any_far_value_that_repeats_in_several_columns_is_a_gap(code, count, separator):
    assert_is(read(CLEAN.mask(cells(count), code), separator), CLEAN.mask(cells(count)))


@given(
    st.sampled_from([-99.99, -77.5]),
    st.sampled_from(["Missing data are indicated by {}.", "missing value: {}"]),
)
def test_a_code_that_the_preamble_names(code, sentence):
    returns = (3 * (CLEAN - 40)).round(2)
    text = f"{sentence.format(code)}\n\n{returns.mask(cells(8), code).to_csv(index=False)}"
    assert_is(read(text), returns.mask(cells(8)))


@given(st.sampled_from([98, 99, -9, -8, 77]), st.integers(3, 10), SEPARATORS)
def test_a_surveys_code_is_a_gap_or_is_pointed_out(code, count, separator):
    table = read(ANSWERS.mask(cells(count), code), separator)
    assert str(code) in said(table)
    assert "`missing`" in said(table)
    assert table.num_missing in (0, 3 * count)


@given(st.sampled_from([".", ".a", "#NULL!"]), SEPARATORS)
def test_the_gaps_of_stata_and_spss(word, separator):
    assert_is(read(CLEAN.astype(object).mask(cells(5), word), separator), CLEAN.mask(cells(5)))


@given(st.integers(0, 99), st.sampled_from([0.3, 3, 300]))
def test_counts_with_heavy_tails_have_no_gaps(seed, mean):
    counts = np.random.default_rng(seed).negative_binomial(0.3, 0.3 / (0.3 + mean), (60, 4))
    assert_is(read(frame := pd.DataFrame(counts, columns=NAMES)), frame)


@given(st.integers(5, 50), st.integers(1, 4), st.sampled_from(["time", "timestamp"]), SEPARATORS)
def test_a_clock_that_steps_back_or_repeats(row, back, name, separator):
    ticks = np.arange(60) - back * (np.arange(60) >= row)
    assert_is(read(with_columns(0, {name: 1_600_000_000 + 900 * ticks}), separator))


@given(st.sampled_from(["500ms", "250ms", "100ms"]), SEPARATORS)
def test_a_long_table_with_fractions_of_a_second(step, separator):
    times = [time.isoformat() for time in pd.date_range("2021-01-04", periods=60, freq=step)]
    long = CLEAN.assign(time=times).melt("time", var_name="node")
    assert_is(read(long.iloc[np.arange(240).reshape(4, 60).T.ravel()], separator))


@given(st.integers(1, 5), SEPARATORS)
def test_a_legend_below_or_a_small_table_above(rows, separator):
    legend = "".join(f"{'ABCDE'[row]},what code {'ABCDE'[row]} means\n" for row in range(rows))
    assert_is(read(f"{TEXT}\nLegend\n{legend}".replace(",", separator)))
    facts = "".join(f"probe {row},{row}.5\n" for row in range(rows))
    assert_is(read(f"sensor,depth\n{facts}\n{TEXT}".replace(",", separator)))


@given(st.integers(5, 50), SEPARATORS)
def test_rows_that_leave_out_their_empty_cells(whole, separator):
    header, *rows = TEXT.splitlines()
    lines = [f"{header},spare", *(row + "," for row in rows[:whole]), *rows[whole:]]
    assert_is(read("\n".join(lines).replace(",", separator)))


@given(SEPARATORS)
def test_a_survey_with_three_header_rows_and_addresses(separator):
    survey = with_columns(0, {"IPAddress": [f"10.0.{row}.{row + 7}" for row in range(60)]})
    more = [
        [f"How is your {name}?" for name in survey],
        [f'{{"ImportId":"{name}"}}' for name in survey],
    ]
    assert_is(read(pd.concat([pd.DataFrame(more, columns=survey.columns), survey]), separator))


@given(st.permutations(["never", "rarely", "sometimes", "often", "always"]))
def test_answers_in_words_are_refused(words):
    with pytest.raises(ValueError, match="answers are words"):
        read(ANSWERS.map(lambda answer: words[answer - 1]))


def test_a_row_of_widths_is_no_observation():
    rows = "".join(
        f"USGS\t0123\t{day.date()}\t{value}\n" for day, value in zip(DAYS, CLEAN.alder, strict=True)
    )
    assert_is(
        read(f"# gauge\nagency\tsite_no\tdatetime\talder\n5s\t15s\t20d\t14n\n{rows}"),
        CLEAN[["alder"]],
    )


def test_a_first_label_that_is_partly_empty():
    frame = CLEAN.T.rename(columns="t{}".format).rename_axis("Station").reset_index()
    frame.insert(0, "District", ["north", "", "", "south"])
    assert_is(read(frame, nodes_in="rows"))


@given(st.sampled_from(["%m/%d/%y", "%Y-%m-%d", "%d.%m.%Y"]), SEPARATORS)
def test_nodes_in_rows_are_pointed_out(spelling, separator):
    dated = CLEAN.set_index(DAYS.strftime(spelling))
    assert "`nodes_in`" in said(read(dated.T.rename_axis("Place").reset_index(), separator))
    assert "`nodes_in`" not in said(read(dated.rename_axis("Station").reset_index(), separator))
    samples = CLEAN.rename(index="S{}".format).T.rename_axis("#OTU ID").reset_index()
    assert "`nodes_in`" in said(read(samples, separator))


@given(st.sampled_from(["corr", "cov"]), SEPARATORS)
def test_a_correlation_matrix_is_warned_of(kind, separator):
    assert "correlation matrix" in said(read(getattr(CLEAN, kind)().round(3).to_csv(sep=separator)))


@given(st.sampled_from(["subject", "id", "ID", "Subject", "participant_id"]), SEPARATORS)
def test_a_column_of_identifiers_is_no_node(name, separator):
    identifiers = np.random.default_rng(0).permutation(900)[:60] + 100
    assert_is(read(with_columns(0, {name: identifiers}), separator))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["температура", "давление", "влажность", "скорость"]),
        ("shift_jis", ["気温", "気圧", "湿度", "風速"]),
        ("cp1252", ["Besançon", "Köln", "Málaga", "Århus"]),
        ("cp1252", ["a", "b", "c", "°C"]),
    ],
)
def test_encodings(encoding, names, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(
        CLEAN.to_csv(index=False, header=names).encode(encoding)
    )
    table = read_table(path)
    assert table.names == names or (encoding != "cp1252" and "`encoding`" in said(table))
    assert read_table(path, encoding=encoding).names == names


@given(
    SEPARATORS, st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%b %d %Y"]), st.booleans(), st.booleans()
)
def test_saving_it_again_changes_nothing(separator, spelling, has_title, has_empty_rows):
    lines = (
        with_columns(0, {"DATE": DAYS.strftime(spelling)})
        .to_csv(index=False, sep=separator)
        .splitlines()
    )
    if has_empty_rows:
        lines[20:20] = ["", separator * 4]
    assert_is(read_table(io.StringIO("Levels of the year\n" * has_title + "\n".join(lines))))


def test_public_tables_are_read_as_pandas_reads_them(data):
    for path in sorted(data.glob("*/*/signals.csv")):
        expected = pd.read_csv(path, float_precision="round_trip").dropna(how="all")
        table = read_table(path)
        assert table.names == list(expected), path
        np.testing.assert_array_equal(table.x.T, expected, err_msg=str(path))


@given(st.sampled_from(["-", "NA", "?"]), st.integers(1, 59), st.sampled_from(["t", "elapsed"]))
def test_a_row_of_gaps_does_not_make_a_clock_a_node(gap, row, name):
    lines = with_columns(0, {name: 0.25 * np.arange(60)}).to_csv(index=False).splitlines()
    lines.insert(row, ",".join([gap] * 5))
    assert_is(read("\n".join(lines)))


@pytest.mark.filterwarnings("error")
def test_numbers_near_the_largest_float_overflow_no_rule():
    table = read(
        "1,2,3,4\n" + "1e308,1.5e308,-1e308,1.2e308\n1.1e308,3,-1.7e308,5\n" * 3, header=None
    )
    assert table.x.max() == 1.5e308


@given(st.integers(7, 40), st.booleans(), SEPARATORS)
def test_a_preamble_with_a_line_longer_than_the_table(count, has_header, separator):
    settings = ",".join(str(1.5 * place) for place in range(count))
    preamble = f"PLACE,Nowhere,-\nSETTINGS,{settings}\nCOMMENTS 1,none\n"
    text = preamble + CLEAN.to_csv(index=False, header=has_header)
    np.testing.assert_array_equal(read(text.replace(",", separator)).x.T, CLEAN)


@given(st.integers(0, 4), st.sampled_from(["score", "Total", "q5"]), SEPARATORS)
def test_a_total_beside_its_parts_is_a_finding(place, name, separator):
    answers = ANSWERS.copy()
    answers.insert(place, name, ANSWERS.sum(axis=1))
    (total,) = [found for found in diagnose(read(answers, separator)) if found.kind == "total"]
    assert repr(name) in str(total)
