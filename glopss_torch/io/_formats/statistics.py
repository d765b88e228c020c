"""The files of Stata, SPSS and R. Declared missing values are gaps, and labels are left off."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.extras import import_extra
from .. import _limits
from .._limits import check_bytes, check_values
from .arrays import pick_array
from .packing import plain_file

_CHUNK = 2**16  # rows
# A compact sequence such as 1:n costs R a few bytes, and rdata makes a Python number of each value.
_COST_OF_SEQUENCE = 25


def read_stata(path: Path, key: str | None) -> Any:
    """A DataFrame. It is read in chunks, so a header that overstates the rows costs no memory."""
    import pandas as pd

    check_bytes(path.stat().st_size)
    chunks: list[Any] = []
    with pd.read_stata(path, convert_categoricals=False, chunksize=_CHUNK) as reader:
        for chunk in reader:
            if not len(chunk):
                raise ValueError("it declares more rows than it holds; save it again")
            check_values((len(chunks) * _CHUNK + len(chunk), chunk.shape[1]))
            chunks.append(chunk)
    return pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame()


def read_spss(path: Path, key: str | None) -> Any:
    """A DataFrame."""
    pyreadstat = import_extra("pyreadstat", extra="formats", purpose="to read SPSS files")
    check_bytes(path.stat().st_size)
    _, declared = pyreadstat.read_sav(str(path), metadataonly=True)
    columns = max(declared.number_columns, 1)
    rows = declared.number_rows or 0  # some writers do not say
    check_values((rows, columns))
    limit = 0 if rows > 0 else _limits.MAX_VALUES // columns + 1
    frame, _ = pyreadstat.read_sav(str(path), user_missing=False, row_limit=limit)
    return frame


def read_r(path: Path, key: str | None) -> Any:
    """A data frame or a matrix, which may be one of several in a workspace or in a list."""
    rdata = import_extra("rdata", extra="formats", purpose="to read R's files")
    with plain_file(path) as plain, warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(
            plain.read_bytes(), altrep_constructor_dict=_bounded_sequences(rdata)
        )
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
        contents = rdata.conversion.convert(
            parsed, constructor_dict=classes, default_encoding="utf_8"
        )
    tables = _tables_in(contents, "")
    shapes = {name: table.shape for name, table in tables.items()}
    table = tables[pick_array(shapes, key)]
    check_values(table.shape)
    return _with_r_names(table) if hasattr(table, "dims") else table


def _r_dates(days: Any, attributes: Any) -> Any:
    """`Date` counts the days since 1970."""
    return _r_times(np.ma.filled(days.astype(float), np.nan) * 86_400, {})


def _r_times(seconds: Any, attributes: Any) -> Any:
    """`POSIXct` counts the seconds. They are shown as the clocks of its time zone did."""
    import pandas as pd

    times = pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s", utc=True)
    with suppress(KeyError, IndexError, ValueError):  # it has no zone, or one that we lack
        times = times.tz_convert(str(attributes["tzone"][0]))
    return times.tz_localize(None).round("us").to_numpy()


def _r_integers(doubles: Any, attributes: Any) -> np.ndarray:
    """`integer64` keeps its bits in doubles, and the least integer is its gap."""
    integers = np.ascontiguousarray(np.ma.getdata(doubles), np.float64).view(np.int64)
    return np.where(integers == np.iinfo(np.int64).min, np.nan, integers)


_R_CLASSES = {"Date": _r_dates, "POSIXct": _r_times, "integer64": _r_integers}


def _bounded_sequences(rdata: Any) -> dict[bytes, Any]:
    """rdata's ways to expand compact vectors, with a limit on their total length."""
    constructors = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    lengths = []

    def bounded(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            lengths.append(abs(int(state.value[0])))
            check_values((sum(lengths), _COST_OF_SEQUENCE))
            return expand(state)

        return checked

    for name in (b"compact_intseq", b"compact_realseq"):
        constructors[name] = bounded(constructors[name])
    return constructors


def _tables_in(contents: Any, name: str) -> dict[str, Any]:
    """By their dotted names."""
    if not isinstance(contents, dict):
        is_numeric_array = getattr(contents, "dtype", np.dtype(object)).kind in "biuf"
        if hasattr(contents, "columns") or is_numeric_array:
            return {name: contents}
        return {}
    tables: dict[str, Any] = {}
    for field, value in contents.items():
        tables |= _tables_in(value, f"{name}.{field}" if name else str(field))
    return tables


def _with_r_names(matrix: Any) -> Any:
    """A matrix with `dimnames` as a DataFrame. Its other shapes stay arrays."""
    return matrix.to_pandas() if matrix.ndim == 2 else matrix.to_numpy()
