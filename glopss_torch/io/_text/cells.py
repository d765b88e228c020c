"""What a cell of text means: a number, a gap, a date, or a word."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SEPARATOR = "\x1f"  # between the cells of a row, whatever the file had

# `#NULL!` is what SPSS exports, and `.a` to `.z` are Stata's.
MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil",
           "missing", "-", "--", "–", "—", "?", ".", "#null!",
           *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"))  # fmt: skip
_SPACES = " \u00a0\u202f\u2009'’"  # group thousands whatever the decimal mark
_BLANK = "[ \u00a0\u202f]?"
_CURRENCY = "([A-Z]{0,2}[$]|[€£¥₹₩₽₺₪¢]|USD|EUR|GBP|CHF|JPY|kr|zł)"

NUMBER, TEXT, PERCENT, MONEY = range(4)  # the kinds of cell; a gap is a NUMBER that is NaN


def _number_pattern(decimal: str, group: str) -> str:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{group}{_SPACES}][0-9]{{3}})+)"
    digits = rf"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    number = rf"[-+−]?({digits}([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"
    prefixed = rf"{_CURRENCY}{_BLANK}{number}|[-+−]{_CURRENCY}{digits}"
    return rf"^({number}({_BLANK}(%|{_CURRENCY}))?|{prefixed})$"


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()))
_MARKED = re.compile(r"[$€£]?\([$€£]?[\d.,]{3,}%?\)|[\d.,]{3,}-|[<>] ?[\d.,]+|#[A-Z/0]+[!?]")
_QUANTITY = re.compile(r"[-+−~≈<>=]{0,2} ?\d[\d.,' ]{0,24}([eEdD][-+]?\d+)? ?[^\d\s]{0,6}")
_UNIT = re.compile(
    r"[(\[].{1,20}[)\]]|.{0,6}[/°%²³^µ].{0,8}|[munkMGhcd]?(m|g|s|V|A|W|Wh|Pa|Hz|J|N|l|L|bar|mol)[23]?"
    r"|(?i:deg ?\w{0,7}|pp[mbt]v?|rpm|psi|psu|ntu|kts?|knots|mph|ft|in|lux|dB|pH|sec|min|hr?"
    r"|yr|mo|dy|mn"
    r"|nmi|counts?|units?|percent|celsius|kelvin|met(re|er)s?|USD|EUR|a\.?u\.?|float\d*|int\d*)|[CFK$€-]"
    r"|\d{1,3}[sdn]"  # the widths and types in the second row of an RDB file
)
_ADDRESS = re.compile(r"((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(\.|$)){4}")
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
    def span(self) -> int:
        """The number of cells."""
        return self.text.count(SEPARATOR) + 1

    @property
    def filled(self) -> int:
        """The width without the empty cells at the end."""
        return self.text.rstrip(SEPARATOR + " \t").count(SEPARATOR) + 1


def is_missing(cell: str) -> bool:
    """Whether it is empty, or a word for a gap."""
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_ANY_NUMBER.match(cell))


def is_value(cell: str) -> bool:
    """Whether it is a number or a gap."""
    return is_number(cell) or is_missing(cell)


def is_marked(cell: str) -> bool:
    """Whether it stands for a number that we do not read: (1.5), 1.5-, <2 or #DIV/0!."""
    return bool(_MARKED.fullmatch(cell)) and not is_missing(cell)


def has_sign(cell: str) -> bool:
    """Whether it is a number with a currency or a percent sign."""
    return is_number(cell) and bool(re.search(f"%|{_CURRENCY}", cell))


def is_quantity(cell: str) -> bool:
    """Whether it is a number that cannot be read as it stands, such as `12 kg` or `<0.1`."""
    return is_marked(cell) or bool(_QUANTITY.fullmatch(cell))


def is_address(cell: str) -> bool:
    """Whether it is an IP address, which a survey records beside its answers."""
    return bool(_ADDRESS.fullmatch(cell))


def is_unit(cell: str) -> bool:
    """Whether it is a unit or a type, such as `m/s`, `[kg]` or `float64`."""
    return bool(_UNIT.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    return not is_number(cell) and bool(_DATE.fullmatch(cell))


def to_numbers(cells: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and the kind of each cell. Quick ways come first."""
    plain = decimal == "." or not pc.any(pc.match_substring(cells, ".")).as_py()
    if plain:
        quick = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
        values = _cast(quick)
        if values is None:
            values = _cast(_without_gaps(quick))
        if values is not None:
            return values, np.zeros(len(values), np.uint8)
    cells = _without_gaps(cells)
    valid = pc.match_substring_regex(cells, _NUMBER[decimal])
    kinds = ~valid.fill_null(True).to_numpy(zero_copy_only=False) * np.uint8(TEXT)
    cells = pc.if_else(valid, cells, None)
    for kind, sign in ((PERCENT, "%"), (MONEY, _CURRENCY)):
        kinds[pc.match_substring_regex(cells, sign).fill_null(False).to_numpy(False)] = kind
    thousands = "." if decimal == "," else ","
    marks = f"{_CURRENCY}|[%{thousands}{_SPACES}]"
    cells = pc.replace_substring_regex(cells, marks, "")
    cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False), kinds


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that makes numbers of more cells, or None if they do not tell."""
    is_long = pc.greater(pc.count_substring(cells, "."), 2)
    if pc.any(is_long).as_py():  # 192.168.100.101 is no evidence of a decimal comma
        cells = cells.filter(pc.invert(pc.match_substring_regex(cells, f"^{_ADDRESS.pattern}$")))
    point, comma = (int((to_numbers(cells, mark)[1] == TEXT).sum()) for mark in ".,")
    if point == comma:
        return None
    return "." if point < comma else ","


def _without_gaps(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)


def _cast(cells: pa.Array) -> np.ndarray | None:
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
