"""Numbers that stand for a gap, such as -9999."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

Codes = dict[int, list[float]]  # for each node that has any

# As "%.7g" prints them. One cell of these is enough, where any other code must repeat.
_NINES = re.compile(
    r"-?9{2,}(\.9+|\.25)?|-9\.9+|-?9\.9{3,}e\+\d+|-?1e\+0[7-9]|-(7{3,}|8{3,}|6{4,})(\.[678]+)?"
)
_HUGE = re.compile(r"-?(1|9\.96921|3\.40282\d?|1\.797693|1\.70141\d?)e\+(1[05-9]|[2-9]\d|\d{3})")
_OTHERS = re.compile(r"-([125]00|1000+|9998|3276[78]|2\.147484e\+09)")
_SURVEY = re.compile(r"9*[6-9]|6+|7+|8+|-[1-9]")
_GAP_WORD = (
    r"(missing|gaps?|no.?data|not available|unavailable|fill.?value|fehlwert|fehlend|manquant)"
)
_CODE = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w%]|\.\d)"
_CODE_AFTER = re.compile(rf"{_GAP_WORD}(.{{0,80}})", re.IGNORECASE)
_CODE_BEFORE = re.compile(
    rf"({_CODE}) *(=|:|means|marks|indicates|denotes|is|for|stands for) .{{0,12}}{_GAP_WORD}",
    re.IGNORECASE,
)

_OUTERMOST = 4  # distinct values at each end of a node that can be codes
_LEAST_OTHERS = 5  # real values of a node, to judge by
_LEAST_RANGES_AWAY = 3.0  # from those values, for a code that looks like one
_LEAST_RANGES_FOR_ANY = 8.0  # and for any other
_LEAST_REPEATS = 3
_TOP_OF_SCALE = 10
_SAMPLED = 256  # observations of each node, in the first look for values that stand apart


class _Tally(NamedTuple):
    values: np.ndarray  # a node's distinct values, rising
    counts: np.ndarray

    def outermost(self) -> set[float]:
        return {*self.values[:_OUTERMOST].tolist(), *self.values[-_OUTERMOST:].tolist()}


def gap_codes(
    x: np.ndarray, least: np.ndarray, most: np.ndarray, remarks: Iterable[str]
) -> tuple[Codes, list[str]]:
    """The codes in `x`, `[nodes, observations]`, and notes on values that may be codes.

    Once one node shows that a value is a code, it is also one in every node whose other values stay
    clear of it. `remarks` are the lines around the table.
    """
    declared = _declared_codes(remarks)
    tallies = {}
    for node in _suspects(x, least, most, declared):
        values, counts = np.unique(x[node][np.isfinite(x[node])], return_counts=True)
        tallies[node] = _Tally(values, counts)
    shown = {value for value in _repeated_and_far(tallies) if not _is_plateau(x, value)}
    clear = {node: _clear_codes(tally, shown) for node, tally in tallies.items()}
    sure = shown | {code for codes in clear.values() for code, is_far in codes.items() if is_far}
    found = {}
    for node, tally in tallies.items():
        codes = (clear[node].keys() & sure) | _at_the_ends(declared, tally)
        if codes:
            found[node] = sorted(codes)
    return found, _doubtful_codes(x, tallies, found)


def _suspects(
    x: np.ndarray, least: np.ndarray, most: np.ndarray, declared: set[float]
) -> list[int]:
    """The nodes that are worth sorting, by their extremes and a sample of their values."""
    sample = np.column_stack([x[:, :: max(1, x.shape[1] // _SAMPLED)], least, most])
    with np.errstate(all="ignore"):
        widest_step = np.fmax.reduce(np.diff(np.sort(sample)), 1)
        has_hole = widest_step > 0.3 * (most - least)
    seen = Counter([*least.tolist(), *most.tolist()])

    def is_suspect(node: int, end: float) -> bool:
        if end in declared or _looks_like_code(end):
            return True
        return bool(has_hole[node] and end and (seen[end] > 1 or (x[node] == end).sum() > 1))

    extremes = enumerate(zip(least.tolist(), most.tolist(), strict=True))
    return [
        node for node, (low, high) in extremes if is_suspect(node, low) or is_suspect(node, high)
    ]


def _declared_codes(remarks: Iterable[str]) -> set[float]:
    """The file says so itself: `Gaps are written as -99.99`, or `# 999 = missing`.

    Small positive numbers are left out, since `Missing values: 3` is a count.
    """
    texts = []
    for line in remarks:
        texts += [found[1] for found in _CODE_BEFORE.finditer(line)]
        for found in _CODE_AFTER.finditer(line):
            texts += re.findall(_CODE, found[2], re.IGNORECASE)
    return {code for code in map(float, texts) if not 0 <= code < 9}


def _at_the_ends(declared: set[float], tally: _Tally) -> set[float]:
    """Those of the declared codes that lie beyond all of the node's other values."""
    others = tally.values[~np.isin(tally.values, list(declared))]
    present = declared & tally.outermost()
    return {code for code in present if not (len(others) and others[0] < code < others[-1])}


def _repeated_and_far(tallies: dict[int, _Tally]) -> set[float]:
    """Any value that repeats exactly, far from the rest of its node: -7999 among 20 to 60.

    A zero is real, and so is a sensor's top. A node with few distinct values, such as one that is
    quiet but for rare events, is no evidence.
    """
    in_one_node: Counter[float] = Counter()
    in_all: Counter[float] = Counter()
    for tally in tallies.values():
        for value, count in _apart(tally, _LEAST_RANGES_FOR_ANY, _LEAST_OTHERS).items():
            in_one_node[value] = max(in_one_node[value], count)
            in_all[value] += count
    # One cell in each of a few nodes may be one true extreme of duplicate nodes.
    repeated = {value for value in in_all if in_all[value] >= _LEAST_REPEATS}
    repeated = {value for value in repeated if in_one_node[value] > 1 or value == round(value)}
    return {value for value in repeated if value and not _is_sensor_top(value)}


def _is_plateau(x: np.ndarray, value: float) -> bool:
    """One unbroken run in one node, of a value that looks like no code, is a level that it held."""
    nodes, places = np.nonzero(x == value)
    is_one_run = not np.ptp(nodes) and np.ptp(places) == len(places) - 1
    is_round = f"{abs(value):.7g}".replace(".", "").endswith(("99", "000"))
    return bool(is_one_run) and not (is_round or _looks_like_code(value))


def _apart(tally: _Tally, ranges: float, least_distinct: int) -> dict[float, int]:
    """The outermost values that lie that many ranges beyond the others, with their counts."""
    values = tally.values
    peeled = sorted(product(range(_OUTERMOST + 1), repeat=2), key=sum, reverse=True)
    for below, above in peeled:
        end = len(values) - above
        if end - below < least_distinct:
            continue
        reach = ranges * (values[end - 1] / 2 - values[below] / 2)  # halved, against overflow
        is_clear_below = not below or values[below] / 2 - values[below - 1] / 2 > reach
        is_clear_above = not above or values[end] / 2 - values[end - 1] / 2 > reach
        if is_clear_below and is_clear_above:
            outer = [*range(below), *range(end, len(values))]
            return dict(zip(values[outer].tolist(), tally.counts[outer].tolist(), strict=True))
    return {}


def _is_sensor_top(value: float) -> bool:
    """The largest reading of a converter, such as 255, 1023 or 4095."""
    return any(value in (2**bits - 1, 2**bits) for bits in range(7, 33))


def _clear_codes(tally: _Tally, shown: set[float]) -> dict[float, bool]:
    """The possible codes that the node's other values stay clear of, and whether each is far."""
    codes = [value for value in tally.outermost() if value in shown or _looks_like_code(value)]
    is_other = ~np.isin(tally.values, codes)
    others = np.repeat(tally.values[is_other], tally.counts[is_other]).tolist()
    if not others:
        return dict.fromkeys(codes, False)
    low = others[0]
    high = others[-1]
    spread = others[3 * len(others) // 4] - others[len(others) // 4]
    can_judge = len(others) >= _LEAST_OTHERS or any(abs(code) >= 1e10 for code in codes)
    return {
        code: can_judge and _is_far(code, low, high, spread)
        for code in codes
        if max(low - code, code - high) > (high - low) / 2 or code < 0 <= low
    }


def _looks_like_code(value: float) -> bool:
    if not abs(value) > 9:
        return False
    text = f"{value:.7g}"
    return any(pattern.fullmatch(text) for pattern in (_NINES, _HUGE, _OTHERS))


def _is_far(code: float, low: float, high: float, spread: float) -> bool:
    """For a value that looks like a code, beside real values from `low` to `high`."""
    beyond = max(low - code, code - high)
    is_nines = bool(_NINES.fullmatch(f"{code:.7g}"))
    is_only_negative = code < 0 <= low
    if is_only_negative and is_nines and (high > low or code <= -999):
        return True
    if spread == 0 and abs(code) < 1e10:  # a node that is mostly quiet, with rare events
        return is_nines and abs(code) >= 9999 and high > low and beyond > 100 * (high - low)
    return beyond > _LEAST_RANGES_AWAY * (high - low) or (is_only_negative and beyond > 3 * spread)


def _doubtful_codes(x: np.ndarray, tallies: dict[int, _Tally], found: Codes) -> list[str]:
    """A note on values that repeat a little apart from the rest: -9 beside answers 1 to 5."""
    cells: Counter[float] = Counter()
    for node, tally in tallies.items():
        is_kept = ~np.isin(tally.values, found.get(node, []))
        kept = _Tally(tally.values[is_kept], tally.counts[is_kept])
        far = _apart(kept, _LEAST_RANGES_AWAY, _LEAST_OTHERS)
        near = _apart(kept, 0.5, least_distinct=2) if (kept.values % 1 == 0).all() else {}
        near = {value: count for value, count in near.items() if _is_survey_code(value, kept)}
        near = {value: count for value, count in near.items() if not _is_reached(x, value, near)}
        if far or near:
            cells.update(_unlike_counts(far | near, kept))
    doubtful = [value for value, count in sorted(cells.items()) if value and count > 1]
    doubtful = [value for value in doubtful if not _is_plateau(x, value) or abs(value) < 100][:6]
    if not doubtful:
        return []
    listed = " and ".join(f"{value:.7g}" for value in doubtful)
    count = sum(cells[value] for value in doubtful)
    return [
        f"kept {listed} in {count:,} cell(s), apart from the other values; "
        "if that stands for a gap, set `missing`"
    ]


def _unlike_counts(apart: dict[float, int], tally: _Tally) -> dict[float, int]:
    """Those of a node's outlying values that the long tail of a count does not explain.

    In such a tail, a value seldom comes twice. On a scale that starts at zero, a code does.
    """
    is_count = tally.values[0] >= 0 and (tally.values % 1 == 0).all()
    if not is_count:
        return apart
    least = _LEAST_REPEATS if tally.values[0] == 0 else 2
    return {value: count for value, count in apart.items() if count >= least}


def _is_reached(x: np.ndarray, value: float, codes: dict[float, int]) -> bool:
    """Whether other nodes count right up to it. Answers all stop short of a code."""
    first = value  # of a run of codes, such as 7 and 8
    while first - 1 in codes:
        first -= 1
    return value > 0 and bool((x == first - 1).any()) and first % 10 < 9


def _is_survey_code(value: float, tally: _Tally) -> bool:
    """Such as 9, 98 or -8, beside a short scale. A -1 beside 0 and 1 is a vote."""
    is_vote = value == -1 and len(tally.values) < 4
    is_scale = (np.abs(tally.values) > _TOP_OF_SCALE).sum() <= _OUTERMOST < tally.counts.sum() / 4
    answers = tally.values[np.abs(tally.values) <= _TOP_OF_SCALE]
    return bool(_SURVEY.fullmatch(f"{value:.7g}") and is_scale and len(answers) > 1 and not is_vote)


def with_gaps(x: np.ndarray, codes: Codes) -> list[str]:
    """Put NaN in `x` for the `codes`, and say so."""
    counts: Counter[str] = Counter()
    for node, of_node in codes.items():
        for code in of_node:
            hit = x[node] == code
            if abs(code) < 1e38:  # the file may have held it in float32
                hit |= x[node] == np.float32(code)
            x[node, hit] = np.nan
            counts[f"{code:.7g}"] += int(hit.sum())
    return [
        f"took {code} for a gap, in {n:,} cell(s); see `missing`" for code, n in counts.items() if n
    ]


def given_codes(missing: Sequence[str]) -> tuple[list[float], list[str]]:
    """The numbers and the words among the user's codes."""
    numbers = []
    words = []
    for code in missing:
        try:
            numbers.append(float(code.replace(",", ".")))
        except ValueError:
            if code.lower() != "none":
                words.append(code)
    return numbers, words
