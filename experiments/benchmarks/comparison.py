"""Rows that set our time beside a peer's."""

import math
from typing import Any

import pandas as pd


def compare(
    task: str,
    ours: float,
    peer: str,
    theirs: float,
    errors: tuple[float, float] = (math.nan, math.nan),
) -> dict[str, Any]:
    return {
        "task": task,
        "our ms": 1000 * ours,
        "our error": errors[0],
        "peer": peer,
        "its ms": 1000 * theirs,
        "its error": errors[1],
        "times faster": theirs / ours,
    }


def table(results: pd.DataFrame) -> pd.DataFrame:
    errors = results.filter(like="error").map(
        lambda error: "" if math.isnan(error) else f"{error:.0e}"
    )
    return results.assign(**errors).set_index("task")
