"""Tables in, graphs out.

A table is read in four stages. Each rule is one function in one of them, and its docstring shows
the kind of file that it is for.

1. Bytes: `_bytes` unpacks, `_encodings` decodes, and `_formats` lists each format's reader.
2. Cells: `_text` splits them, `_cells` says what one means, and `_grid` makes a rectangle of them.
3. Roles: `_margins` trims what stands around the table, `_rows` and `_names` find the header,
   `_columns` and `_clocks` find the nodes, and `_long_keys` and `_long` pivot a long table.
4. Values: `_gaps` finds their codes, `_doubts` notes what looks odd, and `_table` checks the rest.
"""

from ._read import read_table
from ._table import Table
from ._write import write_graph

__all__ = ["Table", "read_table", "write_graph"]
