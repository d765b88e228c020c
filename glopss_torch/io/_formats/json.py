"""JSON and JSON Lines, in the shapes that pandas and web services write."""

import json
from pathlib import Path
from typing import Any

from .._limits import check_bytes, check_values
from .._options import pick
from .._text.cells import is_date
from .refusals import refusal

_MEMORY_PER_BYTE = 4  # Python's objects take at least this many times their text


def read_json(path: Path, key: str | None) -> Any:
    """A DataFrame, or an array if nothing has a name."""
    check_bytes(_MEMORY_PER_BYTE * path.stat().st_size)
    return _table(_parsed(path.read_bytes()), key)


def _parsed(data: bytes) -> Any:
    try:
        try:
            return json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in data.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is no valid JSON or JSON Lines ({error}); mend it") from None


def _table(contents: Any, key: str | None) -> Any:
    import pandas as pd

    if isinstance(contents, list) and all(isinstance(row, dict) for row in contents):
        return _from_records(contents)
    if _is_rows(contents):
        check_values((len(contents), max(map(len, contents))))
        frame = pd.DataFrame(contents)
        if all(isinstance(cell, str) for cell in contents[0]):  # a header
            return frame[1:].set_axis(frame.iloc[0], axis=1).reset_index(drop=True)
        return frame
    if not isinstance(contents, dict):
        raise ValueError("it holds no table; save a list of records, or a list for each node")
    if {"matrix_type", "rows", "columns"} <= contents.keys():
        raise refusal("BIOM")
    if isinstance(contents.get("columns"), list) and _is_rows(contents.get("data")):
        frame = _table(contents["data"], None).set_axis(contents["columns"], axis=1)
        return frame.set_axis(contents.get("index", frame.index))
    return _from_object(contents, key)


def _is_rows(contents: Any) -> bool:
    """`[[28.7, 39.9], [40.3, 42.9]]`."""
    return (
        bool(contents) and isinstance(contents, list) and all(isinstance(r, list) for r in contents)
    )


def _from_records(records: list[dict[str, Any]]) -> Any:
    """`[{"alder": 28.7, "birch": 39.9}, ...]`. Each may have other names, so count them first."""
    import pandas as pd

    flat = [dict(_flattened(record, "")) for record in records]
    check_values((len(flat), len({name for record in flat for name in record})))
    return pd.DataFrame(flat)


def _flattened(record: dict[str, Any], prefix: str) -> list[tuple[str, Any]]:
    """`{"wind": {"north": 3}}` has the column `wind.north`."""
    cells = []
    for name, value in record.items():
        if isinstance(value, dict):
            cells += _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            cells.append((prefix + name, json.dumps(value)))
        else:
            cells.append((prefix + name, value))
    return cells


def _from_object(contents: dict[str, Any], key: str | None) -> Any:
    """A column under each name, or a table under one of them: `{"meta": ..., "data": [...]}`."""
    import pandas as pd

    tables = [name for name, value in contents.items() if _holds_table(value) and name != "schema"]
    if key is not None or tables:
        return _table(contents[pick(contents if key in contents else tables, key, "tables")], None)
    lists = {name: value for name, value in contents.items() if isinstance(value, list)}
    if lists:
        if len(set(map(len, lists.values()))) > 1:
            raise ValueError("its lists differ in length; give each node a null for each gap")
        return pd.DataFrame(lists)
    objects = {name: value for name, value in contents.items() if isinstance(value, dict)}
    if not objects:  # JSON Lines of one line
        return _from_records([contents])
    _check_not_nested(objects)
    frame = _from_records(list(objects.values())).set_axis(list(objects))
    is_by_row = _are_times(list(objects)) and not _are_times(list(frame.columns))
    return frame if is_by_row else frame.T.infer_objects()


def _check_not_nested(objects: dict[str, Any]) -> None:
    """Refuse the reply of a service, whose records lie several levels down."""
    for path, cell in _flattened(objects, ""):
        if isinstance(cell, str) and cell.startswith("[{"):
            raise ValueError(
                f"its JSON is nested, with records under {path!r}; flatten them with "
                "pandas.json_normalize, and save that as CSV"
            )


def _holds_table(value: Any) -> bool:
    if isinstance(value, dict):
        return sum(isinstance(inner, list) for inner in value.values()) > 1
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _are_times(labels: list[str]) -> bool:
    return all(label.isdecimal() or is_date(label) for label in labels[:20])
