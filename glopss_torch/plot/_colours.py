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
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#222222")
_MORE = ("#999933", "#882255", "#332288")
_MARKERS = "os^vP<X>p"
_MAX_GROUPS, _MAX_LEVELS = 20, 12  # more distinct numbers than the latter get a colour bar
_PLAIN, _OTHER = "#1d4f82", "#b0b0b0"

Entries = list[tuple[Artist, str]]  # of a legend


class Look(NamedTuple):
    shown: str  # what the edges show
    title: str | None
    labels: bool


class Group(NamedTuple):
    label: str
    nodes: list[int]
    colour: str
    marker: str


class Colouring(NamedTuple):
    groups: list[Group]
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
    if by is None:
        return Colouring([Group("", list(range(len(nodes))), _PLAIN, "o")], None, None)
    if isinstance(by, str):
        if by != "community":
            raise ValueError(
                f"color_by={by!r} is unknown; pass 'community', or a value for each node"
            )
        found = nx.community.louvain_communities(network, seed=0) if network.size() else []
        found = sorted(
            (each for each in found if len(each) > 1), key=lambda each: (-len(each), min(each))
        )
        number = {node: str(rank) for rank, each in enumerate(found, 1) for node in each}
        return Colouring(
            _groups([number.get(node, "") for node in nodes]), None, title or "community"
        )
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


def _groups(labels: list[str]) -> list[Group]:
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
        Group(
            label,
            [n for n, own in enumerate(labels) if own == label],
            (_PALETTE + _MORE)[rank % 10],
            _MARKERS[rank % 9],
        )
        for rank, label in enumerate(shown)
    ]
    if rest := [node for node, label in enumerate(labels) if label not in shown]:
        groups.append(Group("other" if len(counts) > len(shown) else "none", rest, _OTHER, "o"))
    return groups


def add_legend(axes: Axes, sections: list[tuple[str | None, Entries]]) -> None:
    """One legend beside the axes, in sections with headings. All of it is plain text."""
    rows: list[tuple[Artist, str, bool]] = []
    for heading, entries in sections:
        if entries:
            rows += [(Line2D([], [], ls=""), " ", False)] * bool(rows)
            rows += [(Line2D([], [], ls=""), heading, True)] if heading else []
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
    text = " ".join(name.split())
    return text if len(text) <= 30 else text[:29] + "…"
