"""Tables in, graphs out.

A table is read in four stages, and each rule stands in one of them:

1. Bytes: `_bytes` unpacks and decodes, and `_arrays` and `_sheets` open the binary formats.
2. Cells: `_text` splits them, `_cells` says what one means, and `_grid` makes a rectangle of them.
3. Roles: `_rows` finds the header and the observations, `_columns` and `_clocks` the nodes, and
   `_long` pivots a long table.
4. Values: `_gaps` finds their codes, and `_table` checks the rest.
"""

from ._read import read_table
from ._table import Table
from ._write import write_graph

__all__ = ["Table", "read_table", "write_graph"]
