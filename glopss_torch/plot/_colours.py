"""What both views share: the colours of nodes, and the legend."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

# Colours of Okabe and Ito, then of Tol, which colour-blind readers can tell apart, and shapes.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#222222")
_MORE = ("#999933", "#882255", "#332288")
MARKERS = "os^vP<X>p"
_MAX_GROUPS = 20
_MAX_LEVELS = 12  # more distinct numbers than this get a colour bar
HIDDEN = "#D55E00"
EDGE = "#44505c"
NEGATIVE = "#C8102E"
STRONGER = PALETTE[1]
WEAKER = PALETTE[0]
GROUND = "#7d8791"  # of what findings are drawn over
_PLAIN = "#1d4f82"
OTHER = "#b0b0b0"

Entries = list[tuple[Artist, str]]  # of a legend


class EdgeScale(NamedTuple):
    """From an edge's value to its width."""

    top: float  # the value from which an edge is widest
    widest: float  # in points


class Look(NamedTuple):
    shown: str  # what the edges show
    title: str | None
    labels: bool
    legend: bool = True
    warnings: Sequence[str] = ()
    marked: Sequence[str] = ()  # nodes that are named, whatever that covers
    scale: EdgeScale | None = None  # to share with other panels


class NodeGroup(NamedTuple):
    label: str
    nodes: list[int]
    colour: str
    marker: str


class Colouring(NamedTuple):
    groups: list[NodeGroup]
    numbers: np.ndarray | None  # for a colour bar, in place of groups
    title: str | None

    def entries(self) -> Entries:
        return [
            (Line2D([], [], ls="", marker=g.marker, mfc=g.colour, mec="#333333", mew=0.3), g.label)
            for g in self.groups
            if g.label
        ]


def colouring(
    network: nx.Graph, nodes: list[str], by: Sequence[Any] | str | None, title: str | None
) -> Colouring:
    """From `color_by`: one colour, the communities, a group for each label, or a scale."""
    if by is None:
        return Colouring([NodeGroup("", list(range(len(nodes))), _PLAIN, "o")], None, None)
    if isinstance(by, str):
        if by != "community":
            raise ValueError(
                f"color_by={by!r} is unknown; pass 'community', or a value for each node"
            )
        return Colouring(_groups(_communities(network, nodes)), None, title or "community")
    values = by.tolist() if hasattr(by, "tolist") else list(by)
    labels = ["" if value is None or value != value else str(value) for value in values]
    if len(labels) != len(nodes):
        raise ValueError(
            f"color_by has {len(labels)} values; pass one for each of {len(nodes)} nodes"
        )
    try:
        if len(set(labels)) > _MAX_LEVELS:
            return Colouring([], np.array([float(label or "nan") for label in labels]), title)
    except ValueError:
        pass
    return Colouring(_groups(labels), None, title)


def _communities(network: nx.Graph, nodes: list[str]) -> list[str]:
    """Each node's community by Louvain's method, numbered from the largest; "" if it is alone."""
    found = nx.community.louvain_communities(network, seed=0) if network.size() else []
    communities = [members for members in found if len(members) > 1]
    communities.sort(key=lambda members: (-len(members), min(members)))
    number = {node: str(rank) for rank, members in enumerate(communities, 1) for node in members}
    return [number.get(node, "") for node in nodes]


def _groups(labels: list[str]) -> list[NodeGroup]:
    """In the order of their labels, and tiny ones last, so that large ones get the best colours."""
    counts = Counter(filter(None, labels))
    shown = [label for label, _ in counts.most_common(_MAX_GROUPS)]
    shown.sort(
        key=lambda c: (
            counts[c] < len(labels) / 80,
            not c.isdecimal(),
            c.zfill(12) if c.isdecimal() else c,
        )
    )
    groups = [
        NodeGroup(
            label,
            [node for node, of_node in enumerate(labels) if of_node == label],
            (PALETTE + _MORE)[rank % 10],
            MARKERS[rank % 9],
        )
        for rank, label in enumerate(shown)
    ]
    ungrouped = [node for node, label in enumerate(labels) if label not in shown]
    if ungrouped:
        groups.append(
            NodeGroup("other" if len(counts) > len(shown) else "none", ungrouped, OTHER, "o")
        )
    return groups


def add_legend(axes: Axes, sections: list[tuple[str | None, Entries]]) -> None:
    """One legend beside the axes, in sections with headings. All of it is plain text."""
    rows: list[tuple[Artist, str, bool]] = []
    for heading, entries in sections:
        if not entries:
            continue
        if rows:
            rows.append((Line2D([], [], ls=""), " ", False))  # a gap between sections
        if heading:
            rows.append((Line2D([], [], ls=""), heading, True))
        rows += [(handle, label, False) for handle, label in entries]
    if not rows:
        return
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    legend = axes.legend(
        [row[0] for row in rows], ["."] * len(rows), frameon=False, fontsize=9, **place
    )
    for text, (_, label, is_heading) in zip(legend.get_texts(), rows, strict=True):
        text.set(
            text=shortened(label) or " ",
            parse_math=False,
            fontweight="bold" if is_heading else "normal",
        )


def shortened(name: str) -> str:
    """On one line, and of at most 30 characters."""
    text = " ".join(name.split())
    return text if len(text) <= 30 else text[:29] + "…"
