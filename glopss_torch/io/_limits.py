"""How large an input may be."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

MAX_BYTES = 2 * 10**9  # of text, or of an archive's contents, once decompressed
MAX_VALUES = 250 * 10**6
_JUDGED_FROM = 2**27  # bytes
_USUAL_RATIO = 100  # numbers pack about tenfold
_MAX_RATIO = 5000


def check_bytes(size: int) -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_BYTES:
        raise ValueError(f"it holds over {MAX_BYTES:,} bytes; split it, or save it as .npy")


def check_expansion(written: int, consumed: int, packed: int) -> None:
    """Refuse at the limit, or early if the bytes so far show that no table is being unpacked."""
    check_bytes(written)
    if written > _JUDGED_FROM and written > _USUAL_RATIO * consumed:
        check_bytes(written * packed // max(consumed, 1))
        if written > _MAX_RATIO * packed:
            raise ValueError(
                f"it expands over {_MAX_RATIO:,} times, towards the limit of {MAX_BYTES:,} bytes; "
                "unpack it yourself if you trust it"
            )


def check_values(shape: Sequence[int]) -> None:
    """Refuse an array with more values than the limit, before it is made."""
    if math.prod(max(int(size), 1) for size in shape) > MAX_VALUES:  # an empty axis hides nothing
        sizes = " × ".join(f"{size:,}" for size in shape)
        raise ValueError(f"it holds {sizes} values, and the limit is {MAX_VALUES:,}; split it")


def check_archive(path: Path) -> None:
    """Refuse a file, or a zip archive, that holds more bytes than the limit."""
    check_bytes(path.stat().st_size)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
