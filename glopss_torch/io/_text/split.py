"""From text to rows of cells: the delimiter and quotes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from .cells import SEPARATOR, Row, is_date, is_value

_DELIMITERS = ("\t", ";", "|", ",", " ")  # the first wins a tie; a space is any whitespace
_SNIFF_LINES = 200
_SNIFF_CELLS = 40
_SPACE = re.compile(r"[^\S\n]")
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
            if '"' not in body:
                body = body.replace("'", '"')
            text = "\n" * number + header + "\n" + body
            return text.encode(), [name for name, nominal in attributes if nominal]
    raise ValueError("it begins as ARFF and has no @data; add that line above the observations")


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding, "replace")


class _Trial(NamedTuple):
    """How well a delimiter splits the first lines."""

    share_of_values: float  # among the cells of the later rows
    splits_any: bool
    is_even: bool  # every row gets as many cells


_UNSPLIT = _Trial(share_of_values=0.0, splits_any=False, is_even=True)


def _sniff(lines: list[str]) -> str:
    """The delimiter that makes values of the most cells, late enough to be past any title."""
    text = "".join(lines)
    trials = {
        delimiter: _try(lines, delimiter) if _occurs(delimiter, text) else _UNSPLIT
        for delimiter in _DELIMITERS
    }
    best = max(trials, key=lambda d: (trials[d].share_of_values, trials[d].splits_any))
    if best not in " ," or trials[best].is_even:
        return best
    # Spaces and commas also stand within notes, dates and numbers.
    even = (d for d, trial in trials.items() if trial.is_even and trial.share_of_values >= 0.3)
    return next(even, best)


def _occurs(delimiter: str, text: str) -> bool:
    return bool(_SPACE.search(text)) if delimiter == " " else delimiter in text


def _try(lines: list[str], delimiter: str) -> _Trial:
    rows = list(_split(lines, delimiter, strict=False))
    late = [row.cells() for row in rows[len(rows) // 2 :][-20:]]
    divided = [row for row in late if len(row) > 1]
    cells = [cell for row in divided for cell in row[:_SNIFF_CELLS]]
    values = sum(is_value(cell) or is_date(cell) for cell in cells)
    return _Trial(
        share_of_values=len(divided) / max(len(late), 1) * (values / max(len(cells), 1)),
        splits_any=bool(divided),
        is_even=len({row.span for row in rows}) == 1,
    )


def _split(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        line = line.removesuffix("\n").replace(SEPARATOR, " ")
        if '"' in line and not line.startswith("#"):
            if delimiter == " ":
                line = line.replace("\t", " ").strip()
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
