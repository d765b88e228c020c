"""The time of `associate` on tables of 116 nodes and 156 observations, with 5,000 permutations."""

from functools import partial

import pandas as pd
import torch

from glopss_torch import associate

from ..harness import Report, Rows, pivot, timed


def run(quick: bool) -> Rows:
    counts = [10] if quick else [200, 2000]
    for count in counts:
        x = torch.randn(count, 8 if quick else 116, 156)
        groups = torch.arange(count) % 2 == 0
        for name, covariates in {"none": None, "three": torch.randn(count, 3)}.items():
            seconds, _ = timed(partial(associate, x, groups, covariates, progress=False), 0.01)
            yield {"tables": count, "covariates": f"seconds, covariates: {name}", "value": seconds}


def report(results: pd.DataFrame) -> Report:
    return {"associate_speed": pivot(results, "tables", "covariates", "value")}
