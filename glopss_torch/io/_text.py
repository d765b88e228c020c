"""From text to rows of cells: the delimiter and quotes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ._cells import SEPARATOR, Row, is_date, is_value

_DELIMITERS = ("\t", ";", "|", ",", " ")  # the first wins a tie; a space is any whitespace
_SNIFF_LINES = 200
_SNIFF_CELLS = 40
_ARFF = re.compile(rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+@relation\b")
_ATTRIBUTE = re.compile(r"""(?i)\s*@attribute\s+('[^']*'|"[^"]*"|\S+)\s+(\S+)""")


def split_rows(data: bytes, encoding: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if delimiter is None:
        delimiter = _sniff(list(islice(_lines(data, encoding), _SNIFF_LINES)))
    return list(_split(_lines(data, encoding), delimiter)), delimiter


def is_arff(head: bytes) -> bool:
    """Whether a text that begins so is in Weka's format."""
    return bool(_ARFF.match(head))


def from_arff(data: bytes, encoding: str) -> tuple[bytes, list[str]]:
    """An ARFF file as CSV with the same row numbers, and its nominal attributes."""
    lines = list(_lines(data, encoding))
    attributes = []
    for number, line in enumerate(lines):
        found = _ATTRIBUTE.match(line)
        if found:
            attributes.append((found[1].strip("'\""), found[2].startswith("{")))
        elif line.strip().lower() == "@data":
            header = ",".join('"' + name.replace('"', '""') + '"' for name, _ in attributes)
            body = "".join(lines[number + 1 :])
            if body.lstrip().startswith("{"):
                raise ValueError("it is a sparse ARFF file; save it dense, or as CSV")
            text = "\n" * number + header + "\n" + (body if '"' in body else body.replace("'", '"'))
            return text.encode(), [name for name, nominal in attributes if nominal]
    raise ValueError("it begins as ARFF and has no @data; add that line above the observations")


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding, "replace")


def _sniff(lines: list[str]) -> str:
    """The delimiter that makes values of the most cells, late enough to be past any title."""

    def score(delimiter: str) -> tuple[float, bool]:
        rows = list(_split(lines, delimiter, strict=False))
        late = [row.cells() for row in rows[len(rows) // 2 :][-20:]]
        cells = [cell for row in late for cell in row[:_SNIFF_CELLS] if len(row) > 1]
        split = sum(len(row) > 1 for row in late) / max(len(late), 1)
        values = sum(is_value(cell) or is_date(cell) for cell in cells) / max(len(cells), 1)
        return split * values, split > 0

    def is_even(delimiter: str) -> bool:
        return len({row.span for row in _split(lines, delimiter, False)}) == 1

    best = max(_DELIMITERS, key=score)
    if best in " ," and not is_even(best):  # those also stand within notes, dates and numbers
        return next((d for d in _DELIMITERS if is_even(d) and score(d)[0] >= 0.3), best)
    return best


def _split(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        line = line.removesuffix("\n").replace(SEPARATOR, " ")
        if '"' in line and not line.startswith("#"):
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            # A quoted cell may run on into the next lines.
            onward = chain([line + "\n"], (more for _, more in numbered), ["\0"])
            try:
                cells = next(csv.reader(onward, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = ["\0"]
            if strict and cells[-1].endswith("\0"):
                raise ValueError(f"row {number} opens a quote that is never closed; close it")
            line = SEPARATOR.join(cells)
        elif delimiter == " ":
            line = SEPARATOR.join(line.split())
        else:
            line = line.replace(delimiter, SEPARATOR)
        if line.lstrip(SEPARATOR + " \t\x1a"):
            yield Row(number, line)
