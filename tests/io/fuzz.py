"""Fuzz the text reader: `make fuzz`. Any error but a plain one of ours is a finding."""

import io
import sys
import warnings
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["glopss_torch.io"]):
    from glopss_torch.io import _bulk, _formats, _read
    from glopss_torch.io._options import Options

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
    if _read.is_packed(text):
        return
    if _formats.format_by_signature(text):  # a library reads it, and `read_table` words its errors
        with suppress(ValueError):
            _read.read_table(io.BytesIO(text))
        return
    options = Options(
        nodes_in="rows" if flags & 1 else "columns",
        header=[None, None, True, False][flags >> 1 & 3],
    )
    _bulk._LONG = 0 if flags == 64 else 2**20
    text += text.partition(b"\n")[2][-60:] * 220 * (flags == 64)
    try:
        table = _read._table(io.BytesIO(text), options)
    except ValueError as error:
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        # Ours are raised in the reader, and give a cause and a remedy.
        ours = "glopss_torch" in frame.tb_frame.f_code.co_filename and ";" in str(error)
        if type(error) is not ValueError or not ours:
            raise
    else:
        assert len(table.names) == len(set(table.names)) == len(table.x)
        assert not table.x.isinf().any()


if __name__ == "__main__":
    for number, sample in enumerate(SAMPLES):
        with open(f"{sys.argv[1]}/sample{number}", "wb") as file:
            file.write(b"\0" + sample.encode())
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(sys.argv, read)
    atheris.Fuzz()
