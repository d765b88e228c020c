"""What a cell of text means: a number, a gap, a date, or a word."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SEPARATOR = "\x1f"  # between the cells of a row, whatever the file had

MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil",
           "missing", "-", "--", "–", "—", "?", ".")  # fmt: skip
_SPACES = " \u00a0\u202f\u2009'’"  # group thousands whatever the decimal mark


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{group}{_SPACES}][0-9]{{3}})+)"
    digits = rf"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"^[-+−]?({digits}([eE][-+]?[0-9]+)?|[iI]nf(inity)?)$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_MARKED = re.compile(r"\([\d.,]{3,}\)|[\d.,]{3,}-|[<>] ?[\d.,]+|#[A-Z/0]+[!?]")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,3}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)?"
_DAY = (
    r"\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{4}-?(\d\d|[qw]\d\d?)|\d+ days?"
    rf"|(\d{{1,4}}[-/ ]?)?{_MONTH}([-/ ,]+\d{{1,4}}){{1,2}}"
)
_DATE = re.compile(rf"({_DAY})([t ,]+{_TIME})?|{_TIME}", re.IGNORECASE)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    text: str

    def cells(self) -> list[str]:
        return [cell.strip() for cell in self.text.split(SEPARATOR)]

    @property
    def filled(self) -> int:
        """The width without the empty cells at the end."""
        return self.text.rstrip(SEPARATOR + " \t").count(SEPARATOR) + 1


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(cell))


def is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)


def is_marked(cell: str) -> bool:
    """Whether it stands for a number that we do not read: (1.5), 1.5-, <2 or #DIV/0!."""
    return bool(_MARKED.fullmatch(cell))


def is_date(cell: str) -> bool:
    return not is_number(cell) and bool(_DATE.fullmatch(cell))


def to_numbers(cells: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which cells are text. Quick ways come first."""
    plain = decimal == "." or not pc.any(pc.match_substring(cells, ".")).as_py()
    if plain:
        quick = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
        if (values := _cast(quick)) is None:
            values = _cast(_without_gaps(quick))
        if values is not None:
            return values, np.zeros(len(values), bool)
    cells = _without_gaps(cells)
    valid = pc.match_substring_regex(cells, _NUMBER[decimal])
    groups = f"[{'.' if decimal == ',' else ','}{_SPACES}]"
    cells = pc.replace_substring_regex(pc.if_else(valid, cells, None), groups, "")
    cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values, ~valid.fill_null(True).to_numpy(zero_copy_only=False)


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that makes numbers of more cells, or None if they do not tell."""
    point, comma = (int(to_numbers(cells, mark)[1].sum()) for mark in ".,")
    return None if point == comma else "." if point < comma else ","


def _without_gaps(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)


def _cast(cells: pa.Array) -> np.ndarray | None:
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
