"""The first candidates of a given distance matrix at a known scale, with no neighbour search.

Three plain passes over the matrix cost less than selecting each row's nearest, and the list is
shorter, since it follows a guess of λ and not a fixed count.
"""

import torch
from torch import Tensor

from .newton import balance

_SHARE = 2 / 3  # as in the first guess of `newton`
_MARGIN = 0.3  # over λ, as a share of the node's degree; the fastest on tuning graphs
_STIFF = 100.0  # above this cost to a nearest neighbour, the guess is too rough
_TINY = 1e-300  # below this scale, a cover overflows
_MAX_PAIRS = 30  # for each node; the guess is far too high on a denser graph


def screen(z: Tensor, scale: float, rows: int) -> tuple[Tensor, Tensor] | None:
    """Each node's cover, and the sorted keys of all pairs closer than their covers, or else None.

    `z` is read `rows` at a time. The key of i < j is i · nodes + j.
    """
    nodes = len(z)
    strips = list(zip(range(0, nodes, rows), z.split(rows), strict=True))
    buffer = z.new_empty(min(rows, nodes), nodes, dtype=torch.float64)

    def gaps(dual: Tensor) -> Tensor:
        """Each node's least cost_ij − λ_j."""
        shift, least = dual / scale, []
        for first, strip in strips:
            tile = torch.sub(strip, shift, out=buffer[: len(strip)])
            tile.diagonal(first).fill_(torch.inf)
            least.append(tile.amin(1))
        return torch.cat(least) * scale

    nearest = gaps(buffer.new_zeros(nodes))
    if not (float(nearest.max()) < _STIFF and scale > _TINY):
        return None
    alone = balance(nearest / 2, _SHARE / 2)
    dual = balance(gaps(alone), _SHARE).maximum(alone)  # so that every node has a pair
    cover, keys, room = (dual + _MARGIN / dual) / scale, [], _MAX_PAIRS * nodes
    for first, strip in strips:
        near = strip[:, first:] < cover[first:] + cover[first : first + rows, None]
        i, j = near.triu_(1).nonzero(as_tuple=True)
        if (room := room - len(i)) < 0:
            return None
        keys.append((i + first) * nodes + j + first)
    return cover, torch.cat(keys)
