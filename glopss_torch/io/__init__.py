"""Tables in, graphs out.

A table is read in four stages. Each rule is one function in one of them, and its docstring shows
the kind of file that it is for.

1. Bytes: `_formats` unpacks a file, and reads every format that is no text.
2. Cells: `_text` splits a text into cells, finds its header, and makes a rectangle of numbers.
3. Roles: `_roles` finds the nodes among the columns, and pivots a long table.
4. Values: `_roles` finds the codes for gaps and what looks odd, and `_table` checks the rest.
"""

from ._graphs.write import write_graph
from ._read import read_table
from ._table import Table

__all__ = ["Table", "read_table", "write_graph"]
