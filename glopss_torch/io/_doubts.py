"""Notes on tables that can be read, and are probably not what they seem."""

import re
from collections.abc import Sequence

import numpy as np

from ._cells import is_date

_ROW_NAMES = re.compile(
    r"#?(otu|asv|gene|probe|feature|taxon|protein|station|sensor|node|channel|ticker|symbol|region)"
    r"s?([_ ]?(id|name|symbol|code|ref))?|id_ref",
    re.IGNORECASE,
)
_PROBE = 50  # nodes that rule out nearly every table


def doubts(x: np.ndarray, names: Sequence[str], corner: str | None) -> list[str]:
    """For `[nodes, observations]`. `corner` heads the first column, if the nodes are in columns."""
    if _is_correlation_matrix(x):
        return [
            "warning: it is square and symmetric, so it looks like a correlation matrix, and not "
            "like observations; pass the signals that it was computed from"
        ]
    if corner is not None and (_has_dates_on_top(names) or _has_names_at_the_side(x, corner)):
        return ["its columns look like observations; if each row is a node, set `nodes_in` rows"]
    return []


def _is_correlation_matrix(x: np.ndarray) -> bool:
    """Or a covariance matrix, whole or one triangle of it. Distances have a zero diagonal.

    ```
    ,alder,birch,cedar
    alder,1.0,-0.19,0.64
    birch,-0.19,1.0,0.24
    cedar,0.64,0.24,1.0
    ```
    """
    if x.shape[0] != x.shape[1] or len(x) < 3:
        return False
    corner = x[:_PROBE, :_PROBE]
    with np.errstate(all="ignore"):
        differs = np.abs(corner - corner.T) > 1e-3 * np.abs(corner)
    return bool((corner.diagonal() > 0).all() and not differs.any())


def _has_dates_on_top(names: Sequence[str]) -> bool:
    """Dates or years as the names of nodes: `Station,1/4/21,1/5/21,1/6/21`."""
    probed = names[-_PROBE:]
    dated = sum(is_date(name) or bool(re.fullmatch(r"(19|20)\d\d", name)) for name in probed)
    return len(probed) > 2 and 2 * dated > len(probed)


def _has_names_at_the_side(x: np.ndarray, corner: str) -> bool:
    """A first column that is called what nodes are called: `#OTU ID,S00,S01,S02`."""
    return len(x) > 2 and bool(_ROW_NAMES.fullmatch(corner))
