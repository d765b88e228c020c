"""Notes on tables that can be read, and are probably not what they seem."""

import re
import shlex
from collections.abc import Sequence

import numpy as np
import torch

from ..._core.checks import listing
from ..._signals.named import LOOKS_LIKE_CORRELATIONS, is_correlation_matrix
from .._text.cells import is_date

_ROW_NAMES = re.compile(
    r"#?(otu|asv|gene|probe|feature|taxon|protein|station|sensor|node|channel|ticker|symbol|region)"
    r"s?([_ ]?(id|name|symbol|code|ref))?|id_ref",
    re.IGNORECASE,
)
_PROBE = 50  # nodes that rule out nearly every table
_PROBED_VALUES = 2000  # of each node
_FEW_VALUES = 4
_LEAST_OBSERVATIONS = 20  # under which any node has few values
_MOST_NAMED = 20
_NO_SIGNAL = re.compile(
    r"(.* )?(labels?|markers?|triggers?|stim(ulus)?|target|class|anomaly|changepoint|fault|flag"
    r"|latitude|longitude|id|ref|serial|age|sex|gender)"
    r"|lat|lon|lng|event|status|group|arm|condition|treatment|cohort|wave|batch|run|block|session"
    r"|trial|education|schooling|diagnosis|zip( ?code)?|(hours|days|minutes|time) since.*"
)
ANNOTATION = re.compile(r"chr(om(osome)?)?|start|end|strand|length|width", re.IGNORECASE)


def doubts(
    x: np.ndarray, names: Sequence[str], corner: str | None, labels: Sequence[str]
) -> list[str]:
    """For `[nodes, observations]`.

    If the nodes are in columns, `corner` heads the first column, and `labels` are its words.
    """
    if is_correlation_matrix(torch.from_numpy(x)):
        return [f"warning: it {LOOKS_LIKE_CORRELATIONS}"]
    if _has_times_of_day_on_top(names):
        return [
            "warning: its columns look like times of day, and its rows like places or days; "
            "give each node a column and each time a row, or see `nodes_in` and `long`"
        ]
    if corner is None:
        return []
    is_turned = _has_dates_on_top(names) or _has_names_at_the_side(x, corner)
    if is_turned or _has_numbers_on_top(names, labels):
        return ["its columns look like observations; if each row is a node, set `nodes_in` rows"]
    return []


def note_on_non_signals(x: np.ndarray, names: Sequence[str]) -> list[str]:
    """One note on the nodes that may be labels or facts. Only the user can know, so all stay."""
    probed = x[:, :: 1 + x.shape[1] // _PROBED_VALUES]
    ordered = np.sort(probed, 1)
    distinct = 1 + (np.diff(ordered) > 0).sum(1)
    is_whole = (np.nan_to_num(probed) % 1 == 0).all(1)
    has_few = is_whole & (distinct <= _FEW_VALUES) & (x.shape[1] >= _LEAST_OBSERVATIONS)
    # Among counts or answers, a few whole values are usual.
    are_measured = (~is_whole).sum() >= max(2, (is_whole & ~has_few).sum(), has_few.sum())
    is_called_so = [_is_called_no_signal(name) for name in names]
    is_name_odd = 2 * sum(is_called_so) <= len(names)
    reasons = {}
    for node, name in enumerate(names):
        if distinct[node] == 1 and x.shape[1] > 2 and np.nanmin(x[node]) == np.nanmax(x[node]):
            reasons[name] = "constant"
        elif is_called_so[node] and is_name_odd:
            reasons[name] = "by its name"
        elif has_few[node] and are_measured:
            reasons[name] = "a few whole values"
    if not reasons:
        return []
    described = listing((f"{name!r} ({reason})" for name, reason in reasons.items()), _MOST_NAMED)
    remedy = f"pass `drop` {shlex.join(reasons)}" if len(reasons) <= _MOST_NAMED else "see `drop`"
    return [f"kept what may be no signal: {described}; to leave that out, {remedy}"]


def _is_called_no_signal(name: str) -> bool:
    """A few capitals are a ticker or a state, as in `ARM` and `BOISE_ID`, and no word."""
    if re.fullmatch(r"([A-Z]+[_ ])?[A-Z]{1,3}", name) and name not in ("AGE", "SEX", "LAT", "LON"):
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\-/]+", " ", name)
    return bool(_NO_SIGNAL.fullmatch(words.strip().lower()))


def _has_times_of_day_on_top(names: Sequence[str]) -> bool:
    """`H00,H01,H02`, or `0:00,1:00,2:00`, for most of a day."""
    hours = [
        name for name in names if re.fullmatch(r"(h|hr|hour)[ _]?\d\d?|\d\d?:\d\d", name, re.I)
    ]
    return len(hours) in (24, 48, 96) and 2 * len(hours) > len(names)


def _has_numbers_on_top(names: Sequence[str], labels: Sequence[str]) -> bool:
    """Numbered samples across the top, beside rows that each have a name of their own.

    ```
    ,1,2,3
    ACTB,0.8,1.3,1.1
    GAPDH,1.0,0.7,0.2
    ```
    """
    is_numbered = len(names) > 2 and list(names) == [str(n + 1) for n in range(len(names))]
    stems = {re.sub(r"\d+", "", label) for label in labels}  # `row1, row2` name nothing
    return is_numbered and len(set(labels)) == len(labels) and len(stems) > 2


def _has_dates_on_top(names: Sequence[str]) -> bool:
    """Dates or years as the names of nodes: `Station,1/4/21,1/5/21,1/6/21`."""
    probed = names[-_PROBE:]
    dated = sum(is_date(name) or bool(re.fullmatch(r"(19|20)\d\d", name)) for name in probed)
    return len(probed) > 2 and 2 * dated > len(probed)


def _has_names_at_the_side(x: np.ndarray, corner: str) -> bool:
    """A first column that is called what nodes are called: `#OTU ID,S00,S01,S02`."""
    return len(x) > 2 and bool(_ROW_NAMES.fullmatch(corner))
