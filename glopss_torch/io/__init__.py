"""Tables in, graphs out."""

from ._read import read_table
from ._table import Table
from ._write import write_graph

__all__ = ["Table", "read_table", "write_graph"]
