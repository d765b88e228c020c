"""Formats that we know and do not read, each with a line of Python that converts it."""

_CONVERSIONS = {
    "EDF": "mne.io.read_raw(FILE).to_data_frame()",
    "BDF": "mne.io.read_raw(FILE).to_data_frame()",
    "FIF": "mne.io.read_raw(FILE).to_data_frame()",
    "netCDF": "xarray.open_dataset(FILE)[VARIABLE].to_pandas()",
    "loom": "anndata.io.read_loom(FILE).to_df()",
    "AnnData": "anndata.read_h5ad(FILE).to_df()",
    "10x HDF5": "scanpy.read_10x_h5(FILE).to_df()",
    "BIOM": "biom.load_table(FILE).to_dataframe(dense=True).T",
    "NIfTI": "pandas.DataFrame(nilearn.maskers.NiftiLabelsMasker(ATLAS).fit_transform(FILE))",
    "Excel 97": "pandas.read_excel(FILE)",
    "OpenDocument": "pandas.read_excel(FILE)",
    "pandas HDF5": "pandas.read_hdf(FILE)",
    "SAS": "pandas.read_sas(FILE)",
    "SQLite": "pandas.read_sql('select * from TABLE', sqlite3.connect(FILE))",
    "WAV": "pandas.DataFrame(scipy.io.wavfile.read(FILE)[1])",
    "FITS": "astropy.table.Table.read(FILE).to_pandas()",
    "pickle": "pandas.read_pickle(FILE)",
    "tar": "pandas.read_csv(FILE, compression='tar')",
    "Zstandard": "pandas.read_csv(FILE, compression='zstd')",
}
_EXTENSIONS = {"AnnData": " (h5ad)", "Excel 97": " (.xls)", "10x HDF5": " (a sparse matrix)"}


def refusal(name: str) -> ValueError:
    """The error for a file in the format of that name."""
    caution = ", if you trust it," if name == "pickle" else ""
    return ValueError(
        f"it is in the {name} format{_EXTENSIONS.get(name, '')}, which is not read; save "
        f"it{caution} as CSV with this line of Python: {_CONVERSIONS[name]}.to_csv('table.csv')"
    )
