"""Every format other than delimited text: how it is recognised, and what reads or refuses it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .arrays import read_npy, read_npz, read_pt
from .hdf5 import read_hdf5
from .json import read_json
from .matlab import read_mat
from .matrix_market import read_matrix_market
from .refusals import refusal
from .sheets import read_arrow, read_arrow_stream, read_parquet, read_xlsx
from .statistics import read_r, read_spss, read_stata

# From a path and a `key`, to an array, a DataFrame, or the rows of a sheet.
Reader = Callable[[Path, str | None], Any]

XLSX_SUFFIXES = (".xlsx", ".xlsm")


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None  # a regular expression for the file's first bytes
    reader: Reader | None = None  # None if `_refusals` has a line for it instead

    @property
    def is_read(self) -> bool:
        return self.reader is not None

    def read(self, path: Path, key: str | None) -> Any:
        """The file's contents, or else the error that says how to convert it."""
        if self.reader is None:
            raise refusal(self.name)
        return self.reader(path, key)


_FORMATS = (
    Format(
        "Excel", XLSX_SUFFIXES, rb"PK\x03\x04.{26}(\[Content_Types\]\.xml|docProps/|xl/)", read_xlsx
    ),
    Format("Parquet", (".parquet", ".pq"), rb"PAR1[\x00-\x1f]", read_parquet),
    Format("Arrow stream", (".arrows",), rb"\xff\xff\xff\xff.{2}\0\0", read_arrow_stream),
    Format("Arrow", (".arrow", ".feather", ".ipc"), rb"ARROW1\0|FEA1\0", read_arrow),
    Format("NumPy", (".npy",), rb"\x93NUMPY", read_npy),
    Format("NumPy archive", (".npz",), None, read_npz),
    Format("PyTorch", (".pt",), None, read_pt),
    Format("MATLAB", (".mat",), rb"MATLAB \d\.\d MAT-file", read_mat),
    Format("HDF5", (".h5", ".hdf5", ".hdf"), rb"\x89HDF\r\n", read_hdf5),
    Format("Matrix Market", (".mtx",), rb"%%MatrixMarket", read_matrix_market),
    Format("Stata", (".dta",), rb"<stata_dta>", read_stata),
    Format("SPSS", (".sav", ".zsav"), rb"\$FL[23]", read_spss),
    Format("R", (".rds", ".rda", ".rdata"), rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", read_r),
    Format("JSON", (".json", ".jsonl", ".ndjson"), rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', read_json),
    Format("EDF", (".edf",), rb"0 {7}.{160}\d\d\.\d\d\.\d\d\d\d\.\d\d\.\d\d"),
    Format("BDF", (".bdf",), rb"\xffBIOSEMI"),
    Format("FIF", (".fif",), None),
    Format("netCDF", (".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]"),
    Format("loom", (".loom",), None),
    Format("AnnData", (".h5ad",), None),
    Format("BIOM", (".biom",), None),
    Format("NIfTI", (".nii",), rb".{344}n[+i]1\0|.{4}n[+i]2\0\r\n"),
    Format("Excel 97", (".xls",), rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    Format("OpenDocument", (".ods",), rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis"),
    Format("SAS", (".sas7bdat", ".xpt"), rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}"),
    Format("SQLite", (".sqlite",), rb"SQLite format 3\0"),
    Format("WAV", (".wav",), rb"RIFF.{4}WAVE"),
    Format("FITS", (".fits",), rb"SIMPLE  = {20}T"),
    Format("pickle", (".pkl", ".pickle"), rb"\x80[\x04\x05]\x95"),
    Format("tar", (".tar",), rb".{257}ustar(\x0000|  \0)"),
    Format("Zstandard", (".zst",), rb"\x28\xb5\x2f\xfd"),
)
_BY_SUFFIX = {suffix: format for format in _FORMATS for suffix in format.suffixes}
_SIGNED = [(re.compile(f.signature, re.DOTALL), f) for f in _FORMATS if f.signature]

READ_SUFFIXES = tuple(suffix for suffix, format in _BY_SUFFIX.items() if format.is_read)


def format_by_name(path: Path) -> Format | None:
    """By the extension. Arrow's two formats share theirs, so there the signature decides."""
    format = _BY_SUFFIX.get(path.suffix.lower())
    if format is not None and format.name.startswith("Arrow"):
        with path.open("rb") as file:
            return format_by_signature(file.read(16)) or format
    return format


def format_by_signature(head: bytes) -> Format | None:
    """By a file's first bytes."""
    return next((format for signature, format in _SIGNED if signature.match(head)), None)
