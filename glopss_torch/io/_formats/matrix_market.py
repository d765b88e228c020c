"""Matrix Market files, and the folders of 10x Genomics that give one its names."""

import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import listing
from .. import _limits
from .._limits import check_values
from .._options import Options, check_known
from .packing import plain_file
from .sheets import NOTES

_LEAST_BYTES_PER_ENTRY = 2


def read_matrix_market(path: Path, key: str | None) -> np.ndarray:
    """The dense matrix."""
    return _dense(_stored_matrix(path, stays_sparse=False))


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _stored_matrix(path: Path, stays_sparse: bool) -> Any:
    """SciPy allocates what the header declares, so that is checked first."""
    import scipy.io

    with plain_file(path) as plain, plain.open("rb") as file:
        try:
            rows, columns, entries, layout, *_ = scipy.io.mminfo(plain)
            is_declared = True
        except (ValueError, OverflowError):
            is_declared = False
        if not is_declared:
            raise ValueError("its first lines are not those of Matrix Market; save it again")
        if stays_sparse and layout == "coordinate":
            check_values((rows + columns + entries,))
        else:
            check_values((rows, columns))
        stored = entries if layout == "coordinate" else (entries - rows) // 2  # if it is symmetric
        if stored * _LEAST_BYTES_PER_ENTRY > plain.stat().st_size:
            raise ValueError(f"it declares {entries:,} entries, and is cut short; save it again")
        # SciPy warns that it will return a sparse array for a sparse matrix. Either will do.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return scipy.io.mmread(file)


def is_10x(path: Path) -> bool:
    """Whether it is a matrix with a file of features beside it, or the folder of such a matrix."""
    matrix = _matrix(path)
    return matrix is not None and _beside(matrix, "features", "genes") is not None


def read_10x(path: Path, options: Options) -> Any:
    """A DataFrame as the file lies: a row for each gene, and a column for each cell.

    The nodes that are not selected are left out while the matrix is still sparse.
    """
    import pandas as pd
    import scipy.sparse

    matrix = _matrix(path)
    assert matrix is not None
    values = scipy.sparse.csr_array(_stored_matrix(matrix, stays_sparse=True))
    features = _rows(_beside(matrix, "features", "genes"))
    genes = _gene_names(features)
    cells = [row[0] for row in _rows(_beside(matrix, "barcodes"))]
    cells = cells or [str(cell) for cell in range(values.shape[1])]
    if values.shape != (len(genes), len(cells)):
        raise ValueError(
            f"its matrix has shape {values.shape}, beside {len(genes)} features and "
            f"{len(cells)} barcodes; put the files of one run together"
        )
    rows = _selected(genes, options) if options.by_rows else list(range(len(genes)))
    columns = list(range(len(cells))) if options.by_rows else _selected(cells, options)
    if len(rows) * len(columns) > _limits.MAX_VALUES:
        raise ValueError(
            f"it holds {len(rows):,} genes × {len(columns):,} cells, and the limit is "
            f"{_limits.MAX_VALUES:,} values; set `nodes_in` rows, and name some genes with `select`"
        )
    frame = pd.DataFrame(
        values[rows][:, columns].toarray(),
        index=[genes[row] for row in rows],
        columns=[cells[column] for column in columns],
        copy=False,
    )
    frame.attrs[NOTES] = _notes_on_other_features([features[row] for row in rows])
    if not options.by_rows:
        frame.attrs[NOTES] += ["its columns are cells; for a graph of genes, set `nodes_in` rows"]
    return frame


def _selected(names: list[str], options: Options) -> list[int]:
    """The places of those that `select` or `drop` names, or of all if nothing is selected."""
    if options.select is None:
        return list(range(len(names)))
    check_known(options.select, names)
    wanted = {*options.select, *options.drop}
    return [place for place, name in enumerate(names) if name in wanted]


def _notes_on_other_features(features: list[list[str]]) -> list[str]:
    """A run may also count antibodies, guides or peaks. The third column says which."""
    by_kind = defaultdict(list)
    for _, name, kind, *_ in (row for row in features if len(row) > 2):
        by_kind[kind].append(name)
    by_kind.pop("Gene Expression", None)
    return [
        f"kept {len(names):,} row(s) that are no genes, but {kind}: {listing(names)}; "
        "see `drop` and `select`"
        for kind, names in by_kind.items()
    ]


def _matrix(path: Path) -> Path | None:
    if path.is_dir():
        found = [*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")]
        return found[0] if len(found) == 1 else None
    if path.name.endswith(("matrix.mtx", "matrix.mtx.gz")):
        return path
    return None


def _beside(matrix: Path, *kinds: str) -> Path | None:
    """Archives put a sample's name before each of the three files: `GSM1_features.tsv.gz`."""
    prefix = matrix.name.rpartition("matrix.mtx")[0]
    names = [f"{prefix}{kind}.tsv{packing}" for kind in kinds for packing in ("", ".gz")]
    return next((path for path in map(matrix.with_name, names) if path.is_file()), None)


def _rows(path: Path | None) -> list[list[str]]:
    if path is None:
        return []
    with plain_file(path) as plain:
        lines = plain.read_text("utf-8-sig", "replace").splitlines()
    return [line.split("\t") for line in lines if line]


def _gene_names(rows: list[list[str]]) -> list[str]:
    """The symbols in the second column. One that repeats gets its identifier too."""
    symbols = [row[1] if len(row) > 1 else row[0] for row in rows]
    counts = Counter(symbols)
    pairs = zip(symbols, rows, strict=True)
    return [symbol if counts[symbol] == 1 else f"{symbol} ({row[0]})" for symbol, row in pairs]
