"""The reader shows which columns it took, and says which of them may be no signal."""

import json
import re
import struct
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch import GLOPSS, TableGLOPSS
from glopss_torch.io import read_table
from tests.io.test_kinds import CLEAN, DAYS, NAMES, TEXT, assert_is, read, with_columns
from tests.io.test_other_programs import LIMITED
from tests.support import finish, launch

BODY = TEXT.split("\n", 1)[1]
RNG = np.random.default_rng(1)


def suspects(table):
    """The columns that the one note on non-signals would have the user drop."""
    notes = [note for note in table.notes if "may be no signal" in note]
    assert len(notes) <= 1
    return notes[0].split("`drop` ")[1].split() if notes else []


def test_printing_a_table_lists_its_nodes_and_its_times():
    shown = str(read(with_columns(0, {"date": DAYS})))
    assert "from 2021-01-04 to 2021-03-04" in shown
    assert "nodes: alder, birch, cedar, elm" in shown
    wide = str(read_table(pd.DataFrame(RNG.normal(size=(5, 90))).add_prefix("n")))
    assert re.search(r"nodes: n0, n1, .*, \.\.\., .*, n89\n", wide)


@pytest.mark.parametrize("command", ["learn", "changes", "batch", "compare"])
def test_every_command_lists_the_nodes_and_the_times(command, glopss, tmp_path):
    path = tmp_path / "table.csv"
    with_columns(0, {"date": DAYS}).assign(flat=1.5, closed=np.nan).to_csv(path, index=False)
    more = {
        "batch": ["--window=30", "-o", tmp_path / "out"],
        "compare": [path, "--permutations=30"],
    }
    status, _, message = glopss(command, path, *more.get(command, []))
    assert status == 0
    assert "nodes: alder, birch, cedar, elm, flat" in message
    assert "from 2021-01-04" in message
    assert "2021-03-04" in message
    assert "'closed'" in message


@pytest.mark.parametrize(
    "columns",
    [
        {"fault": np.arange(60) // 45, "onset": np.arange(60) == 45},
        {"Trigger": np.arange(60) % 17 == 0},
        {"hoursSince": RNG.uniform(0, 2, 60).round(2), "arm": np.arange(60) // 40},
        {"POS_LATITUDE": RNG.uniform(48, 49, 60)},
        {"cutoff": np.full(60, 0.03)},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_labels_and_facts_are_kept_and_named(columns):
    frame = with_columns(4, columns).astype(float)
    table = read(frame)
    assert table.names == list(frame)
    assert suspects(table) == list(columns)
    assert_is(read(frame, drop=suspects(table)))


def test_demographics_beside_answers():
    answers = pd.DataFrame(RNG.integers(1, 7, (60, 5))).add_prefix("q")
    frame = answers.assign(sex=RNG.integers(1, 3, 60), age=RNG.integers(18, 70, 60))
    assert suspects(read(frame)) == ["sex", "age"]


def test_constant_columns_beside_counts():
    counts = pd.DataFrame(RNG.poisson(30, (20, 6))).add_prefix("Otu")
    assert suspects(read(counts.assign(cutoff=0.03, nTaxa=6))) == ["cutoff", "nTaxa"]


@given(st.integers(0, 999), st.sampled_from([0.05, 0.3, 2, 50]), st.sampled_from([6, 40, 300]))
def test_no_note_cries_wolf_on_counts(seed, mean, rows):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(mean * rng.gamma(2, 0.5, (rows, 12)))
    notes = " ".join(read(pd.DataFrame(counts).add_prefix("taxon")).notes)
    assert "apart from the other values" not in notes
    assert "a few whole values" not in notes


def test_tickers_and_states_are_no_labels():
    assert suspects(read(CLEAN.set_axis(["ARM", "BOISE_ID", "RUN", "IBM"], axis=1))) == []


def test_few_public_tables_get_the_note(data):
    paths = [*data.glob("signals/*/signals.csv*"), *data.glob("fields/*/signals.csv*")]
    assert len(paths) > 30
    assert sum(bool(suspects(read_table(path))) for path in paths) <= 3


@pytest.mark.parametrize(
    "clock",
    [
        {"Date": DAYS.strftime("%Y-%m-%d")},
        {"Date": DAYS.strftime("%d/%m/%Y")},
        {"Date": DAYS.strftime("%m/%d/%Y")},
        {"Date": DAYS.strftime("%b %d, %Y")},
        {"day": DAYS.strftime("%Y%m%d")},
        {"year": np.arange(1950, 2010)},
        {"stamp": 1_700_000_000 + 60 * np.arange(60)},
        {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day},
    ],
)
def test_rows_that_run_newest_first_are_put_in_time_order(clock):
    frame = with_columns(0, clock)
    oldest_first = read(frame)
    table = read(frame[::-1])
    assert_is(table)
    assert table.times == oldest_first.times
    assert "time order" in table.notes[-1]
    assert "time order" not in oldest_first.notes[-1]


def test_rows_in_no_order_stay_as_they_are():
    order = [59, *np.random.default_rng(0).permutation(np.arange(1, 59)), 0]
    table = read(with_columns(0, {"date": np.array(DAYS)[order]}))
    assert_is(table)
    assert not any("time order" in note for note in table.notes)


def test_a_countdown_is_no_time():
    assert_is(read(with_columns(0, {"rank": np.arange(60)[::-1]})))


def test_a_frame_that_runs_newest_first_keeps_its_directions():
    x = torch.randn(300, 3)
    x[1:, 1] += x[:-1, 0]
    frame = pd.DataFrame(x, index=pd.date_range("2021-01-04", periods=300))[::-1]
    with pytest.warns(UserWarning, match="time order"):
        assert TableGLOPSS.from_pretrained()(frame).direction[0, 1] > 0.9
    assert torch.equal(read_table(frame).x, x.T.double())


@pytest.mark.parametrize("method", ["glopss", "table", "auto", "unrolled", "neural", "latent"])
def test_constant_and_empty_columns_stop_no_method(method, glopss, tmp_path):
    CLEAN.to_csv(tmp_path / "clean.csv", index=False)
    frame = with_columns(1, {"pegged": np.full(60, 1.5), "closed": np.nan}).assign(idle=0)
    frame.to_csv(tmp_path / "dead.csv", index=False)
    status, edges, message = glopss("learn", tmp_path / "dead.csv", "--method", method)
    assert status == 0
    assert re.search("have no edge.*pegged.*idle", message)
    assert "skipped 'closed', with no value" in message
    clean_edges = glopss("learn", tmp_path / "clean.csv", "--method", method)[1]
    assert re.sub(r",[-\d].*", "", edges) == re.sub(r",[-\d].*", "", clean_edges)


def test_known_pairs_may_name_a_dead_node(glopss, tmp_path):
    CLEAN.assign(closed=np.nan, idle=0).to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "pairs.csv").write_text("source,target\nalder,closed\nidle,elm\nbirch,elm\n")
    edges = glopss("learn", tmp_path / "table.csv", "--allowed", tmp_path / "pairs.csv")[1]
    assert [row.split(",")[:2] for row in edges.splitlines()[1:]] == [["birch", "elm"]]


def test_an_id_that_starts_again_and_has_a_gap():
    ids = np.concatenate([np.arange(1, 13), np.arange(1, 13), np.arange(1, 19), np.arange(1, 19)])
    assert_is(read(with_columns(0, {"id": np.where(np.arange(60) == 40, np.nan, ids)})))


def test_an_abbreviated_month():
    clock = {"Year": DAYS.year, "Mnth": DAYS.month, "Day": DAYS.day, "Hr": 12}
    table = read(with_columns(0, clock), " ")
    assert_is(table)
    assert len(set(table.times)) == 60


def test_numbered_samples_beside_named_rows():
    rows = CLEAN.T.set_axis(range(1, 61), axis=1)
    assert "`nodes_in` rows" in read(rows.to_csv(sep="\t")).notes[-1]


def test_hours_across_the_top():
    hours = pd.DataFrame(RNG.poisson(90, (14, 24)), columns=[f"H{hour:02}" for hour in range(24)])
    assert "times of day" in " ".join(read(hours).notes)


def test_a_commented_header_above_a_blank_line():
    body = with_columns(0, {"site": 417, "day": DAYS.strftime("%Y%m%d")}).to_csv(
        index=False, header=False
    )
    assert_is(read("MADE UP\n\n# SITE,YYYYMMDD, alder, birch, cedar, elm\n\n" + body))


@given(st.integers(0, 45), st.integers(3, 14))
def test_one_unbroken_run_is_no_gap(start, length):
    memory = 48_000_000 + 512 * RNG.permutation(60)
    memory[start : start + length] = 52_428_800
    assert read(CLEAN.assign(memory=memory)).num_missing == 0


def test_a_repeated_filler_name():
    text = "alder,birch,cedar,elm,Spare,Spare\n" + BODY.replace("\n", ",0,0\n")
    with pytest.raises(ValueError, match=r"both 'Spare'.*`drop`"):
        read(text)
    assert_is(read(text, drop="Spare"))


def test_markers_above_their_axes():
    head = "Paths,,,,,\n120,,,,,\n,,wrist,,elbow,\nFrame,Part,X,Y,X,Y\n,,mm,mm,mm,mm\n"
    body = with_columns(0, {"f": np.arange(1, 61), "p": 0}).to_csv(index=False, header=False)
    names = ["wrist X", "wrist Y", "elbow X", "elbow Y"]
    assert_is(read(head + body), CLEAN.set_axis(names, axis=1))


def test_places_that_share_a_serial():
    wide = pd.DataFrame(RNG.poisson(30, (8, 30))).add_prefix("Bridge ").assign(timestamp=DAYS[:8])
    long = wide.melt("timestamp", var_name="place", value_name="inbound")
    long["serial"] = "KX" + (long.index // 8).map(lambda place: str(max(place, 1)))
    assert len(read(long, value="inbound").names) == 30


def test_one_refusal_names_every_annotation():
    starts = RNG.integers(1e4, 1e7, 60)
    facts = {"Chr": "chr1", "Start": starts, "End": starts + 900, "Length": starts % 3000}
    frame = with_columns(0, {"Geneid": [f"G{row}X" for row in range(60)]} | facts)
    for nodes_in in ("rows", "columns"):
        with pytest.raises(ValueError, match="`drop` Start End Length"):
            read(frame, nodes_in=nodes_in)
    assert_is(read(frame, drop=["Start", "End", "Length"]))


def test_interleaved_tables():
    with pytest.raises(ValueError, match=r"interleaved.*CPU, MEM"):
        read("".join(f"CPU,T{n},7,{n},43\nMEM,T{n},941,{n}\n" for n in range(20)))


def test_a_nested_reply():
    points = [{"value": "29", "at": "2031-03-01"}]
    reply = {"kind": "reply", "value": {"query": {"url": "u"}, "series": [{"points": points}]}}
    with pytest.raises(ValueError, match=r"JSON is nested.*'value\.series'"):
        read(json.dumps(reply))


def test_a_last_column_that_is_mostly_empty():
    frame = CLEAN.assign(elm=CLEAN.elm[:10])
    head = "service,a,b,b,c\nmeasure,delay,delay,load,load\nstamp,,,,\n"
    table = read(head + frame.set_axis(1.9e9 + 300 * frame.index).to_csv(header=False))
    assert_is(table, frame.set_axis(["a delay", "b delay", "b load", "c load"], axis=1))


def r_vector(values, r_class=None):
    """A vector of doubles, as R serialises it."""
    flags = 14 if r_class is None else 14 | 0x300
    data = struct.pack(">ii", flags, len(values)) + np.asarray(values).astype(">f8").tobytes()
    return data + (r_attributes({"class": r_words(*r_class)}) if r_class else b"")


def r_words(*words):
    return struct.pack(">ii", 16, len(words)) + b"".join(map(r_word, words))


def r_word(word):
    return struct.pack(">ii", 0x40009, len(word)) + word.encode()


def r_attributes(attributes):
    tagged = [
        struct.pack(">ii", 0x402, 1) + r_word(key) + value for key, value in attributes.items()
    ]
    return b"".join(tagged) + struct.pack(">i", 254)


@pytest.mark.parametrize(
    ("r_class", "unit"), [(["Date"], 1), (["POSIXct", "POSIXt"], 86_400)], ids=["dates", "times"]
)
def test_dates_and_long_integers_of_r(r_class, unit, tmp_path):
    pytest.importorskip("rdata")
    counts = RNG.integers(2**40, size=60)
    days = (DAYS - pd.Timestamp(0)).days.to_numpy()
    columns = {
        "when": r_vector(unit * days, r_class),
        "alder": r_vector(CLEAN.alder),
        "bytes": r_vector(counts.view(np.float64), ["integer64"]),
    }
    attributes = {
        "names": r_words(*columns),
        "class": r_words("data.frame"),
        "row.names": struct.pack(">iiii", 13, 2, -(2**31), -60),
    }
    head = b"X\n" + struct.pack(">iiiii", 2, 0x40400, 0x20300, 19 | 0x300, len(columns))
    (tmp_path / "t.rds").write_bytes(head + b"".join(columns.values()) + r_attributes(attributes))
    table = read_table(tmp_path / "t.rds")
    assert_is(table, CLEAN[["alder"]].assign(bytes=counts))
    assert table.times[0] == "2021-01-04"


@pytest.mark.parametrize("name", ["table.parquet", "output"])
def test_a_parquet_folder_is_one_table(name, tmp_path):
    folder = tmp_path / name
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    for part in range(12):
        CLEAN[5 * part : 5 * part + 5].to_parquet(folder / f"part.{part}.parquet", index=False)
    assert_is(read_table(folder))


def test_a_parquet_folder_with_a_part_for_each_node(tmp_path):
    long = CLEAN.assign(date=DAYS).melt("date", var_name="station")
    long.to_parquet(tmp_path / "levels", partition_cols=["station"], index=False)
    assert_is(read_table(tmp_path / "levels"))


def test_genes_are_selected_while_a_10x_matrix_is_sparse(tmp_path):
    counts = scipy.sparse.coo_array(([3, 5, 2], ([7, 32_999, 7], [0, 1, 9999])), (33_000, 10_000))
    scipy.io.mmwrite(tmp_path / "matrix.mtx", counts)
    kinds = ["Gene Expression"] * 32_999 + ["Antibody Capture"]
    features = [f"E{row}\tG{row}\t{kind}\n" for row, kind in enumerate(kinds)]
    (tmp_path / "features.tsv").write_text("".join(features))
    table = read_table(tmp_path, nodes_in="rows", select=["G32999", "G7"])
    assert table.names == ["G32999", "G7"]
    assert table.x.sum(1).tolist() == [5, 5]
    assert "no genes, but Antibody Capture: G32999" in table.notes[0]
    with pytest.raises(ValueError, match="`select`"):
        read_table(tmp_path, nodes_in="rows")


def test_dictionaries_that_expand_to_gigabytes_are_refused(tmp_path):
    words = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    table = pa.table({"note": words, "level": np.zeros(100_000)})
    paths = [tmp_path / name for name in ("a.parquet", "b.parquet", "c.arrow")]
    pyarrow.parquet.write_table(table, paths[0])
    pyarrow.parquet.write_table(table, paths[1], store_schema=False)
    pyarrow.feather.write_feather(table, paths[2])
    message = finish(launch("-c", LIMITED, *paths, command=[sys.executable]))
    assert message.count("it holds over") == 3


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
@pytest.mark.parametrize(("name", "loader"), [("x.pt", "torch.load"), ("x.csv", "numpy.empty")])
def test_running_out_of_memory_is_no_damage(error, name, loader, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise error

    torch.save(torch.ones(4, 3), tmp_path / "x.pt")
    (tmp_path / "x.csv").write_text(TEXT)
    monkeypatch.setattr(loader, fail)
    with pytest.raises(MemoryError, match=f"{name}: ran out of memory"):
        read_table(tmp_path / name)


def test_the_clean_table_has_no_note():
    table = read(CLEAN)
    assert table.notes == []
    assert GLOPSS()(table).names == NAMES
