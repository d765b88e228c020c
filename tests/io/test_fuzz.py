"""What `make fuzz` does with each input. Any error but a plain one of ours is a finding."""

import io
from contextlib import suppress
from unittest import mock

import pytest

from glopss_torch.io import _read
from glopss_torch.io._formats.packing import is_packed
from glopss_torch.io._formats.registry import format_by_signature
from glopss_torch.io._options import Options
from glopss_torch.io._text import bulk

IN_BULK = 64
SAMPLES = [
    "a,b,c\n1.5,2,3\n4,-9999,6\n7,8,9.5\n",
    "# x y\n1 2\n3 4.5\n",
    "Title\n\nday;a;b\nm;kg;%\nLat;1;2\n2021-01-04;1,5;$2\n2021-01-05;3;$4\nTotal;4;6\n",
    "date,node,v\n2020-01-01,a,1\n2020-01-02,a,2\n2020-01-01,b,3\n2020-01-02,b,5\n",
    "@relation r\n@attribute a real\n@attribute b {0,1}\n@data\n1,0\n2,1\n",
    "YY\tMM\tDD\tx\n"
    + "".join(f"2021\t{3 + d // 9}\t{1 + d % 9}\t{d * d % 7}\n" for d in range(14)),
]


def read(data):
    """The first byte picks the options, and whether the rest is repeated and read in bulk."""
    flags = data[0] if data else 0
    text = data[1:]
    if is_packed(text):
        return None
    if format_by_signature(text):  # a library reads it, and `read_table` words its errors
        with suppress(ValueError):
            _read.read_table(io.BytesIO(text))
        return None
    options = Options(
        nodes_in="rows" if flags & 1 else "columns",
        header=[None, None, True, False][flags >> 1 & 3],
    )
    long_from = bulk._LONG
    if flags == IN_BULK:
        long_from = 0
        text += text.partition(b"\n")[2][-60:] * 220
    try:
        with mock.patch.object(bulk, "_LONG", long_from):
            table = _read._table(io.BytesIO(text), options)
    except ValueError as error:
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        # Ours are raised in the reader, and give a cause and a remedy.
        ours = "glopss_torch" in frame.tb_frame.f_code.co_filename and ";" in str(error)
        if type(error) is not ValueError or not ours:
            raise
        return None
    else:
        assert len(table.names) == len(set(table.names)) == len(table.x)
        assert not table.x.isinf().any()
        return table


@pytest.mark.parametrize("sample", SAMPLES)
def test_the_fuzzer_starts_from_tables(sample):
    assert read(b"\0" + sample.encode()) is not None


def test_the_fuzzer_reaches_long_text():
    assert read(bytes([IN_BULK]) + b"a,b\n1,5\n4,2\n").x.shape == (2, 442)
