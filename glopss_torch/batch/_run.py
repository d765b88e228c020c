"""Run a job, on one device or on several."""

import copy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from tqdm import tqdm

from .._core.checks import check_count
from ..io._write import check_format
from ._job import Job, Report

__all__ = ["Report", "learn_all"]  # pickles of `Report` name this module

if TYPE_CHECKING:
    from lightning import Trainer


def learn_all(
    estimator: nn.Module,
    dataset: Any,
    folder: str | PathLike[str],
    *,
    format: str = "csv",
    batch_size: int = 64,
    device: str | torch.device = "cpu",
    trainer: "Trainer | None" = None,
    progress: bool = True,
    prior: str | PathLike[str] | None = None,
    allowed: str | PathLike[str] | None = None,
    diagnose: bool = False,
) -> Report:
    """Write one graph file for each item. Called again, it does only what is missing.

    An item that is faulty, or does not converge, is reported and does not stop the others.

    Args:
        dataset: Has a length, and gives `[nodes, signals]`, or a `Table` or `Data` with that as
            `x`, or a tuple that starts with it.
        format: `"csv"`, `"tsv"`, `"graphml"`, `"npz"` or `"pt"`.
        batch_size: Items read at once. Those of similar size are solved together.
        trainer: Share the work among this Lightning trainer's devices, in place of `device`.
        prior, allowed: A file that lists such pairs by their names, for every item. See `GLOPSS`.
        diagnose: Run `diagnose` on each item, for the report.
    """
    check_format(format)
    check_count("batch_size", batch_size)
    if trainer is None:
        estimator = copy.deepcopy(estimator).to(device).eval()
    pairs = {name: Path(path) for name, path in (("prior", prior), ("allowed", allowed)) if path}
    job = Job(estimator, dataset, Path(folder), format, batch_size, pairs, diagnose)
    job.claim_folder()
    if trainer is not None:
        from ._distributed import predict

        return predict(job, trainer, progress)
    with tqdm(total=len(dataset), unit=" graphs", disable=not progress) as bar:
        for block in range(job.num_blocks):
            bar.update(job.run(block, torch.device(device)))
    return job.report
