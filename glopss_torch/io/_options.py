"""The reader's options, checked once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from .._core.checks import check_choice, check_count, listing
from ._text.encodings import check_encoding


@dataclass(frozen=True)
class Options:
    """As in `read_table`."""

    nodes_in: str = "columns"
    key: str | None = None
    channel: int | None = None
    select: Sequence[str] | None = None
    drop: Sequence[str] = ()
    header: bool | None = None
    header_row: int | None = None
    rows: Sequence[int] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] | None = None
    long: bool | Sequence[str] | None = None
    value: str | None = None
    repeats: str = "raise"
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_choice("nodes_in", self.nodes_in, ("columns", "rows"))
        check_choice("header", self.header, (None, True, False))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("repeats", self.repeats, ("raise", "mean"))
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(
                f"delimiter={self.delimiter!r} is not one character; pass one, such as ';'"
            )
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.channel is not None:
            check_count("channel", self.channel, 0)
        if self.header_row is not None:
            check_count("header_row", self.header_row)
        if self.rows is not None and not (len(self.rows) == 2 and 0 < self.rows[0] <= self.rows[1]):
            raise ValueError(f"rows={self.rows!r} is no range; pass the first and the last, from 1")
        if not isinstance(self.long, bool | None) and (
            isinstance(self.long, str) or len(self.long) != 2
        ):
            raise ValueError(
                f"long={self.long!r} is not two columns; pass the time's and the node's"
            )

    @property
    def by_rows(self) -> bool:
        return self.nodes_in == "rows"


def as_names(names: Any) -> Any:
    """A list of strings from one value or from several. None stays."""
    if names is None:
        return None
    if isinstance(names, str | int | float):
        return [str(names)]
    return [str(name) for name in names]


def pick(names: Collection[str], key: str | None, what: str) -> str:
    """The `key`, or the only one of the `names`. `what` says what they name, in the plural."""
    if key is None and len(names) == 1:
        return next(iter(names))
    if key is None or key not in names:
        held = ", ".join(map(repr, names))
        if not names:
            raise ValueError(f"it holds no {what}")
        raise ValueError(f"it holds the {what} {held}; pick one with `key`")
    return key


def check_known(wanted: Sequence[str], names: Sequence[str]) -> None:
    """Raise if an option names a node or a column that is not there."""
    unknown = sorted(set(wanted) - set(names))
    if unknown:
        raise ValueError(
            f"nothing is called {unknown[0]!r}; the names are {listing(map(repr, names))}"
        )
