"""Scan a tile of the products x_i · x_j for close pairs.

A pair's value is of_node_i + of_node_j − 2 x_i · x_j. With squared lengths for `of_node` that is
its distance, and with those less λ it is what the pair lacks of being an edge.
"""

from typing import NamedTuple

import numpy as np

from .flags import WORD, list_flagged, new_flags
from .jit import entry, leaf
from .records import Array


class Tile(NamedTuple):
    products: Array  # [rows, columns]
    rows: Array  # their nodes
    first_column: int  # its node; the others follow
    is_triangle: bool  # each pair stands once in all tiles, where its column is before its row


class Smallest(NamedTuple):
    """Each node's smallest values so far, in falling order."""

    values: Array  # [nodes, count + 1], with −∞ in the last column
    partners: Array  # likewise
    largest: Array  # a copy of the first column, which a vector can load


@entry
def keep_smallest(tile: Tile, of_node: Array, kept: Smallest) -> None:
    """Offer each pair of the tile to its row, and in a triangle to its column too."""
    columns = tile.products.shape[1]
    of_columns = of_node[tile.first_column :]
    bars = kept.largest[tile.first_column :]
    flags = new_flags(columns)
    found = np.empty(columns + WORD, np.uint32)
    for row, node in enumerate(tile.rows):
        products = tile.products[row]
        width = _width(tile, node)
        own = of_node[node]
        bar = kept.largest[node]
        for column in range(width):
            value = own + of_columns[column] - (products[column] + products[column])
            flags.is_set[column] = (value < bar) | ((value < bars[column]) & tile.is_triangle)
        for place in range(list_flagged(flags, width, found)):
            hit = found[place]
            other = tile.first_column + hit
            if hit < width and other != node:
                value = own + of_columns[hit] - (products[hit] + products[hit])
                _offer(kept, node, other, value)
                if tile.is_triangle:
                    _offer(kept, other, node, value)


@entry
def keep_smallest_listed(i: Array, j: Array, values: Array, kept: Smallest) -> None:
    """Offer each pair of a list to both its ends, with its place in the list for a partner."""
    for pair in range(len(values)):
        _offer(kept, i[pair], pair, values[pair])
        _offer(kept, j[pair], pair, values[pair])


@entry
def list_negative(tile: Tile, of_node: Array, pairs: Array) -> int:
    """Fill `pairs`, `[2, entries of the tile]`, with those of a value below 0, and count them."""
    columns = tile.products.shape[1]
    of_columns = of_node[tile.first_column :]
    flags = new_flags(columns)
    found = np.empty(columns + WORD, np.uint32)
    count = 0
    for row, node in enumerate(tile.rows):
        products = tile.products[row]
        width = _width(tile, node)
        own = of_node[node]
        for column in range(width):
            flags.is_set[column] = own + of_columns[column] < products[column] + products[column]
        for place in range(list_flagged(flags, width, found)):
            other = tile.first_column + found[place]
            if found[place] < width and other != node:
                pairs[0, count] = node
                pairs[1, count] = other
                count += 1
    return count


@leaf
def _width(tile: Tile, node: int) -> int:
    """The columns that count in that node's row."""
    columns = tile.products.shape[1]
    if tile.is_triangle:
        return max(min(node - tile.first_column, columns), 0)
    return columns


@leaf
def _offer(kept: Smallest, node: int, partner: int, value: float) -> None:
    """Insert the value if it is below the node's largest, which then leaves.

    A loop with no branch runs in vectors, and beats a heap.
    """
    if not value < kept.largest[node]:
        return
    values = kept.values[node]
    partners = kept.partners[node]
    new = np.int32(partner)
    for rank in range(len(values) - 1):
        own = values[rank]
        following = values[rank + 1]
        of_following = partners[rank + 1]
        stays = partners[rank] if own <= value else new
        partners[rank] = of_following if following > value else stays
        least = value if value < own else own
        values[rank] = following if following > value else least
    kept.largest[node] = values[0]
