"""Pictures of graphs, of differences and changes, and of unrolled layers. And a page to explore."""

from ._explore.page import Page, explore
from ._findings import draw_association, draw_changes, draw_comparison
from ._graph import draw_graph
from ._layers import draw_errors, draw_settings

__all__ = [
    "Page",
    "draw_association",
    "draw_changes",
    "draw_comparison",
    "draw_errors",
    "draw_graph",
    "draw_settings",
    "explore",
]
