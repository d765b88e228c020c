"""Matrix Market files, and the folders of 10x Genomics that give one its names."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ._bytes import plain_file
from ._limits import check_values
from ._sheets import NOTES

_LEAST_BYTES_PER_ENTRY = 2


def read_matrix_market(path: Path, key: str | None) -> np.ndarray:
    """The dense matrix. SciPy allocates what the header declares, so that is checked first."""
    import scipy.io

    with plain_file(path) as plain, plain.open("rb") as file:
        try:
            rows, columns, entries, layout, *_ = scipy.io.mminfo(plain)
            is_declared = True
        except (ValueError, OverflowError):
            is_declared = False
        if not is_declared:
            raise ValueError("its first lines are not those of Matrix Market; save it again")
        check_values((rows, columns))
        stored = entries if layout == "coordinate" else (entries - rows) // 2  # if it is symmetric
        if stored * _LEAST_BYTES_PER_ENTRY > plain.stat().st_size:
            raise ValueError(f"it declares {entries:,} entries, and is cut short; save it again")
        matrix = scipy.io.mmread(file)
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def is_10x(path: Path) -> bool:
    """Whether it is a matrix with a file of features beside it, or the folder of such a matrix."""
    matrix = _matrix(path)
    return matrix is not None and _beside(matrix, "features", "genes") is not None


def read_10x(path: Path, by_rows: bool) -> Any:
    """A DataFrame as the file lies: a row for each gene, and a column for each cell."""
    import pandas as pd

    matrix = _matrix(path)
    assert matrix is not None
    values = read_matrix_market(matrix, None)
    genes = _gene_names(_rows(_beside(matrix, "features", "genes")))
    cells = [row[0] for row in _rows(_beside(matrix, "barcodes"))]
    cells = cells or [str(cell) for cell in range(values.shape[1])]
    if values.shape != (len(genes), len(cells)):
        raise ValueError(
            f"its matrix has shape {values.shape}, beside {len(genes)} features and "
            f"{len(cells)} barcodes; put the files of one run together"
        )
    frame = pd.DataFrame(values, index=genes, columns=cells, copy=False)
    if not by_rows:
        frame.attrs[NOTES] = ["its columns are cells; for a graph of genes, set `nodes_in` rows"]
    return frame


def _matrix(path: Path) -> Path | None:
    if path.is_dir():
        found = [*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")]
        return found[0] if len(found) == 1 else None
    return path if path.name.endswith(("matrix.mtx", "matrix.mtx.gz")) else None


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
