"""Numbers that stand for a gap, such as -9999."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

# As "%.7g" prints them. A sensor's own top, such as 255 or 4095, is a real value.
_NINES = re.compile(
    r"-?9{2,}(\.9+|\.25)?|-9\.9+|-?9\.9{3,}e\+\d+|-?1e\+0[7-9]|-(7{3,}|8{3,}|6{4,})(\.[678]+)?"
)
_HUGE = re.compile(r"-?(1|9\.96921|3\.40282\d?|1\.797693|1\.70141\d?)e\+(1[05-9]|[2-9]\d|\d{3})")
_OTHERS = re.compile(r"-([125]00|1000+|9998|3276[78]|2\.147484e\+09)")
_LEAST_OTHERS = 5  # real values of a node, to judge by
_LEAST_RANGES_AWAY = 3.0  # from those values, for a code


def gap_codes(x: np.ndarray, least: np.ndarray, most: np.ndarray) -> dict[int, list[float]]:
    """For each node of `x` that has any, the codes among its values.

    A value that looks like a code is one if it lies far outside the rest of its node. Once one node
    shows that, it is also one in every node whose other values stay clear of it.
    """
    suspects = [
        n
        for n, ends in enumerate(zip(least, most, strict=True))
        if any(map(_looks_like_code, ends))
    ]
    clear, far = {}, set()
    for node in suspects:
        values, counts = np.unique(x[node][np.isfinite(x[node])], return_counts=True)
        is_code = np.zeros(len(values), bool)
        for place in {*range(min(4, len(values))), *range(max(len(values) - 4, 0), len(values))}:
            is_code[place] = _looks_like_code(values[place])
        rest, codes = np.repeat(values[~is_code], counts[~is_code]), values[is_code].tolist()
        if not len(rest):
            clear[node] = codes
            continue
        low, high, spread = rest[0], rest[-1], rest[3 * len(rest) // 4] - rest[len(rest) // 4]
        beyond = {code: max(low - code, code - high) for code in codes}
        clear[node] = [c for c in codes if beyond[c] > (high - low) / 2 or (c < 0 <= low)]
        if len(rest) >= _LEAST_OTHERS or any(abs(code) >= 1e10 for code in codes):
            far |= {c for c in clear[node] if _is_far(c, beyond[c], low, high, spread)}
    found = {node: [code for code in codes if code in far] for node, codes in clear.items()}
    return {node: codes for node, codes in found.items() if codes}


def _looks_like_code(value: float) -> bool:
    if not abs(value) > 9:
        return False
    text = f"{value:.7g}"
    return any(pattern.fullmatch(text) for pattern in (_NINES, _HUGE, _OTHERS))


def _is_far(code: float, beyond: float, low: float, high: float, spread: float) -> bool:
    nines = bool(_NINES.fullmatch(f"{code:.7g}"))
    if code < 0 <= low and nines and (high > low or code <= -999):
        return True  # below zero, where nothing else is
    if spread == 0 and abs(code) < 1e10:  # a node that is mostly quiet, with rare events
        return nines and abs(code) >= 9999 and high > low and beyond > 100 * (high - low)
    return beyond > _LEAST_RANGES_AWAY * (high - low) or (code < 0 <= low and beyond > 3 * spread)


def with_gaps(x: np.ndarray, codes: dict[int, list[float]]) -> list[str]:
    """Put NaN in `x` for the `codes`, and say so."""
    counts: Counter[str] = Counter()
    for node, own in codes.items():
        for code in own:
            hit = (x[node] == code) | (x[node] == np.float32(code) if abs(code) < 1e38 else False)
            x[node, hit] = np.nan
            counts[f"{code:.7g}"] += int(hit.sum())
    return [
        f"took {code} for a gap, in {n:,} cell(s); see `missing`" for code, n in counts.items() if n
    ]


def given_codes(missing: Sequence[str]) -> tuple[list[float], list[str]]:
    """The numbers and the words among the user's codes."""
    numbers, words = [], []
    for code in missing:
        try:
            numbers.append(float(code.replace(",", ".")))
        except ValueError:
            words += [code] * (code.lower() != "none")
    return numbers, words
