"""The files that the commands write."""

import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .._core.files import check_distinct, replacing
from ..io._graphs.write import write_columns

_PICTURES = (".png", ".svg", ".pdf", ".html")


def check_picture(path: Path) -> None:
    """Raise unless a picture can be saved under that name."""
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot draw to {path}; end its name in one of {', '.join(_PICTURES)}")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    """Raise if an output has no folder, or would overwrite an input or another output."""
    targets = list(filter(None, outputs))
    for target in targets:
        if not target.parent.is_dir():
            raise FileNotFoundError(
                f"cannot write {target}: create the folder {target.parent} first"
            )
    check_distinct(targets, [Path(source) for source in inputs if source])


def save_picture(figure: Any, path: Path, dpi: int = 160) -> None:
    """Save the figure. A failure leaves any earlier file of that name as it was."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi)


@contextmanager
def text_output(path: Path | None) -> Iterator[TextIO]:
    """A file that is written whole or not at all, or else standard output. Both are UTF-8."""
    if path is not None:
        with (
            replacing(path) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            yield file
        return
    stdout = sys.stdout
    if not isinstance(stdout, io.TextIOWrapper):
        yield stdout
        return
    encoding = stdout.encoding
    errors = stdout.errors
    stdout.reconfigure(encoding="utf-8")
    yield stdout
    stdout.reconfigure(encoding=encoding, errors=errors)  # which flushes it


def check_table_name(path: Path | None) -> None:
    """Raise unless `write_frame` can write there."""
    if path is not None and path.suffix.lower() != ".csv":
        raise ValueError(f"cannot write {path}; end its name in .csv")


def write_frame(frame: Any, path: Path | None) -> None:
    """As CSV, with names that a spreadsheet takes for text."""
    with text_output(path) as file:
        write_columns([frame.to_dict("list")], file, digits=6)
