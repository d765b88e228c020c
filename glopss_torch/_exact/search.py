"""Correct the closed-form scale where it misses the degree, by a power of `GRID`.

`advance` is the rule. `search_scales` is the loop for tensors. The Numba kernel has the one other
loop, and calls the same rule. The power is constant under small changes of the signals, so it has
no part in the gradient.
"""

import math
from typing import NamedTuple, Protocol, Self, TypeVar

GRID = 2 ** (1 / 8)
# If all edges between distinct nodes are lighter than this, rounding breaks the ties, and the
# search goes no farther. Duplicates do not count, since no scale makes their edges light.
LEAST_WEIGHT = 1e-5
CLOSE_ENOUGH = 0.1  # relative miss in the mean degree
MAX_JUMP = 24.0  # powers in one round
MAX_ROUNDS = 12
# A graph that is still too dense past this power has ties. Rounding drops a few of their edges, and
# others in each solver, so only a clear gain counts there.
_FAR_POWER = 32.0
_CLEAR_GAIN = 0.25  # of a degree that is still over twice the target
_EXPONENT = 1.1  # the degree falls as the scale to a power: 0.7 on a line, 1.5 in many dimensions
LOG_RATIO_PER_POWER = _EXPONENT * math.log(GRID)
FULL_JUMP_RATIO = math.exp(MAX_JUMP * LOG_RATIO_PER_POWER)  # of the degree; more jumps no farther


class Search(NamedTuple):
    """The search of one graph, by extrapolation and then by bisection."""

    power: float  # to solve at next
    best: float
    best_miss: float
    too_dense: float  # the bracket
    too_sparse: float
    rounds: int
    finished: bool


NEW_SEARCH = Search(
    power=0.0,
    best=0.0,
    best_miss=math.inf,
    too_dense=-math.inf,
    too_sparse=math.inf,
    rounds=0,
    finished=False,
)


def advance(search: Search, ratio: float) -> Search:
    """The search after a solve whose mean degree was `ratio` times the target; NaN if it failed."""
    if search.finished:
        return search
    miss = abs(ratio - 1)
    is_best = miss < search.best_miss
    if search.power > _FAR_POWER and ratio > 1 + CLOSE_ENOUGH:
        gain = _CLEAR_GAIN if search.best_miss > 1 else CLOSE_ENOUGH
        is_best = ratio < (1 + search.best_miss) * (1 - gain)
    best = search.power if is_best else search.best
    too_dense = search.power if ratio > 1 else search.too_dense
    too_sparse = search.power if ratio < 1 else search.too_sparse
    bracket = too_sparse - too_dense
    finished = not miss > CLOSE_ENOUGH or bracket <= 1 or search.rounds == MAX_ROUNDS
    if finished:
        power = best
    elif bracket < math.inf:
        power = (too_dense + too_sparse) // 2
    else:
        jump = min(max(math.log(ratio) / LOG_RATIO_PER_POWER, -MAX_JUMP), MAX_JUMP)
        power = min(max(search.power + round(jump), too_dense + 1), too_sparse - 1)
    return Search(
        power=power,
        best=best,
        best_miss=miss if is_best else search.best_miss,
        too_dense=too_dense,
        too_sparse=too_sparse,
        rounds=search.rounds + 1,
        finished=finished,
    )


class Scalable(Protocol):
    """Some graphs, solved at a power of `GRID` each."""

    def degree_ratios(self) -> list[float]:
        """For each graph, what `advance` takes."""

    def at_powers(self, powers: dict[int, float]) -> Self:
        """With the graphs at those places solved again, at those powers."""


Solved = TypeVar("Solved", bound=Scalable)


def search_scales(solved: Solved) -> Solved:
    """From the graphs at a power of zero to each at the power that suits its target."""
    ratios = solved.degree_ratios()
    searches = [NEW_SEARCH] * len(ratios)
    while True:
        advanced = [advance(search, ratio) for search, ratio in zip(searches, ratios, strict=True)]
        moved = {
            graph: search.power
            for graph, search in enumerate(advanced)
            if search.power != searches[graph].power
        }
        if not moved:
            return solved
        searches = advanced
        solved = solved.at_powers(moved)
        ratios = solved.degree_ratios()
